"""The feed's health, by the feed's own clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from sqlalchemy import Connection, Row, text

from clinicwatch.console.queries.drift import Drift, read_drift
from clinicwatch.console.viewer import IN_CLINICS, Clinics
from clinicwatch.model.directory import TrainedModel

RATE_SPAN = 28  # in the profile's time unit
_HOUR = timedelta(hours=1)


@dataclass(frozen=True)
class Health:
    clock: datetime
    rate: Sequence[int]  # visits in each time unit, oldest first
    visits: int  # within an alert window, as are the next two
    late: int
    drift: Sequence[Drift]
    checked_last_hour: int | None  # by the wall clock. These two are of the whole feed alone.
    dead_letters: Sequence[Row[Any]]


def read_health(
    connection: Connection, clinics: Clinics, model: TrainedModel, clock: datetime
) -> Health:
    """Spans are whole hours, up to the end of the clock's own."""
    unit, window = model.profile.unit, model.profile.alert_window * model.profile.unit
    end = clock.astimezone(UTC).replace(minute=0, second=0, microsecond=0) + _HOUR
    hourly = (
        "SELECT since AS hour, what AS outcome, count FROM audit.counts WHERE what <> 'checked'"
    )
    if clinics is not None:
        hourly = f"SELECT time AS hour, outcome, 1 AS count FROM audit.decisions WHERE {IN_CLINICS}"
    hours = connection.execute(
        text(f"""
            SELECT date_bin('1 hour', hour, 'epoch') AS hour, sum(count)::bigint AS visits,
                   coalesce(sum(count) FILTER (WHERE outcome = 'late'), 0)::bigint AS late
            FROM ({hourly}) AS counts WHERE hour >= :since AND hour < :end GROUP BY 1
        """),
        {"clinics": clinics, "since": end - max(RATE_SPAN * unit, window), "end": end},
    ).all()
    rate = [0] * RATE_SPAN
    for row in hours:
        if (age := (end - _HOUR - row.hour) // unit) < RATE_SPAN:
            rate[-1 - age] += row.visits
    recent = [row for row in hours if row.hour >= end - window]
    visits, late = sum(row.visits for row in recent), sum(row.late for row in recent)
    drift = read_drift(connection, clinics, model, clock - window, visits)
    if clinics is not None:
        return Health(clock, rate, visits, late, drift, None, ())

    checked = connection.scalar(
        text("""
            SELECT coalesce(sum(count), 0)::bigint FROM audit.counts
            WHERE what = 'checked' AND since > now() - interval '1 hour'
        """)
    )
    dead_letters = connection.execute(
        text("""
            SELECT cause, count(*) AS messages, max(received_at) AS newest
            FROM audit.dead_letters WHERE redriven_at IS NULL GROUP BY 1 ORDER BY 2 DESC, 1
        """)
    ).all()
    return Health(clock, rate, visits, late, drift, checked, dead_letters)
