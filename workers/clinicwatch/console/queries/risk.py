"""The patients whose latest risk is highest."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, Row, text

from clinicwatch.console.queries.scope import all_ids, is_active
from clinicwatch.console.viewer import IN_CLINICS, ClinicFilter

MAX_PATIENTS = 50


def read_highest_risks(
    connection: Connection, clinics: ClinicFilter, since: datetime, clock: datetime
) -> Sequence[Row[Any]]:
    """Return the active patients at highest risk among those seen after `since`, highest first.

    Each row has the status and rule of an alert whose window is open at `clock`, if there is one.
    """
    query = text(f"""
        SELECT highest.*, alert.status, alert.rule FROM (
            SELECT patient_id, time, risk FROM audit.newest_visits AS newest
            WHERE time > :since AND {IN_CLINICS} AND {is_active("newest.patient_id")}
            ORDER BY risk_percent DESC, risk DESC, patient_id LIMIT {MAX_PATIENTS}
        ) AS highest LEFT JOIN LATERAL (
            SELECT status, rule FROM (
                SELECT * FROM audit.alert_status
                WHERE patient_id = ANY({all_ids("highest.patient_id")}) OFFSET 0
            ) AS own
            WHERE window_end >= :clock ORDER BY status = 'retracted', time DESC LIMIT 1
        ) AS alert ON true
        ORDER BY risk DESC, patient_id
    """)
    return connection.execute(query, {"clinics": clinics, "since": since, "clock": clock}).all()
