"""Runs: a cohort's scores and alerts, from one model, from cross-validation or from the audit."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import expit, logit

from clinicwatch.domain.visit import VISIT_KEY
from clinicwatch.engine.engine import Engine
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.engine.scoring.rules import RULES
from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.scoring import calibrated, margins
from clinicwatch.offline.cohort.alert_scores import AlertScore, rule_scores
from clinicwatch.offline.cohort.detections import Detections
from clinicwatch.offline.cohort.fingerprints import trained_on_share, visit_fingerprints
from clinicwatch.offline.cohort.labels import LabelledCohort, label_cohort
from clinicwatch.offline.cohort.replay import REPLAY_BATCH, replay
from clinicwatch.offline.cohort.scores import ScoredCohort, cohort_features
from clinicwatch.offline.cohort.watch_flags import audited_flags, watch_flags
from clinicwatch.offline.training.baselines import baseline_scores, run_baselines
from clinicwatch.offline.training.cross_fit import assign_folds

# The audit's alerts count as two methods: those of the model's rule, and all of them.
RAISED = "raised"
RAISED_WITH_LIMITS = "raised_with_limits"
WATCH = "watch"
WATCH_AS_SHOWN = "watch_as_shown"  # by the audit, under the limit of each model that was in use
# These two are the risk with any limit on it, so they are compared only at equal loads.
RISK = "risk"
AUDITED_RISK = "audited_risk"

_ALERT_SCHEMA = pl.Schema(
    {
        "visit": pl.Int64(),  # the visit's index in the cohort
        "mutes": pl.Boolean(),  # the model's rule fired
        "limits": pl.List(pl.String),  # the measurements at or beyond an urgent limit
    }
)

Progress = Callable[[str], None]


@dataclass(frozen=True)
class Run:
    """The scores of a cohort, and what each method detected in it."""

    version: str  # the model's, or a description if there were several
    rule: str  # the main method: the adopted rule, or RAISED
    score: NDArray[np.float64]  # [visit]: the logit of the risk
    detections: dict[str, Detections]  # by method
    alert_scores: dict[str, AlertScore]  # by method, for those whose load can be set
    alerts: pl.DataFrame  # the alerts of `rule` and of urgent limits, in `_ALERT_SCHEMA`
    trained_on_share: float | None  # of the cohort's visits; None if it is unknown
    # These two are set only for the run of a single model.
    model: TrainedModel | None = None
    scored: ScoredCohort | None = None


def run_model(
    model: TrainedModel, cohort: LabelledCohort, incidence: Incidence | None, progress: Progress
) -> Run:
    """Run every rule and baseline with the settings that `train` chose. Nothing is tuned here."""
    settings = model.settings
    features = cohort_features(cohort)
    score = calibrated(margins(model.classifier, features.matrix), settings.calibration)
    local_incidence = incidence.before(cohort.visits, model.profile) if incidence else None
    scored = ScoredCohort(cohort, features, score, local_incidence, settings.typical_incidence)

    detections: dict[str, Detections] = {}
    alerts = {}
    for rule in RULES:
        progress(f"the {rule} rule")
        detections[rule], alerts[rule] = _run_engine(Engine(model, rule), cohort, incidence)
    progress("other methods")
    if settings.watch_limit is not None:
        is_listed = expit(score) >= settings.watch_limit
        detections[WATCH] = Detections(is_listed, cohort.time, watch_flags(cohort, is_listed))
    baselines = baseline_scores(model, scored)
    detections.update(run_baselines(model, scored, baselines))
    plain = {
        name: AlertScore(values, is_cumulative=name == "cusum")
        for name, values in ({RISK: score} | baselines).items()
    }
    return Run(
        version=model.version,
        rule=settings.adopted,
        score=score,
        detections=detections,
        alert_scores=plain | rule_scores(scored, settings),
        alerts=alerts[settings.adopted],
        trained_on_share=trained_on_share(model, visit_fingerprints(cohort)[cohort.in_period]),
        model=model,
        scored=scored,
    )


def cross_validate(
    cohort: LabelledCohort,
    folds: int,
    fit: Callable[[pl.DataFrame], TrainedModel],
    incidence: Incidence | None,
    progress: Progress,
) -> Run:
    """Run each fold of patients through a model that `fit` trains and tunes on the other folds."""
    if not 2 <= folds <= cohort.patients:
        raise InputError(f"{cohort.patients:,} patients cannot be split into {folds} folds")
    visit_folds = assign_folds(cohort.ever_ill, folds)[cohort.patient]
    no_positives = cohort.visits.select("patient_id", "time").clear()  # a run needs no labels
    runs = []
    for fold in range(folds):
        progress(f"fold {fold + 1} of {folds}")
        try:
            model = fit(cohort.visits.filter(visit_folds != fold))
        except InputError as error:
            raise InputError(f"without fold {fold + 1} of {folds}: {error}") from None
        held_out_visits = cohort.visits.filter(visit_folds == fold)
        held_out = label_cohort(held_out_visits, cohort.profile, no_positives)
        run = run_model(model, held_out, incidence, lambda status: None)
        runs.append(replace(run, model=None, scored=None))  # frees the fold's features
    return _pool_folds(runs, [np.flatnonzero(visit_folds == fold) for fold in range(folds)])


def run_from_audit(
    cohort: LabelledCohort,
    alerts: pl.DataFrame,
    listings: pl.DataFrame,
    models: Mapping[str, TrainedModel],
) -> Run:
    """Return the risks, the active alerts and the watch list's flags in the audit, as a run.

    The cohort's visits must have the columns `audited_risk` and `audited_by`. `alerts` and
    `listings` are as `audit.store.labels` reads them. `models` has the audit's models by version.
    """
    active = with_visit_index(cohort, alerts.filter("stands"))

    def detections(method_alerts: pl.DataFrame) -> Detections:
        return Detections(
            firing=None,
            onset=cohort.time,
            alerts=method_alerts["visit"].to_numpy(writable=True),
            alerted_at=method_alerts["told"].to_physical().to_numpy(),
        )

    fingerprints = visit_fingerprints(cohort)
    audited_by = cohort.visits["audited_by"]
    versions = audited_by.filter(cohort.in_period).unique().sort().to_list()
    shares = []
    for version in versions:
        scored_by_it = cohort.in_period & (audited_by == version).to_numpy()
        shares.append(trained_on_share(models[version], fingerprints[scored_by_it]))
    methods = {RAISED: detections(active.filter("mutes")), RAISED_WITH_LIMITS: detections(active)}
    if any(models[version].settings.watch_limit is not None for version in versions):
        methods[WATCH_AS_SHOWN] = detections(audited_flags(cohort, listings))
    score = logit(cohort.visits["audited_risk"].to_numpy())
    return Run(
        version=", ".join(versions),
        rule=RAISED,
        score=score,
        detections=methods,
        alert_scores={AUDITED_RISK: AlertScore(score)},
        alerts=active.select(_ALERT_SCHEMA.names()),
        trained_on_share=max((share for share in shares if share is not None), default=None),
    )


def with_visit_index(cohort: LabelledCohort, alerts: pl.DataFrame) -> pl.DataFrame:
    """Return the audit's alerts at this cohort's visits, with the visit's index as `visit`.

    They are sorted by that index, and then by when staff were told.
    """
    indices = cohort.visits.select(*VISIT_KEY, visit=pl.int_range(pl.len(), dtype=pl.Int64))
    return alerts.join(indices, on=VISIT_KEY).sort("visit", "told")


def _run_engine(
    engine: Engine, cohort: LabelledCohort, incidence: Incidence | None
) -> tuple[Detections, pl.DataFrame]:
    """Replay the cohort as the worker would. Return the rule's detections, and all the alerts."""
    batches, alert_records = [], []
    for result in replay(engine, cohort.visits.iter_slices(REPLAY_BATCH), incidence):
        batches.append(result.decisions.select("outcome", "fires", "onset"))
        alert_records += result.alert_records
    decisions = pl.concat(batches)
    alerting_visits = (decisions["outcome"] == "alert").arg_true()
    rows = [
        (visit, alert.mutes, alert.limits)
        for visit, alert in zip(alerting_visits, alert_records, strict=True)
    ]
    alerts = pl.DataFrame(rows, _ALERT_SCHEMA, orient="row")
    if engine.rule_name == "threshold":
        onset = cohort.time  # a plain classifier dates illness from the visit that it flags
    else:
        onset = decisions["onset"].to_physical().to_numpy()
    rule_alerts = alerts.filter("mutes")["visit"].to_numpy(writable=True)
    return Detections(decisions["fires"].to_numpy(), onset, rule_alerts), alerts


