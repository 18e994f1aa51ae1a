import polars as pl

from clinicwatch.ingest.common import external_sort
from clinicwatch.offline.cohort import chunks


def test_parts_hold_whole_patients_and_do_not_depend_on_the_order(feed, monkeypatch):
    monkeypatch.setattr(chunks, "PART", 3000)
    monkeypatch.setattr(external_sort, "RUN", 2048)
    monkeypatch.setattr(external_sort, "FAN_IN", 3)

    def parts(visits):
        with chunks.shelved(visits.iter_slices(700)) as shelved:
            first, second = ([part.sort("visit_id") for part in shelved] for _ in range(2))
        assert pl.concat(first).equals(pl.concat(second))
        return first

    found, shuffled = (
        parts(feed.visits),
        parts(feed.visits.sample(fraction=1, shuffle=True, seed=0)),
    )
    assert pl.concat(found).sort("visit_id").equals(feed.visits.sort("visit_id"))
    assert sum(part["patient_id"].n_unique() for part in found) == 400
    assert all(3000 <= len(part) < 3060 for part in found[:-1])
    assert all(a.equals(b) for a, b in zip(found, shuffled, strict=True))
