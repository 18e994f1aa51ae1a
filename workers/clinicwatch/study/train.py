"""From a labelled cohort to a model."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import msgspec
import numpy as np
import polars as pl
from numpy.typing import NDArray

from clinicwatch.errors import InputError
from clinicwatch.model.directory import CLASSIFIER, Model
from clinicwatch.model.features import as_first
from clinicwatch.model.profile import Profile
from clinicwatch.model.scoring import calibrated, margins
from clinicwatch.model.settings import Reference, RuleName, Settings
from clinicwatch.monitor.hazard import Incidence
from clinicwatch.study import classifiers
from clinicwatch.study.classifiers import Linear
from clinicwatch.study.episodes import Labelled, labelled
from clinicwatch.study.measures import auroc
from clinicwatch.study.rivals import FOREST, RIVALS, tune_rivals
from clinicwatch.study.scored import Scored, describe
from clinicwatch.study.tally import Tally
from clinicwatch.study.tuning import Goal, tune_rules

FOLDS = 4
ASSUMED_INCIDENCE = 2e-4  # a day; stands in for the cohort's own when training is given none
_NEGATIVES, _NEGATIVES_EACH = 20_000, 8  # kept for fitting: at least, and for each positive
_COLD_SHARE, _PARTIAL_SHARE = 0.25, 0.5

Classifier = TypeVar("Classifier")


@dataclass(frozen=True)
class Trained:
    """A model, and how it did on patients that the trees scoring them had not seen."""

    model: Model
    scored: Scored
    auroc: float
    validation: dict[RuleName, Tally]
    threshold_did_better: bool


def train(
    visits: pl.DataFrame,
    profile: Profile,
    positives: pl.DataFrame | None = None,
    incidence: pl.DataFrame | None = None,
    *,
    alert_budget: float | None = None,
    rivals: bool = False,
    progress: Callable[[str], None] = lambda status: None,
) -> Trained:
    """The same cohort gives the same model. `rivals` adds the methods that `evaluate` compares."""
    if alert_budget is not None and not 0 < alert_budget < np.inf:
        raise InputError(f"the alert budget must be a number above 0, not {alert_budget:g}")
    progress("features")
    cohort = labelled(visits, profile, positives)
    folds = _Folds(cohort)
    features = describe(cohort)

    progress("classifier")
    trees, margin = folds.cross_fit(features.matrix, classifiers.boosted, margins)
    calibration = classifiers.calibration(margin, cohort.label)

    progress("detector and alert rules")
    local = None if incidence is None else Incidence(incidence).before(cohort.visits, profile)
    if local is not None and not (local > 0).any():
        raise InputError("the incidence has no cases for the regions and dates of these visits")
    typical = ASSUMED_INCIDENCE if local is None else float(np.nanmean(local))
    score = calibrated(margin, calibration)
    scored = Scored(cohort, features, score, local, typical)
    calm, goal = scored.calm(), Goal(cohort, alert_budget)
    choices = tune_rules(scored, calm, goal, with_incidence=local is not None)
    merit = {name: choice.merit for name, choice in choices.items()}
    adopted: RuleName = "paper" if merit["paper"] > merit["posterior"] else "posterior"

    files = {CLASSIFIER: bytes(trees.save_raw("ubj"))}
    if rivals:
        progress("logistic regression")
        linear, linear_margin = folds.cross_fit(features.matrix, Linear.fit, Linear.margins)
        progress("random forest")
        forest, forest_margin = folds.cross_fit(features.matrix, classifiers.forest, margins)
        progress("other detectors")
        tuned = tune_rivals(scored, calm, goal, linear, linear_margin, forest_margin)
        files |= {RIVALS: msgspec.json.encode(tuned), FOREST: bytes(forest.save_raw("ubj"))}

    settings = Settings(
        profile=profile,
        calibration=calibration,
        calm=calm,
        rules={name: choice.setting for name, choice in choices.items()},
        adopted=adopted,
        typical_incidence=typical,
        reference=_reference(cohort),
    )
    return Trained(
        model=Model.assemble(settings, files),
        scored=scored,
        auroc=auroc(score, cohort.label),
        validation={name: choice.tally for name, choice in choices.items()},
        threshold_did_better=merit["threshold"] > merit[adopted],
    )


class _Folds:
    """Patients dealt into folds, with the ill shared evenly."""

    def __init__(self, cohort: Labelled) -> None:
        ill = np.bincount(cohort.patient, cohort.label) > 0
        if min(ill.sum(), (~ill).sum()) < FOLDS:
            raise InputError(
                f"training needs at least {FOLDS} patients with a visit labelled ill and {FOLDS} "
                f"without; this cohort has {ill.sum()} and {(~ill).sum()}"
            )
        rng, self._label = np.random.default_rng(0), cohort.label
        self._fold = (np.lexsort((rng.random(len(ill)), ill)).argsort() % FOLDS)[cohort.patient]
        # Well visits are many and alike. Calibration, on all of them, undoes the thinning.
        wanted = max(_NEGATIVES, _NEGATIVES_EACH * cohort.label.sum())
        self._kept = cohort.label | (rng.random(len(cohort.label)) < wanted / len(cohort.label))
        # Few patients are ill when first seen, and trees would learn that no history means well.
        # So some visits are shown a second time, without theirs.
        self._cold = self._kept & (rng.random(len(cohort.label)) < _COLD_SHARE)
        # And a session is decided on while some of its values have yet to come.
        share = _PARTIAL_SHARE if cohort.profile.session else 0
        self._partial = self._kept & (rng.random(len(cohort.label)) < share)
        self._partial_matrix = _partly_charted(cohort, self._partial, rng)

    def cross_fit(
        self,
        matrix: NDArray[np.float32],
        fit: Callable[[NDArray[np.float32], NDArray[np.bool_]], Classifier],
        predict: Callable[[Classifier, NDArray[np.float32]], NDArray[np.float64]],
    ) -> tuple[Classifier, NDArray[np.float64]]:
        """A classifier of all patients, and each visit's margin from one without its fold."""
        margin = np.empty(len(matrix))

        def without(fold: int) -> Classifier:
            unseen = self._fold == fold
            kept, cold = self._kept & ~unseen, self._cold & ~unseen
            partial = self._partial_matrix[~unseen[self._partial]]
            classifier = fit(
                np.concatenate([matrix[kept], as_first(matrix[cold]), partial]),
                np.concatenate([self._label[s] for s in (kept, cold, self._partial & ~unseen)]),
            )
            margin[unseen] = predict(classifier, matrix[unseen])
            return classifier

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            whole, *_ = pool.map(without, range(-1, FOLDS))
        return whole, margin


def _partly_charted(
    cohort: Labelled, chosen: NDArray[np.bool_], rng: np.random.Generator
) -> NDArray[np.float32]:
    """The features of these readings, had only a random share of their sessions' values come."""
    # Each is tried, and not kept, just before the reading itself.
    numbers = np.repeat(np.arange(len(chosen)), 1 + chosen) if chosen.any() else np.arange(0)
    visits, is_trial = cohort.gathering.so_far.take(numbers), np.diff(numbers, append=-1) == 0
    values = visits.values[is_trial]
    values[rng.random(values.shape) > rng.random((len(values), 1))] = np.nan
    visits.values[is_trial], visits.whole[is_trial] = values, False
    return np.asarray(describe(cohort, visits).matrix[is_trial])


def _reference(cohort: Labelled) -> dict[str, Reference]:
    values = cohort.gathering.so_far.values[cohort.ends_session]
    known = (column[~np.isnan(column)] for column in values.T)
    return {
        name: Reference(float(x.mean()), float(x.std()), len(x) / len(values))
        if len(x)
        else Reference(None, None, 0.0)
        for name, x in zip(cohort.profile.measurements, known, strict=True)
    }
