"""The feed's health. These read many rows, and go by the feed's own clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, Row, text

from clinicwatch.console.queries.drift import Drift, read_drift
from clinicwatch.model.directory import Model

RATE_SPAN = 28  # in the profile's time unit


@dataclass(frozen=True)
class Health:
    clock: datetime
    rate: Sequence[int]  # visits in each time unit, oldest first
    visits: int  # within an alert window, as are the next two
    late: int
    drift: Sequence[Drift]
    checked_last_hour: int  # by the wall clock
    dead_letters: Sequence[Row[Any]]


def read_health(connection: Connection, model: Model, clock: datetime) -> Health:
    unit = model.profile.unit
    since = clock - model.profile.alert_window * unit
    rows = connection.execute(
        text("""
            SELECT floor(date_part('epoch', :clock - time) / :seconds)::int AS age,
                   count(*) AS visits
            FROM audit.decisions WHERE time > :since AND time <= :clock GROUP BY 1
        """),
        {"clock": clock, "seconds": unit.total_seconds(), "since": clock - RATE_SPAN * unit},
    )
    by_age = {row.age: row.visits for row in rows}
    visits, late, checked = connection.execute(
        text("""
            SELECT count(*), count(*) FILTER (WHERE outcome = 'late'), (
                SELECT count(*) FROM audit.decisions WHERE decided_at > now() - interval '1 hour'
            )
            FROM audit.decisions WHERE time > :since
        """),
        {"since": since},
    ).one()
    dead_letters = connection.execute(
        text("""
            SELECT cause, count(*) AS messages, max(received_at) AS newest
            FROM audit.dead_letters WHERE redriven_at IS NULL GROUP BY 1 ORDER BY 2 DESC, 1
        """)
    ).all()
    rate = [by_age.get(age, 0) for age in reversed(range(RATE_SPAN))]
    drift = read_drift(connection, model, since)
    return Health(clock, rate, visits, late, drift, checked, dead_letters)
