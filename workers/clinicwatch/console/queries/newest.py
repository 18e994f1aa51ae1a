"""How patients are now: the newest value of each measurement, and the recent risks."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import groupby
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, text

from clinicwatch.domain.measurements import Side
from clinicwatch.model.profile import Profile

SPARKLINE_SESSIONS = 12
SPARKLINE_WINDOWS = 4
VITAL_SIGNS = 7  # This many of the profile's first measurements are shown for every patient.


class NewestValue(NamedTuple):
    """The newest plausible value of one measurement."""

    name: str
    value: float
    time: datetime
    urgent_side: Side | None  # by the limits of the model in use
    is_older: bool  # whether it is from before the newest session


@dataclass(frozen=True)
class Newest:
    """A patient as of the newest visit."""

    time: datetime
    risk: float | None
    risks: Sequence[float]  # one for each recent session, oldest first
    values: Sequence[NewestValue]  # from the alert window before `time`, in the profile's order

    def key_values(self, alerts: Sequence[Row[Any]], profile: Profile) -> list[NewestValue]:
        """Return the urgent values first, then the vital signs and those that the alerts name."""
        names = {
            *list(profile.measurements)[:VITAL_SIGNS],
            *(profile.resolve(why["measurement"]) for alert in alerts for why in alert.reasons),
        }
        shown = (value for value in self.values if value.urgent_side or value.name in names)
        return sorted(shown, key=lambda value: not value.urgent_side)


def session_span(profile: Profile) -> timedelta:
    """Return how long one session lasts, or one time unit if the profile has no sessions."""
    return (profile.session or 1) * profile.unit


def visits_since(patient_sql: str, time_sql: str) -> str:
    """Return a query for a patient's rows of `audit.record` from a time onwards.

    No index orders a patient's visits by time. But these all arrived after the last earlier visit
    that came in order, so the query reads only the end of the patient's history.
    """
    return f"""
        SELECT * FROM audit.record
        WHERE patient_id = {patient_sql} AND time >= {time_sql} AND seq > coalesce((
            SELECT seq FROM audit.decisions
            WHERE patient_id = {patient_sql} AND time < {time_sql}
              AND coalesce(in_order, outcome <> 'late')
            ORDER BY seq DESC LIMIT 1
        ), 0)
        OFFSET 0
    """


def read_newest(
    connection: Connection, patient_ids: Collection[str], profile: Profile
) -> dict[str, Newest]:
    """Return each patient's newest values. One whose every visit was withdrawn is left out."""
    window = profile.alert_window * profile.unit
    rows = connection.execute(
        text(f"""
            SELECT id, newest.risk AS newest_risk, visit.time, visit.out_of_range,
                   CASE WHEN visit.time >= newest.time - :window THEN visit.measurements END
                       AS measurements,
                   coalesce(decided.session, visit.time) AS session, decided.risk
            FROM unnest(CAST(:patients AS text[])) AS id,
            LATERAL (SELECT * FROM audit.patients WHERE patient_id = id OFFSET 0) AS newest,
            LATERAL ({visits_since("id", "newest.time - :span")}) AS visit,
            LATERAL (
                SELECT session, risk FROM audit.versions
                WHERE patient_id = id AND seq = visit.seq LIMIT 1
            ) AS decided
            ORDER BY id, visit.time, visit.visit_id
        """),
        {"patients": list(patient_ids), "window": window, "span": SPARKLINE_WINDOWS * window},
    ).all()
    by_patient = groupby(rows, lambda row: row.id)
    return {patient_id: _newest(list(visits), profile) for patient_id, visits in by_patient}


def _newest(visits: Sequence[Row[Any]], profile: Profile) -> Newest:
    last = visits[-1]
    # A late or revised visit changes the newest risk, but not the one that was stored with a visit.
    by_session = {visit.session: visit.risk for visit in visits} | {last.session: last.newest_risk}
    risks = [risk for risk in by_session.values() if risk is not None][-SPARKLINE_SESSIONS:]
    return Newest(last.time, last.newest_risk, risks, list(_newest_values(visits, profile)))


def _newest_values(visits: Sequence[Row[Any]], profile: Profile) -> Iterator[NewestValue]:
    readings = {
        name: (value, visit.time)
        for visit in visits
        for name, value in (visit.measurements or {}).items()
        if name not in (visit.out_of_range or ())
    }
    # An earlier model may have stored a measurement under another name.
    by_time = sorted(readings.items(), key=lambda item: item[1][1])
    newest = {profile.resolve(name): reading for name, reading in by_time}
    for name, measurement in profile.measurements.items():
        if name in newest:
            value, time = newest[name]
            is_older = visits[-1].time - time >= session_span(profile)
            yield NewestValue(name, value, time, measurement.urgent_side(value), is_older)
