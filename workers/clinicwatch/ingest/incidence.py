"""Tables of local incidence: each region's daily cases and population, or a probability."""

from collections.abc import Iterator
from pathlib import Path

import polars as pl

from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.observations.types import Hints
from clinicwatch.ingest.table_reader import Input
from clinicwatch.ingest.tables.columns import Form

_NUMBERS = "cases", "population", "probability"
_NAMES = {
    "region": ("region", "geo_value", "fips"),
    "time": ("date", "day", "time_value", "time"),
    "cases": ("cases", "new_cases"),
    "population": ("population",),
    "probability": ("probability",),
}


def read_incidence(
    path: Path, populations: Path | None, hints: Hints, report: Diagnostics
) -> pl.DataFrame:
    """One row a region and day. A table with populations and no dates serves all the others."""
    tables = [
        rows for given in (path, populations) if given for rows in _read(given, hints, report)
    ]
    daily = [rows for rows in tables if "day" in rows]
    sizes = [rows for rows in tables if "day" not in rows]
    rows = pl.concat(daily) if daily else pl.DataFrame()
    if daily:
        rows = _usable(rows, sizes, path, report)
    report.conclude(rows.height, f"{path} has no usable row of daily cases or probabilities")
    return rows.select("region", "day", *_NUMBERS).sort("day", "region")


def _read(path: Path, hints: Hints, report: Diagnostics) -> Iterator[pl.DataFrame]:
    needs = {"region": ["region"], "cases, probability or population": _NUMBERS}
    source = Input(path, Form("incidence", _NAMES, needs, _NUMBERS), "UTC", hints, report)
    for table in source.tables():
        rows = source.identifiers(source.numbers(table), "region", needed=True)
        absent = [name for name in _NUMBERS if name not in rows]
        rows = rows.with_columns(pl.lit(None, pl.Float64).alias(name) for name in absent)
        people = pl.col("population")
        rows = report.reject(rows, people < 1, "population", "is less than 1")
        if "time" in rows:
            # The day as written: a count belongs to the region's own calendar.
            day = pl.col("time").str.head(10).str.to_datetime("%F", time_zone="UTC", strict=False)
            rows = source.credible(source.dates(rows).with_columns(day))
            yield rows.select("source", "line", "region", *_NUMBERS, day=pl.col("time").dt.date())
        elif "population" in absent:
            raise InputError(f"{path}: not a table of incidence: no column for date")
        else:
            rows = report.reject(rows, people.is_null(), "population", "is missing")
            yield rows.select("source", "line", "region", "population")


def _usable(
    rows: pl.DataFrame, sizes: list[pl.DataFrame], path: Path, report: Diagnostics
) -> pl.DataFrame:
    cases, population, probability = map(pl.col, _NUMBERS)
    if sizes:
        known = _first_of_each(pl.concat(sizes), ["region"], report)
        size = pl.col("region").replace_strict(known["region"], known["population"], default=None)
        rows = rows.with_columns(population.fill_null(size))
    if rows["cases"].count() and not rows["population"].count() + rows["probability"].count():
        cure = "add a column for it, or name a folder that also holds a table of populations"
        raise InputError(f"{path} gives cases, but no population is known for its regions; {cure}")
    counted = probability.is_null()
    rows = report.reject(rows, counted & cases.is_null(), "cases", "is missing")
    rows = report.reject(rows, counted & population.is_null(), "population", "is not known")
    rows = report.reject(rows, cases.abs() > population, "cases", "exceeds the population")
    rows = report.reject(rows, ~probability.is_between(0, 1), "probability", "is not from 0 to 1")
    return _first_of_each(rows, ["region", "day"], report)


def _first_of_each(rows: pl.DataFrame, key: list[str], report: Diagnostics) -> pl.DataFrame:
    distinct = rows.unique(rows.drop("source", "line").columns, keep="first", maintain_order=True)
    if repeats := rows.height - distinct.height:
        report.warn("exact repeats are dropped", repeats)
    later = ~pl.struct(key).is_first_distinct()
    return report.reject(distinct, later, key[-1], "was given before, with other figures")
