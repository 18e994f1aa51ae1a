"""Checking the audit by making every decision again, from its own inputs and models."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from math import isclose
from typing import Any, NamedTuple

import msgspec
import polars as pl
from msgspec.structs import astuple
from sqlalchemy import Connection, text

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.integrity import method_v1, placement
from clinicwatch.audit.integrity.method_v2 import Method2Engine
from clinicwatch.audit.store import history
from clinicwatch.audit.store.alerts import read_alerts
from clinicwatch.audit.store.merges import decode_alerts
from clinicwatch.audit.store.models import stored_model
from clinicwatch.audit.store.outbox import ALERT_JSON
from clinicwatch.domain.alert import Alert
from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.visit import TIME, VISIT_KEY
from clinicwatch.engine.alerting.record import AlertRecord
from clinicwatch.engine.batch import Alerts
from clinicwatch.engine.engine import Engine, Past
from clinicwatch.engine.output import METHOD, AlertEvent, StepResult
from clinicwatch.engine.versions.arrivals import LiveCopy
from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel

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
_CIRCUMSTANCES = (
    *("decided_at", "live", "dismissed", "usual", "erasures"),
    *("incidence", "fixed_hazard", "is_first", "presumed"),
)
_ENGINES = {1: Engine, 2: Method2Engine, METHOD: Engine}  # method 1 uses only the scorer
_COLUMNS: history.Columns = {
    **history.INPUTS,
    **history.PAST,
    **{name: (name, pl.Float64) for name in (*_NUMBERS, "newest_risk")},
    **{name: (name, TIME) for name in ("onset", "session", "newest_time", "decided_at")},
    **{
        name: (name, pl.String) for name in ("outcome", "newest_clinic_id", "model_version", "rule")
    },
    "out_of_range": ("array_to_string(out_of_range, ',')", pl.String),
    "erasures": ("erasures", pl.Int64),
    "method": ("method", pl.Int64),
    "merged_at": ("CASE WHEN derived_by = 'merge' THEN decided_at END", TIME),
}
_COPY_COLUMNS = {name: _COLUMNS[name] for name in (*LiveCopy._fields, "method")}


class Difference(NamedTuple):
    """A value in the audit that is not what its inputs give."""

    patient_id: str
    visit_id: str
    column: str
    audited: Any
    recomputed: Any


@dataclass
class _Audited:
    """All that the audit holds of some patients. Most dictionaries are by `alert_id`."""

    carried: dict[tuple[str, int], list[AlertRecord]]  # by patient and a merge's last `seq`
    own: set[str]  # the alerts that these patients' histories raised; merges brought the others
    erased: set[str]  # the alerts that merges brought, and whose own patient is erased
    versions: pl.DataFrame  # sorted by patient and `seq`
    live_copies: pl.DataFrame  # in the order of arrival
    alerts: dict[str, Alert]
    records: dict[str, AlertRecord]  # as they were raised
    retractions: dict[str, int]  # the `seq` of the arrival that retracted each alert
    publications: dict[str, int]  # likewise, for the alerts that were published later
    answers: dict[str, set[str]]  # the alerts that were ever "dismissed", and ever "usual"


def verify(
    database: Database, on_progress: Callable[[int], None], patient: str | None = None
) -> Iterator[Difference]:
    """Yield every difference, for one patient or for all. Workers may be running meanwhile."""

    @cache
    def engine_of(version: str, rule: str | None, method: int) -> Engine | InputError:
        if method not in _ENGINES:
            return InputError(f"this release does not know method {method}")
        with database.transaction() as connection:
            try:
                return _ENGINES[method](stored_model(connection, version), rule)
            except InputError as error:
                return error

    def vocabulary_of(version: str) -> Vocabulary | None:
        engine = engine_of(version, None, METHOD)
        return engine.model.profile if isinstance(engine, Engine) else None

    checked = 0
    for patients in [[patient]] if patient else patient_pages(database):
        with database.transaction(snapshot=True) as connection:
            audited = _read(connection, patients)
            misplaced = placement.check(connection, patients, vocabulary_of)
        yield from (Difference(*each) for each in misplaced)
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
    copies = rows(f"{history.selection(_COPY_COLUMNS)} FROM audit.live_copies", "ORDER BY id")
    carried = {
        (patient_id, seq): decode_alerts(alerts)
        for patient_id, seq, alerts in rows(
            "patient_id, seq, alerts::text FROM audit.carried_alerts"
        )
    }
    carried_ids = {alert.alert_id for alerts in carried.values() for alert in alerts}

    def of_alerts(query: str) -> list[Any]:
        statement = text(
            f"SELECT {query} WHERE patient_id = ANY(:patients) OR alert_id = ANY(:ids)"
        )
        return list(connection.execute(statement, {"patients": patients, "ids": list(carried_ids)}))

    def caused_here(table: str) -> dict[str, int]:
        """Return the `seq` of each event that these patients' versions caused."""
        events = of_alerts(f"""
            alert_id, coalesce(merged_seq, event.seq), CASE WHEN merged_as IS NULL THEN patient_id
                ELSE (SELECT patient_id FROM audit.merged_ids WHERE id = merged_as) END
            FROM audit.{table} AS event JOIN audit.alerts USING (alert_id)
        """)
        return {alert_id: seq for alert_id, seq, patient_id in events if patient_id in patients}

    alerts = {
        alert_id: msgspec.json.decode(alert, type=Alert)
        for alert_id, alert in of_alerts(f"alert_id, {ALERT_JSON} FROM audit.alerts")
    }
    at_once = dict(of_alerts("alert_id, published FROM audit.alerts"))
    actions = of_alerts(
        "alert_id, action, usual FROM audit.alert_actions JOIN audit.alerts USING (alert_id)"
    )
    owners = {alert.patient_id for alert in alerts.values()}
    records = {
        record.alert_id: replace(record, retracted=False, published=at_once[record.alert_id])
        for records in read_alerts(connection, owners).alerts.values()
        for record in records
        if record.alert_id in alerts
    }
    has_erasures = connection.scalar(text("SELECT EXISTS (SELECT FROM audit.erasures)"))
    return _Audited(
        carried,
        {alert_id for alert_id, alert in alerts.items() if alert.patient_id in patients},
        carried_ids - alerts.keys() if has_erasures else set(),
        history.versions_frame(versions, _COLUMNS),
        history.versions_frame(copies, _COPY_COLUMNS),
        alerts,
        records,
        caused_here("retractions"),
        caused_here("publications"),
        {
            "dismissed": {alert_id for alert_id, action, _ in actions if action == "dismissed"},
            "usual": {alert_id for alert_id, _, usual in actions if usual},
        },
    )


