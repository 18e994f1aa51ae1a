"""What classifiers learn from, and scoring each patient by one that never saw that patient."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from clinicwatch.model.features import VALUE, without_history
from clinicwatch.model.settings import FeatureSet
from clinicwatch.offline.cohort.labels import LabelledCohort
from clinicwatch.offline.cohort.scores import describe

FOLDS = 4
_NEGATIVES, _NEGATIVES_EACH = 20_000, 8  # kept for fitting: at least, and for each positive
_COLD_SHARE, _PARTIAL_SHARE = 0.25, 0.5
_AT_ONCE = 2  # each fit has its own copy of the examples

Classifier = TypeVar("Classifier")


class Examples(NamedTuple):
    matrix: NDArray[np.float32]
    label: NDArray[np.bool_]
    fold: NDArray[np.int64]

    @classmethod
    def joined(cls, parts: Sequence["Examples"]) -> "Examples":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def thinned(self, most: int) -> "Examples":
        every = -(-len(self.label) // most)
        return Examples(self.matrix[::every], self.label[::every], self.fold[::every])


@dataclass(frozen=True)
class CrossFitted(Generic[Classifier]):
    whole: Classifier
    without: list[Classifier]  # each fold

    def margins(
        self,
        predict: Callable[[Classifier, NDArray[np.float32]], NDArray[np.float64]],
        matrix: NDArray[np.float32],
        fold: NDArray[np.int64],
    ) -> NDArray[np.float64]:
        margin = np.empty(len(matrix))
        for number, classifier in enumerate(self.without):
            margin[fold == number] = predict(classifier, matrix[fold == number])
        return margin


def deal(ill: NDArray[np.bool_], folds: int) -> NDArray[np.int64]:
    """A fold for each patient, with the ill shared evenly."""
    return np.lexsort((np.random.default_rng(0).random(len(ill)), ill)).argsort() % folds


def share_to_keep(ill_visits: int, visits: int) -> float:
    """Well visits are many and alike. Calibration, on unthinned visits, undoes the thinning."""
    return max(_NEGATIVES, _NEGATIVES_EACH * ill_visits) / visits


def examples(
    cohort: LabelledCohort,
    fold: NDArray[np.int64],
    well_share: float,
    features: FeatureSet,
    rng: np.random.Generator,
) -> Examples:
    label, matrix = cohort.label, describe(cohort).matrix
    kept = label | (rng.random(len(label)) < well_share)
    # Few patients are ill when first seen, and trees would learn that no history means well.
    # So some visits are shown a second time, without theirs.
    cold = kept & (rng.random(len(label)) < _COLD_SHARE)
    # And a session is decided on while some of its values have yet to come.
    partial = kept & (rng.random(len(label)) < (_PARTIAL_SHARE if cohort.profile.session else 0))
    found = Examples.joined(
        [
            Examples(matrix[kept], label[kept], fold[kept]),
            Examples(without_history(matrix[cold]), label[cold], fold[cold]),
            Examples(_partly_charted(cohort, partial, rng), label[partial], fold[partial]),
        ]
    )
    if features == "latest":
        # No classifier comes to rely on a feature that it never saw, so scoring needs no mask.
        found.matrix[..., VALUE + 1 :] = np.nan
    return found


def cross_fit(
    shown: Examples, fit: Callable[[NDArray[np.float32], NDArray[np.bool_]], Classifier]
) -> CrossFitted[Classifier]:
    def without(fold: int) -> Classifier:
        return fit(shown.matrix[shown.fold != fold], shown.label[shown.fold != fold])

    with ThreadPoolExecutor(_AT_ONCE) as pool:
        whole = pool.submit(fit, shown.matrix, shown.label)
        others = list(pool.map(without, range(FOLDS)))
    return CrossFitted(whole.result(), others)


def _partly_charted(
    cohort: LabelledCohort, chosen: NDArray[np.bool_], rng: np.random.Generator
) -> NDArray[np.float32]:
    """The features of these readings, had only a random share of their sessions' values come."""
    # Each is tried, and not kept, just before the reading itself.
    numbers = np.repeat(np.arange(len(chosen)), 1 + chosen) if chosen.any() else np.arange(0)
    visits, is_trial = cohort.gathering.so_far.take(numbers), np.diff(numbers, append=-1) == 0
    values = visits.values[is_trial]
    values[rng.random(values.shape) > rng.random((len(values), 1))] = np.nan
    visits.values[is_trial], visits.whole[is_trial] = values, False
    return np.asarray(describe(cohort, visits).matrix[is_trial])
