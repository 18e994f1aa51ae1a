"""Reading a file or a folder as batches of visits, in time order and without duplicates."""

import json
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import msgspec
import polars as pl

from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.visit import (
    DERIVED_ID_PREFIX,
    EARLIEST,
    OPTIONAL_COLUMNS,
    VISIT_KEY,
    Visit,
    highest_versions,
    visit_schema,
    with_defaults,
)
from clinicwatch.ingest.common.diagnostics import MEASUREMENT_PREFIX, Diagnostics
from clinicwatch.ingest.common.external_sort import external_sorter, sorted_by
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.external_grouping import external_grouper
from clinicwatch.ingest.observations.grouping import visit_id_digests
from clinicwatch.ingest.table_reader import TableReader, booleans_to_digits, ignore_cells
from clinicwatch.ingest.tables import long
from clinicwatch.ingest.tables.columns import (
    TIME_ROLES,
    WITHDRAWALS,
    Table,
    TableSpec,
    patient_and_time_headers,
)
from clinicwatch.messages import codec

MAX_BATCH_ROWS = 40_000
_LOCATION_COLUMNS = "source", "line", "position"  # `position` counts through the whole input.
_WITHDRAWALS_WARNING = "the column 'withdrawn' takes visits out of their patients' histories"


def read_visits(
    path: Path, mapper: CodeMapper, *, as_written: bool = False
) -> Iterator[pl.DataFrame]:
    """Yield the highest revision of each visit, withdrawals included, in time order.

    With `as_written`, yield every version and duplicate in the input's order instead. A batch has
    the columns of `visit_schema`, and those of `label` and `OPTIONAL_COLUMNS` that the input has.

    The whole input is read, and its problems are reported, before the first batch is yielded.
    Raise `InputError` if it has no usable visit.
    """
    vocabulary = mapper.vocabulary
    diagnostics = mapper.diagnostics
    reader = TableReader(
        path, visits_table_spec(mapper), vocabulary.zone, mapper.hints, diagnostics
    )
    sort_key = "position" if as_written else "time"
    with external_sorter(sort_key) as sorter, external_sorter("hash") as key_hashes:
        input_columns: set[str] = set()
        row_count = withdrawal_count = 0
        for rows in _read_rows(reader, mapper):
            _warn_of_wrong_units(rows, vocabulary, diagnostics)
            input_columns.update(rows.columns)
            rows = _standardize(rows, vocabulary)
            sorter.add(rows)
            key_hashes.add(rows.select(hash=pl.struct(VISIT_KEY).hash()))
            row_count += rows.height
            withdrawal_count += _count_withdrawals(rows)
        batches = sorter.batches()
        # The hashes alone show that most inputs repeat no visit, which saves two sorts of the rows.
        if not as_written and _has_repeated_hash(key_hashes.batches()):
            batches = sorted_by("time", _deduplicate(batches, diagnostics))
        elif withdrawal_count:
            diagnostics.warn(_WITHDRAWALS_WARNING, withdrawal_count, "visit")
        # Taking the first batch runs the deduplication, whose warnings `finish` must include.
        batch = next(batches, None)
        diagnostics.finish(row_count, f"{path} has no usable visit")

        optional = [name for name in ("label", *OPTIONAL_COLUMNS) if name in input_columns]
        measurements = pl.struct(
            pl.col(MEASUREMENT_PREFIX + name).alias(name) for name in vocabulary.measurements
        )
        while batch is not None:
            # This counts the rows of wide tables. Observations were counted as they were grouped.
            diagnostics.used += batch["results"].null_count()
            batch = batch.sort(sort_key, *VISIT_KEY).with_columns(measurements=measurements)
            yield from batch.select(*visit_schema(vocabulary), *optional).iter_slices(
                MAX_BATCH_ROWS
            )
            batch = next(batches, None)


def visits_table_spec(mapper: CodeMapper) -> TableSpec:
    """Return the columns that a wide or long table of visits may have, and must have."""
    vocabulary = mapper.vocabulary
    columns = vocabulary.columns
    measurements = [MEASUREMENT_PREFIX + name for name in vocabulary.measurements]
    headers = patient_and_time_headers(vocabulary)
    headers |= {
        "time": (*headers["time"], "visit_time", "measurement_datetime"),
        "date": (*headers["date"], "visit_date", "measurement_date"),
        "visit_id": (columns.visit, "visit_id"),
        "clinic_id": (columns.clinic, "clinic_id", "clinic"),
        "region": (columns.region, "region"),
        "revision": ("revision",),
        "withdrawn": ("withdrawn",),
        "label": (columns.label,) if columns.label else (),
    }
    required = {
        columns.time: [*TIME_ROLES, WITHDRAWALS],
        "any measurement, or a code and a value": [*measurements, "value", WITHDRAWALS],
    }
    if not columns.patient_from_file_name:
        required = {columns.patient: ["patient_id"]} | required
    return TableSpec(
        kind="visits",
        headers=headers,
        required=required,
        numeric_roles=[*measurements, "value", "elapsed", "label", "revision", "withdrawn"],
        vocabulary=vocabulary,
        default_units=mapper.default_units,
        long_headers=long.headers(mapper.feed.columns),
        prefers_long=bool(mapper.feed.columns.code),
    )


