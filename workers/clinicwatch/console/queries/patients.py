"""One patient's record, and finding a patient."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Row, text

MOST_VISITS = 1000
MOST_MATCHES = 30


@dataclass(frozen=True)
class Patient:
    id: str
    visits: Sequence[Row[Any]]  # oldest first
    alerts: Sequence[Row[Any]]  # newest first
    actions: Sequence[Row[Any]]  # oldest first


def read_patient(connection: Connection, patient_id: str) -> Patient | None:
    def rows(query: str) -> Sequence[Row[Any]]:
        return connection.execute(text(query), {"patient": patient_id}).all()

    visits = rows(f"""
        SELECT * FROM audit.timeline WHERE patient_id = :patient
        ORDER BY time DESC, seq DESC LIMIT {MOST_VISITS}
    """)
    if not visits:
        return None
    alerts = rows("""
        SELECT * FROM audit.alert_status WHERE patient_id = :patient ORDER BY time DESC
    """)
    actions = rows("""
        SELECT alert_actions.* FROM audit.alert_actions JOIN audit.alerts USING (alert_id)
        WHERE patient_id = :patient ORDER BY id
    """)
    return Patient(patient_id, visits[::-1], alerts, actions)


def find_patients(connection: Connection, part: str) -> Sequence[str]:
    """Ids that hold `part`, in either letter case."""
    # Hops along the primary key from patient to patient, in place of reading every visit.
    query = text(f"""
        WITH RECURSIVE patients (id) AS (
            SELECT min(patient_id) FROM audit.decisions
            UNION ALL
            SELECT (SELECT min(patient_id) FROM audit.decisions WHERE patient_id > id)
            FROM patients WHERE id IS NOT NULL
        )
        SELECT id FROM patients WHERE strpos(lower(id COLLATE "default"), lower(:part)) > 0
        LIMIT {MOST_MATCHES}
    """)
    return connection.scalars(query, {"part": part}).all()
