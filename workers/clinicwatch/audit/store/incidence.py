"""Local incidence, where every worker can find it."""

from datetime import datetime

import polars as pl
from sqlalchemy import Connection, text

_SCHEMA = pl.Schema(
    {"region": pl.String(), "day": pl.Date()}
    | dict.fromkeys(("cases", "population", "probability"), pl.Float64())
)


def store_incidence(connection: Connection, incidence: pl.DataFrame) -> None:
    """Add these days, replacing what was known of them."""
    # One load at a time, so that the newest `loaded_at` changes with every commit.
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
    loaded: datetime | None = connection.scalar(text("SELECT max(loaded_at) FROM audit.incidence"))
    return loaded


def stored_incidence(connection: Connection) -> pl.DataFrame:
    rows = connection.execute(text(f"SELECT {', '.join(_SCHEMA)} FROM audit.incidence"))
    return pl.DataFrame([tuple(row) for row in rows], _SCHEMA, orient="row")


def applies_to_any_visit(connection: Connection) -> bool:
    query = """
        SELECT EXISTS (
            SELECT FROM audit.incidence JOIN audit.decisions USING (region) WHERE day = time::date
        )
    """
    return bool(connection.scalar(text(query)))
