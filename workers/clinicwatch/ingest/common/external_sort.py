"""Sorting more rows than fit in memory."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from tempfile import TemporaryFile, gettempdir
from typing import IO, NamedTuple

import polars as pl

from clinicwatch.errors import InputError

RUN = 65_536  # rows sorted in memory at once
PAGE = 1_024  # rows read back at once; a merge holds up to a page of each run
FAN_IN = 64  # runs merged at once


class Spilled(NamedTuple):
    first_key: int
    offset: int
    size: int


class ExternalSorter:
    """A merge sort on an integer or time column."""

    def __init__(self, key: str, file: IO[bytes]) -> None:
        self._key = pl.col(key).to_physical()
        self._file = file
        self._waiting: list[pl.DataFrame] = []
        self._runs: list[list[Spilled]] = []

    def add(self, rows: pl.DataFrame) -> None:
        if not rows.is_empty():
            self._waiting.append(rows)
        if sum(map(len, self._waiting)) >= RUN:
            self._spill()

    def batches(self) -> Iterator[pl.DataFrame]:
        """Batches in ascending order, each unsorted within. Rows with one key stay together."""
        if self._waiting and not self._runs:
            yield pl.concat(self._waiting)
            return
        self._spill()
        while len(runs := self._runs) > FAN_IN:
            few = min(FAN_IN, len(runs) - FAN_IN + 1)
            self._runs = [*runs[few:], self._write(self._merge(runs[:few]))]
        yield from self._merge(runs)

    def _spill(self) -> None:
        if self._waiting:
            self._runs.append(self._write([pl.concat(self._waiting)]))
            self._waiting = []

    def _write(self, batches: Iterable[pl.DataFrame]) -> list[Spilled]:
        pages = []
        for batch in batches:
            batch = batch.sort(self._key)
            firsts = batch.select(self._key.gather_every(PAGE)).to_series()
            for first, page in zip(firsts, batch.iter_slices(PAGE), strict=True):
                data = page.write_ipc_stream(None).getbuffer()
                with _room():
                    pages.append(Spilled(first, self._file.tell(), self._file.write(data)))
                    self._file.flush()
        return pages

    def _merge(self, runs: list[list[Spilled]]) -> Iterator[pl.DataFrame]:
        # Read pages by their first key: whatever is below the next page's is then complete.
        pages = sorted(chain.from_iterable(runs))
        held: list[pl.DataFrame] = []
        step = max(RUN // PAGE // 2, 1)
        for at in range(0, len(pages), step):
            rows = pl.concat([*held, *map(self._read, pages[at : at + step])], rechunk=True)
            if at + step < len(pages):
                done = rows.select(self._key < pages[at + step].first_key).to_series()
                rows, held = rows.filter(done), [rows.filter(~done)]
            if not rows.is_empty():
                yield rows

    def _read(self, page: Spilled) -> pl.DataFrame:
        return pl.read_ipc_stream(os.pread(self._file.fileno(), page.size, page.offset))


@contextmanager
def external_sorter(key: str) -> Iterator[ExternalSorter]:
    """The file is private and has no name, so no patient data outlives the process."""
    with _room():
        file = TemporaryFile()  # noqa: SIM115 (closed below)
    try:
        yield ExternalSorter(key, file)
    finally:
        with _room():
            file.close()


def sorted_by(key: str, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    with external_sorter(key) as rows:
        for batch in batches:
            rows.add(batch)
        yield from rows.batches()


@contextmanager
def _room() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cure = "set TMPDIR to a folder with room"
        raise InputError(f"cannot sort in {gettempdir()}: {error.strerror}; {cure}") from error
