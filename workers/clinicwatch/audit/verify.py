"""Recomputing the audit from its own inputs and models."""

from collections.abc import Callable, Iterator
from functools import cache
from math import isclose
from typing import Any, NamedTuple

import msgspec
import polars as pl
from sqlalchemy import Connection, text

from clinicwatch.audit import history
from clinicwatch.audit.database import Database
from clinicwatch.audit.models import stored_model
from clinicwatch.audit.outbox import ALERT_JSON
from clinicwatch.errors import InputError
from clinicwatch.events.alert import Alert
from clinicwatch.events.message import time_column
from clinicwatch.monitor.step import Monitor

PATIENTS_AT_A_TIME = 200
TOLERANCE = 1e-6  # another processor may round a logarithm differently

_EXACT = ("seq", "outcome", "out_of_range")
_TIMES = ("onset", "muted_until")
_NUMBERS = (
    *("risk", "hazard", "change_probability", "baseline_risk"),
    *("screening_statistic", "screening_p_value"),
)


class Difference(NamedTuple):
    patient_id: str
    visit_id: str
    column: str
    audited: Any
    recomputed: Any


def verify(
    database: Database, on_progress: Callable[[int], None], patient: str | None = None
) -> Iterator[Difference]:
    """Everything that the audit says and its inputs do not bear out. Workers may be running."""

    @cache
    def monitor(version: str, rule: str) -> Monitor | InputError:
        with database.transaction() as connection:
            try:
                return Monitor(stored_model(connection, version), rule)
            except InputError as error:
                return error

    checked = 0
    for patients in [[patient]] if patient else _patients(database):
        with database.transaction(snapshot=True) as connection:
            rows, alerts = _read(connection, patients)
        yield from _check(rows, alerts, monitor)
        checked += len(rows)
        on_progress(checked)


def _patients(database: Database) -> Iterator[list[str]]:
    query = text("""
        (SELECT DISTINCT patient_id FROM audit.decisions WHERE patient_id > :after
         ORDER BY 1 LIMIT :limit)
        UNION (SELECT DISTINCT patient_id FROM audit.alerts WHERE patient_id > :after
         ORDER BY 1 LIMIT :limit)
        ORDER BY 1 LIMIT :limit
    """)
    page = [""]
    while True:
        with database.transaction() as connection:
            page = list(connection.scalars(query, {"after": page[-1], "limit": PATIENTS_AT_A_TIME}))
        if not page:
            return
        yield page


def _read(
    connection: Connection, patients: list[str]
) -> tuple[list[Any], dict[tuple[str, str], Alert]]:
    rows = connection.execute(
        text(f"""
            SELECT {history.VISIT}, seq, outcome,
                   array_to_string(out_of_range, ',') AS out_of_range,
                   {", ".join(_TIMES + _NUMBERS)}, model_version, rule
            FROM audit.decisions WHERE patient_id = ANY(:patients) ORDER BY patient_id, seq
        """),
        {"patients": patients},
    )
    query = text(f"SELECT {ALERT_JSON} FROM audit.alerts WHERE patient_id = ANY(:patients)")
    stored = connection.scalars(query, {"patients": patients})
    alerts = [msgspec.json.decode(each, type=Alert) for each in stored]
    return list(rows), {(alert.patient_id, alert.visit_id): alert for alert in alerts}


def _check(
    rows: list[Any],
    alerts: dict[tuple[str, str], Alert],
    monitor_of: Callable[[str, str], Monitor | InputError],
) -> Iterator[Difference]:
    # A stretch is a run of one patient's visits decided by one model and rule. As the worker did
    # when that model was deployed, catch up on all that came before, then step through the stretch.
    audited = _as_frame(rows).with_columns(
        row=pl.col("patient_id").rle_id(),
        stretch=pl.struct("model_version", "rule").rle_id().over("patient_id"),
    )
    for (stretch, version, rule), own in audited.group_by(
        "stretch", "model_version", "rule", maintain_order=True
    ):
        monitor = monitor_of(version, rule)
        if isinstance(monitor, InputError):
            for patient, visit in own.select("patient_id", "visit_id").iter_rows():
                alerts.pop((patient, visit), None)
                yield Difference(patient, visit, "model_version", version, str(monitor))
            continue

        def inputs(part: pl.DataFrame, monitor: Monitor = monitor) -> pl.DataFrame:
            visits = history.visits_frame([rows[i] for i in part["index"]], monitor.model.profile)
            return visits.hstack(part.select("hazard"))

        before = audited.filter(pl.col("stretch") < stretch).join(own, "row", "semi")
        before = before.sort("index")
        states = monitor.new_states(audited["row"][-1] + 1)
        monitor.catch_up(states, before["row"], inputs(before).hstack([before["muted_until"]]))
        result = monitor.step(states, own["row"], inputs(own))
        yield from _compare_decisions(own, result.decisions)
        for alert in result.alerts:
            yield from _compare_alert(alerts.pop((alert.patient_id, alert.visit_id), None), alert)
    for key, alert in alerts.items():
        yield Difference(*key, "alerts", alert.alert_id, None)


def _as_frame(rows: list[Any]) -> pl.DataFrame:
    def values(name: str) -> list[Any]:
        index = rows[0]._fields.index(name) if rows else 0
        return [row[index] for row in rows]

    texts = "patient_id", "visit_id", "outcome", "out_of_range", "model_version", "rule"
    return pl.DataFrame(
        [
            pl.Series("seq", values("seq"), pl.Int64),
            *(pl.Series(name, values(name), pl.String) for name in texts),
            *(pl.Series(name, values(name), pl.Float64) for name in _NUMBERS),
            *(time_column(name, values(name)) for name in _TIMES),
        ]
    ).with_row_index()


def _compare_decisions(audited: pl.DataFrame, recomputed: pl.DataFrame) -> Iterator[Difference]:
    for name in _EXACT + _TIMES + _NUMBERS:
        was, now = audited[name], recomputed[name]
        for i in was.ne_missing(now).arg_true():
            if not _agree(was[i], now[i]):
                yield Difference(
                    audited["patient_id"][i], audited["visit_id"][i], name, was[i], now[i]
                )


def _compare_alert(audited: Alert | None, recomputed: Alert) -> Iterator[Difference]:
    key = recomputed.patient_id, recomputed.visit_id
    if audited is None:
        yield Difference(*key, "alerts", None, recomputed.alert_id)
        return
    for name in Alert.__struct_fields__:
        was, now = getattr(audited, name), getattr(recomputed, name)
        if not _agree(was, now):
            yield Difference(*key, f"alerts.{name}", was, now)


def _agree(was: Any, now: Any) -> bool:
    if isinstance(was, float) and isinstance(now, float):
        return isclose(was, now, rel_tol=TOLERANCE, abs_tol=1e-12)
    if isinstance(was, msgspec.Struct):
        return _agree(list(msgspec.structs.astuple(was)), list(msgspec.structs.astuple(now)))
    if isinstance(was, list):
        return len(was) == len(now) and all(map(_agree, was, now))
    return bool(was == now)