def _check(
    audited: _Audited, engine_of: Callable[[str, str, int], Engine | InputError]
) -> Iterator[Difference]:
    """Decide on everything again, and yield what differs from the audit.

    A period is a run of one patient's versions, those of one merge, or one batch's live copies,
    with the same model, rule and method. Each is repeated as the worker did it, from what the
    earlier periods left.
    """
    setup = "model_version", "rule", "method", "copied_at", "merged_at"
    versions = audited.versions.with_columns(
        is_first=pl.struct(VISIT_KEY).is_first_distinct(), is_copy=False
    )
    copies = audited.live_copies.with_columns(is_copy=True, copied_at="decided_at")
    events = pl.concat([versions, copies], how="diagonal")
    events = events.sort("patient_id", "seq", "is_copy", maintain_order=True)
    events = events.with_columns(period=pl.struct(setup).rle_id().over("patient_id"))

    alerts: Alerts = {}
    models: dict[str, TrainedModel] = {}
    unexplained: dict[str, dict[str, Any]] = {
        "alerts": {alert_id: alert_id for alert_id in audited.own},
        "retractions.seq": dict(audited.retractions),
        "publications.seq": dict(audited.publications),
    }
    periods = events.partition_by("period", *setup, as_dict=True)
    for key, rows in sorted(periods.items(), key=lambda item: item[0][0]):
        period, model_version, rule, method, _, merged_at = key
        if merged_at:
            last_seqs = dict(rows.select("patient_id", "seq").iter_rows())
            carried = {last[0]: audited.carried.get(last, []) for last in last_seqs.items()}
            yield from _check_carried(audited, carried, alerts)
            alerts = {**alerts, **carried}
            for version in {each.model_version for own in carried.values() for each in own}:
                if isinstance(earlier := engine_of(version, rule, METHOD), Engine):
                    models[version] = earlier.model
        engine = engine_of(model_version, rule, method)
        if isinstance(engine, InputError):
            for patient, visit in rows.select(VISIT_KEY).iter_rows():
                yield Difference(patient, visit, "model_version", model_version, str(engine))
            result = _as_audited(audited, rows)
        else:
            models[model_version] = engine.model
            in_group = pl.col("patient_id").is_in(set(rows["patient_id"]))
            before = events.filter(in_group, pl.col("period") < period)
            result = _repeat(engine, before, rows, alerts, models)
            yield from _compare(audited, rows, result)
        alerts = result.applied_to(alerts)

        for record in result.alert_records:
            unexplained["alerts"].pop(record.alert_id, None)
        events_by_column = {
            "retractions.seq": result.retractions,
            "publications.seq": result.publications,
        }
        for column, alert_events in events_by_column.items():
            for record, seq in alert_events:
                stored = unexplained[column].pop(record.alert_id, None)
                if stored != seq and record.alert_id not in audited.erased:
                    yield Difference(record.patient_id, record.visit_id, column, stored, seq)

    for column, values in unexplained.items():
        for alert_id, value in values.items():
            alert = audited.alerts[alert_id]
            yield Difference(alert.patient_id, alert.visit_id, column, value, None)


