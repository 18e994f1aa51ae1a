"""The step: patients' states and a batch of arrivals in; decisions, alerts and retractions out."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
import polars as pl
from numba import njit
from numpy.typing import ArrayLike, NDArray

from clinicwatch.domain.alert import Alert
from clinicwatch.domain.visit import OPTIONAL_COLUMNS, TIME, current_versions, with_defaults
from clinicwatch.engine import output as decisions
from clinicwatch.engine.alerting.history_reader import Archive, MemoryArchive
from clinicwatch.engine.alerting.lifecycle import Judge, Judgement, Retraction, Versions
from clinicwatch.engine.alerting.suppression import AlertRecord
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.engine.scoring.rules import Outcome, outcomes
from clinicwatch.engine.scoring.scorer import Assessments, Scorer, VisitArrays
from clinicwatch.engine.scoring.state import NO_ALERT, States
from clinicwatch.engine.versions import recompute
from clinicwatch.engine.versions.recompute import NOWHERE, Plan
from clinicwatch.model.directory import TrainedModel

# Whoever changes what a decision would be raises this, and keeps the old way for `verify`.
METHOD = 2

_NO_NEWEST = pl.DataFrame(
    schema={"newest_time": TIME, "newest_clinic_id": pl.String, "newest_risk": pl.Float64}
)
_OF_A_VERSION = (
    *("patient_id", "visit_id", "seq", "time", "clinic_id", "measurements"),
    *("revision", "withdrawn", "incidence"),
)


@dataclass(frozen=True)
class StepResult:
    decisions: pl.DataFrame  # a row for each arrival
    alerts: list[Alert]
    alert_records: list[AlertRecord]  # one for each alert
    retractions: list[Retraction]


class _Part(NamedTuple):
    """What one plan came to."""

    arrivals: NDArray[np.int64]
    decided: pl.DataFrame
    alerts: list[tuple[int, AlertRecord, Alert]]  # each after its arrival's number
    judgements: list[Judgement]


class Engine:
    """A model and one of its rules. Results do not depend on how arrivals are cut into batches."""

    def __init__(self, model: TrainedModel, rule: str | None = None) -> None:
        self.fold = Scorer(model, rule)
        self.model, self.rule_name = model, self.fold.rule_name
        self._layout = self.new_states(0).layout
        self.state_size = self._layout.itemsize

    def new_states(self, patients: int) -> States:
        return self.fold.new_states(patients)

    def states_from_bytes(self, data: NDArray[np.uint8]) -> States:
        return States.from_bytes(data, self._layout)

    def step(
        self,
        states: States,
        rows: ArrayLike,
        arrivals: pl.DataFrame,
        incidence: Incidence | None = None,
        archive: Archive | None = None,
        *,
        is_record: bool = False,
    ) -> StepResult:
        """Advance `states[rows[i]]` by arrival i, in place and in order.

        No version may arrive twice, and unless each is its visit's first, `is_first` says which.
        `archive` holds what came before this batch; with `is_record`, which promises standing
        versions in order, it is asked only for alerts. Where the arrivals have the columns
        `incidence`, `decided_at`, `live` or `dismissed`, they are decided under those
        circumstances and not today's.
        """
        rows, profile = _checked(rows, states, arrivals), self.model.profile
        local = incidence.before(arrivals, profile) if incidence else np.full(len(rows), np.nan)
        circumstances = {
            "incidence": pl.lit(pl.Series(local, nan_to_null=True)),
            "decided_at": pl.lit(datetime.now(UTC), TIME),
            "live": pl.lit(True),
            "is_first": pl.lit(True),
        }
        arrivals = with_defaults(arrivals, OPTIONAL_COLUMNS | circumstances)
        arrivals = arrivals.with_columns(seq=_number(states.seq, rows))
        batch = Versions(arrivals, VisitArrays.of(arrivals, profile))
        judge = Judge(self.fold, archive or MemoryArchive())

        plain = (arrivals["is_first"] & ~arrivals["withdrawn"]).to_numpy()
        in_order = recompute.in_order(states, rows, batch.readings, plain) | is_record
        plan = recompute.appended(np.flatnonzero(in_order), rows[in_order])
        parts = [self._decide(states, batch, plan, judge)]
        if not in_order.all():
            parts += self._rework(states, rows, arrivals, in_order, judge)
        return self._result(states, rows, batch, parts)

    def catch_up(self, states: States, rows: ArrayLike, audited: pl.DataFrame) -> None:
        """Take in arrivals that were decided before: a patient's all, or some that were in order.

        They are given by `seq`, with `muted_until`.
        """
        rows = _checked(rows, states, audited)
        states.seq[rows] = audited["seq"].to_numpy()
        states.muted_until[rows] = audited["muted_until"].to_physical().fill_null(NO_ALERT)
        visits = current_versions(audited.with_columns(row=rows)).sort("time", "visit_id")
        readings = VisitArrays.of(visits, self.model.profile)
        self.fold.advance(states, visits["row"].to_numpy(writable=True), readings)

    def _rework(
        self,
        states: States,
        rows: NDArray[np.int64],
        arrivals: pl.DataFrame,
        in_order: NDArray[np.bool_],
        judge: Judge,
    ) -> Iterator[_Part]:
        """Decide the other arrivals, each on its patient's whole record as it then stood."""
        frame = arrivals
        past = judge.archive.versions(arrivals["patient_id"].filter(~in_order).unique().to_list())
        if past is not None:
            past = past.select(name for name in (*_OF_A_VERSION, "fixed_hazard") if name in past)
            frame = pl.concat([arrivals, past], how="diagonal")
        versions = Versions(frame, VisitArrays.of(frame, self.model.profile))
        earlier = np.append(in_order, np.ones(len(frame) - len(arrivals), np.bool_))
        for plan, lane_rows in recompute.reworked(frame, earlier, rows):
            lanes = self.new_states(len(lane_rows))
            yield self._decide(lanes, versions, plan, judge)
            states.adopt(lane_rows, lanes)  # of a patient's several lanes, the last

    def _decide(self, lanes: States, versions: Versions, plan: Plan, judge: Judge) -> _Part:
        changes, readings = plan.changes, versions.readings.take(plan.versions)
        found = self.fold.advance(lanes, plan.lanes, readings)
        judgements = judge.judge(versions, plan, found)

        outcome = _outcomes(plan, readings, found)
        outcome[[each.change for each in judgements if each.raised]] = Outcome.ALERT
        decided = decisions.figures(self.fold, found, changes.place).hstack(
            [
                decisions.outcome_column(outcome),
                pl.Series("in_order", changes.in_order),
                *_newest(versions, plan, found),
            ]
        )
        raised = [(j.change, *each) for j in judgements for each in j.raised.items()]
        alerts = []
        if raised:
            visits = versions.frame[plan.versions[[place for _, place, _ in raised]]]
            alerts = decisions.alerts(self.fold, found, [each[1:] for each in raised], visits)
        numbered = [
            (int(changes.arrival[change]), entry, alert)
            for (change, _, entry), alert in zip(raised, alerts, strict=True)
        ]
        return _Part(changes.arrival, decided, numbered, judgements)

    def _result(
        self, states: States, rows: NDArray[np.int64], batch: Versions, parts: list[_Part]
    ) -> StepResult:
        """The parts together, in the order of arrival."""
        decided = pl.concat(part.decided for part in parts)
        if len(parts) > 1:
            decided = decided[np.argsort(np.concatenate([part.arrivals for part in parts]))]
        judged = {int(p.arrivals[each.change]): each for p in parts for each in p.judgements}
        judged = dict(sorted(judged.items()))
        is_judged, until = np.zeros(len(rows), np.bool_), np.empty(len(rows), np.int64)
        is_judged[list(judged)] = True
        until[list(judged)] = [each.muted_until for each in judged.values()]
        _carry_forward(states.muted_until, rows, is_judged, until)

        dismissed = {arrival: each.dismissed for arrival, each in judged.items()}
        names = list(self.model.profile.measurements)
        decided = batch.frame.with_columns(
            *decided,
            decisions.out_of_range_column(batch.readings.implausible, names),
            decisions.muted_until_column(until),
            decisions.lists_column("dismissed", len(rows), dismissed),
            rule=pl.lit(self.rule_name),
            model_version=pl.lit(self.model.version),
            method=pl.lit(METHOD),
        )
        raised = sorted((each for part in parts for each in part.alerts), key=lambda each: each[0])
        retractions = [retraction for each in judged.values() for retraction in each.retracted]
        return StepResult(
            decided, [each[2] for each in raised], [each[1] for each in raised], retractions
        )


