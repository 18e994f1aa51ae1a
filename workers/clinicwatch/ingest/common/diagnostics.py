"""What became of each result. It names places and causes, never a cell's content.

A result is an OBX, a value of an Observation, or a row of a table. Each one that is read is counted
once: as used, or as left out for a cause.
"""

from collections import Counter
from collections.abc import Callable

import polars as pl

from clinicwatch.errors import InputError
from clinicwatch.ingest.common.inventory import Inventory

LISTED = 100  # places named for each cause; the rest are counted
CODES_LISTED = 20
MEASUREMENT = "measurements."  # prefixed to a measurement's column, to keep it apart from ours


class Diagnostics:
    """Names bad rows as they are met, and each warning once, with its count, at the end."""

    def __init__(self, say: Callable[[str], None], census: Inventory | None = None) -> None:
        self._say, self.census = say, census
        self.used = 0
        self.left_out = Counter[str]()
        self.bad_rows = Counter[str]()
        self.unknown_codes = Counter[str]()
        self.warnings = Counter[tuple[str, str]]()
        self._unreadable = Counter[str]()

    def bad(self, source: str, line: int, cause: str, results: int = 1) -> None:
        self.bad_rows[cause] += 1
        self.left_out[cause] += results
        if self.bad_rows[cause] <= LISTED:
            self._say(f"bad row: {source} {line}: {cause}")

    def leave_out(self, cause: str, results: int = 1, noun: str = "result") -> None:
        """For what is no fault of the source's."""
        if results:
            self.left_out[cause] += results
            self.warn(cause, results, noun)

    def unknown(self, code: str, results: int = 1) -> None:
        self.unknown_codes[code[:64]] += results
        self.left_out["the code is not in the profile or the feed"] += results

    def unreadable(self, source: str, line: int, cause: str) -> None:
        """The rest of this value's visit is used."""
        self._unreadable[cause] += 1
        if self._unreadable[cause] <= LISTED:
            self._say(f"bad value: {source} {line}: {cause}")

    def reject(self, rows: pl.DataFrame, fault: pl.Expr, column: str, cause: str) -> pl.DataFrame:
        """The rows that are free of a fault. The others are reported."""
        faulty = rows.select(fault.fill_null(False)).to_series()
        if not faulty.any():
            return rows
        cause = f"{column.removeprefix(MEASUREMENT)} {cause}"
        for source, line in rows.select("source", "line").filter(faulty).iter_rows():
            self.bad(source, line, cause)
        return rows.filter(~faulty)

    def skip(self, reason: str) -> None:
        self._say(f"warning: skipped {reason}")

    def warn(self, warning: str, count: int = 1, noun: str = "row") -> None:
        self.warnings[warning, noun] += count

    def conclude(self, usable: int, otherwise: str) -> None:
        """Give the warnings, and refuse an input that had no usable row."""
        for code, count in self.unknown_codes.most_common(CODES_LISTED):
            cause = f"code {code!r} is not in the profile" if code else "a result has no code"
            self._say(f"warning: {cause}, and is ignored ({_counted(count, 'result')})")
        if (more := len(self.unknown_codes) - CODES_LISTED) > 0:
            self._say(f"warning: {_counted(more, 'more code')} ignored; `inspect` lists them all")
        for (warning, noun), count in self.warnings.items():
            self._say(f"warning: {warning} ({_counted(count, noun)})")
        for cause, count in self.bad_rows.items():
            if count > LISTED:
                self._say(f"warning: {_counted(count - LISTED, 'more bad row')}: {cause}")
        for cause, count in self._unreadable.items():
            self._say(f"warning: {cause}, and counts as missing ({_counted(count, 'value')})")
        if self.bad_rows:
            self._say(f"warning: {_counted(self.bad_rows.total(), 'bad row')} left out")
        if not usable:
            raise InputError(": ".join([otherwise, *self.main_cause()]))

    def main_cause(self) -> list[str]:
        """Why results were left out, if any were: the commonest fault before all else."""
        causes = (
            self.bad_rows or self.left_out or {text: n for (text, _), n in self.warnings.items()}
        )
        return [cause for cause, _ in Counter(causes).most_common(1)]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
