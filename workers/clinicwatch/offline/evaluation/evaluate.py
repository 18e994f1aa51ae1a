"""Evaluation: the metrics of every method on one labelled cohort.

The field names of `Summary`, and of the records in it, are the keys of `evaluate --json`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import polars as pl
from msgspec import Struct
from msgspec.structs import astuple

from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.cohort.alert_counts import DAYS_A_WEEK, count_alerts_at
from clinicwatch.offline.cohort.alert_scores import AlertScore
from clinicwatch.offline.cohort.detections import Detections
from clinicwatch.offline.cohort.labels import LabelledCohort, label_cohort
from clinicwatch.offline.cohort.scores import auroc, cohort_features
from clinicwatch.offline.cohort.watch_flags import watch_budget
from clinicwatch.offline.evaluation.equal_loads import (
    EqualLoad,
    LoadCurve,
    LoadSource,
    at_equal_load,
    load_curves,
)
from clinicwatch.offline.evaluation.metrics import (
    Comparison,
    Estimate,
    Metrics,
    compare,
    compute_metrics,
)
from clinicwatch.offline.evaluation.runs import (
    AUDITED_RISK,
    RAISED,
    RAISED_WITH_LIMITS,
    RISK,
    WATCH,
    WATCH_AS_SHOWN,
    Run,
    run_model,
)
from clinicwatch.offline.evaluation.totals import Totals, patient_totals
from clinicwatch.offline.training.clinical_scores import clinical_scores

# Each method's key and title, in the order in which they are reported.
METHOD_TITLES = {
    RAISED: "As raised",
    RAISED_WITH_LIMITS: "As raised, with urgent limits",
    WATCH_AS_SHOWN: "Watch list, as shown",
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
    WATCH: "Watch list",
}
# The same for the methods that are compared at equal loads.
EQUAL_LOAD_TITLES = {RISK: "Risk", AUDITED_RISK: "Audited risk"} | {
    method: METHOD_TITLES[method]
    for method in [
        "posterior",
        "time_in_care",
        "news2",
        "threshold",
        "logistic",
        "forest",
        "cusum",
        "paper",
    ]
}


class ExpectedLoad(Struct, frozen=True, kw_only=True):
    """All the alerts that staff get: those of the adopted rule and those of urgent limits."""

    alerts: int
    alerts_per_100_patient_days: Estimate
    alerts_a_week_per_100_patients: Estimate
    caught_share: Estimate | None
    caught_before_test_share: Estimate | None


class LimitAlerts(Struct, frozen=True, kw_only=True):
    """The alerts that urgent limits raised. They count in the expected load, but in no method."""

    alerts: int
    false_alerts: int
    alerts_per_100_patient_days: float
    beyond_the_rule: int  # the alerts at visits where the adopted rule raised none
    caught_by_them_alone: int  # the episodes that they caught and the rule missed
    by_measurement: dict[str, int]


class AuditSummary(Struct, frozen=True, kw_only=True):
    """How the models that were live did, when the visits come from the audit."""

    model_version: str
    auroc: float
    trained_on_share: float | None
    candidate: Comparison | None  # the evaluated model against the alerts that were raised


class Summary(Struct, frozen=True, kw_only=True):
    """What `evaluate --json` prints."""

    model_version: str
    rule: str
    time_unit: str
    label_window: tuple[float, float]
    since: datetime | None
    until: datetime | None
    first: float | None
    patients: int
    visits: int
    patient_days: float
    episodes: int
    episodes_without_visits: int
    unmatched_positives: int
    trained_on_share: float | None
    auroc: float
    expected_load: ExpectedLoad
    equal_loads: list[EqualLoad]
    methods: dict[str, Metrics]
    limit_alerts: LimitAlerts
    audit: AuditSummary | None


@dataclass(frozen=True)
class Evaluation:
    """The summary, with the detail that the HTML report draws."""

    summary: Summary
    cohort: LabelledCohort
    run: Run
    detections: dict[str, Detections]  # by method
    totals: dict[str, Totals]  # by method
    curves: dict[str, LoadCurve]  # by method


def evaluate(
    visits: pl.DataFrame,
    model: TrainedModel,
    positives: pl.DataFrame | None = None,
    incidence: pl.DataFrame | None = None,
    *,
    label_window: tuple[float, float] | None = None,
    loads: Sequence[float] = (),
    progress: Callable[[str], None] = lambda status: None,
) -> Evaluation:
    """Label the visits, run the model and its baselines on them, and return how each did."""
    cohort = label_cohort(visits, model.profile, positives, label_window)
    check_measurable(cohort)
    run = run_model(model, cohort, None if incidence is None else Incidence(incidence), progress)
    return evaluate_run(cohort, run, loads=loads)


def check_measurable(cohort: LabelledCohort) -> None:
    """Raise `InputError` unless the cohort's period has both ill and well visits."""
    if not cohort.in_period.any():
        raise InputError(f"no visit is dated {cohort.period}")
    label = cohort.label[cohort.in_period]
    if label.all() or not label.any():
        quantifier = "every" if label.any() else "no"
        period = f" {cohort.period}".rstrip()
        raise InputError(
            f"{quantifier} visit{period} is labelled ill, so there is nothing to measure"
        )


