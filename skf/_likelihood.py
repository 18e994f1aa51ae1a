"""Compute the likelihood of sequences that hold no change, in one pass of the Kalman filter."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skf._jit import Floats, Ints, compiled
from skf._kalman import ERRORS, SUMMARY, VARIANCE, correct, predict, segment_rows, update_summaries
from skf.kernels import Kernel


class Summaries(NamedTuple):
    """The sufficient statistics n, uᵀu, μ̂, S and ln |K|, with one entry for each sequence."""

    count: Floats  # type: ignore[assignment]
    precision: Floats
    mean: Floats
    residual: Floats
    log_determinant: Floats

    def objective_log_likelihood(self) -> float:
        """Return ln p(y | γ, η) under the prior 1/σ², up to a constant (Equation 11)."""
        terms = self.log_determinant + np.log(self.precision)
        return -0.5 * float(np.sum(terms + (self.count - 1) * np.log(self.residual)))

    def conjugate_log_likelihood(
        self, mean: float, strength: float, shape: float, scale: float
    ) -> float:
        """Return ln p(y | γ, η) under a conjugate prior."""
        from scipy.special import gammaln

        shrinkage = strength / (strength + self.precision)
        squares = self.residual + shrinkage * self.precision * (self.mean - mean) ** 2
        a = shape + self.count / 2
        terms = gammaln(a) - a * np.log(scale + squares / 2)
        terms += (np.log(shrinkage) - self.log_determinant - self.count * math.log(math.tau)) / 2
        return float(np.sum(terms + shape * math.log(scale) - math.lgamma(shape)))


class Sequences:
    """Sequences without missing values, laid end to end so that one call filters them all."""

    def __init__(self, ys: Sequence[Floats], ts: Sequence[Floats]) -> None:
        self.y = np.concatenate(ys)
        self.edges = np.cumsum([0, *map(len, ys)])
        t = np.concatenate(ts)
        self.span = float(np.max(t[self.edges[1:] - 1] - t[self.edges[:-1]]))
        gaps = np.diff(t, prepend=t[0])
        gaps[self.edges[:-1]] = 0
        self.typical_gap = float(np.median(gaps[gaps > 0])) if self.span else 1.0
        self._gaps, self._gap_index = np.unique(gaps, return_inverse=True)

    def summaries(self, kernel: Kernel, nugget: float) -> Summaries:
        """Filter every sequence under this kernel and nugget, and return their statistics."""
        F, initial = kernel._observation()
        out = np.zeros((SUMMARY + 1, len(self.edges) - 1))
        _summarise_sequences(
            self.y,
            self.edges,
            kernel._transitions(self._gaps),
            self._gap_index,
            np.concatenate([initial, F[None]]),
            float(nugget),
            (0,) * len(F),
            np.empty((segment_rows(len(F)), 1)),
            np.empty((ERRORS, 1)),
            out,
        )
        return Summaries(*out)


@compiled
def _summarise_sequences(
    y: Floats,
    edges: Ints,
    transition: Floats,
    gap_index: Ints,
    observation: Floats,
    nugget: float,
    order: tuple[int, ...],
    segment: Floats,
    errors: Floats,
    out: Floats,
) -> None:
    """Write the fields of `Summaries` to the rows of `out`, which has a column a sequence."""
    size = segment.shape[1]
    for s in range(len(edges) - 1):
        for k in range(edges[s], edges[s + 1]):
            new_column = 0 if k == edges[s] else -1
            matrices = transition[gap_index[k]]
            predict(segment, size, new_column, y[k], matrices, observation, nugget, order, errors)
            correct(segment, size, observation, order, errors)
            update_summaries(segment, size, errors)
            out[SUMMARY, s] += math.log(errors[VARIANCE, 0])
        for row in range(SUMMARY):
            out[row, s] = segment[row, 0]
