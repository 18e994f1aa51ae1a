"""Method 1, which is kept so that `verify` can repeat its decisions. Nothing else may use it.

Method 1 took visits in the order of their arrival. A visit older than the patient's newest was not
scored, and its values entered the features only where they were the newest of their measurement.
Suppression never gave way to a higher risk, and lasted longer only under the rule `posterior`.
Its models have no sessions and no urgent limits.
"""

from dataclasses import fields

import numpy as np
import polars as pl
from numpy.typing import NDArray

from clinicwatch.domain.alert import alert_id
from clinicwatch.domain.visit import TIME
from clinicwatch.engine.alerting.lifecycle import RaisedAlert
from clinicwatch.engine.alerting.record import AlertRecord
from clinicwatch.engine.output import StepResult, alert_messages, out_of_range_column
from clinicwatch.engine.scoring.assessment import Assessments, Outcome
from clinicwatch.engine.scoring.scorer import Scorer
from clinicwatch.engine.scoring.state import NO_ALERT
from clinicwatch.model.features import Features, FeatureState, compute_features, read_values
from clinicwatch.model.profile import Profile
from clinicwatch.model.sessions import SessionValues


def decide(scorer: Scorer, audited: pl.DataFrame, to_repeat: NDArray[np.bool_]) -> StepResult:
    """Repeat the decisions that `to_repeat` marks. The others keep their audited `muted_until`.

    `audited` has each patient's visits from the first, sorted by patient and `seq`.
    """
    profile, time = scorer.model.profile, pl.col("time")
    visits = audited.with_columns(
        seq=pl.int_range(1, pl.len() + 1).over("patient_id"),
        is_late=time < time.cum_max().over("patient_id"),
    )
    assessments = _assess(scorer, visits)
    # This is each visit's index in the assessments, or null for a late visit.
    is_scored = ~pl.col("is_late")
    visits = visits.with_columns(index=pl.when(is_scored).then(is_scored.cum_sum() - 1))
    figures = assessments.figures.drop("session").select(pl.all().gather(visits["index"]))
    visits = visits.with_columns(figures)
    muted_until, raised = _raise_alerts(scorer, visits, assessments, to_repeat)

    alerted = {(alert.record.patient_id, alert.record.seq) for alert in raised}
    keys = visits.select("patient_id", "seq").iter_rows()
    decisions = visits.with_columns(
        out_of_range_column(visits, profile),
        pl.col("onset").cast(TIME),
        muted_until=pl.Series(muted_until).replace(NO_ALERT, None).cast(TIME),
        outcome=pl.when(pl.Series([key in alerted for key in keys]))
        .then(pl.lit(Outcome.ALERT.value))
        .otherwise(pl.col("outcome").fill_null(Outcome.LATE.value)),
    )
    records = [alert.record for alert in raised]
    return StepResult(decisions.filter(to_repeat), alert_messages(scorer, raised), records)


def _assess(scorer: Scorer, visits: pl.DataFrame) -> Assessments:
    """Return the assessments of the visits that were not late."""
    profile, states = scorer.model.profile, scorer.new_states()
    rows, is_late = states.rows_of(visits["patient_id"]), visits["is_late"].to_numpy()
    values, _ = read_values(visits, profile)
    times = visits["time"].to_physical().to_numpy(writable=True)
    sessions = SessionValues(rows, times, values, np.ones(len(rows), np.bool_))

    features = _features(states.arrays.features, sessions, is_late, profile)
    scored = visits.filter(~is_late)
    return scorer.assess(
        states.arrays,
        sessions.take(~is_late),
        features,
        scorer.hazards(features, scored),
        np.zeros((len(scored), values.shape[1]), np.bool_),
        scored["measurements"],
    )


def _features(
    state: FeatureState, visits: SessionValues, is_late: NDArray[np.bool_], profile: Profile
) -> Features:
    """Return the features of the visits that were not late.

    All patients advance together, in rounds. An odd round takes one late visit of each patient,
    and an even round takes the visits up to the next late one.
    """
    late = pl.col("late")
    frame = pl.DataFrame({"row": visits.rows, "late": is_late})
    rounds = frame.select((2 * late.cum_sum() - late).over("row")).to_series().to_numpy()
    parts, indices = [], []
    for number in np.unique(rounds):
        in_round = np.flatnonzero(rounds == number)
        part = visits.take(in_round)
        if number % 2:
            # A late visit gives only the values that are still the newest, and moves no clock.
            was_measured = state.levels[part.rows].any(axis=2)
            is_older = part.start[:, None] < state.measured_at[part.rows]
            part.values[was_measured & is_older] = np.nan
            clock = state.clock[part.rows]
            compute_features(state, part, profile)
            state.clock[part.rows] = clock
        else:
            parts.append(compute_features(state, part, profile))
            indices.append(in_round)
    order = np.argsort(np.concatenate(indices))
    columns = ([getattr(part, field.name) for part in parts] for field in fields(Features))
    return Features(*(np.concatenate(column)[order] for column in columns))


def _raise_alerts(
    scorer: Scorer, visits: pl.DataFrame, assessments: Assessments, to_repeat: NDArray[np.bool_]
) -> tuple[list[int], list[RaisedAlert]]:
    """Return each visit's `muted_until`, and the alerts of the decisions that are repeated."""
    profile = scorer.model.profile
    rest = int(profile.constants.rest * profile.window) if scorer.rule_name == "posterior" else 0
    rows = visits.select(
        *("patient_id", "visit_id", "seq", "clinic_id", "live", "fires", "index"),
        pl.col("time").to_physical(),
        pl.col("muted_until").to_physical().fill_null(NO_ALERT),
    )
    muted_until, raised, until = [], [], NO_ALERT
    for visit, is_repeated in zip(rows.iter_rows(named=True), to_repeat, strict=True):
        if not is_repeated:
            until = visit["muted_until"]
        elif visit["seq"] == 1:
            until = NO_ALERT
        if is_repeated and visit["fires"]:
            assessment = assessments[visit["index"]]
            wait = rest if assessment.steady else 0
            if until == NO_ALERT or visit["time"] >= until + wait:
                # A window that ended exactly at the epoch would have read as NO_ALERT.
                until = visit["time"] + profile.window or -1
                record = AlertRecord(
                    alert_id=alert_id(visit["patient_id"], visit["visit_id"]),
                    patient_id=visit["patient_id"],
                    visit_id=visit["visit_id"],
                    seq=visit["seq"],
                    time=visit["time"],
                    window_end=until,
                    risk=assessment.risk,
                    model_version=scorer.model.version,
                    rule=scorer.rule_name,
                    urgent={},
                    published=visit["live"],
                )
                raised.append(RaisedAlert(record, visit["clinic_id"], assessment))
        muted_until.append(until)
    return muted_until, raised
