"""A file or a folder as batches of visits, in time order and without repeats."""

import json
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import msgspec
import polars as pl

from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.visit import (
    EARLIEST,
    ID_TIME,
    MAX_REVISION,
    OPTIONAL_COLUMNS,
    TIME,
    VISIT_KEY,
    Visit,
    visit_schema,
    with_defaults,
)
from clinicwatch.ingest.common.diagnostics import MEASUREMENT, Diagnostics
from clinicwatch.ingest.common.external_sort import external_sorter, sorted_by
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.external_grouping import spool
from clinicwatch.ingest.observations.grouping import digests
from clinicwatch.ingest.table_reader import Input
from clinicwatch.ingest.tables import long
from clinicwatch.ingest.tables.columns import WITHDRAWALS, Form, Table
from clinicwatch.messages import codec

BATCH = 40_000  # rows at most
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y"), "1") | dict.fromkeys(
    ("false", "f", "no", "n"), "0"
)
_PLACE = "source", "line", "position"  # the last counts rows through the whole input


def read_visits(
    path: Path, interpreter: CodeMapper, *, as_written: bool = False
) -> Iterator[pl.DataFrame]:
    """Each visit's highest revision, by time; or `as_written`, every row in the input's order.

    The whole input is read, and its faults reported, before the first batch.
    """
    vocabulary, report = interpreter.vocabulary, interpreter.report
    source = Input(path, visits_form(interpreter), vocabulary.zone, interpreter.hints, report)
    present, order = set[str](), "position" if as_written else "time"
    measurements = pl.struct(
        pl.col(MEASUREMENT + name).alias(name) for name in vocabulary.measurements
    )
    with external_sorter(order) as ordered, external_sorter("hash") as hashes:
        count = 0
        for rows in _rows(source, interpreter):
            _warn_of_wrong_units(rows, vocabulary, report)
            present.update(rows.columns)
            rows = _complete(rows, vocabulary)
            ordered.add(rows)
            hashes.add(rows.select(hash=pl.struct(VISIT_KEY).hash()))
            count += rows.height
        batches = ordered.batches()
        # The hashes alone show that most inputs have no repeat, which spares them two sorts.
        if not as_written and any(b["hash"].n_unique() < b.height for b in hashes.batches()):
            batches = sorted_by("time", _without_repeats(batches, report))
        batch = next(batches, None)
        report.conclude(count, f"{path} has no usable visit")
        optional = [name for name in ("label", *OPTIONAL_COLUMNS) if name in present]
        while batch is not None:
            report.used += batch["results"].null_count()  # the others' are counted already
            batch = batch.sort(order, *VISIT_KEY).with_columns(measurements=measurements)
            yield from batch.select(*visit_schema(vocabulary), *optional).iter_slices(BATCH)
            batch = next(batches, None)


def patient_and_time(vocabulary: Vocabulary) -> dict[str, tuple[str, ...]]:
    """The headers that any table about patients may use. A message's own keys always work."""
    columns = vocabulary.columns
    times = ("time", "datetime", "timestamp")
    names = {
        "patient_id": (columns.patient, "patient_id", "patient", "person_id"),
        "date": ("date",),
    }
    if columns.epoch:
        others = tuple(name for name in times if name != columns.time)
        return names | {"elapsed": (columns.time,), "time": others}
    return names | {"time": times if columns.time == "date" else (columns.time, *times)}


def timed(
    rows: pl.DataFrame, source: Input, vocabulary: Vocabulary, report: Diagnostics
) -> pl.DataFrame:
    """Rows with `time` in UTC, from a date or from the time units since the profile's epoch."""
    epoch = vocabulary.columns.epoch
    if "time" in rows or epoch is None:
        return source.instants(rows)
    rows = report.reject(rows, pl.col("elapsed").is_null(), vocabulary.columns.time, "is missing")
    seconds = pl.col("elapsed") * vocabulary.unit.total_seconds() + epoch.timestamp()
    ticks = (seconds.clip(-1e11, 1e11) * 1e6).round().cast(pl.Int64)
    return source.credible(rows.with_columns(time=ticks.cast(TIME)))


def as_truths(rows: pl.DataFrame) -> pl.DataFrame:
    """With 1 and 0 for yes and no."""
    flags = [name for name in ("label", "withdrawn") if rows.schema.get(name) == pl.String]
    return rows.with_columns(pl.col(flags).str.to_lowercase().str.strip_chars().replace(_TRUTHS))


