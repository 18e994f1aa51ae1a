"""The patients on the watch list, each with the reasons."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from math import ceil
from typing import Any

from sqlalchemy import Connection, Row, text

from clinicwatch.audit.store.history import versions_after
from clinicwatch.audit.store.models import stored_model
from clinicwatch.console.queries.known import read_known
from clinicwatch.console.queries.newest import read_newest
from clinicwatch.console.queries.scope import all_ids
from clinicwatch.console.viewer import IN_CLINICS, ClinicFilter
from clinicwatch.domain.alert import Reason
from clinicwatch.domain.visit import current_versions
from clinicwatch.engine.alerting.reasons import risk_reasons
from clinicwatch.engine.scoring.scorer import Scorer
from clinicwatch.model.directory import TrainedModel

PAGE_SIZE = 50


@dataclass(frozen=True)
class WatchedPatient:
    """A patient on the list, at the newest visit."""

    id: str
    time: datetime
    risk: float
    limit: float  # that of the model which computed the risk
    risks: Sequence[float]  # one for each recent session, oldest first
    reasons: list[Reason]
    alert: Row[Any] | None  # the most pressing of those whose window is open
    known: Row[Any]  # a row of `read_known`


@dataclass(frozen=True)
class WatchList:
    """One page of the list, the highest risk first."""

    limit: float | None  # that of the model in use
    patients: list[WatchedPatient]
    total: int
    page: int
    pages: int


def read_watch_list(
    connection: Connection, clinics: ClinicFilter, page: int, model: TrainedModel, clock: datetime
) -> WatchList:
    """Return a page of the list for these clinics, or the last page if there are fewer."""
    everyone = connection.execute(
        text(f"""
            SELECT patient_id, time, risk, watch_limit, model_version
            FROM audit.watch_list WHERE {IN_CLINICS} ORDER BY risk DESC, patient_id
        """),
        {"clinics": clinics},
    ).all()
    pages = max(ceil(len(everyone) / PAGE_SIZE), 1)
    page = min(page, pages)
    rows = everyone[(page - 1) * PAGE_SIZE : page * PAGE_SIZE]

    reasons: dict[str, list[Reason]] = {}
    for version in {row.model_version for row in rows}:
        scored_by = model if version == model.version else stored_model(connection, version)
        patient_ids = [row.patient_id for row in rows if row.model_version == version]
        reasons |= _newest_reasons(connection, patient_ids, scored_by)
    ids = [row.patient_id for row in rows]
    newest = read_newest(connection, ids, model.profile)
    alerts = _open_alerts(connection, ids, clock)
    known = read_known(connection, ids)
    patients = [
        WatchedPatient(
            id,
            time,
            risk,
            limit,
            newest[id].risks,
            reasons[id],
            alerts.get(id),
            known[id],
        )
        for id, time, risk, limit, _ in rows
    ]
    return WatchList(model.settings.watch_limit, patients, len(everyone), page, pages)


def _newest_reasons(
    connection: Connection, patient_ids: Sequence[str], model: TrainedModel
) -> dict[str, list[Reason]]:
    """Return what raises each patient's newest risk. The audit holds reasons only for alerts."""
    versions = versions_after(connection, dict.fromkeys(patient_ids, 0), model.profile)
    history = current_versions(versions).sort("time", "visit_id")
    scorer = Scorer(model)
    features = scorer.score(scorer.new_states(), history).features
    is_newest = history["patient_id"].is_last_distinct()
    reasons = risk_reasons(model, features[is_newest.to_numpy()])
    return dict(zip(history["patient_id"].filter(is_newest), reasons, strict=True))


def _open_alerts(
    connection: Connection, patient_ids: Sequence[str], clock: datetime
) -> dict[str, Row[Any]]:
    """Return one active alert a patient: unanswered before answered, then urgent, then newest."""
    rows = connection.execute(
        text(f"""
            SELECT DISTINCT ON (id) * FROM unnest(CAST(:patients AS text[])) AS patient (id),
            LATERAL (
                SELECT * FROM audit.alert_status WHERE patient_id = ANY({all_ids("patient.id")})
                OFFSET 0
            ) AS alert
            WHERE window_end >= :clock AND status <> 'retracted'
            ORDER BY id, status = 'new' DESC, rule = 'limit' DESC, time DESC
        """),
        {"patients": patient_ids, "clock": clock},
    )
    return {row.id: row for row in rows}
