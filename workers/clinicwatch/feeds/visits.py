"""A file or a folder as batches of visits, in time order and without repeats."""

import json
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from clinicwatch.events.visit import (
    EARLIEST,
    KEY,
    MAX_REVISION,
    OPTIONAL,
    TIME,
    completed,
    visit_schema,
)
from clinicwatch.events.vocabulary import Vocabulary
from clinicwatch.feeds import results
from clinicwatch.feeds.cells import Hints, Input
from clinicwatch.feeds.layout import Form, Table
from clinicwatch.feeds.report import MEASUREMENT, Report
from clinicwatch.feeds.sorter import sorted_by, sorter

BATCH = 40_000  # rows at most
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y"), "1") | dict.fromkeys(
    ("false", "f", "no", "n"), "0"
)
_PLACE = "source", "line", "position"  # the last counts rows through the whole input


def read_visits(
    path: Path, vocabulary: Vocabulary, hints: Hints, report: Report, *, as_written: bool = False
) -> Iterator[pl.DataFrame]:
    """Each visit's highest revision, by time; or `as_written`, every row in the input's order.

    The whole input is read, and its faults reported, before the first batch.
    """
    source = Input(path, _form(vocabulary), vocabulary.zone, hints, report)
    present, order = set[str](), "position" if as_written else "time"
    measurements = pl.struct(
        pl.col(MEASUREMENT + name).alias(name) for name in vocabulary.measurements
    )
    with sorter(order) as ordered, sorter("hash") as hashes:
        count = 0
        for rows in _rows(source, vocabulary, report):
            present.update(rows.columns)
            rows = _complete(rows, vocabulary)
            ordered.add(rows)
            hashes.add(rows.select(hash=pl.struct(KEY).hash()))
            count += rows.height
        batches = ordered.batches()
        # The hashes alone show that most inputs have no repeat, which spares them two sorts.
        if not as_written and any(b["hash"].n_unique() < b.height for b in hashes.batches()):
            batches = sorted_by("time", _without_repeats(batches, report))
        batch = next(batches, None)
        report.conclude(count, f"{path} has no usable visit")
        optional = [name for name in ("label", *OPTIONAL) if name in present]
        while batch is not None:
            batch = batch.sort(order, *KEY).with_columns(measurements=measurements)
            yield from batch.select(*visit_schema(vocabulary), *optional).iter_slices(BATCH)
            batch = next(batches, None)


def patient_and_time(vocabulary: Vocabulary) -> dict[str, tuple[str, ...]]:
    """The headers that any table about patients may use. A message's own keys always work."""
    columns = vocabulary.columns
    times = ("time", "datetime", "timestamp")
    names = {"patient_id": (columns.patient, "patient_id", "patient"), "date": ("date",)}
    if columns.epoch:
        others = tuple(name for name in times if name != columns.time)
        return names | {"elapsed": (columns.time,), "time": others}
    return names | {"time": times if columns.time == "date" else (columns.time, *times)}


def timed(
    rows: pl.DataFrame, source: Input, vocabulary: Vocabulary, report: Report
) -> pl.DataFrame:
    """Rows with `time` in UTC, from a date or from the time units since the profile's epoch."""
    epoch = vocabulary.columns.epoch
    if "time" in rows or epoch is None:
        return source.instants(rows)
    rows = report.reject(rows, pl.col("elapsed").is_null(), vocabulary.columns.time, "is missing")
    seconds = pl.col("elapsed") * vocabulary.unit.total_seconds() + epoch.timestamp()
    ticks = (seconds.clip(-1e11, 1e11) * 1e6).round().cast(pl.Int64)
    return source.credible(rows.with_columns(time=ticks.cast(TIME)))


def _form(vocabulary: Vocabulary) -> Form:
    columns = vocabulary.columns
    measurements = [MEASUREMENT + name for name in vocabulary.measurements]
    names = patient_and_time(vocabulary)
    names |= {
        "time": (*names["time"], "visit_time"),
        "date": (*names["date"], "visit_date"),
        "visit_id": (columns.visit, "visit_id"),
        "clinic_id": (columns.clinic, "clinic_id", "clinic"),
        "region": (columns.region, "region"),
        "revision": ("revision",),
        "withdrawn": ("withdrawn",),
        "label": (columns.label,) if columns.label else (),
    }
    needs = {
        columns.time: ["time", "date", "elapsed", "withdrawn"],
        "any measurement": [*measurements, "withdrawn"],
    }
    if not columns.patient_from_file_name:
        needs = {columns.patient: ["patient_id"]} | needs
    numeric = [*measurements, "elapsed", "label", "revision", "withdrawn"]
    return Form("visits", names, needs, numeric, vocabulary)