def _read_rows(reader: TableReader, mapper: CodeMapper) -> Iterator[pl.DataFrame]:
    """Yield the usable rows of every wide table, and then the visits grouped from observations."""
    with external_grouper(mapper) as observations:
        for batch in reader.batches(mapper):
            if not isinstance(batch, Table):
                observations.add(batch)
                continue
            rows = batch.rows
            if "patient_id" not in rows:  # The spec allows this if the file's name is the id.
                rows = rows.rename({"stem": "patient_id"})
            if _is_long(rows):
                rows = long.keep_known_codes(rows, mapper)
                rows = _parse_table(batch._replace(rows=rows), reader, mapper)
                observations.add(list(long.read_observations(rows, mapper)))
            else:
                rows = rows.with_row_index("position", mapper.position)
                mapper.position += rows.height
                yield _parse_table(batch._replace(rows=rows), reader, mapper)
        for visits in observations.visits():
            yield _visits_to_rows(visits, mapper.vocabulary)


def _is_long(rows: pl.DataFrame) -> bool:
    return "value" in rows


def _visits_to_rows(
    positioned_visits: Sequence[tuple[int, Visit]], vocabulary: Vocabulary
) -> pl.DataFrame:
    """Return visits, each given with its position in the input, as parsed rows of a wide table."""
    positions = [position for position, _ in positioned_visits]
    visits = [visit for _, visit in positioned_visits]
    unreadable = []
    for visit in visits:
        values = visit.measurements or {}
        texts = {name: value for name, value in values.items() if isinstance(value, str)}
        visit.measurements = {name: value for name, value in values.items() if name not in texts}
        unreadable.append(msgspec.json.encode(texts).decode() if texts else None)
    rows = codec.as_frame(visits, vocabulary).drop("revision")
    return rows.with_columns(
        pl.col("measurements").name.prefix_fields(MEASUREMENT_PREFIX),
        pl.Series("position", positions, pl.UInt32),
        pl.Series("unreadable", unreadable, pl.String),
        source=pl.lit("a result"),
        line=pl.lit(0, pl.Int64),
    ).unnest("measurements")


def _parse_table(table: Table, reader: TableReader, mapper: CodeMapper) -> pl.DataFrame:
    """Parse every column of a wide or long table, and return the rows that are usable."""
    diagnostics = mapper.diagnostics
    rows = reader.parse_identifiers(table.rows, "patient_id", required=True)
    for column in ("visit_id", "clinic_id", "region"):
        rows = reader.parse_identifiers(rows, column, required=False)
    rows = reader.parse_numbers(table._replace(rows=booleans_to_digits(rows)))
    rows = _parse_versions(rows, diagnostics)
    rows = reader.parse_times(rows, mapper.vocabulary)
    if "label" in rows:
        header = str(mapper.vocabulary.columns.label)
        rows = diagnostics.reject(rows, ~pl.col("label").is_in([0.0, 1.0]), header, "is not 0 or 1")
    if "unreadable" in rows and not _is_long(rows):  # The mapper reports those of a long table.
        for source, line, texts in rows.select("source", "line", "unreadable").drop_nulls().rows():
            for name in json.loads(texts):
                diagnostics.bad_value(source, line, f"{name} {reader.not_a_number}")
    return rows


def _parse_versions(rows: pl.DataFrame, diagnostics: Diagnostics) -> pl.DataFrame:
    """Make `revision` and `withdrawn`, if present, integers and booleans.

    They are ignored in a row that does not say which visit it would correct.
    """
    # In a long table, these columns refer to the observation and not to a visit.
    lacks_visit_id = pl.col("visit_id").is_null() & (not _is_long(rows))
    for name in ("revision", "withdrawn"):
        if name in rows:
            warning = f"{name} needs a visit_id, and is ignored"
            is_ignored = lacks_visit_id & (pl.col(name) > 0)
            rows = ignore_cells(rows, name, is_ignored, warning, diagnostics)
    if "revision" in rows:
        rows = rows.with_columns(pl.col("revision").fill_null(0).cast(pl.Int64))
    if "withdrawn" in rows:
        rows = rows.with_columns(pl.col("withdrawn").fill_null(0) == 1)
        rows = _fill_withdrawal_times(rows)
    return rows


def _fill_withdrawal_times(rows: pl.DataFrame) -> pl.DataFrame:
    """Give a placeholder time to each withdrawal that has none, so that it is not rejected."""
    column = "elapsed" if "elapsed" in rows else "time"
    placeholder = pl.lit(0.0 if column == "elapsed" else EARLIEST.isoformat())
    rows = with_defaults(rows, {column: pl.lit(None, pl.String)})
    return rows.with_columns(pl.col(column).fill_null(pl.when("withdrawn").then(placeholder)))


