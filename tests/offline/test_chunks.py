import polars as pl

from clinicwatch.ingest.common import external_sort
from clinicwatch.offline.cohort import chunks


def read_chunks(visits):
    """Return the chunks of these visits, checking that a second pass gives the same."""
    with chunks.chunk_by_patient(visits.iter_slices(700)) as cohort:
        first_pass = [chunk.sort("visit_id") for chunk in cohort]
        second_pass = [chunk.sort("visit_id") for chunk in cohort]
    assert pl.concat(first_pass).equals(pl.concat(second_pass))
    return first_pass


def test_chunks_hold_whole_patients_and_do_not_depend_on_the_input_order(feed, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_SIZE", 3000)
    monkeypatch.setattr(external_sort, "RUN_ROWS", 2048)
    monkeypatch.setattr(external_sort, "FAN_IN", 3)

    in_order = read_chunks(feed.visits)
    shuffled = read_chunks(feed.visits.sample(fraction=1, shuffle=True, seed=0))
    assert pl.concat(in_order).sort("visit_id").equals(feed.visits.sort("visit_id"))
    assert sum(chunk["patient_id"].n_unique() for chunk in in_order) == 400
    assert all(3000 <= len(chunk) < 3060 for chunk in in_order[:-1])
    assert all(a.equals(b) for a, b in zip(in_order, shuffled, strict=True))
