"""One patient's record, finding a patient, and the patients at highest risk."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
from sqlalchemy import Connection, Row, text

from clinicwatch.audit import history
from clinicwatch.events.visit import standing
from clinicwatch.model.directory import Model
from clinicwatch.model.profile import MICROSECOND, Profile
from clinicwatch.monitor.fold import Fold, Readings

MOST_MATCHES = 30
MOST_AT_RISK = 50  # in one list


@dataclass
class Visit:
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
    earlier: "Visit | None"  # the version that this one replaced
    session: datetime


@dataclass(frozen=True)
class Patient:
    id: str
    visits: Sequence[Visit]  # the record, oldest first
    withdrawn: Sequence[Visit]
    alerts: Sequence[Row[Any]]  # newest first
    actions: Sequence[Row[Any]]  # oldest first
    positives: Sequence[Row[Any]]  # newest first


def read_patient(connection: Connection, patient_id: str, model: Model) -> Patient | None:
    def rows(query: str) -> Sequence[Row[Any]]:
        return connection.execute(text(query), {"patient": patient_id}).all()

    versions = rows("SELECT * FROM audit.versions WHERE patient_id = :patient ORDER BY revision")
    if not versions:
        return None
    visits: dict[str, Visit] = {}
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


def _visit(row: Row[Any], earlier: Visit | None, profile: Profile) -> Visit:
    def renamed(values: dict[str, Any] | None) -> dict[str, Any]:
        return {profile.resolve(name) or name: value for name, value in (values or {}).items()}

    came_late = row.outcome == "late" or (row.outcome == "alert" and row.in_order is False)
    return Visit(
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


def _risks(connection: Connection, patient_id: str, model: Model) -> dict[str, float]:
    versions = history.versions_after(connection, {patient_id: 0}, model.profile)
    record, fold = standing(versions).sort(pl.col("time", "visit_id")), Fold(model)
    rows, readings = np.zeros(len(record), np.int64), Readings.of(record, model.profile)
    risks = fold.advance(fold.new_states(1), rows, readings).evidence.risk
    return dict(zip(record["visit_id"], risks.tolist(), strict=True))


def _find_sessions(record: Sequence[Visit], profile: Profile) -> None:
    for before, visit in pairwise(record):
        if visit.time - before.session <= profile.session_span * MICROSECOND:
            visit.session = before.session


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


def read_at_risk(
    connection: Connection, model: Model, clock: datetime
) -> dict[str | None, list[Row[Any]]]:
    """Of the patients seen within an alert window: by clinic, and under None for all clinics."""
    rows = connection.execute(
        text(f"""
            SELECT ranked.*, alert.status, alert.rule FROM (
                SELECT patient_id, coalesce(clinic_id, '') AS clinic, time, risk,
                       row_number() OVER (PARTITION BY clinic_id ORDER BY risk DESC, patient_id)
                           AS place
                FROM audit.patients WHERE time > :since
            ) AS ranked LEFT JOIN LATERAL (
                SELECT status, rule FROM audit.alert_status
                WHERE patient_id = ranked.patient_id AND window_end >= :clock
                ORDER BY status = 'retracted', time DESC LIMIT 1
            ) AS alert ON true
            WHERE place <= {MOST_AT_RISK} ORDER BY risk DESC, patient_id
        """),
        {"clock": clock, "since": clock - model.profile.window * MICROSECOND},
    ).all()
    lists: defaultdict[str | None, list[Row[Any]]] = defaultdict(list)
    for row in rows:
        lists[row.clinic].append(row)
    return {None: list(rows[:MOST_AT_RISK]), **lists}
