"""The result of a step: decisions as the audit's columns, and alerts as subscribers get them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from clinicwatch.domain.alert import LIMIT, Alert, Screening
from clinicwatch.domain.visit import TIME
from clinicwatch.engine.alerting.lifecycle import AlertChanges, RaisedAlert
from clinicwatch.engine.alerting.reasons import limit_reason, risk_reasons
from clinicwatch.engine.alerting.record import AlertRecord, muted_until
from clinicwatch.engine.patient import Decision, NewestVisit
from clinicwatch.engine.scoring.assessment import Figures
from clinicwatch.engine.scoring.scorer import Scorer
from clinicwatch.engine.scoring.state import NO_ALERT
from clinicwatch.engine.versions.arrivals import LiveCopy
from clinicwatch.messages.codec import from_micros
from clinicwatch.model.features import read_values
from clinicwatch.model.profile import Profile

# A change to what any decision would be needs a new number here, and `verify` keeps the old way.
METHOD = 3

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
        "muted_until": pl.Int64(),
    }
)


class AlertEvent(NamedTuple):
    """The retraction of an alert, or its publication after it was raised."""

    record: AlertRecord  # as it is afterwards
    seq: int  # of the arrival that caused it


@dataclass(frozen=True)
class StepResult:
    """What a step decided. Each patient's part of every list is in the order of arrival."""

    decisions: pl.DataFrame  # one row an arrival; a list is text, with commas between its items
    alerts: list[Alert]
    alert_records: list[AlertRecord]  # one for each alert, as it was raised
    retractions: list[AlertEvent] = field(default_factory=list)
    publications: list[AlertEvent] = field(default_factory=list)
    live_copies: list[LiveCopy] = field(default_factory=list)
    undecided: list[str] = field(default_factory=list)  # patients; see `Engine.step`

    def applied_to(
        self, alerts: Mapping[str, Sequence[AlertRecord]]
    ) -> dict[str, Sequence[AlertRecord]]:
        """Return alerts by patient as they are after this step."""
        after = dict(alerts)
        events = [*self.publications, *self.retractions]
        for record in [*self.alert_records, *(event.record for event in events)]:
            by_id = {alert.alert_id: alert for alert in after.get(record.patient_id, ())}
            after[record.patient_id] = list((by_id | {record.alert_id: record}).values())
        return after


def step_result(
    scorer: Scorer,
    earlier_alerts: Mapping[str, Sequence[AlertRecord]],
    arrivals: pl.DataFrame,
    routine: pl.DataFrame,
    decisions: list[Decision],
    undecided: list[str],
) -> StepResult:
    """Put the decisions in the order of arrival.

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
    ends = {patient_id: muted_until(alerts) for patient_id, alerts in earlier_alerts.items()}
    before = pl.col("patient_id").replace_strict(ends, default=None, return_dtype=pl.Int64)
    until = pl.col("muted_until").forward_fill().over("patient_id").fill_null(before)
    frame = frame.with_columns(
        pl.col("session", "onset", "newest_time").cast(TIME),
        out_of_range_column(frame, scorer.model.profile),
        muted_until=until.replace(NO_ALERT, None).cast(TIME),
        rule=pl.lit(scorer.rule_name),
        model_version=pl.lit(scorer.model.version),
        method=pl.lit(METHOD),
    )
    result = _result(scorer, frame, [decision.alerts for decision in decisions])
    return replace(result, undecided=undecided)


def copies_result(
    scorer: Scorer, copies: list[LiveCopy], changes: list[AlertChanges]
) -> StepResult:
    """Return the result of receiving live copies, which has no decisions."""
    return replace(_result(scorer, pl.DataFrame(), changes), live_copies=copies)


def merge(results: Sequence[StepResult]) -> StepResult:
    """Return the results of a batch's steps as one. Their decisions have the column `arrival`."""
    frames = [result.decisions for result in results if result.decisions.width]
    decisions = frames[0] if len(frames) == 1 else pl.concat(frames).sort("arrival")
    return StepResult(
        decisions=decisions.drop("arrival"),
        alerts=[alert for result in results for alert in result.alerts],
        alert_records=[record for result in results for record in result.alert_records],
        retractions=[event for result in results for event in result.retractions],
        publications=[event for result in results for event in result.publications],
        live_copies=[copy for result in results for copy in result.live_copies],
    )


def _result(scorer: Scorer, decisions: pl.DataFrame, changes: list[AlertChanges]) -> StepResult:
    raised = [alert for change in changes for alert in change.raised]
    return StepResult(
        decisions=decisions,
        alerts=alert_messages(scorer, raised),
        alert_records=[alert.record for alert in raised],
        retractions=[AlertEvent(alert, c.seq) for c in changes for alert in c.retracted],
        publications=[AlertEvent(alert, c.seq) for c in changes for alert in c.published],
    )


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
        figures = assessment.figures
        reasons = [limit_reason(model.profile, *urgent) for urgent in record.urgent.items()]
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
        NO_ALERT if decision.muted_until is None else decision.muted_until,
    )
