"""The list of open alerts, and the answers that staff give to them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from math import ceil
from typing import Any

from sqlalchemy import Connection, Row, text

from clinicwatch.console.forms import AnswerForm
from clinicwatch.console.viewer import IN_CLINICS, ClinicFilter, Viewer

PAGE_SIZE = 100
SPARKLINE_SESSIONS = 12
MAX_EXPIRED = 30
MAX_RETRACTED = 10

# New alerts come first. An urgent value comes before any risk, however the model scored it.
_PRIORITY_ORDER = "status = 'new' DESC, rule = 'limit' DESC, risk DESC, alert_id"


@dataclass(frozen=True)
class AlertList:
    """One page of open alerts, with the counts and the short lists that go beside it."""

    counts: dict[str, Row[Any]]  # new and acknowledged alerts, for each visible clinic
    new: int  # This and the rest are of the selected clinics.
    acknowledged: int
    page: int
    pages: int
    open: Sequence[Row[Any]]  # in order of priority
    expired: Sequence[Row[Any]]  # Their windows ended without an answer.
    retracted: Sequence[Row[Any]]  # They would be open, had they not been retracted.


def read_alert_list(
    connection: Connection,
    visible: ClinicFilter,
    selected: ClinicFilter,
    page: int,
    since: datetime,
    clock: datetime,
) -> AlertList:
    """Return a page of the selected clinics' alerts, as of the feed's `clock`.

    `visible` is all the clinics that the viewer may see. Expired alerts go back to `since`.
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
    selected_counts = [row for row in counts if selected is None or row.clinic in selected]
    new = sum(row.new for row in selected_counts)
    acknowledged = sum(row.acknowledged for row in selected_counts)
    pages = max(ceil((new + acknowledged) / PAGE_SIZE), 1)
    page = min(page, pages)  # A page that has emptied must not look like "no alerts".

    open_alerts = connection.execute(
        text(f"""
            SELECT *, coalesce(clinic_id, '') AS clinic, ARRAY(
                SELECT DISTINCT ON (began) risk FROM (
                    SELECT coalesce(session, time) AS began, seq, risk FROM audit.versions
                    WHERE patient_id = alert.patient_id AND risk IS NOT NULL
                    ORDER BY seq DESC LIMIT {10 * SPARKLINE_SESSIONS}
                ) AS latest
                ORDER BY began DESC, seq DESC LIMIT {SPARKLINE_SESSIONS}
            ) AS recent_risks
            FROM (
                SELECT * FROM audit.open_alerts WHERE {IN_CLINICS}
                ORDER BY {_PRIORITY_ORDER} LIMIT {PAGE_SIZE} OFFSET :skip
            ) AS alert
            ORDER BY {_PRIORITY_ORDER}
        """),
        {"clinics": selected, "skip": (page - 1) * PAGE_SIZE},
    ).all()
    expired = connection.execute(
        text(f"""
            SELECT patient_id, count(*) OVER () AS total FROM audit.alert_status
            WHERE status = 'new' AND window_end >= :since AND window_end < :clock AND {IN_CLINICS}
            ORDER BY window_end DESC, alert_id LIMIT {MAX_EXPIRED}
        """),
        {"clinics": selected, "since": since, "clock": clock},
    ).all()
    retracted = connection.execute(
        text(f"""
            SELECT *, count(*) OVER () AS total FROM audit.alert_status
            WHERE status = 'retracted' AND window_end >= :clock AND {IN_CLINICS}
            ORDER BY retracted_at DESC, alert_id LIMIT {MAX_RETRACTED}
        """),
        {"clinics": selected, "clock": clock},
    ).all()
    by_clinic = {row.clinic: row for row in counts}
    return AlertList(by_clinic, new, acknowledged, page, pages, open_alerts, expired, retracted)


class NotUrgentError(Exception):
    """An alert without an urgent value cannot be dismissed as usual for the patient."""


def store_answer(connection: Connection, viewer: Viewer, answer: AnswerForm) -> str | None:
    """Store an answer. Return the patient's id, or None if the viewer has no such alert."""
    alert = connection.execute(
        text(f"SELECT patient_id, limits FROM audit.alerts WHERE alert_id = :id AND {IN_CLINICS}"),
        {"id": answer.alert, "clinics": viewer.clinic_filter()},
    ).first()
    if alert is None:
        return None
    is_usual = answer.action == "usual"
    if is_usual and not alert.limits:
        raise NotUrgentError
    connection.execute(
        text("""
            INSERT INTO audit.alert_actions (alert_id, action, usual, actor, signed_in, note)
            VALUES (:alert, :action, :usual, :actor, :signed_in, nullif(:note, ''))
        """),
        {
            "alert": answer.alert,
            "action": "dismissed" if is_usual else answer.action,
            "usual": is_usual,
            "note": answer.note,
            "actor": viewer.name if viewer.signed_in else answer.actor,
            "signed_in": viewer.signed_in,
        },
    )
    return str(alert.patient_id)
