"""Every method on one labelled cohort, side by side."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
from msgspec import Struct

from clinicwatch.errors import InputError
from clinicwatch.model.directory import Model
from clinicwatch.model.scoring import calibrated, margins
from clinicwatch.model.settings import RuleName
from clinicwatch.monitor.hazard import Incidence
from clinicwatch.monitor.ledger import Entry
from clinicwatch.monitor.rules import RULES
from clinicwatch.monitor.step import Monitor
from clinicwatch.study.episodes import Labelled, labelled
from clinicwatch.study.measures import Measures, Sums, auroc, by_patient, summarise
from clinicwatch.study.replay import replay
from clinicwatch.study.rivals import Detections, run_rivals
from clinicwatch.study.scored import Scored, describe
from clinicwatch.study.tally import Tally, count

METHODS = {
    "logistic": "Logistic regression",
    "forest": "Random forest",
    "threshold": "XGBoost threshold",
    "cusum": "CUSUM",
    "bocpd": "BOCPD",
    "skf": "SKF",
    "paper": "SKF with screening",
    "posterior": "Posterior rule",
}
_BATCH = 50_000


class LimitAlerts(Struct, frozen=True, kw_only=True):
    """The alerts that urgent limits raised. No method is credited with them, or blamed."""

    alerts: int
    false_alerts: int
    alerts_per_100_patient_days: float
    beyond_the_rule: int  # those at which the adopted rule raised none
    caught_by_them_alone: int  # episodes
    by_measurement: dict[str, int]


class Summary(Struct, frozen=True, kw_only=True):
    """What `evaluate --json` prints."""

    model_version: str
    rule: RuleName
    time_unit: str
    label_window: tuple[float, float]
    patients: int
    visits: int
    patient_days: float
    episodes: int
    auroc: float
    methods: dict[str, Measures]
    limit_alerts: LimitAlerts


@dataclass(frozen=True)
class Evaluation:
    """The summary, and the detail behind it that the report draws."""

    summary: Summary
    model: Model
    scored: Scored
    detections: dict[str, Detections]
    sums: dict[str, Sums]


def evaluate(
    visits: pl.DataFrame,
    model: Model,
    positives: pl.DataFrame | None = None,
    incidence: pl.DataFrame | None = None,
    *,
    label_window: tuple[float, float] | None = None,
    progress: Callable[[str], None] = lambda status: None,
) -> Evaluation:
    """Run each method with the settings that `train` chose. Nothing is tuned here."""
    settings, profile = model.settings, model.profile
    cohort = labelled(visits, profile, positives, label_window)
    if cohort.label.all() or not cohort.label.any():
        which = "every" if cohort.label.any() else "no"
        raise InputError(f"{which} visit is labelled ill, so there is nothing to measure")
    table = None if incidence is None else Incidence(incidence)

    features = describe(cohort)
    score = calibrated(margins(model.classifier, features.matrix), settings.calibration)
    local = table.before(cohort.visits, profile) if table else None
    scored = Scored(cohort, features, score, local, settings.typical_incidence)

    detections: dict[str, Detections] = {}
    raised: dict[str, dict[int, Entry]] = {}
    for rule in RULES:
        progress(METHODS[rule])
        detections[rule], raised[rule] = _monitored(Monitor(model, rule), cohort, table)
    progress("other methods")
    detections.update(run_rivals(model, scored))

    progress("resampling patients")
    sums = {name: by_patient(cohort, detections[name]) for name in METHODS if name in detections}
    summary = Summary(
        model_version=model.version,
        rule=settings.adopted,
        time_unit=profile.time_unit,
        label_window=label_window or profile.label_window,
        patients=cohort.patients,
        visits=len(cohort.visits),
        patient_days=float(cohort.days.sum()),
        episodes=len(cohort.episodes),
        auroc=auroc(score, cohort.label),
        methods=summarise(sums),
        limit_alerts=_limit_alerts(cohort, raised[settings.adopted]),
    )
    return Evaluation(summary, model, scored, detections, sums)


def _monitored(
    monitor: Monitor, cohort: Labelled, incidence: Incidence | None
) -> tuple[Detections, dict[int, Entry]]:
    """A rule's detections, from the very step that the worker takes, and each alert by visit."""
    parts, entries = [], []
    for result in replay(monitor, cohort.visits.iter_slices(_BATCH), incidence):
        parts.append(result.decisions.select("outcome", "fires", "onset"))
        entries += result.entries
    outcome, fires, onset = pl.concat(parts)
    raised = dict(zip((outcome == "alert").arg_true(), entries, strict=True))
    # A classifier dates illness from the visit that crossed its threshold.
    began = cohort.time if monitor.rule_name == "threshold" else onset.to_physical().to_numpy()
    alerts = np.array([visit for visit, entry in raised.items() if entry.mutes], np.int64)
    return Detections(fires.to_numpy(), began, alerts), raised


def _limit_alerts(cohort: Labelled, raised: dict[int, Entry]) -> LimitAlerts:
    def tally(counts: Callable[[Entry], object]) -> Tally:
        return count(
            cohort, np.array([at for at, each in raised.items() if counts(each)], np.int64)
        )

    limits, rule, both = tally(lambda e: e.limits), tally(lambda e: e.mutes), tally(lambda e: e)
    return LimitAlerts(
        alerts=limits.alerts,
        false_alerts=limits.false_alerts,
        alerts_per_100_patient_days=float(100 * limits.alerts / cohort.days.sum()),
        beyond_the_rule=both.alerts - rule.alerts,
        caught_by_them_alone=both.caught - rule.caught,
        by_measurement=dict(Counter(n for e in raised.values() for n in e.limits).most_common()),
    )
