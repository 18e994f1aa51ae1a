"""One patient's history, alerts, positives and place on the roster."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import polars as pl
from sqlalchemy import Connection, Row, text

from clinicwatch.audit.store.history import versions_after
from clinicwatch.audit.store.labels import implausible_positives
from clinicwatch.console.queries.alerts import read_alerts, read_deliveries
from clinicwatch.console.queries.known import read_known
from clinicwatch.console.queries.newest import Newest, read_newest
from clinicwatch.console.queries.people import find_by_id
from clinicwatch.console.queries.scope import all_ids, is_of_another_patient
from clinicwatch.console.viewer import IN_CLINICS, ClinicFilter
from clinicwatch.domain.visit import current_versions
from clinicwatch.engine.scoring.scorer import Scorer
from clinicwatch.messages.codec import to_micros
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import Profile
from clinicwatch.model.sessions import session_starts

# An answered alert stays beside the form for this long, so that a mistake can be corrected.
JUST_ANSWERED = timedelta(hours=1)


@dataclass
class VisitView:
    """One version of a visit, with its measurements under the names of the model in use."""

    visit_id: str
    sent_visit_id: str  # It differs if a merge had to rename the visit.
    time: datetime
    clinic_id: str | None
    measurements: dict[str, float]
    out_of_range: list[str]
    unreadable: dict[str, str]
    outcome: str
    muted_until: datetime | None  # None if it was an urgent value that an alert covered
    risk: float | None
    late: bool  # whether the visit's lowest revision arrived after a newer visit
    moved: bool  # whether a merge or its undoing made this version
    withdrawn: bool
    previous: "VisitView | None"  # the version that this one replaced
    session_start: datetime


@dataclass(frozen=True)
class Patient:
    """Everything on a patient's page."""

    id: str
    merged_ids: Sequence[str]
    roster: Row[Any]  # `status` and `clinic_id`, and `since` when and by which `actor`
    may_edit: bool  # whether the viewer may set the status and withdraw a test
    history: Sequence[VisitView]  # the current visits, oldest first
    withdrawn: Sequence[VisitView]  # oldest first
    alerts: Sequence[Row[Any]]  # newest first
    actions: Sequence[Row[Any]]  # the answers to those alerts, oldest first
    deliveries: dict[str, list[Row[Any]]]  # by alert id
    positives: Sequence[Row[Any]]  # newest first
    implausible: dict[datetime, datetime]  # the first visit, by the time of a far earlier positive
    withdrawn_positives: Sequence[Row[Any]]  # those that staff withdrew, newest first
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
    """Return a patient, or None if these clinics have no patient who has or had this id."""
    if not (match := find_by_id(connection, clinics, patient_id)):
        return None
    patient_id = match.patient_id
    own = f"patient_id = ANY({all_ids(':patient')})"

    def fetch(query: str) -> Sequence[Row[Any]]:
        return connection.execute(text(query), {"patient": patient_id, "clinics": clinics}).all()

    versions = fetch(f"""
        SELECT *, withdrawn AND {is_of_another_patient("own")} AS is_of_another_patient
        FROM audit.versions AS own WHERE patient_id = :patient ORDER BY revision
    """)
    history, withdrawn = _history_and_withdrawn(versions, model.profile)
    if not (history or withdrawn):
        return None
    _assign_sessions(history, model.profile)

    # The audit holds each risk as it was first computed. A late or revised visit changes the risks
    # from its time onwards, so those are recomputed.
    if changed := {row.visit_id for row in versions if row.in_order is False}:
        since = min(row.time for row in versions if row.visit_id in changed)
        risks = _recompute_risks(connection, patient_id, model)
        for visit in history:
            if visit.time >= since:
                visit.risk = risks[visit.visit_id]

    alert_ids = [row.alert_id for row in fetch(f"SELECT alert_id FROM audit.alerts WHERE {own}")]
    actions = fetch(f"""
        SELECT alert_actions.* FROM audit.alert_actions JOIN audit.alerts USING (alert_id)
        WHERE {own} ORDER BY id
    """)
    positives = fetch(
        "SELECT * FROM audit.positives WHERE patient_id = :patient ORDER BY time DESC"
    )
    withdrawn_positives = fetch(f"""
        SELECT DISTINCT time, actor, received_at FROM audit.test_results
        WHERE {own} AND actor IS NOT NULL ORDER BY time DESC
    """)
    merged = fetch("SELECT patient_id FROM audit.merged_ids WHERE merged_into = :patient")
    [roster] = fetch("""
        SELECT own.status, own.clinic_id, stated.time AS since, stated.actor
        FROM audit.roster AS own LEFT JOIN audit.roster_updates AS stated ON id = status_update_id
        WHERE own.patient_id = :patient
    """)
    implausible = implausible_positives(connection, [patient_id]) if positives else []
    return Patient(
        id=patient_id,
        merged_ids=sorted(row.patient_id for row in merged),
        roster=roster,
        may_edit=may_edit(connection, clinics, patient_id),
        history=history,
        withdrawn=withdrawn,
        alerts=read_alerts(connection, clinics, alert_ids),
        actions=actions,
        deliveries=read_deliveries(connection, alert_ids),
        positives=positives,
        implausible={positive.time: positive.first_visit for positive in implausible},
        withdrawn_positives=withdrawn_positives,
        newest=read_newest(connection, [patient_id], model.profile).get(patient_id),
        known=read_known(connection, [patient_id])[patient_id],
    )