def _outcomes(plan: Plan, readings: VisitArrays, found: Assessments) -> NDArray[np.int8]:
    """Of each change, should it raise no alert."""
    changes = plan.changes
    stands = changes.place != NOWHERE
    place, newest = changes.place[stands], changes.stop[stands] - 1
    is_late = (readings.time[place] < readings.time[newest]) & (changes.replaced[stands] == NOWHERE)
    outcome = np.where(changes.superseded, Outcome.SUPERSEDED, Outcome.WITHDRAWN).astype(np.int8)
    own = outcomes(found.verdict, found.evidence, np.asarray(found.urgent.any(axis=1)))[place]
    outcome[stands] = np.where(is_late, Outcome.LATE, own)
    return outcome


def _newest(versions: Versions, plan: Plan, found: Assessments) -> pl.DataFrame:
    """Where each change that was not in order left its record's end."""
    changes = plan.changes
    if changes.in_order.all():
        return _NO_NEWEST.clear(len(changes.in_order))
    places = np.where(changes.in_order | (changes.stop == changes.start), NOWHERE, changes.stop - 1)
    visits = versions.frame.select(newest_time="time", newest_clinic_id="clinic_id")
    ends = visits[plan.versions].with_columns(newest_risk=found.evidence.risk)
    return decisions.at(ends, places)


def _checked(rows: ArrayLike, states: States, visits: pl.DataFrame) -> NDArray[np.int64]:
    """Compiled code checks no index."""
    rows = np.array(rows, np.int64)
    if rows.shape != (len(visits),) or ((rows < 0) | (rows >= len(states))).any():
        raise ValueError("each visit needs the number of a row of the states")
    return rows


@njit(cache=True, nogil=True)
def _number(seq: NDArray[np.int64], rows: NDArray[np.int64]) -> NDArray[np.int64]:
    numbers = np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        seq[rows[i]] += 1
        numbers[i] = seq[rows[i]]
    return numbers


@njit(cache=True, nogil=True)
def _carry_forward(
    last: NDArray[np.int64],
    rows: NDArray[np.int64],
    is_set: NDArray[np.bool_],
    values: NDArray[np.int64],
) -> None:
    """Fill each value that is not set with its patient's last."""
    for i in range(len(rows)):
        last[rows[i]] = values[i] = values[i] if is_set[i] else last[rows[i]]
