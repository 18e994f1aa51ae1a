"""The alerts that wait for staff, and what staff answer."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from msgspec.structs import asdict
from sqlalchemy import Connection, Row, text

from clinicwatch.console.forms import Answer
from clinicwatch.console.viewer import IN_CLINICS, Clinics, Viewer

PAGE = 100
TREND = 12  # sessions in an alert's sparkline
MOST_LAPSED = 30
MOST_RETRACTED = 10

# An urgent value presses whatever the model makes of it.
_MOST_PRESSING = "status = 'new' DESC, rule = 'limit' DESC, risk DESC, alert_id"


@dataclass(frozen=True)
class Board:
    counts: dict[str, Row[Any]]  # by clinic
    new: int
    acknowledged: int
    page: int
    pages: int
    alerts: Sequence[Row[Any]]
    lapsed: Sequence[Row[Any]]
    retracted: Sequence[Row[Any]]


def read_board(
    connection: Connection,
    visible: Clinics,
    chosen: Clinics,
    page: int,
    since: datetime,
    clock: datetime,
) -> Board:
    """Open alerts, the most pressing first; those that ended unanswered after `since`; and those
    that would be open but were retracted.
    """
    counts = connection.execute(
        text(f"""
            SELECT coalesce(clinic_id, '') AS clinic,
                   count(*) FILTER (WHERE status = 'new') AS new,
                   count(*) FILTER (WHERE status = 'acknowledged') AS acknowledged
            FROM audit.open_alerts WHERE {IN_CLINICS} GROUP BY 1
        """),
        {"clinics": visible},
    ).all()
    own = [row for row in counts if chosen is None or row.clinic in chosen]
    new, acknowledged = sum(row.new for row in own), sum(row.acknowledged for row in own)
    pages = max(-(-(new + acknowledged) // PAGE), 1)
    page = min(page, pages)  # a page that has emptied must not look like "no alerts"

    alerts = connection.execute(
        text(f"""
            SELECT *, coalesce(clinic_id, '') AS clinic, ARRAY(
                SELECT DISTINCT ON (began) risk FROM (
                    SELECT coalesce(session, time) AS began, seq, risk FROM audit.versions
                    WHERE patient_id = alert.patient_id AND risk IS NOT NULL
                    ORDER BY seq DESC LIMIT {10 * TREND}
                ) AS latest
                ORDER BY began DESC, seq DESC LIMIT {TREND}
            ) AS recent_risks
            FROM (
                SELECT * FROM audit.open_alerts WHERE {IN_CLINICS}
                ORDER BY {_MOST_PRESSING} LIMIT {PAGE} OFFSET :skip
            ) AS alert
            ORDER BY {_MOST_PRESSING}
        """),
        {"clinics": chosen, "skip": (page - 1) * PAGE},
    ).all()
    lapsed = connection.execute(
        text(f"""
            SELECT patient_id, count(*) OVER () AS total FROM audit.alert_status
            WHERE status = 'new' AND window_end >= :since AND window_end < :clock AND {IN_CLINICS}
            ORDER BY window_end DESC, alert_id LIMIT {MOST_LAPSED}
        """),
        {"clinics": chosen, "since": since, "clock": clock},
    ).all()
    retracted = connection.execute(
        text(f"""
            SELECT *, count(*) OVER () AS total FROM audit.alert_status
            WHERE status = 'retracted' AND window_end >= :clock AND {IN_CLINICS}
            ORDER BY retracted_at DESC, alert_id LIMIT {MOST_RETRACTED}
        """),
        {"clinics": chosen, "clock": clock},
    ).all()
    by_clinic = {row.clinic: row for row in counts}
    return Board(by_clinic, new, acknowledged, page, pages, alerts, lapsed, retracted)


def record(connection: Connection, viewer: Viewer, answer: Answer) -> str | None:
    """Audit an answer. Returns the alert's patient, or None if the viewer has no such alert."""
    actor = viewer.name if viewer.signed_in else answer.actor
    patient_id: str | None = connection.scalar(
        text(f"""
            WITH alert AS (
                SELECT alert_id, patient_id FROM audit.alerts
                WHERE alert_id = :alert AND {IN_CLINICS}
            ), added AS (
                INSERT INTO audit.alert_actions (alert_id, action, actor, signed_in, note)
                SELECT alert_id, :action, :actor, :signed_in, nullif(:note, '') FROM alert
            )
            SELECT patient_id FROM alert
        """),
        asdict(answer) | {"actor": actor, "signed_in": viewer.signed_in, "clinics": viewer.scope()},
    )
    return patient_id
