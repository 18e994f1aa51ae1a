"""Every method on one labelled cohort, side by side."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import polars as pl
from msgspec import Struct

from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.cohort.alert_counts import AlertCounts, count
from clinicwatch.offline.cohort.labels import LabelledCohort, labelled
from clinicwatch.offline.evaluation.metrics import (
    Comparison,
    Measures,
    Sums,
    auroc,
    by_patient,
    compare,
    summarise,
)
from clinicwatch.offline.evaluation.runs import RAISED, RAISED_WITH_LIMITS, Run, run_model
from clinicwatch.offline.training.baselines import Detections

METHODS = {
    RAISED: "As raised",
    RAISED_WITH_LIMITS: "As raised, with urgent limits",
    "time_in_care": "Time in care",
    "news2": "NEWS2",
    "logistic": "Logistic regression",
    "forest": "Random forest",
    "threshold": "XGBoost threshold",
    "cusum": "CUSUM",
    "bocpd": "BOCPD",
    "skf": "SKF",
    "paper": "SKF with screening",
    "posterior": "Posterior rule",
}


class LimitAlerts(Struct, frozen=True, kw_only=True):
    """The alerts that urgent limits raised. No model is credited with them, or blamed."""

    alerts: int
    false_alerts: int
    alerts_per_100_patient_days: float
    beyond_the_rule: int  # those at which the adopted rule raised none
    caught_by_them_alone: int  # episodes
    by_measurement: dict[str, int]


class Audited(Struct, frozen=True, kw_only=True):
    """What really happened, where the visits come from the audit."""

    model_version: str
    auroc: float
    trained_on_share: float | None
    candidate: Comparison | None


class Summary(Struct, frozen=True, kw_only=True):
    """What `evaluate --json` prints."""

    model_version: str
    rule: str
    time_unit: str
    label_window: tuple[float, float]
    since: datetime | None
    until: datetime | None
    patients: int
    visits: int
    patient_days: float
    episodes: int
    episodes_without_visits: int
    unmatched_positives: int
    trained_on_share: float | None
    auroc: float
    methods: dict[str, Measures]
    limit_alerts: LimitAlerts
    audit: Audited | None


@dataclass(frozen=True)
class Evaluation:
    """The summary, and the detail behind it that the report draws."""

    summary: Summary
    cohort: LabelledCohort
    run: Run
    detections: dict[str, Detections]
    sums: dict[str, Sums]


def evaluate(
    visits: pl.DataFrame,
    model: TrainedModel,
    positives: pl.DataFrame | None = None,
    incidence: pl.DataFrame | None = None,
    *,
    label_window: tuple[float, float] | None = None,
    progress: Callable[[str], None] = lambda status: None,
) -> Evaluation:
    cohort = measurable(labelled(visits, model.profile, positives, label_window))
    table = None if incidence is None else Incidence(incidence)
    return evaluate_run(cohort, run_model(model, cohort, table, progress))


def measurable(cohort: LabelledCohort) -> LabelledCohort:
    if not cohort.counted.any():
        raise InputError(f"no visit is dated {cohort.period}")
    if (label := cohort.label[cohort.counted]).all() or not label.any():
        which, when = "every" if label.any() else "no", f" {cohort.period}" * any(cohort.period)
        raise InputError(f"{which} visit{when} is labelled ill, so there is nothing to measure")
    return cohort


def evaluate_run(
    cohort: LabelledCohort, run: Run, raised: Run | None = None, unmatched_positives: int = 0
) -> Evaluation:
    """`raised` is what the audit holds. It may be the run itself."""
    detections = run.detections | (raised.detections if raised else {})
    sums = {name: by_patient(cohort, detections[name]) for name in METHODS if name in detections}
    audited = None
    if raised:
        audited = Audited(
            model_version=raised.version,
            auroc=_auroc(cohort, raised),
            trained_on_share=raised.trained_on_share,
            candidate=None if run is raised else compare(sums[run.rule], sums[RAISED]),
        )
    summary = Summary(
        model_version=run.version,
        rule=run.rule,
        time_unit=cohort.profile.time_unit,
        label_window=cohort.label_window,
        since=cohort.period.since,
        until=cohort.period.until,
        patients=int(np.count_nonzero(cohort.days)),
        visits=int(cohort.counted.sum()),
        patient_days=float(cohort.days.sum()),
        episodes=len(cohort.episodes),
        episodes_without_visits=cohort.unseen,
        unmatched_positives=unmatched_positives,
        trained_on_share=run.trained_on_share,
        auroc=_auroc(cohort, run),
        methods=summarise(sums),
        limit_alerts=_limit_alerts(cohort, run.alerts),
        audit=audited,
    )
    return Evaluation(summary, cohort, run, detections, sums)


def _auroc(cohort: LabelledCohort, run: Run) -> float:
    scored = cohort.counted & ~np.isnan(run.score)  # method 1 gave a late visit no risk
    return auroc(run.score[scored], cohort.label[scored])


def _limit_alerts(cohort: LabelledCohort, alerts: pl.DataFrame) -> LimitAlerts:
    def tally(chosen: pl.DataFrame) -> AlertCounts:
        return count(cohort, chosen["visit"].to_numpy())

    alerts = alerts.filter(cohort.counted[alerts["visit"].to_numpy()])
    urgent = alerts.filter(pl.col("limits").list.len() > 0)
    limits, rule, both = tally(urgent), tally(alerts.filter("mutes")), tally(alerts)
    names = urgent["limits"].explode().drop_nulls().value_counts()
    return LimitAlerts(
        alerts=limits.alerts,
        false_alerts=limits.false_alerts,
        alerts_per_100_patient_days=float(100 * limits.alerts / cohort.days.sum()),
        beyond_the_rule=both.alerts - rule.alerts,
        caught_by_them_alone=both.caught - rule.caught,
        by_measurement=dict(names.sort(-pl.col("count").cast(pl.Int64), "limits").iter_rows()),
    )
