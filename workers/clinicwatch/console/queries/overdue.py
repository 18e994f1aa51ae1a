"""The active patients who have missed a visit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Row, text

from clinicwatch.console.queries.alerts import read_alerts
from clinicwatch.console.queries.known import read_known
from clinicwatch.console.queries.scope import EVER_PLACED_IN_CLINICS
from clinicwatch.console.viewer import IN_CLINICS, ClinicFilter

PAGE_SIZE = 50

_AT_CLINICS = f"""(
    SELECT own.* FROM (
        SELECT patient_id FROM audit.newest_visits WHERE {IN_CLINICS}
        UNION {EVER_PLACED_IN_CLINICS}
    ) AS candidates (id),
    LATERAL (SELECT * FROM audit.overdue WHERE patient_id = candidates.id OFFSET 0) AS own
    WHERE {IN_CLINICS} OR roster_clinic_id = ANY(:clinics)
) AS overdue"""


@dataclass(frozen=True)
class OverdueList:
    """One page of the list. It has no total, which would take a look at every patient."""

    patients: Sequence[Row[Any]]  # rows of `audit.overdue`, the highest last risk first
    alerts: dict[str, Row[Any]]  # by alert id
    known: dict[str, Row[Any]]  # by patient id
    page: int
    has_more: bool


def read_overdue(connection: Connection, clinics: ClinicFilter, page: int) -> OverdueList:
    """Return a page of those who last came to these clinics, or have since been moved to them."""
    rows = connection.execute(
        text(f"""
            SELECT * FROM {"audit.overdue" if clinics is None else _AT_CLINICS}
            ORDER BY risk_percent DESC, risk DESC, patient_id LIMIT {PAGE_SIZE + 1} OFFSET :skip
        """),
        {"clinics": clinics, "skip": (page - 1) * PAGE_SIZE},
    ).all()
    if not rows and page > 1:  # A page that has emptied must not look like "nobody".
        return read_overdue(connection, clinics, 1)
    patients = rows[:PAGE_SIZE]
    alerts = read_alerts(connection, clinics, [row.alert_id for row in patients if row.alert_id])
    return OverdueList(
        patients=patients,
        alerts={alert.alert_id: alert for alert in alerts},
        known=read_known(connection, [row.patient_id for row in patients]),
        page=page,
        has_more=len(rows) > PAGE_SIZE,
    )
