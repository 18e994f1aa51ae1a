"""Recomputing the audit from its own inputs and models."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from math import isclose
from typing import Any, NamedTuple

import msgspec
import polars as pl
from sqlalchemy import Connection, text

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.integrity import method_v1
from clinicwatch.audit.store import history
from clinicwatch.audit.store.models import stored_model
from clinicwatch.audit.store.outbox import ALERT_JSON
from clinicwatch.domain.alert import Alert
from clinicwatch.domain.visit import TIME, VISIT_KEY
from clinicwatch.engine.alerting.history_reader import MemoryArchive
from clinicwatch.engine.alerting.suppression import AlertRecord
from clinicwatch.engine.engine import METHOD, Engine, StepResult
from clinicwatch.errors import InputError

PATIENTS_AT_A_TIME = 200
TOLERANCE = 1e-6  # another processor may round a logarithm differently

_NUMBERS = (
    *("risk", "hazard", "change_probability", "baseline_risk"),
    *("screening_statistic", "screening_p_value"),
)
_OF_METHOD_1 = ("seq", "outcome", "out_of_range", "onset", "muted_until", *_NUMBERS)
_SINCE = ("session", "in_order", "newest_time", "newest_clinic_id", "newest_risk")
_COLUMNS: history.Columns = {
    **history.INPUTS,
    **{name: (name, pl.Float64) for name in (*_NUMBERS, "newest_risk")},
    **{name: (name, TIME) for name in ("onset", "session", "newest_time", "decided_at")},
    **{
        name: (name, pl.String) for name in ("outcome", "newest_clinic_id", "model_version", "rule")
    },
    "out_of_range": ("array_to_string(out_of_range, ',')", pl.String),
    "dismissed": ("array_to_string(dismissed, ',')", pl.String),
    "method": ("method", pl.Int64),
    "live": ("kafka_partition IS NOT NULL", pl.Boolean),
}


class Difference(NamedTuple):
    patient_id: str
    visit_id: str
    column: str
    audited: Any
    recomputed: Any


@dataclass
class _Audited:
    """All that the audit holds of some patients. Alerts and the rest go by `alert_id`."""

    versions: pl.DataFrame  # by patient and `seq`
    alerts: dict[str, Alert]
    entries: dict[str, AlertRecord]
    retractions: dict[str, int]  # the `seq` of each
    dismissals: set[str]


def verify(
    database: Database, on_progress: Callable[[int], None], patient: str | None = None
) -> Iterator[Difference]:
    """Everything that the audit says and its inputs do not bear out. Workers may be running."""

    @cache
    def engine(version: str, rule: str, method: int) -> Engine | InputError:
        if method not in (1, METHOD):
            return InputError(f"this release does not know method {method}")
        with database.transaction() as connection:
            try:
                return Engine(stored_model(connection, version), rule)
            except InputError as error:
                return error

    checked = 0
    for patients in [[patient]] if patient else patient_pages(database):
        with database.transaction(snapshot=True) as connection:
            audited = _read(connection, patients)
        yield from _check(audited, engine)
        checked += len(audited.versions)
        on_progress(checked)


def patient_pages(database: Database) -> Iterator[list[str]]:
    firsts = (
        f"(SELECT DISTINCT patient_id FROM audit.{table} WHERE patient_id > :after "
        "ORDER BY 1 LIMIT :limit)"
        for table in ("decisions", "revisions", "alerts")
    )
    query = text(f"{' UNION '.join(firsts)} ORDER BY 1 LIMIT :limit")
    page = [""]
    while True:
        with database.transaction() as connection:
            page = list(connection.scalars(query, {"after": page[-1], "limit": PATIENTS_AT_A_TIME}))
        if not page:
            return
        yield page


def _read(connection: Connection, patients: list[str]) -> _Audited:
    def rows(query: str, rest: str = "") -> list[Any]:
        statement = text(f"SELECT {query} WHERE patient_id = ANY(:patients) {rest}")
        return list(connection.execute(statement, {"patients": patients}))

    versions = rows(
        f"{history.selection(_COLUMNS)} FROM audit.versions", "ORDER BY patient_id, seq"
    )
    alerts = rows(f"alert_id, {ALERT_JSON} FROM audit.alerts")
    of_alerts = "JOIN audit.alerts USING (alert_id)"
    dismissals = rows(f"alert_id FROM audit.alert_actions {of_alerts}", "AND action = 'dismissed'")
    return _Audited(
        history.versions_frame(versions, _COLUMNS),
        {name: msgspec.json.decode(alert, type=Alert) for name, alert in alerts},
        {entry.alert_id: entry for entry in history.read_entries(connection, patients)},
        dict(rows(f"alert_id, retractions.seq FROM audit.retractions {of_alerts}")),
        {name for (name,) in dismissals},
    )


def _check(
    audited: _Audited, engine_of: Callable[[str, str, int], Engine | InputError]
) -> Iterator[Difference]:
    # A stretch is a run of one patient's arrivals that were decided in one way. As the worker did
    # when that way began, catch up on all that came before, then step through the stretch.
    way = "model_version", "rule", "method"
    versions = audited.versions.with_columns(
        row=pl.col("patient_id").rle_id(),
        stretch=pl.struct(way).rle_id().over("patient_id"),
        is_first=pl.struct(VISIT_KEY).is_first_distinct(),
    )
    unexplained, unretracted = dict(audited.alerts), dict(audited.retractions)
    for (stretch, *how), own in versions.group_by("stretch", *way, maintain_order=True):
        engine = engine_of(*how)
        if isinstance(engine, InputError):
            for patient, visit in own.select(VISIT_KEY).iter_rows():
                yield Difference(patient, visit, "model_version", how[0], str(engine))
            patients = set(own["patient_id"])
            unexplained = {k: v for k, v in unexplained.items() if v.patient_id not in patients}
            continue

        so_far = versions.filter(
            pl.col("stretch") <= stretch, pl.col("row").is_in(own["row"].to_list())
        )
        is_own, is_old = so_far["stretch"] == stretch, how[-1] == 1
        # Method 1 lost the history of a measurement that was renamed.
        profile, texts = engine.model.profile, so_far["measurements"]
        so_far = so_far.with_columns(history.as_measurements(texts, profile, aliases=not is_old))
        if is_old:
            result = method_v1.decide(engine.fold, so_far, is_own.to_numpy())
        else:
            result = _decide(engine, so_far.filter(~is_own), so_far.filter(is_own), audited)

        yield from _compare_decisions(
            own, result.decisions, _OF_METHOD_1 + (() if is_old else _SINCE)
        )
        yield from _check_dismissals(own, audited.dismissals)
        for alert, entry in zip(result.alerts, result.alert_records, strict=True):
            unexplained.pop(alert.alert_id, None)
            yield from _compare_alert(audited, alert, entry)
        for entry, seq in result.retractions:
            if (was := unretracted.pop(entry.alert_id, None)) != seq:
                yield Difference(entry.patient_id, entry.visit_id, "retractions.seq", was, seq)
    for name, alert in unexplained.items():
        yield Difference(alert.patient_id, alert.visit_id, "alerts", name, None)
    for name, seq in unretracted.items():
        alert = audited.alerts[name]
        yield Difference(alert.patient_id, alert.visit_id, "retractions.seq", seq, None)


def _decide(
    engine: Engine, before: pl.DataFrame, own: pl.DataFrame, audited: _Audited
) -> StepResult:
    """With the alerts that stood when the stretch began, and the circumstances of each arrival."""
    states, archive = engine.new_states(own["row"][-1] + 1), MemoryArchive()
    engine.catch_up(states, before["row"], before)
    archive.add_versions(before)
    last = dict(before.select("patient_id", "seq").iter_rows())
    for name, entry in audited.entries.items():
        if entry.seq <= (reached := last.get(entry.patient_id, -1)):
            retracted = audited.retractions.get(name, reached + 1) <= reached
            archive.add_alerts([replace(entry, retracted=retracted)])
    dismissed = pl.col("dismissed").str.split(",")
    inputs = own.select(*history.CONTENT, "incidence", "decided_at", "live", "is_first", dismissed)
    return engine.step(states, own["row"], inputs, archive=archive)


def _compare_decisions(
    audited: pl.DataFrame, recomputed: pl.DataFrame, columns: tuple[str, ...]
) -> Iterator[Difference]:
    for name in columns:
        was, now = audited[name], recomputed[name]
        for i in was.ne_missing(now).arg_true():
            if not _agree(was[i], now[i]):
                patient, visit = audited.select(VISIT_KEY).row(i)
                yield Difference(patient, visit, name, was[i], now[i])


def _check_dismissals(audited: pl.DataFrame, dismissals: set[str]) -> Iterator[Difference]:
    for patient, visit, names in audited.select(*VISIT_KEY, "dismissed").drop_nulls().iter_rows():
        for name in set(names.split(",")) - dismissals:
            yield Difference(patient, visit, "dismissed", name, None)


def _compare_alert(audited: _Audited, alert: Alert, entry: AlertRecord) -> Iterator[Difference]:
    key, name = (alert.patient_id, alert.visit_id), alert.alert_id
    if name not in audited.alerts:
        yield Difference(*key, "alerts", None, name)
        return
    pairs = [(audited.alerts[name], alert, field) for field in Alert.__struct_fields__]
    pairs += [(audited.entries[name], entry, field) for field in ("seq", "mutes", "published")]  # type: ignore[misc]
    for stored, recomputed, field in pairs:
        if not _agree(was := getattr(stored, field), now := getattr(recomputed, field)):
            yield Difference(*key, f"alerts.{field}", was, now)


def _agree(was: Any, now: Any) -> bool:
    if isinstance(was, float) and isinstance(now, float):
        return isclose(was, now, rel_tol=TOLERANCE, abs_tol=1e-12)
    if isinstance(was, msgspec.Struct):
        return _agree(list(msgspec.structs.astuple(was)), list(msgspec.structs.astuple(now)))
    if isinstance(was, list):
        return len(was) == len(now) and all(map(_agree, was, now))
    return bool(was == now)