def _warn_of_wrong_units(
    rows: pl.DataFrame, vocabulary: Vocabulary, diagnostics: Diagnostics
) -> None:
    """Warn about each measurement whose values are mostly implausible.

    Implausible values count as missing, so a column of Fahrenheit under a header without a unit
    would otherwise be lost in silence.
    """
    checks = (
        (~pl.col(MEASUREMENT_PREFIX + name).is_between(*measurement.range)).alias(name)
        for name, measurement in vocabulary.measurements.items()
        if measurement.range and MEASUREMENT_PREFIX + name in rows
    )
    for is_outside in rows.select(checks):
        count = int(is_outside.sum())
        if count > is_outside.count() / 2:
            warning = f"{is_outside.name} is mostly outside its plausible range; check its unit"
            diagnostics.warn(warning, count, "value")


def _standardize(rows: pl.DataFrame, vocabulary: Vocabulary) -> pl.DataFrame:
    """Return rows with the same columns whatever their file had, and an id for every visit."""
    measurements = [MEASUREMENT_PREFIX + name for name in vocabulary.measurements]
    rows = with_defaults(rows, dict.fromkeys((*measurements, "label"), pl.lit(None, pl.Float64)))
    rows = with_defaults(rows, {"unnumbered": pl.lit(False)})
    if rows["visit_id"].has_nulls():
        derived_ids = _derive_visit_ids(rows, vocabulary.measurements)
        rows = rows.with_columns(pl.col("visit_id").fill_null(derived_ids))
    return with_defaults(rows).select(
        *_LOCATION_COLUMNS,
        *VISIT_KEY,
        "time",
        "clinic_id",
        "region",
        *measurements,
        *OPTIONAL_COLUMNS,
        "unnumbered",
        pl.col("label").cast(pl.Int8),
    )


def _derive_visit_ids(rows: pl.DataFrame, measurements: Iterable[str]) -> pl.Series:
    """Return an id for each row, made of its time and a digest of its content.

    `VisitGrouper` derives the same id, so a visit has one id in whichever format it is sent.
    """
    identifiers = pl.col("patient_id", "clinic_id", "region").fill_null("")
    keys = rows.select(pl.concat_str(identifiers, separator="\0")).to_series()
    checksums = {key: zlib.crc32(key.encode()) for key in keys.unique()}
    suffixes = visit_id_digests(
        keys.replace_strict(checksums, return_dtype=pl.UInt64).to_numpy(),
        rows["time"].to_physical().to_numpy(),
        {name: rows[MEASUREMENT_PREFIX + name].to_numpy() for name in measurements},
    )
    return rows["time"].dt.to_string(DERIVED_ID_PREFIX) + pl.Series(suffixes).cast(pl.String)


def _count_withdrawals(rows: pl.DataFrame) -> int:
    """Count the withdrawals in wide tables. The mapper counts those of observations."""
    return int((rows["withdrawn"] & rows["results"].is_null()).sum())


def _has_repeated_hash(batches: Iterable[pl.DataFrame]) -> bool:
    return any(batch["hash"].n_unique() < batch.height for batch in batches)


def _deduplicate(
    batches: Iterable[pl.DataFrame], diagnostics: Diagnostics
) -> Iterator[pl.DataFrame]:
    """Yield the highest revision of each visit, in no order.

    Of rows with the same revision and different content, the first is kept, as the worker would.
    """
    hashed = (batch.with_columns(hash=pl.struct(VISIT_KEY).hash()) for batch in batches)
    for batch in sorted_by("hash", hashed):
        # A visit grouped from observations goes before an equal row of a wide table, because its
        # observations have already been counted as used.
        rows = batch.drop("hash").sort(pl.col("results").is_null(), "position")
        content = rows.drop(*_LOCATION_COLUMNS, "results", "unreadable", "unnumbered").columns
        distinct = rows.unique(content, keep="first", maintain_order=True)
        cause = "exact repeats of a visit are dropped"
        diagnostics.leave_out(cause, rows.height - distinct.height, "row")

        is_conflict = ~pl.struct(*VISIT_KEY, "revision").is_first_distinct()
        cause = "was given before, with other content"
        versions = diagnostics.reject(distinct, is_conflict, "visit_id", cause)

        # Such a row may be the newest correction, so it must not pass for a replaced version.
        is_unordered = pl.col("unnumbered") & (pl.col("revision").max().over(VISIT_KEY) > 0)
        cause = "cannot be compared with the visit's other revisions"
        versions = diagnostics.reject(versions, is_unordered, "revision", cause)

        # Withdrawals stay, because the worker may hold the visit from an earlier input.
        highest = highest_versions(versions)
        cause = "versions that a higher revision replaces are dropped"
        diagnostics.leave_out(cause, versions.height - highest.height, "row")
        if withdrawal_count := _count_withdrawals(highest):
            diagnostics.warn(_WITHDRAWALS_WARNING, withdrawal_count, "visit")
        yield highest
