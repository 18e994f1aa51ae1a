"""Splitting a cohort of any size into chunks that each fit in memory."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import polars as pl

from clinicwatch.domain.visit import current_versions
from clinicwatch.ingest.common.external_sort import ExternalSorter, external_sorter

CHUNK_SIZE = 100_000  # visit versions; a chunk also takes the rest of its last patient's

_SORT_KEY = "patient_hash"


class CohortChunks:
    """A cohort's current visits, in chunks that can be iterated over many times.

    Each chunk holds the whole histories of a pseudo-random set of patients.
    """

    def __init__(self, sorter: ExternalSorter) -> None:
        self._sorter = sorter

    def __iter__(self) -> Iterator[pl.DataFrame]:
        for versions in self._version_chunks():
            visits = current_versions(versions.drop(_SORT_KEY))
            if len(visits):
                yield visits

    def _version_chunks(self) -> Iterator[pl.DataFrame]:
        """Yield the sorted versions, cut at points that do not depend on their input order."""
        pending: list[pl.DataFrame] = []
        for batch in self._sorter.batches():
            pending.append(batch)
            while sum(map(len, pending)) >= CHUNK_SIZE:
                versions = pl.concat(pending)
                last_key = versions[_SORT_KEY].sort()[CHUNK_SIZE - 1]
                in_chunk = versions[_SORT_KEY] <= last_key
                pending = [versions.filter(~in_chunk)]
                yield versions.filter(in_chunk)
        if pending:
            yield pl.concat(pending)


@contextmanager
def chunk_by_patient(batches: Iterable[pl.DataFrame]) -> Iterator[CohortChunks]:
    """Read batches of visit versions, in any order, and provide them as chunks.

    All but the smallest cohorts are held in a temporary file until the context ends.
    """
    with external_sorter(_SORT_KEY) as sorter:
        for batch in batches:
            versions = batch.drop("results", "unreadable", strict=False)
            sorter.add(versions.with_columns(pl.col("patient_id").hash().alias(_SORT_KEY)))
        yield CohortChunks(sorter)
