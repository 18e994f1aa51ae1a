"""What is already known of patients: a positive test, or an alert that staff have confirmed."""

from collections.abc import Collection
from typing import Any

from sqlalchemy import Connection, Row, text

from clinicwatch.console.queries.scope import all_ids


def read_known(connection: Connection, patient_ids: Collection[str]) -> dict[str, Row[Any]]:
    """Return each patient's newest positive and newest confirmation, with nulls for none."""
    rows = connection.execute(
        text(f"""
            SELECT patient.id, positive.*, confirmation.*
            FROM unnest(CAST(:patients AS text[])) AS patient (id)
            LEFT JOIN LATERAL (
                SELECT time AS positive_at, code FROM audit.positives
                WHERE patient_id = patient.id ORDER BY time DESC LIMIT 1
            ) AS positive ON true
            LEFT JOIN LATERAL (
                SELECT alert_id AS confirmed_alert, acted_at AS confirmed_at, actor, (
                    SELECT note FROM audit.alert_actions
                    WHERE alert_id = alert.alert_id ORDER BY id DESC LIMIT 1
                )
                FROM audit.alert_status AS alert
                WHERE patient_id = ANY({all_ids("patient.id")}) AND status = 'confirmed'
                ORDER BY acted_at DESC, time DESC LIMIT 1
            ) AS confirmation ON true
        """),
        {"patients": list(patient_ids)},
    )
    return {row.id: row for row in rows}
