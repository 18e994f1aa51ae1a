"""Clean tables of visits, positive tests and incidence."""

from collections.abc import Iterator
from pathlib import Path

import polars as pl

from clinicwatch.events.visit import TIME
from clinicwatch.events.vocabulary import Vocabulary


def _time(table: pl.DataFrame, name: str, vocabulary: Vocabulary) -> pl.Expr:
    text = pl.col(name)
    if epoch := vocabulary.columns.epoch:
        elapsed = text.cast(pl.Float64) * vocabulary.unit.total_seconds() * 1e6
        return (elapsed.cast(pl.Int64) + int(epoch.timestamp() * 1e6)).cast(TIME)
    zoned = table[name].str.contains(r":\d\d.*[Z+-]").any()
    zone = "UTC" if zoned else vocabulary.zone
    return text.str.to_datetime(time_zone=zone, time_unit="us").dt.convert_time_zone("UTC")


def visits(path: Path, vocabulary: Vocabulary) -> Iterator[pl.DataFrame]:
    columns = vocabulary.columns
    if columns.patient_from_file_name:
        files = sorted(path.glob("*.psv")) if path.is_dir() else [path]
        table = pl.read_csv(files, separator="|", infer_schema=False, include_file_paths="file")
        patient = pl.col("file").str.extract(r"([^/]+)\.psv$")
    else:
        table = pl.read_csv(path / "visits.csv" if path.is_dir() else path, infer_schema=False)
        patient = pl.col(columns.patient)
    wanted = (columns.visit, columns.clinic, columns.region, *vocabulary.measurements)
    table = table.with_columns(pl.lit(None, pl.String).alias(n) for n in wanted if n not in table)
    time = _time(table, columns.time, vocabulary)
    table = table.select(
        patient.alias("patient_id"),
        pl.col(columns.visit).fill_null(time.dt.to_string("%Y%m%dT%H%M%SZ")).alias("visit_id"),
        time.alias("time"),
        pl.col(columns.clinic).alias("clinic_id"),
        pl.col(columns.region).alias("region"),
        pl.struct(pl.col(*vocabulary.measurements).cast(pl.Float64).fill_nan(None)).alias(
            "measurements"
        ),
        *[pl.col(n).cast(pl.Int8).alias("label") for n in table.columns if n == columns.label],
    )
    yield from table.sort("time", "patient_id", "visit_id").iter_slices(20_000)


def positives(path: Path, vocabulary: Vocabulary) -> pl.DataFrame:
    table = pl.read_csv(path, infer_schema=False)
    return table.select("patient_id", _time(table, "time", vocabulary))


def incidence(path: Path, populations: Path | None) -> pl.DataFrame:
    table = pl.read_csv(path, infer_schema=False)
    table = table.rename({"geo_value": "region", "time_value": "date"}, strict=False)
    if populations:
        table = table.join(
            pl.read_csv(populations, infer_schema=False), left_on="region", right_on="fips"
        )
    numbers = ("cases", "population", "probability")
    return table.select(
        "region",
        pl.col("date").str.to_date().alias("day"),
        *[(pl.col(n) if n in table else pl.lit(None)).cast(pl.Float64).alias(n) for n in numbers],
    )
