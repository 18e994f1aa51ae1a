"""Cells that can be read in more than one way: 03/04/2021, or 1,250."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import MEASUREMENT

UNREADABLE = "unreadable"


@dataclass
class Notation:
    """A choice that a file makes once, such as its decimal mark.

    A cell with one possible value needs no choice. For the others it is the user's, or else the
    one that explains every cell of the same file. Failing that, the user is asked.
    """

    readings: Callable[[str], Mapping[str, object]]  # a text's value under each choice that fits
    chosen: str | None
    survey: Callable[[], Iterable[tuple[str, str]]]  # each source's texts, by reading it again
    question: str

    def rewrite(self, rows: pl.DataFrame, column: str, odd: pl.Series) -> pl.Series:
        """The column with its odd cells in plain form, or `UNREADABLE`."""
        key = "source", column
        cells = rows.select(*key, "line").filter(odd)
        distinct = cells.unique(key, keep="first", maintain_order=True)
        plain = pl.Series([self._read(column, *cell) for cell in distinct.rows()], dtype=pl.String)
        joined = cells.join(distinct.with_columns(plain=plain), key, maintain_order="left")
        return rows[column].clone().scatter(odd.arg_true(), joined["plain"])

    def _read(self, column: str, source: str, text: str, line: int) -> str:
        readings = self.readings(text)
        if self.chosen:
            return str(readings.get(self.chosen, UNREADABLE))
        values = set(readings.values())
        if len(values) > 1:
            values = {readings[choice] for choice in self._choices[source] & readings.keys()}
            if len(values) != 1:
                place = f"{source} {line}: {column.removeprefix(MEASUREMENT)}"
                raise InputError(f"{place} {self.question}")
        return str(values.pop()) if values else UNREADABLE

    @cached_property
    def _choices(self) -> dict[str, set[str]]:
        """The choices that explain all of each source."""
        choices: dict[str, set[str]] = {}
        for source, text in self.survey():
            if fitting := self.readings(text).keys():
                choices[source] = choices.get(source, set(fitting)) & fitting
        return choices