def may_edit(connection: Connection, clinics: ClinicFilter, patient_id: str) -> bool:
    """Return whether the patient was last seen at one of these clinics, or has been moved to one.

    A clinic that the patient has left must not take them off the lists of the one they now attend.
    """
    query = text(f"""
        SELECT FROM audit.newest_visits WHERE patient_id = :patient AND (
            {IN_CLINICS}
            OR (SELECT clinic_id FROM audit.roster WHERE patient_id = :patient) = ANY(:clinics)
        )
    """)
    return connection.execute(query, {"patient": patient_id, "clinics": clinics}).rowcount > 0


def _history_and_withdrawn(
    versions: Sequence[Row[Any]], profile: Profile
) -> tuple[list[VisitView], list[VisitView]]:
    """Return the current visits and the withdrawn ones, from versions in order of revision.

    What an undone merge left behind of another patient's visits is in neither list.
    """
    views = []
    last_views: dict[str, VisitView] = {}
    for row in versions:
        views.append(_view(row, last_views.get(row.visit_id), profile))
        last_views[row.visit_id] = views[-1]

    columns = "patient_id", "visit_id", "revision", "withdrawn"
    frame = pl.DataFrame({name: [getattr(row, name) for row in versions] for name in columns})
    history = [views[index] for index in current_versions(frame.with_row_index())["index"]]
    left_out = {visit.visit_id for visit in history}
    left_out |= {row.visit_id for row in versions if row.is_of_another_patient}
    withdrawn = [visit for visit in last_views.values() if visit.visit_id not in left_out]
    for visits in (history, withdrawn):
        visits.sort(key=lambda visit: (visit.time, visit.visit_id))
    return history, withdrawn


def _view(row: Row[Any], previous: VisitView | None, profile: Profile) -> VisitView:
    def with_profile_names(values: dict[str, Any] | None) -> dict[str, Any]:
        return {profile.resolve(name) or name: value for name, value in (values or {}).items()}

    arrived_late = row.outcome == "late" or (row.outcome == "alert" and row.in_order is False)
    if moved := row.derived_by == "merge":
        previous, arrived_late = None, False
    return VisitView(
        visit_id=row.visit_id,
        sent_visit_id=row.sent_visit_id or row.visit_id,
        time=row.time,
        clinic_id=row.clinic_id,
        measurements=with_profile_names(row.measurements),
        out_of_range=list(with_profile_names(dict.fromkeys(row.out_of_range or ()))),
        unreadable=with_profile_names(row.unreadable),
        outcome=row.outcome,
        muted_until=row.muted_until,
        risk=row.risk,
        late=previous.late if previous else arrived_late,
        moved=moved,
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
