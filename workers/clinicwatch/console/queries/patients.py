"""One patient's history, alerts and positives, and the search for a patient's id."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import polars as pl
from sqlalchemy import Connection, Row, text

from clinicwatch.audit.store.history import versions_after
from clinicwatch.console.queries.alerts import ALERT_IN_CLINICS, read_alerts, read_deliveries
from clinicwatch.console.queries.known import read_known
from clinicwatch.console.queries.newest import Newest, read_newest
from clinicwatch.console.viewer import IN_CLINICS, ClinicFilter
from clinicwatch.domain.visit import current_versions
from clinicwatch.engine.scoring.scorer import Scorer
from clinicwatch.messages.codec import to_micros
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import Profile
from clinicwatch.model.sessions import session_starts

MAX_MATCHES = 30
# An answered alert stays beside the form for this long, so that a mistake can be corrected.
JUST_ANSWERED = timedelta(hours=1)


@dataclass
class VisitView:
    """One version of a visit, with its measurements under the names of the model in use."""

    visit_id: str
    time: datetime
    clinic_id: str | None
    measurements: dict[str, float]
    out_of_range: list[str]
    unreadable: dict[str, str]
    outcome: str
    muted_until: datetime | None  # None if it was an urgent value that an alert covered
    risk: float | None
    late: bool  # whether the visit's lowest revision arrived after a newer visit
    withdrawn: bool
    previous: "VisitView | None"  # the version that this one replaced
    session_start: datetime


@dataclass(frozen=True)
class Patient:
    """Everything on a patient's page."""

    id: str
    history: Sequence[VisitView]  # the current visits, oldest first
    withdrawn: Sequence[VisitView]  # oldest first
    alerts: Sequence[Row[Any]]  # newest first
    actions: Sequence[Row[Any]]  # the answers to those alerts, oldest first
    deliveries: dict[str, list[Row[Any]]]  # by alert id
    positives: Sequence[Row[Any]]  # newest first
    newest: Newest | None  # None if every visit was withdrawn
    known: Row[Any]

    def alerts_to_list(self, linked: str | None, clock: datetime, now: datetime) -> list[Row[Any]]:
        """Return the alerts that go beside the form: the one with the id `linked`, and then others.

        The others are those that are open at the feed's `clock`, unanswered, or just answered. As
        on the board, an unpublished alert counts as unanswered for only one more window.
        """

        def is_listed(alert: Row[Any]) -> bool:
            if alert.status == "retracted":
                return False
            if alert.status == "new":
                window = alert.window_end - alert.time
                return bool(alert.published or alert.window_end + window >= clock)
            return bool(alert.window_end >= clock or now - alert.acted_at < JUST_ANSWERED)

        listed = (alert for alert in self.alerts if alert.alert_id == linked or is_listed(alert))
        return sorted(listed, key=lambda alert: alert.alert_id != linked)


def read_patient(
    connection: Connection, clinics: ClinicFilter, patient_id: str, model: TrainedModel
) -> Patient | None:
    """Return a patient, or None if these clinics have no patient with this id."""

    def fetch(query: str) -> Sequence[Row[Any]]:
        return connection.execute(text(query), {"patient": patient_id, "clinics": clinics}).all()

    versions = fetch(f"""
        SELECT * FROM audit.versions WHERE patient_id = :patient AND {_in_clinics(":patient")}
        ORDER BY revision
    """)
    if not versions:
        return None
    history, withdrawn = _history_and_withdrawn(versions, model.profile)
    _assign_sessions(history, model.profile)

    # The audit holds each risk as it was first computed. A late or revised visit changes the risks
    # from its time onwards, so those are recomputed.
    if changed := {row.visit_id for row in versions if row.in_order is False}:
        since = min(row.time for row in versions if row.visit_id in changed)
        risks = _recompute_risks(connection, patient_id, model)
        for visit in history:
            if visit.time >= since:
                visit.risk = risks[visit.visit_id]

    alert_ids = [
        row.alert_id
        for row in fetch("SELECT alert_id FROM audit.alerts WHERE patient_id = :patient")
    ]
    actions = fetch("""
        SELECT alert_actions.* FROM audit.alert_actions JOIN audit.alerts USING (alert_id)
        WHERE patient_id = :patient ORDER BY id
    """)
    positives = fetch(
        "SELECT * FROM audit.positives WHERE patient_id = :patient ORDER BY time DESC"
    )
    return Patient(
        id=patient_id,
        history=history,
        withdrawn=withdrawn,
        alerts=read_alerts(connection, clinics, alert_ids),
        actions=actions,
        deliveries=read_deliveries(connection, alert_ids),
        positives=positives,
        newest=read_newest(connection, [patient_id], model.profile).get(patient_id),
        known=read_known(connection, [patient_id])[patient_id],
    )


