"""The patients whose latest risk is highest."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, Row, text

from clinicwatch.console.viewer import IN_CLINICS, ClinicFilter

MAX_PATIENTS = 50
SHORTLIST_SIZE = 1000  # versions of visits
INDEXED_RISK = 0.02  # The partial indexes `*_at_risk` hold the versions with at least this risk.

# The patient's latest risk and its time, as they were once a version had been applied.
_RISK = "coalesce(newest_risk, risk)"
_TIME = "coalesce(newest_time, time)"


def read_highest_risks(
    connection: Connection, clinics: ClinicFilter, since: datetime, clock: datetime
) -> Sequence[Row[Any]]:
    """Return the patients at highest risk among those seen after `since`, highest first.

    Each row has the status and rule of an alert whose window is open at `clock`, if there is one.
    """
    parameters = {"clinics": clinics, "since": since, "clock": clock}
    if clinics is None:
        # A patient's latest risk is that of some recent version. So a patient outside a shortlist
        # of the riskiest versions cannot exceed its lowest risk. If enough of the shortlist's
        # patients do exceed it, a large site is spared a query of every patient.
        shortlist = connection.execute(
            text(f"""
                SELECT patient_id, {_RISK} AS risk FROM audit.versions
                WHERE {_TIME} > :since AND {_RISK} >= {INDEXED_RISK}
                ORDER BY 2 DESC LIMIT {SHORTLIST_SIZE}
            """),
            parameters,
        ).all()
        patients = {"patients": list({row.patient_id for row in shortlist})}
        highest = _highest_among(
            connection, "SELECT unnest(CAST(:patients AS text[]))", parameters | patients
        )
        bound = shortlist[-1].risk if len(shortlist) == SHORTLIST_SIZE else INDEXED_RISK
        if len(highest) == MAX_PATIENTS and highest[-1].risk > bound:
            return highest
    everyone = (
        f"SELECT DISTINCT patient_id FROM audit.versions WHERE time > :since AND {IN_CLINICS}"
    )
    return _highest_among(connection, everyone, parameters)


def _highest_among(
    connection: Connection, candidates_sql: str, parameters: dict[str, Any]
) -> Sequence[Row[Any]]:
    """Return the highest risks among the patient ids that `candidates_sql` selects."""
    return connection.execute(
        text(f"""
            SELECT highest.*, alert.status, alert.rule FROM (
                SELECT own.* FROM ({candidates_sql}) AS candidates (id), LATERAL (
                    SELECT patient_id, coalesce(clinic_id, '') AS clinic, time, risk
                    FROM audit.patients WHERE patient_id = id AND time > :since AND {IN_CLINICS}
                    OFFSET 0
                ) AS own
                ORDER BY risk DESC, patient_id LIMIT {MAX_PATIENTS}
            ) AS highest LEFT JOIN LATERAL (
                SELECT status, rule FROM audit.alert_status
                WHERE patient_id = highest.patient_id AND window_end >= :clock
                ORDER BY status = 'retracted', time DESC LIMIT 1
            ) AS alert ON true
            ORDER BY risk DESC, patient_id
        """),
        parameters,
    ).all()
