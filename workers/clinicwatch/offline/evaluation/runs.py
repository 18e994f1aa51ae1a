"""Alerts on a cohort: a model's, cross-validated models', or those that were really raised."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import logit

from clinicwatch.domain.visit import VISIT_KEY
from clinicwatch.engine.engine import Engine
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.engine.scoring.rules import RULES
from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.scoring import calibrated, margins
from clinicwatch.offline.cohort import fingerprints
from clinicwatch.offline.cohort.labels import LabelledCohort, labelled
from clinicwatch.offline.cohort.replay import replay
from clinicwatch.offline.cohort.scores import ScoredCohort, describe
from clinicwatch.offline.training.baselines import Detections, run_rivals
from clinicwatch.offline.training.cross_fit import deal

RAISED, RAISED_WITH_LIMITS = "raised", "raised_with_limits"
_ALERTS = pl.Schema({"visit": pl.Int64(), "mutes": pl.Boolean(), "limits": pl.List(pl.String)})
_BATCH = 50_000

Progress = Callable[[str], None]


@dataclass(frozen=True)
class Run:
    version: str
    rule: str  # the method that stands for it
    score: NDArray[np.float64]  # the logit of each visit's risk
    detections: dict[str, Detections]
    alerts: pl.DataFrame  # of that rule and of urgent limits: `visit`, `mutes` and `limits`
    trained_on_share: float | None
    model: TrainedModel | None = None  # these two where there is one model
    scored: ScoredCohort | None = None


def run_model(
    model: TrainedModel, cohort: LabelledCohort, incidence: Incidence | None, progress: Progress
) -> Run:
    """Each method with the settings that `train` chose. Nothing is tuned here."""
    settings, features = model.settings, describe(cohort)
    score = calibrated(margins(model.classifier, features.matrix), settings.calibration)
    local = incidence.before(cohort.visits, model.profile) if incidence else None
    scored = ScoredCohort(cohort, features, score, local, settings.typical_incidence)

    detections: dict[str, Detections] = {}
    alerts = {}
    for rule in RULES:
        progress(f"the {rule} rule")
        detections[rule], alerts[rule] = _monitored(Engine(model, rule), cohort, incidence)
    progress("other methods")
    detections.update(run_rivals(model, scored))
    share = fingerprints.trained_share(model, fingerprints.marks(cohort)[cohort.counted])
    rule = settings.adopted
    return Run(model.version, rule, score, detections, alerts[rule], share, model, scored)


def cross_validate(
    cohort: LabelledCohort,
    folds: int,
    fit: Callable[[pl.DataFrame], TrainedModel],
    incidence: Incidence | None,
    progress: Progress,
) -> Run:
    """Each patient is judged by a model that was trained, calibrated and tuned on the others."""
    if not 2 <= folds <= cohort.patients:
        raise InputError(f"{cohort.patients:,} patients cannot be dealt into {folds} folds")
    fold, runs = deal(cohort.ill, folds)[cohort.patient], []
    nobody = cohort.visits.select("patient_id", "time").clear()  # running a model needs no labels
    for number in range(folds):
        progress(f"fold {number + 1} of {folds}")
        try:
            model = fit(cohort.visits.filter(fold != number))
        except InputError as error:
            raise InputError(f"without fold {number + 1} of {folds}: {error}") from None
        held_out = labelled(cohort.visits.filter(fold == number), cohort.profile, nobody)
        run = run_model(model, held_out, incidence, lambda status: None)
        runs.append(Run(run.version, run.rule, run.score, run.detections, run.alerts, 0.0))
    return _pooled(runs, np.argsort(fold, kind="stable"))


def as_raised(
    cohort: LabelledCohort, alerts: pl.DataFrame, models: Mapping[str, TrainedModel]
) -> Run:
    """From the audit's alerts, and visits that have the columns `audited_risk` and `audited_by`."""
    own = placed(cohort, alerts).filter("stands").sort("visit", "told")

    def detections(chosen: pl.DataFrame) -> Detections:
        told = chosen["told"].to_physical().to_numpy()
        return Detections(None, cohort.time, chosen["visit"].to_numpy(writable=True), told)

    marks, audited_by = fingerprints.marks(cohort), cohort.visits["audited_by"]
    versions = audited_by.filter(cohort.counted).unique().sort().to_list()
    shares = (
        fingerprints.trained_share(
            models[name], marks[cohort.counted & (audited_by == name).to_numpy()]
        )
        for name in versions
    )
    return Run(
        version=", ".join(versions),
        rule=RAISED,
        score=logit(cohort.visits["audited_risk"].to_numpy()),
        detections={RAISED: detections(own.filter("mutes")), RAISED_WITH_LIMITS: detections(own)},
        alerts=own.select(_ALERTS.names()),
        trained_on_share=max((share for share in shares if share is not None), default=None),
    )


def placed(cohort: LabelledCohort, alerts: pl.DataFrame) -> pl.DataFrame:
    """The alerts at this cohort's visits, each with that visit's number as `visit`."""
    numbered = cohort.visits.select(*VISIT_KEY, visit=pl.int_range(pl.len(), dtype=pl.Int64))
    return alerts.join(numbered, on=VISIT_KEY)


def _monitored(
    engine: Engine, cohort: LabelledCohort, incidence: Incidence | None
) -> tuple[Detections, pl.DataFrame]:
    """A rule's detections, from the very step that the worker takes, and its alerts."""
    parts, entries = [], []
    for result in replay(engine, cohort.visits.iter_slices(_BATCH), incidence):
        parts.append(result.decisions.select("outcome", "fires", "onset"))
        entries += result.alert_records
    outcome, fires, onset = pl.concat(parts)
    rows = zip((outcome == "alert").arg_true(), entries, strict=True)
    alerts = pl.DataFrame([(at, e.mutes, e.limits) for at, e in rows], _ALERTS, orient="row")
    # A classifier dates illness from the visit that crossed its threshold.
    began = cohort.time if engine.rule_name == "threshold" else onset.to_physical().to_numpy()
    of_the_rule = alerts.filter("mutes")["visit"].to_numpy(writable=True)
    return Detections(fires.to_numpy(), began, of_the_rule), alerts


def _pooled(runs: list[Run], places: NDArray[np.int64]) -> Run:
    """`places` has the number in the whole cohort of each of the runs' visits in turn."""
    starts, back = np.cumsum([0, *(len(run.score) for run in runs)]), np.argsort(places)

    def pooled(name: str) -> Detections:
        each = [run.detections[name] for run in runs]
        alerts = np.concatenate([d.alerts + start for d, start in zip(each, starts, strict=False)])
        firing = np.concatenate([np.asarray(d.firing) for d in each])
        onset = np.concatenate([d.onset for d in each])
        return Detections(firing[back], onset[back], np.sort(places[alerts]))

    alerts = pl.concat(
        run.alerts.with_columns(visit=places[start + run.alerts["visit"].to_numpy()])
        for run, start in zip(runs, starts, strict=False)
    )
    return Run(
        version=f"{len(runs)}-fold cross-validation",
        rule=Counter(run.rule for run in runs).most_common(1)[0][0],
        score=np.concatenate([run.score for run in runs])[back],
        detections={name: pooled(name) for name in runs[0].detections},
        alerts=alerts.sort("visit"),
        trained_on_share=0.0,
    )
