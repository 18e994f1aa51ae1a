"""A cohort of any size, in parts that each fit in memory."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import polars as pl

from clinicwatch.domain.visit import current_versions
from clinicwatch.ingest.common.external_sort import ExternalSorter, external_sorter

PART = 100_000  # visits, and the rest of the last patient's


class Shelf:
    """Each part holds the whole records of patients drawn at random. It can be read many times."""

    def __init__(self, rows: ExternalSorter) -> None:
        self._rows = rows

    def __iter__(self) -> Iterator[pl.DataFrame]:
        records = (current_versions(part.drop("lot")) for part in self._parts())
        return (record for record in records if len(record))

    def _parts(self) -> Iterator[pl.DataFrame]:
        """Cut at places that do not depend on the order in which the visits came."""
        waiting: list[pl.DataFrame] = []
        for batch in self._rows.batches():
            waiting.append(batch)
            while sum(map(len, waiting)) >= PART:
                rows = pl.concat(waiting)
                taken = rows["lot"] <= rows["lot"].sort()[PART - 1]
                waiting = [rows.filter(~taken)]
                yield rows.filter(taken)
        if waiting:
            yield pl.concat(waiting)


@contextmanager
def shelved(batches: Iterable[pl.DataFrame]) -> Iterator[Shelf]:
    """All but the smallest cohorts wait in a temporary file."""
    with external_sorter("lot") as rows:
        for batch in batches:
            needed = batch.drop("results", "unreadable", strict=False)
            rows.add(needed.with_columns(lot=pl.col("patient_id").hash()))
        yield Shelf(rows)
