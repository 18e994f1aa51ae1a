"""Resolving cells that can be read in more than one way, such as 03/04/2021 or 1,250."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import MEASUREMENT_PREFIX

UNREADABLE = "unreadable"


@dataclass
class AmbiguityResolver:
    """Reads cells under a convention that holds for a whole file: a date order or a decimal mark.

    If the user chose a convention, that one is used. Otherwise a cell with only one possible value
    takes it, and any other cell follows the convention that fits every cell of its file. If that
    does not settle it, `InputError` asks the user to choose.
    """

    # Returns a text's value under each convention that fits it.
    candidates: Callable[[str], Mapping[str, object]]
    chosen: str | None
    # Reads the input again, and yields the source and the text of each cell of this kind.
    scan_input: Callable[[], Iterable[tuple[str, str]]]
    error_message: str

    def normalize(self, rows: pl.DataFrame, column: str, mask: pl.Series) -> pl.Series:
        """Return a text column with the cells under `mask` in standard form, or as `UNREADABLE`."""
        key = "source", column
        cells = rows.select(*key, "line").filter(mask)
        distinct = cells.unique(key, keep="first", maintain_order=True)
        texts = [
            self._resolve(column, source, text, line) for source, text, line in distinct.rows()
        ]
        distinct = distinct.with_columns(normalized=pl.Series(texts, dtype=pl.String))
        normalized = cells.join(distinct, key, maintain_order="left")["normalized"]
        return rows[column].clone().scatter(mask.arg_true(), normalized)

    def _resolve(self, column: str, source: str, text: str, line: int) -> str:
        candidates = self.candidates(text)
        if self.chosen:
            return str(candidates.get(self.chosen, UNREADABLE))
        values = set(candidates.values())
        if len(values) > 1:
            conventions = self._conventions_by_source[source] & candidates.keys()
            values = {candidates[convention] for convention in conventions}
            if len(values) != 1:
                name = column.removeprefix(MEASUREMENT_PREFIX)
                raise InputError(f"{source} {line}: {name} {self.error_message}")
        return str(values.pop()) if values else UNREADABLE

    @cached_property
    def _conventions_by_source(self) -> dict[str, set[str]]:
        """The conventions that fit every readable cell of each file."""
        conventions: dict[str, set[str]] = {}
        for source, text in self.scan_input():
            if fitting := self.candidates(text).keys():
                conventions[source] = conventions.get(source, set(fitting)) & fitting
        return conventions
