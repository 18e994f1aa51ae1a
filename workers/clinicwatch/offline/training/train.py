"""Training: from a labelled cohort to a model.

The cohort is read in chunks, and is never in memory all at once. The trees learn from every chunk.
The calibration, the detector, the rules and the watch limit have few parameters, so they are fitted
to the trees' out-of-fold scores on a random sample of the patients.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import msgspec
import numpy as np
import polars as pl
from numpy.typing import NDArray

from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.errors import InputError
from clinicwatch.model.directory import CLASSIFIER, TrainedModel
from clinicwatch.model.profile import Profile
from clinicwatch.model.scoring import calibrated, margins
from clinicwatch.model.settings import FeatureSet, Reference, RuleName, Settings
from clinicwatch.offline.cohort.alert_counts import AlertCounts
from clinicwatch.offline.cohort.chunks import chunk_by_patient
from clinicwatch.offline.cohort.fingerprints import (
    FINGERPRINTS_FILE,
    add_to_sketch,
    visit_fingerprints,
)
from clinicwatch.offline.cohort.labels import (
    ALWAYS,
    LabelledCohort,
    Period,
    label_cohort,
    unmatched_positives,
)
from clinicwatch.offline.cohort.scores import ScoredCohort, auroc, cohort_features
from clinicwatch.offline.cohort.watch_flags import watch_budget
from clinicwatch.offline.training.baselines import BASELINES_FILE, FOREST_FILE, tune_baselines
from clinicwatch.offline.training.classifiers import (
    LogisticBaseline,
    fit_boosted_trees,
    fit_calibration,
    fit_random_forest,
)
from clinicwatch.offline.training.cross_fit import FOLDS, assign_folds, cross_fit
from clinicwatch.offline.training.examples import Examples, build_examples, well_sampling_rate
from clinicwatch.offline.training.operating_points import (
    ADOPTABLE,
    OPERATING_POINTS_FILE,
    OperatingPoints,
    check_budget,
)
from clinicwatch.offline.training.tuning import Tuner, tune_rules, watch_limits

ASSUMED_INCIDENCE = 2e-4  # cases per person per day, if training is given no incidence
SAMPLE_VISITS = 1_000_000  # the size of the sample for calibration and tuning
_MIN_SAMPLE_ILL_PATIENTS = 25 * FOLDS
_MAX_BASELINE_EXAMPLES = 200_000


class CohortSummary(NamedTuple):
    """What a first pass over the whole training cohort finds."""

    patients: pl.DataFrame  # `patient_id` and `fold`
    visits: int
    ill_visits: int
    fingerprint_sketch: NDArray[np.uint64]


@dataclass(frozen=True)
class TrainingResult:
    """A model, and how it did on the sample's out-of-fold scores."""

    model: TrainedModel
    cohort_summary: CohortSummary
    sample: ScoredCohort
    auroc: float
    validation: dict[RuleName, AlertCounts]  # at each rule's tuned setting
    operating_points: OperatingPoints
    threshold_did_better: bool  # than the adopted rule


