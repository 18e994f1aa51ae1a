"""The figures on the feed health page."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from sqlalchemy import Connection, Row, text

from clinicwatch.console.queries.drift import Drift, read_drift
from clinicwatch.console.viewer import IN_CLINICS, ClinicFilter
from clinicwatch.model.directory import TrainedModel

RATE_UNITS = 28  # how many of the profile's time units the chart of visits covers
_HOUR = timedelta(hours=1)


@dataclass(frozen=True)
class FeedHealth:
    """Recent traffic, as of the feed's clock."""

    clock: datetime
    rate: Sequence[int]  # visits in each time unit, oldest first
    visits: int  # This, `late` and `drift` cover the last alert window.
    late: int
    drift: Sequence[Drift]
    # These two cannot be split by clinic, so they are None and empty under a clinic filter.
    checked_last_hour: int | None  # by the wall clock
    dead_letters: Sequence[Row[Any]]


def read_feed_health(
    connection: Connection, clinics: ClinicFilter, model: TrainedModel, clock: datetime
) -> FeedHealth:
    """Return the figures for periods of whole hours, up to the end of the hour of `clock`."""
    unit = model.profile.unit
    window = model.profile.alert_window * unit
    end = clock.astimezone(UTC).replace(minute=0, second=0, microsecond=0) + _HOUR
    # The hourly totals in `audit.counts` have no clinic, so a filter must count the decisions.
    counts_sql = (
        "SELECT since AS hour, what AS outcome, count FROM audit.counts WHERE what <> 'checked'"
    )
    if clinics is not None:
        counts_sql = (
            f"SELECT time AS hour, outcome, 1 AS count FROM audit.decisions WHERE {IN_CLINICS}"
        )
    hours = connection.execute(
        text(f"""
            SELECT date_bin('1 hour', hour, 'epoch') AS hour, sum(count)::bigint AS visits,
                   coalesce(sum(count) FILTER (WHERE outcome = 'late'), 0)::bigint AS late
            FROM ({counts_sql}) AS counts WHERE hour >= :since AND hour < :end GROUP BY 1
        """),
        {"clinics": clinics, "since": end - max(RATE_UNITS * unit, window), "end": end},
    ).all()
    rate = [0] * RATE_UNITS
    for row in hours:
        if (age := (end - _HOUR - row.hour) // unit) < RATE_UNITS:
            rate[-1 - age] += row.visits
    recent = [row for row in hours if row.hour >= end - window]
    visits = sum(row.visits for row in recent)
    late = sum(row.late for row in recent)
    drift = read_drift(connection, clinics, model, clock - window, visits)
    if clinics is not None:
        return FeedHealth(clock, rate, visits, late, drift, checked_last_hour=None, dead_letters=())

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
    return FeedHealth(clock, rate, visits, late, drift, checked, dead_letters)
