"""Reading an input's tables, and parsing their cells as identifiers, numbers and times."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache, partial
from math import inf
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl

from clinicwatch.domain import units
from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.numbers import MISSING, interpretations, is_missing
from clinicwatch.domain.visit import CLOCK_SKEW, EARLIEST, MAX_REVISION, TIME
from clinicwatch.ingest.common import dates
from clinicwatch.ingest.common.diagnostics import MEASUREMENT_PREFIX, Diagnostics
from clinicwatch.ingest.common.files import REPLACEMENT_CHARACTER, not_utf8_error
from clinicwatch.ingest.dispatch import Batch, read_batches
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.patient_ids import clean_identifier
from clinicwatch.ingest.observations.types import Hints
from clinicwatch.ingest.tables.ambiguity import UNREADABLE, AmbiguityResolver
from clinicwatch.ingest.tables.columns import Table, TableSpec
from clinicwatch.messages.validation import unreadable_json

# An identifier that needs no cleaning. It has a digit, which no spelling of "missing" has.
_CLEAN_IDENTIFIER = r"^[A-Za-z_-]{0,32}[0-9][A-Za-z0-9_-]{0,90}$"
_GROUPED_DIGITS = r"^[1-9]\d{0,2}([,.\s]\d{3})+$"
_TIME_OF_DAY = r"^\s*\d\d?(:\d\d.*|(\.\d\d)?\s*([AaPp]\.?[Mm].*)?)$"
SPREADSHEET_SERIAL_DATE = r"^\s*\d{5}([.,]\d+)?\s*$"
BOOLEANS = {
    **dict.fromkeys(("true", "t", "yes", "y"), "1"),
    **dict.fromkeys(("false", "f", "no", "n"), "0"),
}
# The columns that mark a correction, with the highest whole number that each may hold. Release 0.1
# did not read them, so a table may use their names for anything, and any other value is ignored.
_VERSION_MAXIMA = {"revision": MAX_REVISION, "withdrawn": 1}
_FOREIGN_VALUE_WARNINGS = {
    "revision": "revision is not a whole number from 0, and is ignored",
    "withdrawn": "withdrawn is not true or false, and is ignored",
}


class TableReader:
    """Reads a file or a folder as one kind of table.

    `batches` and `tables` yield rows whose cells are not yet validated. Each of the `parse_`
    methods converts some columns, reports the bad rows, and returns the rest.
    """

    def __init__(
        self, path: Path, spec: TableSpec, zone: str, hints: Hints, diagnostics: Diagnostics
    ) -> None:
        self._path = path
        self._spec = spec
        self._zone = zone
        self._hints = hints
        self._diagnostics = diagnostics
        # Once there is a sign of decimal commas, 1.250 is ambiguous in a file of any format.
        self._expects_decimal_comma = hints.decimal == "comma"
        self._decimal_marks = AmbiguityResolver(
            candidates=lru_cache(2**16)(interpretations),
            chosen=hints.decimal,
            scan_input=partial(self._scan_texts, spec.numeric_roles),
            error_message="could have a decimal mark or a thousands mark, and the file does not "
            "show which; give --decimal point or --decimal comma",
        )
        self._date_orders = AmbiguityResolver(
            candidates=partial(dates.iso_candidates, zone=ZoneInfo(zone)),
            chosen=hints.dates,
            scan_input=partial(self._scan_texts, spec.date_roles),
            error_message="is an ambiguous date, and the file does not show one order of day, "
            "month and year; give --dates dmy, mdy or ymd",
        )

    @property
    def not_a_number(self) -> str:
        """The cause to report for a cell that is not a number."""
        option = f" under --decimal {self._hints.decimal}" if self._hints.decimal else ""
        return f"is not a number{option}"

    def batches(
        self, mapper: CodeMapper | None, diagnostics: Diagnostics | None = None
    ) -> Iterator[Batch]:
        """Yield the input's tables and, given a mapper, the observations in its HL7 and FHIR."""
        diagnostics = diagnostics or self._diagnostics
        for batch in read_batches(
            self._path, self._spec, self._hints.encoding, diagnostics, mapper
        ):
            if isinstance(batch, Table):
                rows = _ignore_foreign_texts(_join_date_and_time(batch.rows), diagnostics)
                yield batch._replace(rows=rows)
            else:
                yield batch

    def tables(self, diagnostics: Diagnostics | None = None) -> Iterator[Table]:
        return (batch for batch in self.batches(None, diagnostics) if isinstance(batch, Table))

    def parse_identifiers(self, rows: pl.DataFrame, column: str, *, required: bool) -> pl.DataFrame:
        """Apply `clean_identifier` to a column, which is added as nulls if the table lacks it."""
        reject = self._diagnostics.reject
        if column not in rows:
            rows = rows.with_columns(pl.lit(None, pl.String).alias(column))
        is_clean = rows[column].str.contains(_CLEAN_IDENTIFIER)
        if not is_clean.all():
            self.require_decoded(rows, column)
            cleaned = {}
            invalid_by_cause = defaultdict[str, list[str]](list)
            for text in rows[column].filter(~is_clean).unique(maintain_order=True):
                try:
                    cleaned[text] = clean_identifier(text)
                except ValueError as error:
                    invalid_by_cause[str(error)].append(text)
            for cause, texts in invalid_by_cause.items():
                rows = reject(rows, pl.col(column).is_in(texts), column, cause)
            rows = rows.with_columns(pl.col(column).replace(cleaned))
            if grouped_count := rows[column].str.contains(_GROUPED_DIGITS).sum():
                warning = f"{column} seems to have thousands marks, and is kept as written"
                self._diagnostics.warn(warning, int(grouped_count))
        return reject(rows, pl.col(column).is_null(), column, "is missing") if required else rows

    def parse_numbers(self, table: Table) -> pl.DataFrame:
        """Convert every numeric column to finite floats in the profile's units, or nulls.

        A measurement that is not a number becomes null, and its text goes into a JSON object in
        the column `unreadable`. A `revision` or `withdrawn` that cannot be ours becomes null, with
        a warning. In any other numeric column, a cell that is not a number makes a bad row.
        """
        rows = table.rows
        numbers = self._to_floats(table).with_columns(
            (pl.col(column) * unit.factor + unit.offset).round(units.DECIMALS)
            for column, unit in table.conversions.items()
        )
        invalid = [column.name for column in numbers if column.is_infinite().any()]
        measurements = [
            name for name in invalid if name.startswith(MEASUREMENT_PREFIX) or name == "value"
        ]
        if measurements:
            rows = rows.with_columns(_unreadable_column(rows, numbers.select(measurements)))
            numbers = numbers.with_columns(pl.col(measurements).replace([inf, -inf], None))
        rows = rows.with_columns(numbers.select(pl.all().fill_nan(None)))
        for name, maximum in _VERSION_MAXIMA.items():
            if name in numbers:
                is_ours = pl.col(name).is_between(0, maximum) & (pl.col(name) % 1 == 0)
                warning = _FOREIGN_VALUE_WARNINGS[name]
                rows = ignore_cells(rows, name, ~is_ours, warning, self._diagnostics)
        for name in invalid:
            rows = self._diagnostics.reject(
                rows, pl.col(name).is_infinite(), name, self.not_a_number
            )
        return rows

    def parse_times(self, rows: pl.DataFrame, vocabulary: Vocabulary) -> pl.DataFrame:
        """Set `time` in UTC, from its text or from the time units `elapsed` since the epoch."""
        epoch = vocabulary.columns.epoch
        if "time" in rows or epoch is None:
            rows = self.parse_iso_text(rows)
            times, in_clock_change = dates.to_utc(rows["time"], self._zone)
            if in_clock_change:
                self._diagnostics.warn(dates.clock_change_warning(self._zone), in_clock_change)
            return self.reject_invalid_times(rows.with_columns(times))
        elapsed = pl.col("elapsed")
        rows = self._diagnostics.reject(
            rows, elapsed.is_null(), vocabulary.columns.time, "is missing"
        )
        seconds = elapsed * vocabulary.unit.total_seconds() + epoch.timestamp()
        # Clipping prevents an overflow. The times that it changes are rejected as out of range.
        microseconds = (seconds.clip(-1e11, 1e11) * 1e6).round().cast(pl.Int64)
        return self.reject_invalid_times(rows.with_columns(time=microseconds.cast(TIME)))

    def parse_iso_text(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Rewrite `time` as ISO 8601 text. An invalid time stays as text that will not parse."""
        reject = self._diagnostics.reject
        if not rows["time"].str.contains(dates.ISO_PATTERN).all():
            is_serial = rows["time"].str.contains(SPREADSHEET_SERIAL_DATE)
            rows = rows.with_columns(self.iso_texts(rows, "time"))
            cause = "is a spreadsheet's serial number; format the column as dates"
            rows = reject(rows, pl.lit(is_serial), "time", cause)
        return reject(rows, pl.col("time").is_null(), "time", "is missing")

    def iso_texts(self, rows: pl.DataFrame, column: str) -> pl.Series:
        """Return a column of dates in ISO 8601. An invalid one is text that will not parse."""
        is_not_iso = ~rows[column].str.contains(dates.ISO_PATTERN).fill_null(True)
        if not is_not_iso.any():
            return rows[column]
        return self._normalize(rows, column, is_not_iso, self._date_orders)

    def reject_invalid_times(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Reject the rows whose parsed `time` is null, too early or in the future."""
        reject = self._diagnostics.reject
        time = pl.col("time")
        option = f" under --dates {self._hints.dates}" if self._hints.dates else ""
        rows = reject(rows, time.is_null(), "time", f"is not a date or a time{option}")
        rows = reject(rows, time < EARLIEST, "time", f"is before {EARLIEST.year}")
        is_future = time > datetime.now(UTC) + CLOCK_SKEW
        return reject(rows, is_future, "time", "is more than a day ahead of the clock")

    def _to_floats(self, table: Table) -> pl.DataFrame:
        """Return the numeric columns as floats, with infinity where a cell is not a number.

        Polars casts most cells. Only those that it rejects or may misread are parsed in Python.
        """
        rows = table.rows
        columns = [name for name in self._spec.numeric_roles if name in rows]
        numbers = rows.select(pl.col(columns).cast(pl.Float64, strict=False)).rechunk()
        text_columns = [name for name in columns if rows[name].dtype == pl.String]
        failed_columns = [
            name for name in text_columns if numbers[name].null_count() > rows[name].null_count()
        ]
        if not self._expects_decimal_comma:
            self._expects_decimal_comma = any(
                rows[name].str.contains(r",|\..*\.").any() for name in failed_columns
            )
        point_is_ambiguous = self._expects_decimal_comma or table.may_use_decimal_comma
        resolver = self._decimal_marks
        if not point_is_ambiguous:
            resolver = replace(resolver, chosen="point")
        # Under --decimal comma, any point without an exponent may have been misread. Otherwise,
        # only a point before exactly three digits could be a thousands separator.
        maybe_misread = r"^[^eE]*\.[^eE]*$" if resolver.chosen == "comma" else r"\.[0-9]{3}$"
        for name in text_columns if point_is_ambiguous else failed_columns:
            needs_parsing = numbers[name].is_null()
            if point_is_ambiguous:
                needs_parsing |= rows[name].str.contains(maybe_misread)
            needs_parsing &= rows[name].is_not_null()
            if needs_parsing.any():
                texts = self._normalize(rows, name, needs_parsing, resolver)
                numbers = numbers.with_columns(texts.replace(UNREADABLE, "inf").cast(pl.Float64))
        return numbers

    def _normalize(
        self, rows: pl.DataFrame, column: str, mask: pl.Series, resolver: AmbiguityResolver
    ) -> pl.Series:
        """Return a column with its missing cells as null, and others under `mask` normalized."""
        self.require_decoded(rows, column)
        rows = rows.select("source", "line", _null_if_missing(pl.col(column)))
        return resolver.normalize(rows, column, mask & rows[column].is_not_null())

    def require_decoded(self, rows: pl.DataFrame, column: str) -> None:
        """Ask for `--encoding`, unless it was given, if a cell of the column did not decode."""
        garbled = rows[column].str.contains(REPLACEMENT_CHARACTER, literal=True).arg_true()
        if len(garbled) and not self._hints.encoding:
            source, line = rows.select("source", "line").row(garbled[0])
            raise not_utf8_error(source, line, column.removeprefix(MEASUREMENT_PREFIX))

    def _scan_texts(self, columns: Sequence[str]) -> Iterator[tuple[str, str]]:
        """Read the input again, and yield the source and text of the cells in some columns."""
        for table in self.tables(Diagnostics.silent()):
            for column in columns:
                if table.rows.schema.get(column) == pl.String:
                    yield from table.rows.select("source", column).drop_nulls().unique().rows()


def booleans_to_digits(rows: pl.DataFrame) -> pl.DataFrame:
    """Replace words such as "yes" and "false" with "1" and "0" in `label` and `withdrawn`."""
    flags = [name for name in ("label", "withdrawn") if rows.schema.get(name) == pl.String]
    return rows.with_columns(pl.col(flags).str.to_lowercase().str.strip_chars().replace(BOOLEANS))


def ignore_cells(
    rows: pl.DataFrame, column: str, is_ignored: pl.Expr, warning: str, diagnostics: Diagnostics
) -> pl.DataFrame:
    """Make a column null where `is_ignored` is true, and count those cells under a warning.

    Rows that lose their `revision` are marked in the column `unnumbered`.
    """
    ignored = rows.select(is_ignored.fill_null(False)).to_series()
    if not ignored.any():
        return rows
    diagnostics.warn(warning, int(ignored.sum()), "value")
    if column == "revision":
        unnumbered = ignored | rows["unnumbered"] if "unnumbered" in rows else ignored
        rows = rows.with_columns(unnumbered=unnumbered)
    return rows.with_columns(pl.when(~ignored).then(column).alias(column))


def _ignore_foreign_texts(rows: pl.DataFrame, diagnostics: Diagnostics) -> pl.DataFrame:
    """Ignore the texts in `revision` and `withdrawn` that are not ours under any decimal mark.

    This comes before numbers are parsed, so that "1,5" or "4.1.2021" in these columns has no say
    in how the measurements are read.
    """
    for name, maximum in _VERSION_MAXIMA.items():
        if rows.schema.get(name) == pl.String:
            cells = booleans_to_digits(rows.select(name))[name]
            doubtful = cells.filter(~cells.str.contains(r"^[0-9]+$")).unique()
            foreign = [text for text in doubtful if not _may_be_whole_number(text, maximum)]
            is_foreign = pl.lit(cells.is_in(foreign))
            rows = ignore_cells(rows, name, is_foreign, _FOREIGN_VALUE_WARNINGS[name], diagnostics)
    return rows


def _may_be_whole_number(text: str, maximum: int) -> bool:
    """Return whether a text spells "missing", or can be read as a whole number up to `maximum`."""
    numbers = interpretations(text).values()
    return is_missing(text) or any(0 <= n <= maximum and n.is_integer() for n in numbers)


def _unreadable_column(cells: pl.DataFrame, numbers: pl.DataFrame) -> pl.Series:
    """Return, for each row, a JSON object of the cells whose number is infinite, or null."""
    texts_by_row: dict[int, dict[str, str]] = {}
    for column in numbers:
        name = column.name.removeprefix(MEASUREMENT_PREFIX)
        row_indices = column.is_infinite().arg_true()
        for row, text in zip(row_indices, cells[column.name][row_indices], strict=True):
            texts_by_row.setdefault(row, {})[name] = str(text).strip()
    objects = (
        unreadable_json(texts_by_row[row]) if row in texts_by_row else None
        for row in range(cells.height)
    )
    return pl.Series("unreadable", objects, pl.String)


def _null_if_missing(text: pl.Expr) -> pl.Expr:
    return pl.when(~text.str.strip_chars().str.to_lowercase().is_in(MISSING)).then(text)


def _join_date_and_time(rows: pl.DataFrame) -> pl.DataFrame:
    """Make one column `time` from a `date`, a `time`, or a `date` beside a time of day."""
    if "date" not in rows:
        return rows
    if "time" not in rows:
        return rows.rename({"date": "time"})
    # A date that was stored as a timestamp has a midnight to remove.
    day = pl.col("date").str.strip_chars().str.replace(r"[T ]00:00(:00(\.0+)?)?$", "")
    time = _null_if_missing(pl.col("time"))
    joined = (
        pl.when(time.is_null())
        .then(day)
        .when(time.str.contains(_TIME_OF_DAY))
        .then(day + " " + time)
        .otherwise(time)
    )
    return rows.with_columns(time=joined).drop("date")