def _pool_folds(runs: list[Run], fold_visits: list[NDArray[np.int64]]) -> Run:
    """Join the folds' runs into one. `fold_visits` has each fold's visit indices in the cohort."""
    folds = list(zip(runs, fold_visits, strict=True))
    cohort_order = np.argsort(np.concatenate(fold_visits))

    def pool_detections(method: str) -> Detections:
        firing = np.concatenate([np.asarray(run.detections[method].firing) for run in runs])
        onset = np.concatenate([run.detections[method].onset for run in runs])
        alerts = np.concatenate([visits[run.detections[method].alerts] for run, visits in folds])
        return Detections(firing[cohort_order], onset[cohort_order], np.sort(alerts))

    alerts = pl.concat(
        run.alerts.with_columns(visit=visits[run.alerts["visit"].to_numpy()])
        for run, visits in folds
    )
    [(most_adopted_rule, _)] = Counter(run.rule for run in runs).most_common(1)
    return Run(
        version=f"{len(runs)}-fold cross-validation",
        rule=most_adopted_rule,
        score=np.concatenate([run.score for run in runs])[cohort_order],
        detections={method: pool_detections(method) for method in runs[0].detections},
        alert_scores={
            method: AlertScore.pooled([run.alert_scores[method] for run in runs], cohort_order)
            for method in runs[0].alert_scores
        },
        alerts=alerts.sort("visit"),
        trained_on_share=0.0,
    )
