"""One patient's record, and finding a patient."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Any

from sqlalchemy import Connection, Row, text

from clinicwatch.audit.store import history
from clinicwatch.console.viewer import IN_CLINICS, Clinics
from clinicwatch.domain.visit import current_versions
from clinicwatch.engine.scoring.scorer import Scorer
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import MICROSECOND, Profile

MOST_MATCHES = 30


@dataclass
class ShownVisit:
    """As it stands, under the names that the model in use gives its measurements."""

    time: datetime
    clinic_id: str | None
    measurements: dict[str, float]
    out_of_range: list[str]
    unreadable: dict[str, str]
    outcome: str
    risk: float | None
    late: bool
    withdrawn: bool
    earlier: "ShownVisit | None"  # the version that this one replaced
    session: datetime


@dataclass(frozen=True)
class Patient:
    id: str
    visits: Sequence[ShownVisit]  # the record, oldest first
    withdrawn: Sequence[ShownVisit]
    alerts: Sequence[Row[Any]]  # newest first
    actions: Sequence[Row[Any]]  # oldest first
    positives: Sequence[Row[Any]]  # newest first


def read_patient(
    connection: Connection, clinics: Clinics, patient_id: str, model: TrainedModel
) -> Patient | None:
    def rows(query: str) -> Sequence[Row[Any]]:
        return connection.execute(text(query), {"patient": patient_id, "clinics": clinics}).all()

    versions = rows(f"""
        SELECT * FROM audit.versions WHERE patient_id = :patient AND {_is_theirs(":patient")}
        ORDER BY revision
    """)
    if not versions:
        return None
    visits: dict[str, ShownVisit] = {}
    for row in versions:
        visits[row.visit_id] = _visit(row, visits.get(row.visit_id), model.profile)
    if changed := {row.visit_id for row in versions if row.in_order is False}:
        # What was audited is the risk as then known.
        since = min(row.time for row in versions if row.visit_id in changed)
        for visit_id, risk in _risks(connection, patient_id, model).items():
            if visits[visit_id].time >= since:
                visits[visit_id].risk = risk

    ordered = [visit for _, visit in sorted(visits.items(), key=lambda it: (it[1].time, it[0]))]
    record = [visit for visit in ordered if not visit.withdrawn]
    _find_sessions(record, model.profile)
    alerts = rows("""
        SELECT * FROM audit.alert_status WHERE patient_id = :patient
        ORDER BY time DESC, raised_at DESC
    """)
    actions = rows("""
        SELECT alert_actions.* FROM audit.alert_actions JOIN audit.alerts USING (alert_id)
        WHERE patient_id = :patient ORDER BY id
    """)
    positives = rows("SELECT * FROM audit.positives WHERE patient_id = :patient ORDER BY time DESC")
    withdrawn = [each for each in ordered if each.withdrawn]
    return Patient(patient_id, record, withdrawn, alerts, actions, positives)


def _visit(row: Row[Any], earlier: ShownVisit | None, profile: Profile) -> ShownVisit:
    def renamed(values: dict[str, Any] | None) -> dict[str, Any]:
        return {profile.resolve(name) or name: value for name, value in (values or {}).items()}

    came_late = row.outcome == "late" or (row.outcome == "alert" and row.in_order is False)
    return ShownVisit(
        time=row.time,
        clinic_id=row.clinic_id,
        measurements=renamed(row.measurements),
        out_of_range=list(renamed(dict.fromkeys(row.out_of_range or ()))),
        unreadable=renamed(row.unreadable),
        outcome=row.outcome,
        risk=row.risk,
        late=earlier.late if earlier else came_late,
        withdrawn=row.withdrawn,
        earlier=earlier,
        session=row.time,
    )


def _risks(connection: Connection, patient_id: str, model: TrainedModel) -> dict[str, float]:
    versions = history.versions_after(connection, {patient_id: 0}, model.profile)
    record = current_versions(versions).sort("time", "visit_id")
    risks = Scorer(model).risks(record)
    return dict(zip(record["visit_id"], risks.tolist(), strict=True))


def _find_sessions(record: Sequence[ShownVisit], profile: Profile) -> None:
    for before, visit in pairwise(record):
        if visit.time - before.session <= profile.session_span * MICROSECOND:
            visit.session = before.session


def find_patients(connection: Connection, clinics: Clinics, part: str) -> Sequence[str]:
    """Ids that hold `part`, in either letter case."""
    collation = "C" if part.isascii() else "default"  # the first is many times quicker
    query = text(f"""
        SELECT patient_id FROM (
            SELECT patient_id FROM audit.decisions
            WHERE seq = 1 AND strpos(lower(patient_id COLLATE "{collation}"), lower(:part)) > 0
            ORDER BY 1 OFFSET 0
        ) AS found
        WHERE {_is_theirs("found.patient_id")} ORDER BY 1 LIMIT {MOST_MATCHES}
    """)
    return connection.scalars(query, {"part": part, "clinics": clinics}).all()


def _is_theirs(patient: str) -> str:
    """A patient who has been seen at a clinic is that clinic's, with the whole record."""
    return f"""(
        CAST(:clinics AS text[]) IS NULL
        OR EXISTS (SELECT FROM audit.record WHERE patient_id = {patient} AND {IN_CLINICS})
        OR EXISTS (SELECT FROM audit.alerts WHERE patient_id = {patient} AND {IN_CLINICS})
    )"""