def evaluate_run(
    cohort: LabelledCohort,
    run: Run,
    audit_run: Run | None = None,
    unmatched_positives: int = 0,
    *,
    loads: Sequence[float] = (),
) -> Evaluation:
    """Return how each method of `run` did, and how those of `audit_run` did beside them.

    To evaluate the audit alone, pass its run as both. `loads` are those at which to compare the
    methods, in alerts per 100 patient-days. The default is the rule's own and the watch budget.
    """
    detections = run.detections | (audit_run.detections if audit_run else {})
    totals = {
        method: patient_totals(cohort, detections[method])
        for method in METHOD_TITLES
        if method in detections
    }
    audit = None
    if audit_run:
        audit = AuditSummary(
            model_version=audit_run.version,
            auroc=_run_auroc(cohort, audit_run),
            trained_on_share=audit_run.trained_on_share,
            candidate=None if run is audit_run else compare(totals[run.rule], totals[RAISED]),
        )
    chosen_loads = _choose_loads(cohort, totals[run.rule], loads)
    curves = load_curves(
        cohort, _alert_scores(cohort, run, audit_run), run.score, max(chosen_loads)
    )
    summary = Summary(
        model_version=run.version,
        rule=run.rule,
        time_unit=cohort.profile.time_unit,
        label_window=cohort.label_window,
        since=cohort.period.since,
        until=cohort.period.until,
        first=cohort.first_units,
        patients=int(np.count_nonzero(cohort.patient_days)),
        visits=int(cohort.in_period.sum()),
        patient_days=float(cohort.patient_days.sum()),
        episodes=len(cohort.episodes),
        episodes_without_visits=cohort.episodes_without_visits,
        unmatched_positives=unmatched_positives,
        trained_on_share=run.trained_on_share,
        auroc=_run_auroc(cohort, run),
        expected_load=_expected_load(cohort, run),
        equal_loads=[at_equal_load(curves, *load) for load in sorted(chosen_loads.items())],
        methods=compute_metrics(totals),
        limit_alerts=_limit_alerts(cohort, run.alerts),
        audit=audit,
    )
    return Evaluation(summary, cohort, run, detections, totals, curves)


def _choose_loads(
    cohort: LabelledCohort, rule_totals: Totals, given: Sequence[float]
) -> dict[float, LoadSource]:
    """Return the loads at which to compare the methods, each with where it comes from."""
    if given:
        return dict.fromkeys(given, "given")
    loads: dict[float, LoadSource] = {watch_budget(cohort.profile): "watch_budget"}
    if alerts := rule_totals["alerts"].sum():
        loads[float(100 * alerts / cohort.patient_days.sum())] = "alerts"
    return loads


def _alert_scores(cohort: LabelledCohort, run: Run, audit_run: Run | None) -> dict[str, AlertScore]:
    scores = run.alert_scores | (audit_run.alert_scores if audit_run else {})
    if run is audit_run:  # no model was run, but the clinical scores need none
        clinical = clinical_scores(cohort_features(cohort), cohort.profile)
        scores |= {name: AlertScore(values) for name, values in clinical.items()}
    return {method: scores[method] for method in EQUAL_LOAD_TITLES if method in scores}


def _expected_load(cohort: LabelledCohort, run: Run) -> ExpectedLoad:
    # The audit's own detections know when staff were told of each alert.
    detections = run.detections.get(RAISED_WITH_LIMITS) or Detections(
        None, cohort.time, run.alerts["visit"].to_numpy(writable=True)
    )
    [metrics] = compute_metrics({run.rule: patient_totals(cohort, detections)}).values()
    rate = metrics.alerts_per_100_patient_days
    assert rate  # a measurable cohort has patient-days
    return ExpectedLoad(
        alerts=metrics.alerts,
        alerts_per_100_patient_days=rate,
        alerts_a_week_per_100_patients=Estimate(*(DAYS_A_WEEK * x for x in astuple(rate))),
        caught_share=metrics.caught_share,
        caught_before_test_share=metrics.caught_before_test_share,
    )


def _run_auroc(cohort: LabelledCohort, run: Run) -> float:
    # In the audit, a late visit that was decided under method 1 has no risk.
    has_score = cohort.in_period & ~np.isnan(run.score)
    return auroc(run.score[has_score], cohort.label[has_score])


def _limit_alerts(cohort: LabelledCohort, alerts: pl.DataFrame) -> LimitAlerts:
    alerts = alerts.filter(cohort.in_period[alerts["visit"].to_numpy()])
    limit_alerts = alerts.filter(pl.col("limits").list.len() > 0)
    limit_counts = count_alerts_at(cohort, limit_alerts["visit"].to_numpy())
    rule_counts = count_alerts_at(cohort, alerts.filter("mutes")["visit"].to_numpy())
    all_counts = count_alerts_at(cohort, alerts["visit"].to_numpy())
    by_measurement = limit_alerts["limits"].explode().drop_nulls().value_counts()
    by_measurement = by_measurement.sort("count", "limits", descending=[True, False])
    return LimitAlerts(
        alerts=limit_counts.alerts,
        false_alerts=limit_counts.false_alerts,
        alerts_per_100_patient_days=float(100 * limit_counts.alerts / cohort.patient_days.sum()),
        beyond_the_rule=all_counts.alerts - rule_counts.alerts,
        caught_by_them_alone=all_counts.caught - rule_counts.caught,
        by_measurement=dict(by_measurement.iter_rows()),
    )
