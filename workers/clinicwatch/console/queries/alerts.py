"""Alerts as the pages show them, who was told of them, and the answers that staff give."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import Connection, Row, text

from clinicwatch.console.forms import AnswerForm
from clinicwatch.console.queries.scope import ALERT_IN_CLINICS, current_id
from clinicwatch.console.viewer import ClinicFilter, Viewer

# An open page announces an alert that it has not seen before, if the alert is at most this old.
ANNOUNCE_WITHIN = timedelta(hours=1)


def read_alerts(
    connection: Connection, clinics: ClinicFilter, alert_ids: Collection[str]
) -> Sequence[Row[Any]]:
    """Return rows of `audit.alert_status`, newest first, with the `note` of the latest answer.

    `current_id` is the id by which the patient is now known.
    `can_answer` says whether an alert is for the staff of these clinics.
    """
    query = text(f"""
        SELECT *, {current_id("alert.patient_id")} AS current_id,
               {ALERT_IN_CLINICS} AS can_answer, (
                   SELECT note FROM audit.alert_actions
                   WHERE alert_id = alert.alert_id ORDER BY id DESC LIMIT 1
               )
        FROM audit.alert_status AS alert WHERE alert_id = ANY(:alerts)
        ORDER BY time DESC, raised_at DESC
    """)
    return connection.execute(query, {"clinics": clinics, "alerts": list(alert_ids)}).all()


def read_deliveries(
    connection: Connection, alert_ids: Collection[str]
) -> dict[str, list[Row[Any]]]:
    """Return when each route was first told of each alert or its retraction, by the alert's id."""
    rows = connection.execute(
        text("""
            SELECT alert_id, route, event = 'retraction' AS of_retraction, escalated,
                   bool_and(in_summary) AS in_summary, min(delivered_at) AS delivered_at
            FROM audit.deliveries WHERE alert_id = ANY(:alerts)
            GROUP BY 1, 2, 3, 4 ORDER BY min(delivered_at), route
        """),
        {"alerts": list(alert_ids)},
    )
    by_alert = defaultdict(list)
    for row in rows:
        by_alert[row.alert_id].append(row)
    return dict(by_alert)


def read_fresh_alerts(
    connection: Connection, clinics: ClinicFilter, clock: datetime
) -> Sequence[Row[Any]]:
    """Return the open, unanswered alerts that have just been raised, without their patients."""
    query = text(f"""
        SELECT alert_id, rule = 'limit' AS is_urgent FROM audit.alert_status
        WHERE raised_at > now() - :within AND window_end >= :clock AND status = 'new'
          AND {ALERT_IN_CLINICS}
        ORDER BY alert_id
    """)
    parameters = {"clinics": clinics, "clock": clock, "within": ANNOUNCE_WITHIN}
    return connection.execute(query, parameters).all()


def patient_of(connection: Connection, alert_id: str) -> str | None:
    """Return the id of an alert's patient, or None if the audit holds no such alert."""
    query = text("SELECT patient_id FROM audit.alerts WHERE alert_id = :id")
    return connection.scalars(query, {"id": alert_id}).first()


class CannotBeUsualError(Exception):
    """Only urgent alerts, all for the same measurements, can be dismissed as usual together."""


def store_answer(connection: Connection, viewer: Viewer, answer: AnswerForm) -> str | None:
    """Store one answer for each of the form's alerts, or else none. Return the patient's id.

    Return None unless they are all alerts of one patient that the viewer may answer.
    """
    alerts = read_alerts(connection, viewer.clinic_filter(), answer.alert_ids)
    allowed = [alert for alert in alerts if alert.can_answer]
    if len(allowed) < len(answer.alert_ids) or len({alert.current_id for alert in alerts}) != 1:
        return None
    is_usual = answer.action == "usual"
    # The form ticks every open alert, and a usual pressure must not silence a fever along with it.
    limits = {frozenset(alert.limits) for alert in alerts}
    if is_usual and (len(limits) > 1 or not all(limits)):
        raise CannotBeUsualError
    connection.execute(
        text("""
            INSERT INTO audit.alert_actions (alert_id, action, usual, actor, signed_in, note)
            SELECT unnest(CAST(:alerts AS text[])), :action, :usual, :actor, :signed_in,
                   nullif(:note, '')
        """),
        {
            "alerts": answer.alert_ids,
            "action": "dismissed" if is_usual else answer.action,
            "usual": is_usual,
            "note": answer.note,
            "actor": answer.actor,
            "signed_in": viewer.signed_in,
        },
    )
    return str(alerts[0].current_id)