def visits_form(interpreter: CodeMapper) -> Form:
    vocabulary, own = interpreter.vocabulary, interpreter.feed.columns
    columns = vocabulary.columns
    measurements = [MEASUREMENT + name for name in vocabulary.measurements]
    names = patient_and_time(vocabulary)
    names |= {
        "time": (*names["time"], "visit_time", "measurement_datetime"),
        "date": (*names["date"], "visit_date", "measurement_date"),
        "visit_id": (columns.visit, "visit_id"),
        "clinic_id": (columns.clinic, "clinic_id", "clinic"),
        "region": (columns.region, "region"),
        "revision": ("revision",),
        "withdrawn": ("withdrawn",),
        "label": (columns.label,) if columns.label else (),
    }
    needs = {
        columns.time: ["time", "date", "elapsed", WITHDRAWALS],
        "any measurement, or a code and a value": [*measurements, "value", WITHDRAWALS],
    }
    if not columns.patient_from_file_name:
        needs = {columns.patient: ["patient_id"]} | needs
    numeric = [*measurements, "value", "elapsed", "label", "revision", "withdrawn"]
    units, roles = interpreter.default_units, long.headers(own)
    return Form("visits", names, needs, numeric, vocabulary, units, roles, bool(own.code))


def _rows(source: Input, interpreter: CodeMapper) -> Iterator[pl.DataFrame]:
    """The usable rows of every wide table, and then the visits that results add up to."""
    with spool(interpreter) as coded:
        for part in source.parts(interpreter):
            if not isinstance(part, Table):
                coded.add(part)
                continue
            rows = (
                part.rows if "patient_id" in part.rows else part.rows.rename({"stem": "patient_id"})
            )
            if "value" in rows:
                part = part._replace(rows=long.recognised(rows, interpreter))
                coded.add(list(long.results(_interpret(part, source, interpreter), interpreter)))
            else:
                part = part._replace(rows=rows.with_row_index("position", interpreter.position))
                interpreter.position += rows.height
                yield _interpret(part, source, interpreter)
        for visits in coded.visits():
            yield _as_rows(visits, interpreter.vocabulary)


def _as_rows(found: Sequence[tuple[int, Visit]], vocabulary: Vocabulary) -> pl.DataFrame:
    texts = []
    for _, visit in found:
        given = visit.measurements or {}
        own = {name: value for name, value in given.items() if isinstance(value, str)}
        visit.measurements = {name: value for name, value in given.items() if name not in own}
        texts.append(msgspec.json.encode(own).decode() if own else None)
    rows = codec.as_frame([visit for _, visit in found], vocabulary).drop("revision")
    return rows.with_columns(
        pl.col("measurements").name.prefix_fields(MEASUREMENT),
        pl.Series("position", [position for position, _ in found], pl.UInt32),
        pl.Series("unreadable", texts, pl.String),
        source=pl.lit("a result"),
        line=pl.lit(0, pl.Int64),
    ).unnest("measurements")


def _interpret(table: Table, source: Input, interpreter: CodeMapper) -> pl.DataFrame:
    vocabulary, report, is_long = interpreter.vocabulary, interpreter.report, "value" in table.rows
    rows = source.identifiers(table.rows, "patient_id", needed=True)
    for column in ("visit_id", "clinic_id", "region"):
        rows = source.identifiers(rows, column, needed=False)
    rows = _versions(source.numbers(table._replace(rows=as_truths(rows))), report, is_long)
    rows = timed(rows, source, vocabulary, report)
    if "label" in rows:
        other = ~pl.col("label").is_in([0.0, 1.0])
        rows = report.reject(rows, other, str(vocabulary.columns.label), "is not 0 or 1")
    if "unreadable" in rows and not is_long:
        for place, line, texts in rows.select("source", "line", "unreadable").drop_nulls().rows():
            for name in json.loads(texts):
                report.unreadable(place, line, f"{name} is not a number{source.mark}")
    return rows


