"""Reading tables of local incidence: each region's daily cases and population, or a probability."""

from collections.abc import Iterator
from pathlib import Path

import polars as pl

from clinicwatch.domain.visit import with_defaults
from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.observations.types import Hints
from clinicwatch.ingest.table_reader import TableReader
from clinicwatch.ingest.tables.columns import TableSpec

_NUMERIC_ROLES = "cases", "population", "probability"
_HEADERS = {
    "region": ("region", "geo_value", "fips"),
    "time": ("date", "day", "time_value", "time"),
    "cases": ("cases", "new_cases"),
    "population": ("population",),
    "probability": ("probability",),
}
_REQUIRED = {"region": ("region",), "cases, probability or population": _NUMERIC_ROLES}


def read_incidence(
    path: Path, populations: Path | None, hints: Hints, diagnostics: Diagnostics
) -> pl.DataFrame:
    """Return `region`, `day`, `cases`, `population` and `probability` for each region and day.

    A table with populations and no dates, at either path, supplies those that the others lack.
    """
    tables = list(_read_tables(path, hints, diagnostics))
    if populations:
        tables += _read_tables(populations, hints, diagnostics)
    daily_tables = [table for table in tables if "day" in table]
    population_tables = [table for table in tables if "day" not in table]
    rows = pl.DataFrame()
    if daily_tables:
        rows = pl.concat(daily_tables)
        if population_tables:
            rows = _fill_populations(rows, pl.concat(population_tables), diagnostics)
        rows = _validate(rows, path, diagnostics)
    diagnostics.finish(rows.height, f"{path} has no usable row of daily cases or probabilities")
    return rows.select("region", "day", *_NUMERIC_ROLES).sort("day", "region")


def _read_tables(path: Path, hints: Hints, diagnostics: Diagnostics) -> Iterator[pl.DataFrame]:
    """Yield daily tables, which have the column `day`, and tables of populations alone."""
    spec = TableSpec("incidence", _HEADERS, _REQUIRED, _NUMERIC_ROLES)
    reader = TableReader(path, spec, "UTC", hints, diagnostics)
    population = pl.col("population")
    for table in reader.tables():
        rows = reader.parse_identifiers(reader.parse_numbers(table), "region", required=True)
        rows = with_defaults(rows, dict.fromkeys(_NUMERIC_ROLES, pl.lit(None, pl.Float64)))
        rows = diagnostics.reject(rows, population < 1, "population", "is less than 1")
        if "time" in rows:
            # The day is taken as written, because a count belongs to the region's own calendar.
            midnight = (
                pl.col("time").str.head(10).str.to_datetime("%F", time_zone="UTC", strict=False)
            )
            rows = reader.reject_invalid_times(reader.parse_iso_text(rows).with_columns(midnight))
            day = pl.col("time").dt.date()
            yield rows.select("source", "line", "region", *_NUMERIC_ROLES, day=day)
        elif "population" in table.rows:
            rows = diagnostics.reject(rows, population.is_null(), "population", "is missing")
            yield rows.select("source", "line", "region", "population")
        else:
            raise InputError(f"{path}: not a table of incidence: no column for date")


def _fill_populations(
    rows: pl.DataFrame, populations: pl.DataFrame, diagnostics: Diagnostics
) -> pl.DataFrame:
    populations = _deduplicate(populations, ["region"], diagnostics)
    of_region = pl.col("region").replace_strict(
        populations["region"], populations["population"], default=None
    )
    return rows.with_columns(pl.col("population").fill_null(of_region))


def _validate(rows: pl.DataFrame, path: Path, diagnostics: Diagnostics) -> pl.DataFrame:
    """Return the daily rows that have a valid probability, or else cases and a population."""
    if rows["cases"].count() and not (rows["population"].count() or rows["probability"].count()):
        advice = "add a column for it, or name a folder that also holds a table of populations"
        raise InputError(
            f"{path} gives cases, but no population is known for its regions; {advice}"
        )
    reject = diagnostics.reject
    cases, population, probability = map(pl.col, _NUMERIC_ROLES)
    needs_counts = probability.is_null()
    rows = reject(rows, needs_counts & cases.is_null(), "cases", "is missing")
    rows = reject(rows, needs_counts & population.is_null(), "population", "is not known")
    rows = reject(rows, cases.abs() > population, "cases", "exceeds the population")
    rows = reject(rows, ~probability.is_between(0, 1), "probability", "is not from 0 to 1")
    return _deduplicate(rows, ["region", "day"], diagnostics)


def _deduplicate(rows: pl.DataFrame, key: list[str], diagnostics: Diagnostics) -> pl.DataFrame:
    """Return the first row for each key. A later one with other figures is a bad row."""
    distinct = rows.unique(rows.drop("source", "line").columns, keep="first", maintain_order=True)
    if repeats := rows.height - distinct.height:
        diagnostics.warn("exact repeats are dropped", repeats)
    is_conflict = ~pl.struct(key).is_first_distinct()
    cause = "was given before, with other figures"
    return diagnostics.reject(distinct, is_conflict, key[-1], cause)
