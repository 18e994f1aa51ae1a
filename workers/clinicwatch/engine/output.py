"""The result of a step: decisions as the audit's columns, and alerts as subscribers get them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from clinicwatch.domain.alert import LIMIT, Alert, Screening
from clinicwatch.domain.visit import TIME
from clinicwatch.engine.alerting.lifecycle import RaisedAlert
from clinicwatch.engine.alerting.reasons import limit_reason, risk_reasons
from clinicwatch.engine.alerting.suppression import AlertRecord
from clinicwatch.engine.patient import Decision, NewestVisit
from clinicwatch.engine.scoring.assessment import Figures
from clinicwatch.engine.scoring.scorer import Scorer
from clinicwatch.engine.scoring.state import NO_ALERT, PatientStates
from clinicwatch.messages.codec import from_micros
from clinicwatch.model.features import read_values
from clinicwatch.model.profile import Profile

# A change to what any decision would be needs a new number here, and `verify` keeps the old way.
METHOD = 2

_DECISION = pl.Schema(
    {
        "row": pl.UInt32(),
        "session": pl.Int64(),
        "fires": pl.Boolean(),
        "risk": pl.Float64(),
        "hazard": pl.Float64(),
        "onset": pl.Int64(),
        "change_probability": pl.Float64(),
        "baseline_risk": pl.Float64(),
        "screening_statistic": pl.Float64(),
        "screening_p_value": pl.Float64(),
        "outcome": pl.String(),
        "in_order": pl.Boolean(),
        "newest_time": pl.Int64(),
        "newest_clinic_id": pl.String(),
        "newest_risk": pl.Float64(),
        "dismissed": pl.String(),
        "muted_until": pl.Int64(),
    }
)


class Retraction(NamedTuple):
    record: AlertRecord
    seq: int  # of the arrival that retracted it


@dataclass(frozen=True)
class StepResult:
    """What a step decided, all in the order of arrival."""

    decisions: pl.DataFrame  # one row an arrival; a list is text, with commas between its items
    alerts: list[Alert]
    alert_records: list[AlertRecord]  # one for each alert
    retractions: list[Retraction]


def step_result(
    scorer: Scorer,
    states: PatientStates,
    arrivals: pl.DataFrame,
    routine: pl.DataFrame,
    decisions: list[Decision],
) -> StepResult:
    """Put the decisions in the order of arrival. `states` still has the earlier `muted_until`.

    Each arrival has either a row of figures in `routine`, or one of the `decisions`.
    """
    decisions = sorted(decisions, key=lambda decision: decision.version.row)
    parts = [
        pl.DataFrame(list(map(_as_row, decisions)), _DECISION, orient="row"),
        routine.with_columns(in_order=True),
    ]
    decided = pl.concat(parts, how="diagonal").sort("row").drop("row")
    frame = arrivals.drop("row").with_columns(decided)

    # A routine arrival leaves `muted_until` as it was.
    before = pl.Series(states.muted_until(frame["patient_id"]))
    muted_until = pl.col("muted_until").forward_fill().over("patient_id").fill_null(before)
    frame = frame.with_columns(
        pl.col("session", "onset", "newest_time").cast(TIME),
        out_of_range_column(frame, scorer.model.profile),
        muted_until=muted_until.replace(NO_ALERT, None).cast(TIME),
        rule=pl.lit(scorer.rule_name),
        model_version=pl.lit(scorer.model.version),
        method=pl.lit(METHOD),
    )
    raised = [alert for decision in decisions for alert in decision.raised]
    retractions = [
        Retraction(alert, decision.version.seq)
        for decision in decisions
        for alert in decision.retracted
    ]
    records = [alert.record for alert in raised]
    return StepResult(frame, alert_messages(scorer, raised), records, retractions)


def out_of_range_column(visits: pl.DataFrame, profile: Profile) -> pl.Series:
    """Return the names of each visit's implausible measurements, or null if it has none."""
    _, is_implausible = read_values(visits, profile)
    names, by_row = list(profile.measurements), defaultdict(list)
    for row, measurement in np.argwhere(is_implausible).tolist():
        by_row[row].append(names[measurement])
    column = pl.Series("out_of_range", [None], pl.String).new_from_index(0, len(visits))
    return column.scatter(list(by_row), list(map(",".join, by_row.values()))) if by_row else column


def alert_messages(scorer: Scorer, raised: Sequence[RaisedAlert]) -> list[Alert]:
    """Return each alert with its reasons: first its urgent values, then what raised the risk."""
    if not raised:
        return []
    model = scorer.model
    explanations = risk_reasons(model, np.stack([alert.assessment.features for alert in raised]))
    messages = []
    for (record, clinic_id, assessment), explanation in zip(raised, explanations, strict=True):
        urgent, figures = assessment.urgent, assessment.figures
        reasons = [limit_reason(model.profile, name, urgent[name]) for name in record.limits]
        if record.mutes:
            reasons += [reason for reason in explanation if reason.measurement not in record.limits]
        messages.append(
            Alert(
                alert_id=record.alert_id,
                patient_id=record.patient_id,
                clinic_id=clinic_id,
                visit_id=record.visit_id,
                time=from_micros(record.time),
                onset=from_micros(figures.onset),
                window_end=from_micros(record.window_end),
                risk=figures.risk,
                baseline_risk=figures.baseline_risk,
                change_probability=figures.change_probability,
                screening=Screening(figures.screening_statistic, figures.screening_p_value),
                reasons=reasons,
                rule=LIMIT if record.limits else scorer.rule_name,
                model_version=model.version,
                limits=record.limits,
            )
        )
    return messages


def _as_row(decision: Decision) -> tuple[object, ...]:
    """Return the values of the `_DECISION` columns."""
    figures = decision.assessment.figures if decision.assessment else [None] * len(Figures._fields)
    return (
        decision.version.row,
        *figures,
        decision.outcome.value,
        decision.in_order,
        *(decision.newest or [None] * len(NewestVisit._fields)),
        ",".join(decision.dismissed) or None,
        NO_ALERT if decision.muted_until is None else decision.muted_until,
    )
