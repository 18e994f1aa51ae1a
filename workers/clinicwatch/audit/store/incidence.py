"""Store each region's daily incidence in the audit, where every worker can read it."""

from datetime import datetime

import polars as pl
from sqlalchemy import Connection, text

_SCHEMA = pl.Schema(
    {
        "region": pl.String(),
        "day": pl.Date(),
        "cases": pl.Float64(),
        "population": pl.Float64(),
        "probability": pl.Float64(),
    }
)


def store_incidence(connection: Connection, incidence: pl.DataFrame) -> None:
    """Store one row for each region and day, replacing any that is already there."""
    # Workers reload when the newest `loaded_at` changes. The lock allows one load at a time, so
    # that it changes with every commit.
    connection.execute(text("LOCK audit.incidence IN SHARE ROW EXCLUSIVE MODE"))
    connection.execute(
        text("""
            INSERT INTO audit.incidence (region, day, cases, population, probability)
            SELECT region, day, cases, population, probability
            FROM json_populate_recordset(NULL::audit.incidence, CAST(:days AS json))
            ON CONFLICT (region, day) DO UPDATE SET (cases, population, probability, loaded_at) =
                (excluded.cases, excluded.population, excluded.probability, excluded.loaded_at)
        """),
        {"days": incidence.select(_SCHEMA.names()).write_json()},
    )


def last_loaded(connection: Connection) -> datetime | None:
    """Return when incidence was last stored, or None if it never was."""
    loaded: datetime | None = connection.scalar(text("SELECT max(loaded_at) FROM audit.incidence"))
    return loaded


def stored_incidence(connection: Connection) -> pl.DataFrame:
    """Return one row for each region and day, in no particular order."""
    rows = connection.execute(text(f"SELECT {', '.join(_SCHEMA)} FROM audit.incidence"))
    return pl.DataFrame([tuple(row) for row in rows], _SCHEMA, orient="row")


def applies_to_any_visit(connection: Connection) -> bool:
    """Return whether the incidence covers the region and day of at least one audited visit."""
    query = """
        SELECT EXISTS (
            SELECT FROM audit.incidence JOIN audit.decisions USING (region) WHERE day = time::date
        )
    """
    return bool(connection.scalar(text(query)))
