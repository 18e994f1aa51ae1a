"""What could not be used. It names places and causes, never a cell's content."""

from collections import Counter
from collections.abc import Callable, Iterable

import polars as pl

from clinicwatch.errors import InputError

LISTED = 100  # places named for each cause; the rest are counted
MEASUREMENT = "measurements."  # prefixed to a measurement's column, to keep it apart from ours


class Report:
    """Names bad rows as they are met, and each warning once, with its count, at the end."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._bad = Counter[str]()
        self._unreadable = Counter[str]()
        self._warnings = Counter[tuple[str, str]]()

    def bad(self, source: str, line: int, cause: str) -> None:
        self._bad[cause] += 1
        if self._bad[cause] <= LISTED:
            self._say(f"bad row: {source} {line}: {cause}")

    def unreadable(self, source: str, line: int, names: Iterable[str], mark: str = "") -> None:
        """These values are left out, and the rest of their visit is used."""
        for name in names:
            cause = f"{name} is not a number{mark}"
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
        self._warnings[warning, noun] += count

    def conclude(self, usable: int, otherwise: str) -> None:
        """Give the warnings, and refuse an input that had no usable row."""
        for (warning, noun), count in self._warnings.items():
            self._say(f"warning: {warning} ({_counted(count, noun)})")
        for cause, count in self._bad.items():
            if count > LISTED:
                self._say(f"warning: {_counted(count - LISTED, 'more bad row')}: {cause}")
        for cause, count in self._unreadable.items():
            self._say(f"warning: {cause}, and counts as missing ({_counted(count, 'value')})")
        if self._bad:
            self._say(f"warning: {_counted(self._bad.total(), 'bad row')} left out")
        if not usable:
            commonest = [cause for cause, _ in self._bad.most_common(1)]
            raise InputError(": ".join([otherwise, *commonest]))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
