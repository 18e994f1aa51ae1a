"""An input's tables, and the reading of their cells as identifiers, numbers and times."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache, partial
from math import inf
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl

from clinicwatch.domain import numbers as values
from clinicwatch.domain import units
from clinicwatch.domain.visit import CLOCK_SKEW, EARLIEST
from clinicwatch.errors import InputError
from clinicwatch.ingest import dispatch
from clinicwatch.ingest.common import dates as times
from clinicwatch.ingest.common.diagnostics import MEASUREMENT, Diagnostics
from clinicwatch.ingest.common.files import UNDECODABLE
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.patient_ids import identifier
from clinicwatch.ingest.observations.types import Hints, ParsedObservation
from clinicwatch.ingest.tables.ambiguity import UNREADABLE, Notation
from clinicwatch.ingest.tables.columns import Form, Table
from clinicwatch.messages.validation import unreadable_json

_CLOCK = r"^\s*\d\d?(:\d\d.*|(\.\d\d)?\s*([AaPp]\.?[Mm].*)?)$"  # a time of day, with no date


class Input:
    """A file or a folder, read as one kind of table. Each method leaves out the bad rows."""

    def __init__(
        self, path: Path, form: Form, zone: str, hints: Hints, report: Diagnostics
    ) -> None:
        self._path, self._form, self._zone = path, form, zone
        self._hints, self._report = hints, report
        self._commas = hints.decimal == "comma"  # whether 1.250 is in doubt in any format
        self._marks = Notation(
            lru_cache(2**16)(values.interpretations),
            hints.decimal,
            partial(self._survey, form.numeric),
            "could have a decimal mark or a thousands mark, and the file does not show which; "
            "give --decimal point or --decimal comma",
        )
        self._orders = Notation(
            partial(times.readings, zone=ZoneInfo(zone)),
            hints.dates,
            partial(self._survey, ["time"]),
            "is an ambiguous date, and the file does not show one order of day, month and year; "
            "give --dates dmy, mdy or ymd",
        )

    def parts(
        self, interpreter: CodeMapper | None, report: Diagnostics | None = None
    ) -> Iterator[Table | list[ParsedObservation]]:
        report = report or self._report
        for part in dispatch.read(
            self._path, self._form, self._hints.encoding, report, interpreter
        ):
            yield (
                part._replace(rows=_join_date_and_time(part.rows))
                if isinstance(part, Table)
                else part
            )

    def tables(self, report: Diagnostics | None = None) -> Iterator[Table]:
        return (part for part in self.parts(None, report) if isinstance(part, Table))

    def identifiers(self, rows: pl.DataFrame, column: str, *, needed: bool) -> pl.DataFrame:
        text, reject = pl.col(column), self._report.reject
        if column not in rows:
            rows = rows.with_columns(pl.lit(None, pl.String).alias(column))
        # No spelling of "missing" has a digit, so most columns need only this one look.
        plain = rows[column].str.contains(r"^[A-Za-z_-]{0,32}[0-9][A-Za-z0-9_-]{0,90}$")
        if not plain.all():
            self._ask_encoding(rows, column)
            cleaned, faults = {}, defaultdict[str, list[str]](list)
            for given in rows[column].filter(~plain).unique(maintain_order=True):
                try:
                    cleaned[given] = identifier(given)
                except ValueError as error:
                    faults[str(error)].append(given)
            for cause, texts in faults.items():
                rows = reject(rows, text.is_in(texts), column, cause)
            rows = rows.with_columns(text.replace(cleaned))
            if grouped := rows[column].str.contains(r"^[1-9]\d{0,2}([,.\s]\d{3})+$").sum():
                warning = f"{column} seems to have thousands marks, and is kept as written"
                self._report.warn(warning, int(grouped))
        return reject(rows, text.is_null(), column, "is missing") if needed else rows

    def numbers(self, table: Table) -> pl.DataFrame:
        """Every numeric column as finite floats in the profile's units, or null.

        A measurement that is no number keeps its row, and its text goes to `unreadable`.
        """
        rows = table.rows
        columns = [column for column in self._form.numeric if column in rows]
        texts = [column for column in columns if rows[column].dtype == pl.String]
        numbers = rows.select(pl.col(columns).cast(pl.Float64, strict=False)).rechunk()
        failed = [c for c in texts if numbers[c].null_count() > rows[c].null_count()]
        self._commas = self._commas or any(rows[c].str.contains(r",|\..*\.").any() for c in failed)
        in_doubt = self._commas or table.maybe_comma
        marks = self._marks if in_doubt else replace(self._marks, chosen="point")
        doubtful = r"^[^eE]*\.[^eE]*$" if marks.chosen == "comma" else r"\.[0-9]{3}$"
        for column in texts if in_doubt else failed:
            odd = numbers[column].is_null() | (in_doubt and rows[column].str.contains(doubtful))
            if (odd := odd & rows[column].is_not_null()).any():
                plain = self._rewrite(rows, column, odd, marks).replace(UNREADABLE, "inf")
                numbers = numbers.with_columns(plain.cast(pl.Float64))
        numbers = numbers.with_columns(
            (pl.col(column) * factor + offset).round(units.DECIMALS)
            for column, (_, factor, offset) in table.units.items()
        )
        failed = [c.name for c in numbers.select(pl.all().is_infinite().any()) if c.item()]
        if excused := [
            column for column in failed if column.startswith(MEASUREMENT) or column == "value"
        ]:
            rows = rows.with_columns(_unreadable(rows, numbers.select(excused)))
            numbers = numbers.with_columns(pl.col(excused).replace([inf, -inf], None))
        rows = rows.with_columns(numbers.select(pl.all().fill_nan(None)))
        for column in failed:
            infinite = pl.col(column).is_infinite()
            rows = self._report.reject(rows, infinite, column, f"is not a number{self.mark}")
        return rows

    @property
    def mark(self) -> str:
        return f" under --decimal {self._hints.decimal}" if self._hints.decimal else ""

    def dates(self, rows: pl.DataFrame) -> pl.DataFrame:
        """`time` as ISO 8601 text, or as something that will not parse as that."""
        odd = ~rows["time"].str.contains(times.ISO).fill_null(True)
        if odd.any():
            serial = rows["time"].str.contains(r"^\s*\d{5}([.,]\d+)?\s*$")
            rows = rows.with_columns(self._rewrite(rows, "time", odd, self._orders))
            cause = "is a spreadsheet's serial number; format the column as dates"
            rows = self._report.reject(rows, pl.lit(serial), "time", cause)
        return self._report.reject(rows, pl.col("time").is_null(), "time", "is missing")

    def instants(self, rows: pl.DataFrame) -> pl.DataFrame:
        """`time` in UTC."""
        rows = self.dates(rows)
        instants, unsure = times.instants(rows["time"], self._zone)
        if unsure:
            self._report.warn(times.unsure(self._zone), unsure)
        return self.credible(rows.with_columns(instants))

    def credible(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows whose `time` could be read, and could be true."""
        time, reject = pl.col("time"), self._report.reject
        order = f" under --dates {self._hints.dates}" if self._hints.dates else ""
        rows = reject(rows, time.is_null(), "time", f"is not a date or a time{order}")
        rows = reject(rows, time < EARLIEST, "time", f"is before {EARLIEST.year}")
        ahead = time > datetime.now(UTC) + CLOCK_SKEW
        return reject(rows, ahead, "time", "is more than a day ahead of the clock")

    def _rewrite(self, rows: pl.DataFrame, column: str, odd: pl.Series, by: Notation) -> pl.Series:
        self._ask_encoding(rows, column)
        rows = rows.select("source", "line", _unless_missing(pl.col(column)))
        return by.rewrite(rows, column, odd & rows[column].is_not_null())

    def _ask_encoding(self, rows: pl.DataFrame, column: str) -> None:
        """Code pages cannot be told apart, and a wrong guess would change identifiers."""
        garbled = rows[column].str.contains(UNDECODABLE, literal=True).arg_true()
        if len(garbled) and not self._hints.encoding:
            source, line = rows.select("source", "line").row(garbled[0])
            cure = "name the file's code page, as in --encoding cp1252"
            column = column.removeprefix(MEASUREMENT)
            raise InputError(f"{source} {line}: {column} is not UTF-8; {cure}")

    def _survey(self, columns: Sequence[str]) -> Iterator[tuple[str, str]]:
        for table in self.tables(Diagnostics(lambda _: None)):
            for column in columns:
                if table.rows.schema.get(column) == pl.String:
                    yield from table.rows.select("source", column).drop_nulls().unique().rows()


