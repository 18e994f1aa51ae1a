"""The patients at highest risk now."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, Row, text

from clinicwatch.console.viewer import IN_CLINICS, Clinics

MOST = 50
LEADERS = 1000  # readings
RAISED = 0.02  # the risk from which a reading is in the indexes `*_at_risk`

_RISK, _TIME = "coalesce(newest_risk, risk)", "coalesce(newest_time, time)"


def read_at_risk(
    connection: Connection, clinics: Clinics, since: datetime, clock: datetime
) -> Sequence[Row[Any]]:
    """Of the patients seen after `since`."""
    given = {"clinics": clinics, "since": since, "clock": clock}
    if clinics is None:
        # A patient's risk is that of some recent reading, so nobody outside the highest readings
        # can have more than the lowest of them. That spares a large site a look at everybody.
        leaders = connection.execute(
            text(f"""
                SELECT patient_id, {_RISK} AS risk FROM audit.versions
                WHERE {_TIME} > :since AND {_RISK} >= {RAISED} ORDER BY 2 DESC LIMIT {LEADERS}
            """),
            given,
        ).all()
        named = given | {"patients": list({row.patient_id for row in leaders})}
        found = _highest(connection, "SELECT unnest(CAST(:patients AS text[]))", named)
        others = leaders[-1].risk if len(leaders) == LEADERS else RAISED
        if len(found) == MOST and found[-1].risk > others:
            return found
    seen = f"SELECT DISTINCT patient_id FROM audit.versions WHERE time > :since AND {IN_CLINICS}"
    return _highest(connection, seen, given)


def _highest(connection: Connection, among: str, given: dict[str, Any]) -> Sequence[Row[Any]]:
    return connection.execute(
        text(f"""
            SELECT highest.*, alert.status, alert.rule FROM (
                SELECT own.* FROM ({among}) AS candidates (id), LATERAL (
                    SELECT patient_id, coalesce(clinic_id, '') AS clinic, time, risk
                    FROM audit.patients WHERE patient_id = id AND time > :since AND {IN_CLINICS}
                    OFFSET 0
                ) AS own
                ORDER BY risk DESC, patient_id LIMIT {MOST}
            ) AS highest LEFT JOIN LATERAL (
                SELECT status, rule FROM audit.alert_status
                WHERE patient_id = highest.patient_id AND window_end >= :clock
                ORDER BY status = 'retracted', time DESC LIMIT 1
            ) AS alert ON true
            ORDER BY risk DESC, patient_id
        """),
        given,
    ).all()
