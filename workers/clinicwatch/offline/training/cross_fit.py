"""Cross-fitting: scoring each patient with a classifier that was not trained on that patient."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from clinicwatch.offline.training.examples import Examples

FOLDS = 4
_PARALLEL_FITS = 2  # each fit holds its own copy of the examples, so more would cost memory

Classifier = TypeVar("Classifier")


@dataclass(frozen=True)
class CrossFitted(Generic[Classifier]):
    """A classifier fitted to all examples, and for each fold one fitted to the other folds."""

    final: Classifier
    by_held_out_fold: list[Classifier]

    def out_of_fold_margins(
        self,
        predict: Callable[[Classifier, NDArray[np.float32]], NDArray[np.float64]],
        matrix: NDArray[np.float32],
        fold: NDArray[np.int64],
    ) -> NDArray[np.float64]:
        """Return each visit's margin from the classifier that held out the visit's `fold`."""
        margin = np.empty(len(matrix))
        for held_out, classifier in enumerate(self.by_held_out_fold):
            in_fold = fold == held_out
            margin[in_fold] = predict(classifier, matrix[in_fold])
        return margin


def assign_folds(ever_ill: NDArray[np.bool_], folds: int) -> NDArray[np.int64]:
    """Return a fold for each patient: random but repeatable, and stratified by `ever_ill`."""
    tie_breaker = np.random.default_rng(0).random(len(ever_ill))
    rank = np.lexsort((tie_breaker, ever_ill)).argsort()
    return rank % folds


def cross_fit(
    examples: Examples, fit: Callable[[NDArray[np.float32], NDArray[np.bool_]], Classifier]
) -> CrossFitted[Classifier]:
    """Call `fit` on all the examples, and once more without each fold."""

    def fit_without(fold: int) -> Classifier:
        included = examples.fold != fold
        return fit(examples.matrix[included], examples.label[included])

    with ThreadPoolExecutor(_PARALLEL_FITS) as pool:
        final = pool.submit(fit, examples.matrix, examples.label)
        by_held_out_fold = list(pool.map(fit_without, range(FOLDS)))
    return CrossFitted(final.result(), by_held_out_fold)