def find_patients(connection: Connection, clinics: ClinicFilter, part: str) -> Sequence[str]:
    """Return the first few patient ids that contain `part`, ignoring case."""
    # The C collation is many times faster, but knows the case of ASCII letters only.
    collation = "C" if part.isascii() else "default"
    query = text(f"""
        SELECT patient_id FROM (
            SELECT patient_id FROM audit.decisions
            WHERE seq = 1 AND strpos(lower(patient_id COLLATE "{collation}"), lower(:part)) > 0
            ORDER BY 1 OFFSET 0
        ) AS found
        WHERE {_in_clinics("found.patient_id")} ORDER BY 1 LIMIT {MAX_MATCHES}
    """)
    return connection.scalars(query, {"part": part, "clinics": clinics}).all()


def _history_and_withdrawn(
    versions: Sequence[Row[Any]], profile: Profile
) -> tuple[list[VisitView], list[VisitView]]:
    """Return the current visits and the withdrawn ones, from versions in order of revision."""
    views = []
    last_views: dict[str, VisitView] = {}
    for row in versions:
        views.append(_view(row, last_views.get(row.visit_id), profile))
        last_views[row.visit_id] = views[-1]

    columns = "patient_id", "visit_id", "revision", "withdrawn"
    frame = pl.DataFrame({name: [getattr(row, name) for row in versions] for name in columns})
    history = [views[index] for index in current_versions(frame.with_row_index())["index"]]
    current_ids = {visit.visit_id for visit in history}
    withdrawn = [visit for visit in last_views.values() if visit.visit_id not in current_ids]
    for visits in (history, withdrawn):
        visits.sort(key=lambda visit: (visit.time, visit.visit_id))
    return history, withdrawn


def _view(row: Row[Any], previous: VisitView | None, profile: Profile) -> VisitView:
    def with_profile_names(values: dict[str, Any] | None) -> dict[str, Any]:
        return {profile.resolve(name) or name: value for name, value in (values or {}).items()}

    arrived_late = row.outcome == "late" or (row.outcome == "alert" and row.in_order is False)
    return VisitView(
        visit_id=row.visit_id,
        time=row.time,
        clinic_id=row.clinic_id,
        measurements=with_profile_names(row.measurements),
        out_of_range=list(with_profile_names(dict.fromkeys(row.out_of_range or ()))),
        unreadable=with_profile_names(row.unreadable),
        outcome=row.outcome,
        muted_until=row.muted_until,
        risk=row.risk,
        late=previous.late if previous else arrived_late,
        withdrawn=row.withdrawn,
        previous=previous,
        session_start=row.time,
    )


def _assign_sessions(history: Sequence[VisitView], profile: Profile) -> None:
    """Set the `session_start` of each visit."""
    micros = [to_micros(visit.time) for visit in history]
    time_at = {at: visit.time for at, visit in zip(micros, history, strict=True)}
    for visit, start in zip(history, session_starts(micros, profile).tolist(), strict=True):
        visit.session_start = time_at[start]


def _recompute_risks(
    connection: Connection, patient_id: str, model: TrainedModel
) -> dict[str, float]:
    """Score the patient's history from its beginning, and return the risks by visit id."""
    versions = versions_after(connection, {patient_id: 0}, model.profile)
    history = current_versions(versions).sort("time", "visit_id")
    risks = Scorer(model).risks(history)
    return dict(zip(history["visit_id"], risks.tolist(), strict=True))


def _in_clinics(patient_id_sql: str) -> str:
    """Return the SQL condition that a patient has a visit or an alert at one of `:clinics`.

    Such a clinic may see the patient's whole history, including visits to other clinics.
    """
    return f"""(
        CAST(:clinics AS text[]) IS NULL
        OR EXISTS (SELECT FROM audit.record WHERE patient_id = {patient_id_sql} AND {IN_CLINICS})
        OR EXISTS (
            SELECT FROM audit.alerts WHERE patient_id = {patient_id_sql} AND {ALERT_IN_CLINICS}
        )
    )"""
