"""Every method on one labelled cohort, side by side."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
from msgspec import Struct

from clinicwatch.errors import InputError
from clinicwatch.model.directory import Model
from clinicwatch.model.scoring import calibrated, margins
from clinicwatch.model.settings import RuleName
from clinicwatch.monitor.hazard import Incidence, exposure
from clinicwatch.monitor.rules import RULES
from clinicwatch.monitor.step import Monitor
from clinicwatch.study.episodes import Labelled, labelled
from clinicwatch.study.measures import Measures, Sums, auroc, by_patient, summarise
from clinicwatch.study.rivals import Detections, run_rivals
from clinicwatch.study.scored import Scored, describe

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

    detections: dict[str, Detections] = {}
    for rule in RULES:
        progress(METHODS[rule])
        detections[rule] = _monitored(Monitor(model, rule), cohort, table)

    progress("other methods")
    features = describe(cohort)
    score = calibrated(margins(model.classifier, features.matrix), settings.calibration)
    local = table.before(cohort.visits, profile.zone) if table else None
    exposures = exposure(features.gap, local, settings.typical_incidence)
    scored = Scored(cohort, features, score, exposures)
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
    )
    return Evaluation(summary, model, scored, detections, sums)


def _monitored(monitor: Monitor, cohort: Labelled, incidence: Incidence | None) -> Detections:
    """A rule's detections, from the very step that the worker takes."""
    states, parts = monitor.new_states(cohort.patients), []
    for first in range(0, len(cohort.visits), _BATCH):
        batch = slice(first, first + _BATCH)
        result = monitor.step(states, cohort.patient[batch], cohort.visits[batch], incidence)
        parts.append(result.decisions.select("outcome", "onset"))
    outcome, onset = pl.concat(parts)
    # A classifier dates illness from the visit that crossed its threshold.
    began = cohort.time if monitor.rule_name == "threshold" else onset.to_physical().to_numpy()
    alerts = np.flatnonzero((outcome == "alert").to_numpy())
    return Detections(outcome.is_in(["alert", "muted"]).to_numpy(), began, alerts)