def train(
    visits: pl.DataFrame | Iterable[pl.DataFrame],
    profile: Profile,
    positives: pl.DataFrame | None = None,
    incidence: pl.DataFrame | None = None,
    *,
    alert_budget: float | None = None,
    features: FeatureSet = "all",
    period: Period = ALWAYS,
    baselines: bool = False,
    progress: Callable[[str], None] = lambda status: None,
    on_unmatched: Callable[[pl.DataFrame], None] = lambda positives: None,
) -> TrainingResult:
    """Train a model. The same cohort gives the same model, in whatever order its rows come.

    `alert_budget` is in alerts per 100 patient-days; without one, the rules are tuned for alert
    F1. `baselines` also fits the methods that `evaluate` compares the model with. `progress` is
    called with the name of each stage, and `on_unmatched` with the positives of unknown patients.
    """
    check_budget("alert", alert_budget)
    with chunk_by_patient([visits] if isinstance(visits, pl.DataFrame) else visits) as chunks:
        progress("labels")
        patient_ids = [patient for chunk in chunks for patient in chunk["patient_id"].unique()]
        on_unmatched(unmatched_positives(positives, pl.Series(patient_ids, dtype=pl.String)))
        labelled_chunks = partial(_label_chunks, chunks, profile, positives, period)
        summary = _summarise_cohort(labelled_chunks())

        progress("features")
        examples = _collect_examples(labelled_chunks(), summary, features)
        progress("classifier")
        trees = cross_fit(examples, fit_boosted_trees)
        if baselines:
            examples = examples.subsample(_MAX_BASELINE_EXAMPLES)
            progress("logistic regression")
            logistic = cross_fit(examples, LogisticBaseline.fit)
            progress("random forest")
            forest = cross_fit(examples, fit_random_forest)
        del examples  # frees their memory before the sample is loaded
        cohort = label_cohort(pl.concat(_sample_chunks(labelled_chunks())), profile, positives)

    progress("detector and alert rules")
    sample_features = cohort_features(cohort)
    matrix = sample_features.matrix
    fold = _visit_folds(cohort, summary)
    margin = trees.out_of_fold_margins(margins, matrix, fold)
    calibration = fit_calibration(margin, cohort.label)
    local_incidence, typical_incidence = _visit_incidence(cohort, incidence)
    sample = ScoredCohort(
        cohort, sample_features, calibrated(margin, calibration), local_incidence, typical_incidence
    )
    detector = sample.fit_detector()
    tuner = Tuner(cohort, alert_budget)
    searches = tune_rules(sample, detector, tuner, with_incidence=incidence is not None)
    best = {name: search.best for name, search in searches.items()}
    objectives = {name: tuner.objective(point) for name, point in best.items()}
    adopted = max(ADOPTABLE, key=lambda name: objectives[name])
    points = OperatingPoints(
        patients=cohort.patients,
        episodes=len(cohort.episodes),
        patient_days=float(cohort.patient_days.sum()),
        rules={name: search.worth_keeping() for name, search in searches.items()},
        watch=watch_limits(sample),
    )

    files = {
        CLASSIFIER: bytes(trees.final.save_raw("ubj")),
        FINGERPRINTS_FILE: msgspec.json.encode(summary.fingerprint_sketch.tolist()),
        OPERATING_POINTS_FILE: msgspec.json.encode(points),
    }
    if baselines:
        progress("other detectors")
        baseline_settings = tune_baselines(
            sample,
            detector,
            tuner,
            logistic.final,
            logistic.out_of_fold_margins(LogisticBaseline.margins, matrix, fold),
            forest.out_of_fold_margins(margins, matrix, fold),
        )
        files[BASELINES_FILE] = msgspec.json.encode(baseline_settings)
        files[FOREST_FILE] = bytes(forest.final.save_raw("ubj"))

    settings = Settings(
        profile=profile,
        features=features,
        calibration=calibration,
        calm=detector,
        rules={name: point.setting for name, point in best.items()},
        adopted=adopted,
        watch_limit=points.watch_within(watch_budget(profile)).setting,
        typical_incidence=typical_incidence,
        reference=_reference_distributions(cohort),
    )
    return TrainingResult(
        model=TrainedModel.assemble(settings, files),
        cohort_summary=summary,
        sample=sample,
        auroc=auroc(sample.score, cohort.label),
        validation={name: point.counts for name, point in best.items()},
        operating_points=points,
        threshold_did_better=objectives["threshold"] > objectives[adopted],
    )