def _repeat(
    engine: Engine,
    before: pl.DataFrame,
    period: pl.DataFrame,
    alerts: Alerts,
    models: Mapping[str, TrainedModel],
) -> StepResult:
    """Decide on a period again. `before` has its patients' earlier versions and live copies."""
    profile, method = engine.model.profile, period["method"][0]
    copies = defaultdict(list)
    for patient_id, visit_id in before.filter("is_copy").select(VISIT_KEY).iter_rows():
        copies[patient_id].append(visit_id)
    versions = before.filter(~pl.col("is_copy"))
    if method == 1:
        so_far = pl.concat([versions, period]).sort("patient_id", "seq")
        # Method 1 lost the history of a measurement that was renamed, so it gets no aliases.
        so_far = history.with_sent(so_far, profile, aliases=False)
        in_period = so_far["period"] == period["period"][0]
        return method_v1.decide(engine.scorer, so_far, in_period.to_numpy())

    versions = history.with_sent(versions, profile)
    past = Past(alerts, dict.fromkeys(period["patient_id"]), versions, copies, models)
    if period["is_copy"][0]:
        rows = period.select(LiveCopy._fields).iter_rows()
        return engine.receive_live_copies([LiveCopy(*row) for row in rows], past)
    states = engine.new_states()
    states.set_progress(versions)
    arrivals = history.with_sent(period, profile).select(*history.CONTENT, *_CIRCUMSTANCES)
    if period["merged_at"][0]:
        return engine.receive_merge(arrivals.with_columns(seq=states.next_seqs(arrivals)), past)
    return engine.step(states, arrivals, past)


def _as_audited(audited: _Audited, period: pl.DataFrame) -> StepResult:
    """Return what the audit says of the alerts in a period that cannot be repeated."""
    arrivals = set(period.select("patient_id", "seq").iter_rows())

    def events(seqs: Mapping[str, int], **changes: Any) -> list[AlertEvent]:
        records = ((audited.records[alert_id], seq) for alert_id, seq in seqs.items())
        return [
            AlertEvent(replace(record, **changes), seq)
            for record, seq in records
            if (record.patient_id, seq) in arrivals
        ]

    raised = events({alert_id: record.seq for alert_id, record in audited.records.items()})
    return StepResult(
        decisions=pl.DataFrame(),
        alerts=[],
        alert_records=[event.record for event in raised],
        retractions=events(audited.retractions, retracted=True),
        publications=events(audited.publications, published=True),
    )


def _compare(audited: _Audited, period: pl.DataFrame, result: StepResult) -> Iterator[Difference]:
    if period["is_copy"][0]:
        received = {(copy.patient_id, copy.visit_id) for copy in result.live_copies}
        for key in set(period.select(VISIT_KEY).iter_rows()) - received:
            yield Difference(key[0], key[1], "live_copies", "a live copy", None)
    else:
        columns = _METHOD_1_COLUMNS if period["method"][0] == 1 else _METHOD_2_COLUMNS
        yield from _compare_decisions(period, result.decisions, columns)
        yield from _check_answers(period, audited.answers, audited.erased)
    for alert, record in zip(result.alerts, result.alert_records, strict=True):
        yield from _compare_alert(audited, alert, record)


def _compare_decisions(
    audited: pl.DataFrame, recomputed: pl.DataFrame, columns: tuple[str, ...]
) -> Iterator[Difference]:
    for name in columns:
        stored, computed = audited[name], recomputed[name]
        for row in stored.ne_missing(computed).arg_true():
            if not _agree(stored[row], computed[row]):
                patient, visit = audited.select(VISIT_KEY).row(row)
                yield Difference(patient, visit, name, stored[row], computed[row])


def _check_carried(audited: _Audited, carried: Alerts, before: Alerts) -> Iterator[Difference]:
    """Yield each alert that a merge went on with, and that is not as it was raised or last left."""
    for patient_id, records in carried.items():
        known = {record.alert_id: record for record in before.get(patient_id, ())}
        for record in records:
            raised = audited.records.get(record.alert_id)
            state = known.get(record.alert_id, record)
            expected = raised and replace(
                record,
                time=raised.time,
                window_end=raised.window_end,
                risk=raised.risk,
                rule=raised.rule,
                urgent=raised.urgent,
                published=record.published or state.published,
                retracted=record.retracted or state.retracted,
            )
            if record != expected and record.alert_id not in audited.erased:
                yield Difference(patient_id, record.visit_id, "carried_alerts", record, expected)


def _check_answers(
    audited: pl.DataFrame, answers: Mapping[str, set[str]], erased: set[str]
) -> Iterator[Difference]:
    """Yield each dismissal that a decision relied on, and that nobody made."""
    for column, answered in answers.items():
        relying = audited.select(*VISIT_KEY, column).drop_nulls()
        for patient, visit, alert_ids in relying.iter_rows():
            for alert_id in set(alert_ids.split(",")) - answered - erased:
                yield Difference(patient, visit, column, alert_id, None)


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
