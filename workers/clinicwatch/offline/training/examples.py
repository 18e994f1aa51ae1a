"""The training examples for the classifiers: a subsample of the visits, with augmentation."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clinicwatch.model.features import VALUE, without_history
from clinicwatch.model.settings import FeatureSet
from clinicwatch.offline.cohort.labels import LabelledCohort
from clinicwatch.offline.cohort.scores import cohort_features

_MIN_WELL_VISITS = 20_000
_WELL_VISITS_PER_ILL = 8
_WITHOUT_HISTORY_SHARE = 0.25
_PARTIAL_SESSION_SHARE = 0.5


class Examples(NamedTuple):
    """Labelled examples, one row each."""

    matrix: NDArray[np.float32]  # [example, measurement, kind]
    label: NDArray[np.bool_]
    fold: NDArray[np.int64]  # the cross-validation fold of the example's patient

    @classmethod
    def concatenate(cls, parts: Sequence["Examples"]) -> "Examples":
        return cls(
            np.concatenate([part.matrix for part in parts]),
            np.concatenate([part.label for part in parts]),
            np.concatenate([part.fold for part in parts]),
        )

    def subsample(self, max_examples: int) -> "Examples":
        """Return every nth example, for the smallest n that leaves at most `max_examples`."""
        step = ceil(len(self.label) / max_examples)
        return Examples(self.matrix[::step], self.label[::step], self.fold[::step])


def well_sampling_rate(ill_visits: int, visits: int) -> float:
    """Return the share of well visits to train on. A rate of 1 or more means all of them.

    Well visits are many and alike. Sampling them biases the classifier, and the calibration, which
    is fitted to unsampled visits, corrects that.
    """
    return max(_MIN_WELL_VISITS, _WELL_VISITS_PER_ILL * ill_visits) / visits


def build_examples(
    cohort: LabelledCohort,
    fold: NDArray[np.int64],
    well_rate: float,
    features: FeatureSet,
    rng: np.random.Generator,
) -> Examples:
    """Return every ill visit and a share `well_rate` of the others, plus altered copies of some.

    `fold` has the fold of each visit.
    """
    label = cohort.label
    matrix = cohort_features(cohort).matrix
    sampled = label | (rng.random(len(label)) < well_rate)
    # Few patients are ill at their first visit, so trees would learn that no history means well.
    # Some visits are therefore added a second time, without their history.
    as_first = sampled & (rng.random(len(label)) < _WITHOUT_HISTORY_SHARE)
    # The engine also scores a session before all of its values have arrived.
    partial_share = _PARTIAL_SESSION_SHARE if cohort.profile.session else 0
    as_partial = sampled & (rng.random(len(label)) < partial_share)
    partial_matrix = _partial_session_features(cohort, as_partial, rng)
    examples = Examples.concatenate(
        [
            Examples(matrix[sampled], label[sampled], fold[sampled]),
            Examples(without_history(matrix[as_first]), label[as_first], fold[as_first]),
            Examples(partial_matrix, label[as_partial], fold[as_partial]),
        ]
    )
    if features == "latest":
        # A classifier cannot rely on a feature that was always missing, so scoring needs no mask.
        examples.matrix[..., VALUE + 1 :] = np.nan
    return examples


def _partial_session_features(
    cohort: LabelledCohort, selected: NDArray[np.bool_], rng: np.random.Generator
) -> NDArray[np.float32]:
    """Return the features of the selected visits, each missing a random share of its values."""
    # A copy of each selected visit is inserted just before it. The copy is marked as an open
    # session, so it is computed from the same history and does not become part of it.
    indices = np.repeat(np.arange(len(selected)), 1 + selected) if selected.any() else np.arange(0)
    sessions = cohort.sessions.so_far.take(indices)
    is_copy = np.diff(indices, append=-1) == 0
    values = sessions.values[is_copy]
    arrival_order = rng.random(values.shape)
    share_arrived = rng.random((len(values), 1))
    values[arrival_order > share_arrived] = np.nan
    sessions.values[is_copy] = values
    sessions.whole[is_copy] = False
    return np.asarray(cohort_features(cohort, sessions).matrix[is_copy])