def _rows(source: Input, vocabulary: Vocabulary, report: Report) -> Iterator[pl.DataFrame]:
    """The usable rows of every table, and then the visits that coded results add up to."""
    with sorter("hash") as coded:
        position = 0
        for table in source.tables():
            rows = table.rows.with_row_index("position", position)
            position += rows.height
            if "patient_id" not in rows:
                rows = rows.rename({"stem": "patient_id"})
            rows = _interpret(table._replace(rows=rows), source, vocabulary, report)
            if "result_id" in rows:
                coded.add(results.identified(rows))
            else:
                yield rows
        yield from results.as_visits(coded.batches(), vocabulary)


def _interpret(table: Table, source: Input, vocabulary: Vocabulary, report: Report) -> pl.DataFrame:
    rows = source.identifiers(table.rows, "patient_id", needed=True)
    for column in ("visit_id", "clinic_id", "region"):
        rows = source.identifiers(rows, column, needed=False)
    flags = [name for name in ("label", "withdrawn") if rows.schema.get(name) == pl.String]
    rows = rows.with_columns(pl.col(flags).str.to_lowercase().str.strip_chars().replace(_TRUTHS))
    if "result_id" not in rows:
        rows = _versions(source.numbers(table._replace(rows=rows)), report)
    rows = timed(rows, source, vocabulary, report)
    if "label" in rows:
        other = ~pl.col("label").is_in([0.0, 1.0])
        rows = report.reject(rows, other, str(vocabulary.columns.label), "is not 0 or 1")
    if "unreadable" in rows:
        for *place, texts in rows.select("source", "line", "unreadable").drop_nulls().iter_rows():
            report.unreadable(place[0], place[1], json.loads(texts), source.mark)
    _warn_of_wrong_units(rows, vocabulary, report)
    return rows


def _versions(rows: pl.DataFrame, report: Report) -> pl.DataFrame:
    """`revision` and `withdrawn`, where the table has them. A withdrawal needs no time."""
    revision, withdrawn, unnamed = (
        pl.col("revision"),
        pl.col("withdrawn"),
        pl.col("visit_id").is_null(),
    )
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
        rows = completed(rows, {clock: pl.lit(None, pl.String)})
        rows = rows.with_columns(pl.col(clock).fill_null(pl.when(withdrawn).then(pl.lit(never))))
    return rows


def _warn_of_wrong_units(rows: pl.DataFrame, vocabulary: Vocabulary, report: Report) -> None:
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
        rows = rows.with_columns(pl.col("visit_id").fill_null(_derived_ids(rows, numbers)))
    label = pl.col("label").cast(pl.Int8)
    columns = *_PLACE, *KEY, "time", "clinic_id", "region", *numbers, *OPTIONAL
    return completed(rows).select(*columns, label)


def _derived_ids(rows: pl.DataFrame, numbers: list[str]) -> pl.Series:
    """The time, and a digest of the row that tells two visits at one instant apart.

    Ids are audited, so this must never change. Polars' own hashes change between releases.
    """
    names = pl.concat_str(pl.col("patient_id", "clinic_id", "region").fill_null(""), separator="\0")
    texts = rows.select(names).to_series()
    checksums = {text: zlib.crc32(text.encode()) for text in texts.unique()}
    digest = texts.replace_strict(checksums, return_dtype=pl.UInt64).to_numpy()
    digest = _mix(_mix(digest) + rows["time"].to_physical().to_numpy().view(np.uint64))
    for name in numbers:
        # A sum over the values present, so that the profile's order and size do not matter.
        values = rows[name].to_numpy() + 0.0
        present = np.flatnonzero(~np.isnan(values))
        digest[present] += _mix(values[present].view(np.uint64) ^ zlib.crc32(name.encode()))
    hexadecimal = np.frombuffer(digest.astype(">u8").tobytes().hex().encode(), "S16")
    suffix = pl.Series(hexadecimal).cast(pl.String).str.head(10)
    return rows["time"].dt.to_string("%Y%m%dT%H%M%SZ-") + suffix


def _mix(bits: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> shift)) * factor
    return np.asarray(bits)


def _without_repeats(batches: Iterable[pl.DataFrame], report: Report) -> Iterator[pl.DataFrame]:
    """The highest revision of each visit; of several, the first, as the worker would keep it."""
    hashed = (batch.with_columns(hash=pl.struct(KEY).hash()) for batch in batches)
    for batch in sorted_by("hash", hashed):
        rows = batch.drop("hash").sort("position")
        content = [name for name in rows.columns if name not in (*_PLACE, "results", "unreadable")]
        distinct = rows.unique(content, keep="first", maintain_order=True)
        if repeats := rows.height - distinct.height:
            report.warn("exact repeats of a visit are dropped", repeats)
        later = ~pl.struct(*KEY, "revision").is_first_distinct()
        rows = report.reject(distinct, later, "visit_id", "was given before, with other content")
        highest = rows.filter(pl.col("revision") == pl.col("revision").max().over(KEY))
        if replaced := rows.height - highest.height:
            report.warn("versions that a higher revision replaces are dropped", replaced)
        yield highest
