"""An external merge sort, for inputs with more rows than fit in memory."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from tempfile import TemporaryFile, gettempdir
from typing import IO, NamedTuple

import polars as pl

from clinicwatch.errors import InputError

RUN_ROWS = 65_536  # The number of rows that are sorted in memory at once.
PAGE_ROWS = 1_024  # The number of rows read back at once. A merge holds up to a page of each run.
FAN_IN = 64  # The number of runs that are merged at once.


class _Page(NamedTuple):
    """Where some consecutive rows of a sorted run are in the temporary file."""

    first_key: int
    offset: int  # In bytes, as is `size`.
    size: int


class ExternalSorter:
    """Sorts rows by an integer or time column, and spills sorted runs to a file as they fill."""

    def __init__(self, key: str, file: IO[bytes]) -> None:
        self._key = pl.col(key).to_physical()
        self._file = file
        self._buffer: list[pl.DataFrame] = []
        self._runs: list[list[_Page]] = []

    def add(self, rows: pl.DataFrame) -> None:
        if not rows.is_empty():
            self._buffer.append(rows)
        if sum(map(len, self._buffer)) >= RUN_ROWS:
            self._spill()

    def batches(self) -> Iterator[pl.DataFrame]:
        """Yield all rows, in batches that cover ascending ranges of the key.

        The rows within a batch are not sorted. Rows with the same key are always in one batch.
        """
        if self._buffer and not self._runs:
            yield pl.concat(self._buffer)
            return
        self._spill()
        while len(self._runs) > FAN_IN:
            # Merge no more runs than it takes to get down to FAN_IN.
            count = min(FAN_IN, len(self._runs) - FAN_IN + 1)
            merged = self._write_run(self._merge(self._runs[:count]))
            self._runs = [*self._runs[count:], merged]
        yield from self._merge(self._runs)

    def _spill(self) -> None:
        if self._buffer:
            self._runs.append(self._write_run([pl.concat(self._buffer)]))
            self._buffer = []

    def _write_run(self, batches: Iterable[pl.DataFrame]) -> list[_Page]:
        """Sort and write batches that cover ascending ranges of the key, as one run."""
        pages = []
        for batch in batches:
            batch = batch.sort(self._key)
            first_keys = batch.select(self._key.gather_every(PAGE_ROWS)).to_series()
            for first_key, rows in zip(first_keys, batch.iter_slices(PAGE_ROWS), strict=True):
                data = rows.write_ipc_stream(None).getbuffer()
                with _explain_disk_errors():
                    offset = self._file.tell()
                    size = self._file.write(data)
                    self._file.flush()
                pages.append(_Page(first_key, offset, size))
        return pages

    def _merge(self, runs: list[list[_Page]]) -> Iterator[pl.DataFrame]:
        # Pages are read in the order of their first keys. No unread page can then hold a key below
        # the next page's first, so the rows below it are complete and the others are carried over.
        pages = sorted(chain.from_iterable(runs))
        carried: list[pl.DataFrame] = []
        pages_per_batch = max(RUN_ROWS // PAGE_ROWS // 2, 1)
        for start in range(0, len(pages), pages_per_batch):
            end = start + pages_per_batch
            rows = pl.concat([*carried, *map(self._read_page, pages[start:end])], rechunk=True)
            if end < len(pages):
                is_complete = rows.select(self._key < pages[end].first_key).to_series()
                carried = [rows.filter(~is_complete)]
                rows = rows.filter(is_complete)
            if not rows.is_empty():
                yield rows

    def _read_page(self, page: _Page) -> pl.DataFrame:
        # `pread` leaves the file's position alone, which matters while a merge writes a new run.
        return pl.read_ipc_stream(os.pread(self._file.fileno(), page.size, page.offset))


@contextmanager
def external_sorter(key: str) -> Iterator[ExternalSorter]:
    """Open a sorter on a private file with no name, so no patient data outlives the process."""
    with _explain_disk_errors():
        file = TemporaryFile()  # noqa: SIM115 (closed below)
    try:
        yield ExternalSorter(key, file)
    finally:
        with _explain_disk_errors():
            file.close()


def sorted_by(key: str, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Yield the rows of `batches` in the way that `ExternalSorter.batches` does."""
    with external_sorter(key) as sorter:
        for batch in batches:
            sorter.add(batch)
        yield from sorter.batches()


@contextmanager
def _explain_disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        advice = "set TMPDIR to a folder with room"
        raise InputError(f"cannot sort in {gettempdir()}: {error.strerror}; {advice}") from error