def _label_chunks(
    chunks: Iterable[pl.DataFrame], profile: Profile, positives: pl.DataFrame | None, period: Period
) -> Iterator[LabelledCohort]:
    """Yield each chunk with its labels, and without the visits outside the period."""
    for visits in chunks:
        cohort = label_cohort(visits, profile, positives, period=period)
        if cohort.in_period.all():
            yield cohort
        elif cohort.in_period.any():
            yield label_cohort(cohort.visits.filter(cohort.in_period), profile, positives)


def _summarise_cohort(chunks: Iterable[LabelledCohort]) -> CohortSummary:
    """Count and fingerprint the visits, and assign the patients to folds."""
    patients = []
    sketch = np.empty(0, np.uint64)
    visits = ill_visits = 0
    for chunk in chunks:
        patients.append(
            pl.DataFrame({"patient_id": chunk.patient_ids.to_list(), "ever_ill": chunk.ever_ill})
        )
        sketch = add_to_sketch(sketch, visit_fingerprints(chunk))
        visits += len(chunk.label)
        ill_visits += int(chunk.label.sum())
    if not patients:
        raise InputError("there are no visits to train on")
    patient_ids, ever_ill = pl.concat(patients).sort("patient_id").get_columns()
    if min(ever_ill.sum(), (~ever_ill).sum()) < FOLDS:
        raise InputError(
            f"training needs at least {FOLDS} patients with a visit labelled ill and {FOLDS} "
            f"without; this cohort has {ever_ill.sum()} and {(~ever_ill).sum()}"
        )
    folds = patient_ids.to_frame().with_columns(fold=assign_folds(ever_ill.to_numpy(), FOLDS))
    return CohortSummary(folds, visits, ill_visits, sketch)


def _visit_folds(cohort: LabelledCohort, summary: CohortSummary) -> NDArray[np.int64]:
    """Return the fold of each visit's patient."""
    patients = cohort.patient_ids.to_frame().join(
        summary.patients, "patient_id", maintain_order="left"
    )
    return np.asarray(patients["fold"].to_numpy()[cohort.patient])


def _collect_examples(
    chunks: Iterable[LabelledCohort], summary: CohortSummary, features: FeatureSet
) -> Examples:
    well_rate = well_sampling_rate(summary.ill_visits, summary.visits)
    rng = np.random.default_rng(1)
    return Examples.concatenate(
        [
            build_examples(chunk, _visit_folds(chunk, summary), well_rate, features, rng)
            for chunk in chunks
        ]
    )


def _sample_chunks(chunks: Iterable[LabelledCohort]) -> Iterator[pl.DataFrame]:
    """Yield the visits of the first chunks, until they hold enough visits and ill patients."""
    visits = ill_patients = 0
    for chunk in chunks:
        yield chunk.visits
        visits += len(chunk.visits)
        ill_patients += int(chunk.ever_ill.sum())
        if visits >= SAMPLE_VISITS and ill_patients >= _MIN_SAMPLE_ILL_PATIENTS:
            return


def _visit_incidence(
    cohort: LabelledCohort, incidence: pl.DataFrame | None
) -> tuple[NDArray[np.float64] | None, float]:
    """Return the local incidence at each visit, if there is a table, and the typical incidence."""
    if incidence is None:
        return None, ASSUMED_INCIDENCE
    local = Incidence(incidence).before(cohort.visits, cohort.profile)
    if not (local > 0).any():
        raise InputError("the incidence has no cases for the regions and dates of these visits")
    return local, float(np.nanmean(local))


def _reference_distributions(cohort: LabelledCohort) -> dict[str, Reference]:
    """Return the distribution of each measurement over the cohort's complete sessions."""
    sessions = int(cohort.ends_session.sum())
    columns = cohort.sessions.so_far.values.T
    references = {}
    for name, column in zip(cohort.profile.measurements, columns, strict=True):
        known = column[cohort.ends_session & ~np.isnan(column)]
        references[name] = Reference(
            mean=float(known.mean()) if len(known) else None,
            sd=float(known.std()) if len(known) else None,
            present=len(known) / sessions,
        )
    return references
