"""Method 1, kept so that `verify` can recompute its decisions. Nothing else may use it.

It took visits in the order of their arrival. One that was older than the patient's newest was not
scored, and its values entered the features only where they were the newest of their kind. A mute
never gave way, and only under `posterior` lasted longer. Its models have no sessions and no
urgent limits.
"""

from dataclasses import fields

import numpy as np
import polars as pl
from numpy.typing import NDArray

from clinicwatch.domain.alert import alert_id
from clinicwatch.engine import output
from clinicwatch.engine.alerting.suppression import AlertRecord
from clinicwatch.engine.engine import StepResult
from clinicwatch.engine.scoring.rules import Outcome, outcomes
from clinicwatch.engine.scoring.scorer import Assessments, Scorer, VisitArrays
from clinicwatch.engine.scoring.state import NO_ALERT
from clinicwatch.engine.versions.recompute import NOWHERE
from clinicwatch.model.features import Features, FeatureState, compute_features
from clinicwatch.model.profile import Profile
from clinicwatch.model.sessions import SessionValues


def decide(fold: Scorer, audited: pl.DataFrame, again: NDArray[np.bool_]) -> StepResult:
    """The decisions marked `again`, from patients' visits by patient and `seq`, from their first.

    The others keep their audited mutes.
    """
    profile = fold.model.profile
    patient, time = pl.col("patient_id"), pl.col("time")
    late = audited.select(time < time.cum_max().over(patient)).to_series().to_numpy()
    rows = audited["patient_id"].rle_id().cast(pl.Int64).to_numpy(writable=True)
    states, readings = fold.new_states(int(rows.max()) + 1), VisitArrays.of(audited, profile)
    visits = SessionValues(rows, readings.time, readings.values, np.ones(len(rows), np.bool_))

    features, timely = _features(states.history, visits, late, profile), np.flatnonzero(~late)
    scored = readings.take(timely)
    found = fold.assess(
        states, visits.take(timely), features, fold.hazards(features, scored), scored
    )
    places = np.where(late, NOWHERE, np.cumsum(~late) - 1)
    outcome = np.full(len(rows), Outcome.LATE, np.int8)
    outcome[timely] = outcomes(found.verdict, found.evidence, np.zeros(len(timely), np.bool_))

    until = audited["muted_until"].to_physical().fill_null(NO_ALERT).to_numpy(writable=True)
    rest = int(profile.constants.rest * profile.window) if fold.rule_name == "posterior" else 0
    alerting = _mute(until, visits, places, again, found, profile.window, rest)
    outcome[alerting] = Outcome.ALERT
    decided = audited.with_columns(
        *output.figures(fold, found, places).drop("session"),
        output.outcome_column(outcome),
        output.out_of_range_column(readings.implausible, list(profile.measurements)),
        output.muted_until_column(until),
        seq=pl.int_range(1, pl.len() + 1).over(patient),
    )
    entries = [
        AlertRecord(
            alert_id=alert_id(row["patient_id"], row["visit_id"]),
            patient_id=row["patient_id"],
            visit_id=row["visit_id"],
            seq=row["seq"],
            time=int(readings.time[i]),
            window_end=int(until[i]),
            risk=row["risk"],
            model_version=fold.model.version,
            mutes=True,
            limits=[],
            published=row["live"],
        )
        for i, row in zip(alerting, decided[alerting].iter_rows(named=True), strict=True)
    ]
    raised = list(zip(places[alerting].tolist(), entries, strict=True))
    alerts = output.alerts(fold, found, raised, audited[alerting]) if raised else []
    return StepResult(decided.filter(again), alerts, entries, [])


def _features(
    history: FeatureState, visits: SessionValues, late: NDArray[np.bool_], profile: Profile
) -> Features:
    """Of the visits that were not late. Odd turns take one late visit of each patient."""
    turns = pl.DataFrame({"row": visits.rows, "late": late}).select(
        (2 * pl.col("late").cum_sum() - pl.col("late")).over("row")
    )
    turn, parts, numbers = turns.to_series().to_numpy(), [], []
    for each in np.unique(turn):
        part = visits.take(which := np.flatnonzero(turn == each))
        if each % 2:
            seen = history.levels[part.rows].any(axis=2)
            part.values[seen & (part.start[:, None] < history.measured_at[part.rows])] = np.nan
            clock = history.clock[part.rows]
            compute_features(history, part, profile)
            history.clock[part.rows] = clock
        else:
            parts.append(compute_features(history, part, profile))
            numbers.append(which)
    order = np.argsort(np.concatenate(numbers))
    return Features(
        *(np.concatenate([getattr(p, f.name) for p in parts])[order] for f in fields(Features))
    )


def _mute(
    until: NDArray[np.int64],
    visits: SessionValues,
    places: NDArray[np.int64],
    again: NDArray[np.bool_],
    found: Assessments,
    window: int,
    rest: int,
) -> list[int]:
    """The numbers of the visits that alert. Updates `until` for those decided again."""
    alerting = []
    for i in np.flatnonzero(again).tolist():
        follows = i > 0 and visits.rows[i - 1] == visits.rows[i]
        until[i] = until[i - 1] if follows else NO_ALERT
        if places[i] != NOWHERE and found.verdict.firing[places[i]]:
            wait = rest if found.verdict.steady[places[i]] else 0
            if until[i] == NO_ALERT or visits.start[i] >= until[i] + wait:
                until[i] = visits.start[i] + window or -1
                alerting.append(i)
    return alerting
