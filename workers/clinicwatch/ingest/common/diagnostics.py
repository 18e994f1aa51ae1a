"""Counts of what happened to each observation, and the messages that tell the user about it.

An observation is an OBX segment, a value of a FHIR Observation, or a row of a table. Each one that
is read is counted once: as used, or as left out for a cause. Messages call it a "result". They give
its location and the cause, and never quote a cell, which may hold patient data.
"""

from collections import Counter
from collections.abc import Callable
from typing import Self

import polars as pl

from clinicwatch.errors import InputError
from clinicwatch.ingest.common.inventory import Inventory

MAX_LISTED_ROWS = 100  # For each cause, this many rows are listed and the rest are only counted.
MAX_LISTED_CODES = 20
# This prefix keeps a measurement's column apart from the readers' own, such as `time` and `line`.
MEASUREMENT_PREFIX = "measurements."


class Diagnostics:
    """Collects the problems of one input.

    Bad rows are passed to `emit` as they are met. Each warning is passed once, with its count, by
    `finish`. If `inventory` is given, the readers also list every code and column in it.
    """

    def __init__(self, emit: Callable[[str], None], inventory: Inventory | None = None) -> None:
        self._emit = emit
        self.inventory = inventory
        self.used = 0
        self.left_out = Counter[str]()  # Observations, by cause.
        self.bad_rows = Counter[str]()  # Rows, by cause. One row may hold several observations.
        self.unknown_codes = Counter[str]()  # Observations, by code.
        self.warnings = Counter[tuple[str, str]]()  # By the text and the noun for what is counted.
        self._bad_values = Counter[str]()

    @classmethod
    def silent(cls, inventory: Inventory | None = None) -> Self:
        """Return diagnostics that print nothing, for a second pass over an input."""
        return cls(lambda _: None, inventory)

    def bad_row(self, source: str, line: int, cause: str, observations: int = 1) -> None:
        """Report a row that the source got wrong, and count its observations as left out."""
        self.bad_rows[cause] += 1
        self.left_out[cause] += observations
        if self.bad_rows[cause] <= MAX_LISTED_ROWS:
            self._emit(f"bad row: {source} {line}: {cause}")

    def leave_out(self, cause: str, observations: int = 1, noun: str = "result") -> None:
        """Count observations that are valid but not used, and warn about them."""
        if observations:
            self.left_out[cause] += observations
            self.warn(cause, observations, noun)

    def unknown_code(self, code: str, observations: int = 1) -> None:
        """Count observations that are left out because their code maps to no measurement."""
        self.unknown_codes[code[:64]] += observations
        self.left_out["the code is not in the profile or the feed"] += observations

    def bad_value(self, source: str, line: int, cause: str) -> None:
        """Report a value that is not a number. The rest of its visit is still used."""
        self._bad_values[cause] += 1
        if self._bad_values[cause] <= MAX_LISTED_ROWS:
            self._emit(f"bad value: {source} {line}: {cause}")

    def reject(self, rows: pl.DataFrame, is_bad: pl.Expr, column: str, cause: str) -> pl.DataFrame:
        """Report the rows where `is_bad` is true, and return those where it is false or null."""
        rejected = rows.select(is_bad.fill_null(False)).to_series()
        if not rejected.any():
            return rows
        cause = f"{column.removeprefix(MEASUREMENT_PREFIX)} {cause}"
        for source, line in rows.select("source", "line").filter(rejected).iter_rows():
            self.bad_row(source, line, cause)
        return rows.filter(~rejected)

    def skip_file(self, reason: str) -> None:
        self._emit(f"warning: skipped {reason}")

    def warn(self, warning: str, count: int = 1, noun: str = "row") -> None:
        self.warnings[warning, noun] += count

    def finish(self, usable_rows: int, error_if_empty: str) -> None:
        """Emit the warnings, and raise `InputError` if the input had no usable row."""
        for code, count in self.unknown_codes.most_common(MAX_LISTED_CODES):
            cause = f"code {code!r} is not in the profile" if code else "a result has no code"
            self._emit(f"warning: {cause}, and is ignored ({_plural(count, 'result')})")
        unlisted = len(self.unknown_codes) - MAX_LISTED_CODES
        if unlisted > 0:
            more_codes = _plural(unlisted, "more code")
            self._emit(f"warning: {more_codes} ignored; `inspect` lists them all")
        for (warning, noun), count in self.warnings.items():
            self._emit(f"warning: {warning} ({_plural(count, noun)})")
        for cause, count in self.bad_rows.items():
            if count > MAX_LISTED_ROWS:
                self._emit(f"warning: {_plural(count - MAX_LISTED_ROWS, 'more bad row')}: {cause}")
        for cause, count in self._bad_values.items():
            self._emit(f"warning: {cause}, and counts as missing ({_plural(count, 'value')})")
        if self.bad_rows:
            self._emit(f"warning: {_plural(self.bad_rows.total(), 'bad row')} left out")
        if not usable_rows:
            raise InputError(": ".join([error_if_empty, *self.main_cause()]))

    def main_cause(self) -> list[str]:
        """Return a list of the commonest cause of leaving observations out, or an empty list.

        Bad rows take precedence over other causes, and those over plain warnings.
        """
        warnings = {warning: count for (warning, _), count in self.warnings.items()}
        causes = self.bad_rows or self.left_out or Counter(warnings)
        return [cause for cause, _ in causes.most_common(1)]


def _plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
