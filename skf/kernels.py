"""Correlation within a segment, each kind written as a dynamic linear model (section 2.2).

    y = μ + F θ + noise,    θ(t + Δ) = G(Δ) θ(t) + N(0, σ² W(Δ)),    θ(start) ~ N(0, σ² initial)

The recursion sees a kernel only as `_observation()`, which is F and `initial`, and as
`_transitions(gaps)`, which is G and W for each gap, with shape (len(gaps), 2, q, q).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from skf import _checks
from skf._jit import Floats, compiled


@dataclass(frozen=True)
class Exponential:
    """Correlation exp(−Δ / range): rough paths, an AR(1) process when times are even."""

    range: float

    def __post_init__(self) -> None:
        _checks.positive_fields(self, "range")

    def _observation(self) -> tuple[Floats, Floats]:
        return np.ones(1), np.ones((1, 1))

    def _transitions(self, gaps: Floats) -> Floats:
        out = np.empty((len(gaps), 2, 1, 1))
        _exponential(gaps / self.range, out)
        return out


@compiled
def _exponential(distances: Floats, out: Floats) -> None:
    for i in range(len(distances)):
        decay = math.expm1(-distances[i])
        out[i, 0, 0, 0] = 1 + decay
        out[i, 1, 0, 0] = -decay * (2 + decay)


@dataclass(frozen=True)
class Matern52:
    """Correlation (1 + x + x²/3) exp(−x) with x = √5 Δ / range: smooth paths."""

    range: float

    def __post_init__(self) -> None:
        _checks.positive_fields(self, "range")

    def _observation(self) -> tuple[Floats, Floats]:
        return np.array([1.0, 0.0, 0.0]), _STATIONARY.copy()

    def _transitions(self, gaps: Floats) -> Floats:
        out = np.empty((len(gaps), 2, 3, 3))
        _matern52(gaps * (math.sqrt(5) / self.range), out)
        return out


# The state is the path and its first two derivatives in x. Its drift matrix is N − I, and N³ = 0,
# so the matrix exponential has three terms.
_N = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 1.0], [-1.0, -3.0, -2.0]])
_N_SQUARED = _N @ _N
_STATIONARY = np.array([[1, 0, -1 / 3], [0, 1 / 3, 0], [-1 / 3, 0, 1]])


@compiled
def _matern52(distances: Floats, out: Floats) -> None:
    for i in range(len(distances)):
        x = min(distances[i], 700.0)
        G, W, decay = out[i, 0], out[i, 1], math.exp(-x)
        for a in range(3):
            for b in range(3):
                G[a, b] = decay * ((a == b) + x * _N[a, b] + x * x / 2 * _N_SQUARED[a, b])
        for a in range(3):
            for b in range(3):
                kept = 0.0
                for c in range(3):
                    for d in range(3):
                        kept += G[a, c] * _STATIONARY[c, d] * G[b, d]
                W[a, b] = _STATIONARY[a, b] - kept


@dataclass(frozen=True)
class Drifting:
    """`Exponential(range)` about a line, whose slope is N(0, σ² slope²) in each segment."""

    range: float
    slope: float

    def __post_init__(self) -> None:
        _checks.positive_fields(self, "range", "slope")

    def _observation(self) -> tuple[Floats, Floats]:
        return np.array([1.0, 1.0, 0.0]), np.diag([1.0, 0.0, 1.0])

    def _transitions(self, gaps: Floats) -> Floats:
        # The state is the exponential process, the line's rise so far, and its slope / `slope`.
        out = np.zeros((len(gaps), 2, 3, 3))
        out[:, :, :1, :1] = Exponential(self.range)._transitions(gaps)
        out[:, 0, 1, 1] = out[:, 0, 2, 2] = 1
        out[:, 0, 1, 2] = gaps * self.slope
        return out


@dataclass(frozen=True)
class Independent:
    """No correlation. With it the filter is Adams and MacKay's BOCPD."""

    def _observation(self) -> tuple[Floats, Floats]:
        return np.ones(1), np.ones((1, 1))

    def _transitions(self, gaps: Floats) -> Floats:
        out = np.zeros((len(gaps), 2, 1, 1))
        out[:, 1] = 1
        return out


@dataclass(frozen=True, eq=False)
class DynamicLinear:
    """Any dynamic linear model with a state of q numbers. Covariances are in units of σ².

    `F` has length q. `G` and `W` take a gap in time and return q × q matrices. `initial` is the
    covariance of the state at a segment's first observation. A straight line of unknown slope:

    >>> line = DynamicLinear(
    ...     F=[1, 0],
    ...     G=lambda gap: [[1, gap], [0, 1]],
    ...     W=lambda gap: np.zeros((2, 2)),
    ...     initial=np.diag([0, 1]),
    ... )
    """

    F: ArrayLike
    G: Callable[[float], ArrayLike]
    W: Callable[[float], ArrayLike]
    initial: ArrayLike

    def __post_init__(self) -> None:
        self._observation()

    def _observation(self) -> tuple[Floats, Floats]:
        F = _checks.numbers("F", self.F).ravel()
        if not (F.size and np.isfinite(F).all()):
            raise ValueError(f"F must hold one or more finite numbers, not {F}")
        return F, self._covariance("initial", self.initial)

    def _transitions(self, gaps: Floats) -> Floats:
        distinct, index = np.unique(gaps, return_inverse=True)
        q = np.size(self.F)
        out = np.empty((len(distinct), 2, q, q))
        for i, gap in enumerate(distinct.tolist()):
            out[i, 0] = self._square(f"G({gap})", self.G(gap))
            out[i, 1] = self._covariance(f"W({gap})", self.W(gap))
        return out[index]

    def _square(self, name: str, data: ArrayLike) -> Floats:
        matrix, q = np.atleast_2d(_checks.numbers(name, data)), np.size(self.F)
        if matrix.shape != (q, q) or not np.isfinite(matrix).all():
            raise ValueError(f"{name} must be a finite {q} × {q} matrix, not {matrix.tolist()}")
        return matrix

    def _covariance(self, name: str, data: ArrayLike) -> Floats:
        matrix = self._square(name, data)
        slack = 1e-9 * max(1.0, np.abs(matrix).max())
        if np.abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
            raise ValueError(f"{name} must be symmetric and positive semidefinite")
        return matrix


Kernel = Exponential | Matern52 | Drifting | Independent | DynamicLinear