def _versions(rows: pl.DataFrame, report: Diagnostics, is_long: bool) -> pl.DataFrame:
    """`revision` and `withdrawn`, where the table has them. A withdrawal needs no time."""
    revision, withdrawn = pl.col("revision"), pl.col("withdrawn")
    unnamed = pl.col("visit_id").is_null() & (not is_long)
    if "revision" in rows:
        is_whole = revision.is_between(0, MAX_REVISION) & (revision % 1 == 0)
        rows = report.reject(rows, ~is_whole, "revision", "is not a whole number from 0")
        rows = report.reject(rows, unnamed & (revision > 0), "revision", "needs a visit_id")
        rows = rows.with_columns(revision.fill_null(0).cast(pl.Int64))
    if "withdrawn" in rows:
        rows = report.reject(
            rows, ~withdrawn.is_in([0.0, 1.0]), "withdrawn", "is not true or false"
        )
        rows = report.reject(rows, unnamed & (withdrawn == 1), "withdrawn", "needs a visit_id")
        rows = rows.with_columns(withdrawn.fill_null(0) == 1)
        clock, never = ("elapsed", 0.0) if "elapsed" in rows else ("time", EARLIEST.isoformat())
        rows = with_defaults(rows, {clock: pl.lit(None, pl.String)})
        rows = rows.with_columns(pl.col(clock).fill_null(pl.when(withdrawn).then(pl.lit(never))))
    return rows


def _warn_of_wrong_units(rows: pl.DataFrame, vocabulary: Vocabulary, report: Diagnostics) -> None:
    """A column of Fahrenheit under a bare header would otherwise vanish as implausible."""
    checks = (
        (~pl.col(MEASUREMENT + name).is_between(*measurement.range)).alias(name)
        for name, measurement in vocabulary.measurements.items()
        if measurement.range and MEASUREMENT + name in rows
    )
    for outside in rows.select(checks):
        if (count := int(outside.sum())) > outside.count() / 2:
            warning = f"{outside.name} is mostly outside its plausible range; check its unit"
            report.warn(warning, count, "value")


def _complete(rows: pl.DataFrame, vocabulary: Vocabulary) -> pl.DataFrame:
    """The same columns whatever the file had, and an id for every visit."""
    numbers = [MEASUREMENT + name for name in vocabulary.measurements]
    absent = [name for name in (*numbers, "label") if name not in rows]
    rows = rows.with_columns(pl.lit(None, pl.Float64).alias(name) for name in absent)
    if rows["visit_id"].has_nulls():
        rows = rows.with_columns(
            pl.col("visit_id").fill_null(_derived_ids(rows, vocabulary.measurements))
        )
    label = pl.col("label").cast(pl.Int8)
    columns = *_PLACE, *VISIT_KEY, "time", "clinic_id", "region", *numbers, *OPTIONAL_COLUMNS
    return with_defaults(rows).select(*columns, label)


def _derived_ids(rows: pl.DataFrame, names: Iterable[str]) -> pl.Series:
    place = pl.concat_str(pl.col("patient_id", "clinic_id", "region").fill_null(""), separator="\0")
    texts = rows.select(place).to_series()
    checksums = {text: zlib.crc32(text.encode()) for text in texts.unique()}
    ends = digests(
        texts.replace_strict(checksums, return_dtype=pl.UInt64).to_numpy(),
        rows["time"].to_physical().to_numpy(),
        {name: rows[MEASUREMENT + name].to_numpy() for name in names},
    )
    return rows["time"].dt.to_string(ID_TIME) + pl.Series(ends).cast(pl.String)


def _without_repeats(
    batches: Iterable[pl.DataFrame], report: Diagnostics
) -> Iterator[pl.DataFrame]:
    """The highest revision of each visit; of several, the first, as the worker would keep it."""
    hashed = (batch.with_columns(hash=pl.struct(VISIT_KEY).hash()) for batch in batches)
    for batch in sorted_by("hash", hashed):
        # Of a row and its twin from results, the twin stays: its results are counted as used.
        rows = batch.drop("hash").sort(pl.col("results").is_null(), "position")
        content = [name for name in rows.columns if name not in (*_PLACE, "results", "unreadable")]
        distinct = rows.unique(content, keep="first", maintain_order=True)
        report.leave_out(
            "exact repeats of a visit are dropped", rows.height - distinct.height, "row"
        )
        later = ~pl.struct(*VISIT_KEY, "revision").is_first_distinct()
        rows = report.reject(distinct, later, "visit_id", "was given before, with other content")
        highest = rows.filter(pl.col("revision") == pl.col("revision").max().over(VISIT_KEY))
        cause = "versions that a higher revision replaces are dropped"
        report.leave_out(cause, rows.height - highest.height, "row")
        yield highest
