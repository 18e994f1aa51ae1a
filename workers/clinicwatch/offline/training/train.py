"""From a labelled cohort to a model.

The cohort is read in parts, and never whole. The trees learn from all of it. What is fitted to
their scores has few parameters, and so a random sample of the patients is enough for that.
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
from clinicwatch.offline.cohort import fingerprints
from clinicwatch.offline.cohort.alert_counts import AlertCounts
from clinicwatch.offline.cohort.chunks import shelved
from clinicwatch.offline.cohort.labels import ALWAYS, LabelledCohort, Period, labelled, unmatched
from clinicwatch.offline.cohort.scores import ScoredCohort, describe
from clinicwatch.offline.evaluation.metrics import auroc
from clinicwatch.offline.training import classifiers
from clinicwatch.offline.training import cross_fit as fitting
from clinicwatch.offline.training.baselines import FOREST, RIVALS, tune_rivals
from clinicwatch.offline.training.classifiers import Linear
from clinicwatch.offline.training.cross_fit import FOLDS, Examples, cross_fit
from clinicwatch.offline.training.tuning import Goal, operating_points, tune_rules

ASSUMED_INCIDENCE = 2e-4  # a day; stands in for the cohort's own when training is given none
SAMPLE = 1_000_000  # visits, for calibration and tuning
_RIVALS_EXAMPLES = 200_000

Parts = Callable[[], Iterator[LabelledCohort]]


class Headcount(NamedTuple):
    patients: pl.DataFrame  # `patient_id` and `fold`
    visits: int
    ill_visits: int
    episodes: int
    marks: NDArray[np.uint64]


@dataclass(frozen=True)
class Trained:
    """A model, and how it did on patients that the trees scoring them had not seen."""

    model: TrainedModel
    census: Headcount
    scored: ScoredCohort  # the sample
    auroc: float
    validation: dict[RuleName, AlertCounts]
    operating_points: dict[float, AlertCounts]  # by alert budget
    threshold_did_better: bool


def train(
    visits: pl.DataFrame | Iterable[pl.DataFrame],
    profile: Profile,
    positives: pl.DataFrame | None = None,
    incidence: pl.DataFrame | None = None,
    *,
    alert_budget: float | None = None,
    features: FeatureSet = "all",
    period: Period = ALWAYS,
    rivals: bool = False,
    progress: Callable[[str], None] = lambda status: None,
    on_unmatched: Callable[[pl.DataFrame], None] = lambda positives: None,
) -> Trained:
    """The same cohort gives the same model. `rivals` adds the methods that `evaluate` compares."""
    if alert_budget is not None and not 0 < alert_budget < np.inf:
        raise InputError(f"the alert budget must be a number above 0, not {alert_budget:g}")
    with shelved([visits] if isinstance(visits, pl.DataFrame) else visits) as shelf:
        progress("labels")
        patients = [name for part in shelf for name in part["patient_id"].unique()]
        on_unmatched(unmatched(positives, pl.Series(patients, dtype=pl.String)))
        parts = partial(_labelled_parts, shelf, profile, positives, period)
        census = _census(parts)

        progress("features")
        shown = _examples(parts, census, features)
        progress("classifier")
        trees = cross_fit(shown, classifiers.boosted)
        if rivals:
            progress("logistic regression")
            linear = cross_fit(shown.thinned(_RIVALS_EXAMPLES), Linear.fit)
            progress("random forest")
            forest = cross_fit(shown.thinned(_RIVALS_EXAMPLES), classifiers.forest)
        del shown
        cohort = labelled(pl.concat(_sample(parts)), profile, positives)

    progress("detector and alert rules")
    described, fold = describe(cohort), _folds(cohort, census)
    margin = trees.margins(margins, described.matrix, fold)
    calibration = classifiers.calibration(margin, cohort.label)
    local = None if incidence is None else Incidence(incidence).before(cohort.visits, profile)
    if local is not None and not (local > 0).any():
        raise InputError("the incidence has no cases for the regions and dates of these visits")
    typical = ASSUMED_INCIDENCE if local is None else float(np.nanmean(local))
    scored = ScoredCohort(cohort, described, calibrated(margin, calibration), local, typical)
    calm, goal = scored.calm(), Goal(cohort, alert_budget)
    tuned = tune_rules(scored, calm, goal, with_incidence=local is not None)
    merit = {name: each.best.merit for name, each in tuned.items()}
    adopted: RuleName = "paper" if merit["paper"] > merit["posterior"] else "posterior"

    files = {
        CLASSIFIER: bytes(trees.whole.save_raw("ubj")),
        fingerprints.MARKS: msgspec.json.encode(census.marks.tolist()),
    }
    if rivals:
        progress("other detectors")
        linear_margin = linear.margins(Linear.margins, described.matrix, fold)
        forest_margin = forest.margins(margins, described.matrix, fold)
        others = tune_rivals(scored, calm, goal, linear.whole, linear_margin, forest_margin)
        files |= {RIVALS: msgspec.json.encode(others), FOREST: bytes(forest.whole.save_raw("ubj"))}

    settings = Settings(
        profile=profile,
        features=features,
        calibration=calibration,
        calm=calm,
        rules={name: each.best.setting for name, each in tuned.items()},
        adopted=adopted,
        typical_incidence=typical,
        reference=_reference(cohort),
    )
    tried = [*tuned["paper"].tried, *tuned["posterior"].tried]
    return Trained(
        model=TrainedModel.assemble(settings, files),
        census=census,
        scored=scored,
        auroc=auroc(scored.score, cohort.label),
        validation={name: each.best.tally for name, each in tuned.items()},
        operating_points=operating_points(tried, tuned[adopted].best),
        threshold_did_better=merit["threshold"] > merit[adopted],
    )


def _labelled_parts(
    shelf: Iterable[pl.DataFrame], profile: Profile, positives: pl.DataFrame | None, period: Period
) -> Iterator[LabelledCohort]:
    for visits in shelf:
        cohort = labelled(visits, profile, positives, period=period)
        if cohort.counted.all():
            yield cohort
        elif cohort.counted.any():
            yield labelled(cohort.visits.filter(cohort.counted), profile, positives)


def _census(parts: Parts) -> Headcount:
    """Count the cohort, and deal its patients into folds."""
    patients, marks = [], np.empty(0, np.uint64)
    visits = ill_visits = episodes = 0
    for part in parts():
        patients.append(pl.DataFrame({"patient_id": part.patient_ids.to_list(), "ill": part.ill}))
        marks = fingerprints.lowest(marks, fingerprints.marks(part))
        visits += len(part.label)
        ill_visits += int(part.label.sum())
        episodes += len(part.episodes)
    if not patients:
        raise InputError("there are no visits to train on")
    names, ill = pl.concat(patients).sort("patient_id")
    if min(ill.sum(), (~ill).sum()) < FOLDS:
        raise InputError(
            f"training needs at least {FOLDS} patients with a visit labelled ill and {FOLDS} "
            f"without; this cohort has {ill.sum()} and {(~ill).sum()}"
        )
    dealt = names.to_frame().with_columns(fold=fitting.deal(ill.to_numpy(), FOLDS))
    return Headcount(dealt, visits, ill_visits, episodes, marks)


def _folds(cohort: LabelledCohort, census: Headcount) -> NDArray[np.int64]:
    """Of each visit."""
    own = cohort.patient_ids.to_frame().join(census.patients, "patient_id", maintain_order="left")
    return np.asarray(own["fold"].to_numpy()[cohort.patient])


def _examples(parts: Parts, census: Headcount, features: FeatureSet) -> Examples:
    share, rng = fitting.share_to_keep(census.ill_visits, census.visits), np.random.default_rng(1)
    return Examples.joined(
        [fitting.examples(part, _folds(part, census), share, features, rng) for part in parts()]
    )


def _sample(parts: Parts) -> Iterator[pl.DataFrame]:
    """The first parts; and more, while they hold too few ill patients to fit anything to."""
    visits = ill = 0
    for part in parts():
        yield part.visits
        visits, ill = visits + len(part.visits), ill + int(part.ill.sum())
        if visits >= SAMPLE and ill >= 25 * FOLDS:
            return


def _reference(cohort: LabelledCohort) -> dict[str, Reference]:
    found = {}
    for name, column in zip(
        cohort.profile.measurements, cohort.gathering.so_far.values.T, strict=True
    ):
        known = column[cohort.ends_session & ~np.isnan(column)]
        share = len(known) / int(cohort.ends_session.sum())
        mean, sd = (float(known.mean()), float(known.std())) if len(known) else (None, None)
        found[name] = Reference(mean, sd, share)
    return found
