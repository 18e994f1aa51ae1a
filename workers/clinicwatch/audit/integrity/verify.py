"""Checking the audit by making every decision again, from its own inputs and models."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from math import isclose
from typing import Any, NamedTuple

import msgspec
import polars as pl
from msgspec.structs import astuple
from sqlalchemy import Connection, text

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.integrity import method_v1
from clinicwatch.audit.store import history
from clinicwatch.audit.store.models import stored_model
from clinicwatch.audit.store.outbox import ALERT_JSON
from clinicwatch.domain.alert import Alert
from clinicwatch.domain.visit import TIME, VISIT_KEY
from clinicwatch.engine.alerting.suppression import AlertRecord
from clinicwatch.engine.engine import Engine, Past
from clinicwatch.engine.output import METHOD, StepResult
from clinicwatch.errors import InputError

PATIENTS_AT_A_TIME = 200
TOLERANCE = 1e-6  # another processor may round a logarithm differently

_NUMBERS = (
    *("risk", "hazard", "change_probability", "baseline_risk"),
    *("screening_statistic", "screening_p_value"),
)
_METHOD_1_COLUMNS = ("seq", "outcome", "out_of_range", "onset", "muted_until", *_NUMBERS)
_METHOD_2_COLUMNS = (
    *_METHOD_1_COLUMNS,
    *("session", "in_order", "newest_time", "newest_clinic_id", "newest_risk"),
)
_CIRCUMSTANCES = "decided_at", "live", "dismissed", "incidence", "fixed_hazard", "is_first"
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
    """A value in the audit that is not what its inputs give."""

    patient_id: str
    visit_id: str
    column: str
    audited: Any
    recomputed: Any


@dataclass
class _Audited:
    """All that the audit holds of some patients. The dictionaries are by `alert_id`."""

    versions: pl.DataFrame  # sorted by patient and `seq`
    alerts: dict[str, Alert]
    records: dict[str, AlertRecord]
    retractions: dict[str, int]  # the `seq` of the arrival that retracted each alert
    dismissals: set[str]  # the alerts that were ever dismissed


def verify(
    database: Database, on_progress: Callable[[int], None], patient: str | None = None
) -> Iterator[Difference]:
    """Yield every difference, for one patient or for all. Workers may be running meanwhile."""

    @cache
    def engine_of(version: str, rule: str, method: int) -> Engine | InputError:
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
        yield from _check(audited, engine_of)
        checked += len(audited.versions)
        on_progress(checked)


def patient_pages(database: Database) -> Iterator[list[str]]:
    """Yield the id of every patient who has a version or an alert, a page at a time."""
    selects = (
        f"(SELECT DISTINCT patient_id FROM audit.{table} WHERE patient_id > :after "
        "ORDER BY 1 LIMIT :limit)"
        for table in ("decisions", "revisions", "alerts")
    )
    query = text(f"{' UNION '.join(selects)} ORDER BY 1 LIMIT :limit")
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
    records = history.read_alerts(connection, patients).alerts
    return _Audited(
        history.versions_frame(versions, _COLUMNS),
        {alert_id: msgspec.json.decode(alert, type=Alert) for alert_id, alert in alerts},
        {record.alert_id: record for patient in records.values() for record in patient},
        dict(rows(f"alert_id, retractions.seq FROM audit.retractions {of_alerts}")),
        {alert_id for (alert_id,) in dismissals},
    )


def _check(
    audited: _Audited, engine_of: Callable[[str, str, int], Engine | InputError]
) -> Iterator[Difference]:
    """Decide on every version again, and yield what differs from the audit.

    A period is a run of one patient's arrivals that had the same model, rule and method. Each is
    repeated as the worker did it: catch up on all that came before, and then step through it.
    """
    setup = "model_version", "rule", "method"
    versions = audited.versions.with_columns(
        period=pl.struct(setup).rle_id().over("patient_id"),
        is_first=pl.struct(VISIT_KEY).is_first_distinct(),
    )
    unexplained_alerts = dict(audited.alerts)
    unexplained_retractions = dict(audited.retractions)
    for key, rows in versions.group_by("period", *setup, maintain_order=True):
        period, model_version, rule, method = key
        patients = set(rows["patient_id"])
        engine = engine_of(model_version, rule, method)
        if isinstance(engine, InputError):
            for patient, visit in rows.select(VISIT_KEY).iter_rows():
                yield Difference(patient, visit, "model_version", model_version, str(engine))
            unexplained_alerts = {
                alert_id: alert
                for alert_id, alert in unexplained_alerts.items()
                if alert.patient_id not in patients
            }
            continue

        so_far = versions.filter(pl.col("period") <= period, pl.col("patient_id").is_in(patients))
        in_period = so_far["period"] == period
        # Method 1 lost the history of a measurement that was renamed, so it gets no aliases.
        so_far = so_far.with_columns(
            history.as_measurements(
                so_far["measurements"], engine.model.profile, aliases=method > 1
            )
        )
        if method == 1:
            result = method_v1.decide(engine.scorer, so_far, in_period.to_numpy())
        else:
            result = _decide(engine, so_far.filter(~in_period), so_far.filter(in_period), audited)

        columns = _METHOD_1_COLUMNS if method == 1 else _METHOD_2_COLUMNS
        yield from _compare_decisions(rows, result.decisions, columns)
        yield from _check_dismissals(rows, audited.dismissals)
        for alert, record in zip(result.alerts, result.alert_records, strict=True):
            unexplained_alerts.pop(alert.alert_id, None)
            yield from _compare_alert(audited, alert, record)
        for record, seq in result.retractions:
            stored = unexplained_retractions.pop(record.alert_id, None)
            if stored != seq:
                yield Difference(record.patient_id, record.visit_id, "retractions.seq", stored, seq)

    for alert_id, alert in unexplained_alerts.items():
        yield Difference(alert.patient_id, alert.visit_id, "alerts", alert_id, None)
    for alert_id, seq in unexplained_retractions.items():
        alert = audited.alerts[alert_id]
        yield Difference(alert.patient_id, alert.visit_id, "retractions.seq", seq, None)


def _decide(
    engine: Engine, before: pl.DataFrame, period: pl.DataFrame, audited: _Audited
) -> StepResult:
    """Step through a period, from the states and alerts that there were when it began."""
    states = engine.new_states()
    engine.catch_up(states, before)
    last_seqs = dict(before.select("patient_id", "seq").iter_rows())
    alerts = defaultdict(list)
    for alert_id, record in audited.records.items():
        last_seq = last_seqs.get(record.patient_id, -1)
        if record.seq <= last_seq:
            was_retracted = audited.retractions.get(alert_id, last_seq + 1) <= last_seq
            alerts[record.patient_id].append(replace(record, retracted=was_retracted))
    arrivals = period.select(*history.CONTENT, *_CIRCUMSTANCES)
    return engine.step(
        states, arrivals, Past(alerts, engine.out_of_order(states, arrivals), before)
    )


def _compare_decisions(
    audited: pl.DataFrame, recomputed: pl.DataFrame, columns: tuple[str, ...]
) -> Iterator[Difference]:
    for name in columns:
        stored, computed = audited[name], recomputed[name]
        for row in stored.ne_missing(computed).arg_true():
            if not _agree(stored[row], computed[row]):
                patient, visit = audited.select(VISIT_KEY).row(row)
                yield Difference(patient, visit, name, stored[row], computed[row])


def _check_dismissals(audited: pl.DataFrame, dismissals: set[str]) -> Iterator[Difference]:
    """Yield each dismissal that a decision relied on, and that nobody made."""
    relying = audited.select(*VISIT_KEY, "dismissed").drop_nulls()
    for patient, visit, alert_ids in relying.iter_rows():
        for alert_id in set(alert_ids.split(",")) - dismissals:
            yield Difference(patient, visit, "dismissed", alert_id, None)


def _compare_alert(audited: _Audited, alert: Alert, record: AlertRecord) -> Iterator[Difference]:
    key = alert.patient_id, alert.visit_id
    if alert.alert_id not in audited.alerts:
        yield Difference(*key, "alerts", None, alert.alert_id)
        return
    comparisons: list[tuple[object, object, tuple[str, ...]]] = [
        (audited.alerts[alert.alert_id], alert, Alert.__struct_fields__),
        (audited.records[alert.alert_id], record, ("seq", "mutes", "published")),
    ]
    for audited_alert, recomputed_alert, fields in comparisons:
        for field in fields:
            stored, computed = getattr(audited_alert, field), getattr(recomputed_alert, field)
            if not _agree(stored, computed):
                yield Difference(*key, f"alerts.{field}", stored, computed)


def _agree(stored: Any, computed: Any) -> bool:
    """Return whether two values are equal, with any floats in them equal within the tolerance."""
    if isinstance(stored, float) and isinstance(computed, float):
        return isclose(stored, computed, rel_tol=TOLERANCE, abs_tol=1e-12)
    if isinstance(stored, msgspec.Struct):
        return _agree(list(astuple(stored)), list(astuple(computed)))
    if isinstance(stored, list):
        return len(stored) == len(computed) and all(map(_agree, stored, computed))
    return bool(stored == computed)