def _unreadable(cells: pl.DataFrame, numbers: pl.DataFrame) -> pl.Series:
    texts: dict[int, dict[str, str]] = {}
    for column in numbers:
        at, name = column.is_infinite().arg_true(), column.name.removeprefix(MEASUREMENT)
        for row, text in zip(at, cells[column.name][at], strict=True):
            texts.setdefault(row, {})[name] = str(text).strip()
    each = (unreadable_json(texts[row]) if row in texts else None for row in range(cells.height))
    return pl.Series("unreadable", each, pl.String)


def _unless_missing(text: pl.Expr) -> pl.Expr:
    return pl.when(~text.str.strip_chars().str.to_lowercase().is_in(values.MISSING)).then(text)


def _join_date_and_time(rows: pl.DataFrame) -> pl.DataFrame:
    """One column `time`, from a `date`, a `time`, or a `date` beside a time of day."""
    if "date" not in rows:
        return rows
    if "time" not in rows:
        return rows.rename({"date": "time"})
    day = pl.col("date").str.strip_chars().str.replace(r"[T ]00:00(:00(\.0+)?)?$", "")
    time = _unless_missing(pl.col("time"))
    joined = pl.when(time.is_null()).then(day).when(time.str.contains(_CLOCK))
    return rows.with_columns(time=joined.then(day + " " + time).otherwise(time)).drop("date")
