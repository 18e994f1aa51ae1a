"""Kernels give the correlation within a segment, as a dynamic linear model (Equation 3).

    y = μ + F θ + noise,    θ(t + Δ) = G(Δ) θ(t) + N(0, σ² W(Δ)),    θ(start) ~ N(0, σ² initial)

The state θ has length q. The recursion uses only two methods of a kernel. `_observation()` returns
F and `initial`, with shapes (q,) and (q, q). `_transitions(gaps)` returns G and W for each gap Δ,
with shape (len(gaps), 2, q, q). A range is in units of t.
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
    """The correlation exp(−Δ / range) of Equation 4.

    Its paths are rough. At evenly spaced times it is an AR(1) process.
    """

    range: float

    def __post_init__(self) -> None:
        _checks.positive_fields(self, "range")

    def _observation(self) -> tuple[Floats, Floats]:
        return np.ones(1), np.ones((1, 1))

    def _transitions(self, gaps: Floats) -> Floats:
        out = np.empty((len(gaps), 2, 1, 1))
        _exponential_transitions(gaps / self.range, out)
        return out


@compiled
def _exponential_transitions(distances: Floats, out: Floats) -> None:
    for i in range(len(distances)):
        decay = math.expm1(-distances[i])
        out[i, 0, 0, 0] = 1 + decay
        out[i, 1, 0, 0] = -decay * (2 + decay)


@dataclass(frozen=True)
class Matern52:
    """The correlation (1 + x + x²/3) exp(−x) of Equation 5, where x = √5 Δ / range.

    Its paths are smooth.
    """

    range: float

    def __post_init__(self) -> None:
        _checks.positive_fields(self, "range")

    def _observation(self) -> tuple[Floats, Floats]:
        return np.array([1.0, 0.0, 0.0]), _STATIONARY.copy()

    def _transitions(self, gaps: Floats) -> Floats:
        out = np.empty((len(gaps), 2, 3, 3))
        _matern52_transitions(gaps * (math.sqrt(5) / self.range), out)
        return out


# The state is the path and its first two derivatives in x. Its drift matrix is N − I, and N³ = 0,
# so the matrix exponential has three terms.
_N = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 1.0], [-1.0, -3.0, -2.0]])
_N_SQUARED = _N @ _N
_STATIONARY = np.array([[1, 0, -1 / 3], [0, 1 / 3, 0], [-1 / 3, 0, 1]])


@compiled
def _matern52_transitions(distances: Floats, out: Floats) -> None:
    for i in range(len(distances)):
        x = min(distances[i], 700.0)
        decay = math.exp(-x)
        G, W = out[i, 0], out[i, 1]
        for a in range(3):
            for b in range(3):
                G[a, b] = decay * ((a == b) + x * _N[a, b] + x * x / 2 * _N_SQUARED[a, b])
        # W = P − G P Gᵀ keeps the state's covariance at its stationary value P.
        for a in range(3):
            for b in range(3):
                propagated = 0.0
                for c in range(3):
                    for d in range(3):
                        propagated += G[a, c] * _STATIONARY[c, d] * G[b, d]
                W[a, b] = _STATIONARY[a, b] - propagated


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
    """A kernel without correlation, which makes the filter Adams and MacKay's BOCPD."""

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
    covariance of the state at a segment's first observation. This is a line of unknown slope:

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
        self._observation()  # This checks F and `initial`.

    def _observation(self) -> tuple[Floats, Floats]:
        F = _checks.numbers("F", self.F).ravel()
        if not (F.size and np.isfinite(F).all()):
            raise ValueError(f"F must hold one or more finite numbers, not {F}")
        return F, self._checked_covariance("initial", self.initial)

    def _transitions(self, gaps: Floats) -> Floats:
        distinct, index = np.unique(gaps, return_inverse=True)
        q = np.size(self.F)
        out = np.empty((len(distinct), 2, q, q))
        for i, gap in enumerate(distinct.tolist()):
            out[i, 0] = self._checked_matrix(f"G({gap})", self.G(gap))
            out[i, 1] = self._checked_covariance(f"W({gap})", self.W(gap))
        return out[index]

    def _checked_matrix(self, name: str, data: ArrayLike) -> Floats:
        matrix = np.atleast_2d(_checks.numbers(name, data))
        q = np.size(self.F)
        if matrix.shape != (q, q) or not np.isfinite(matrix).all():
            raise ValueError(f"{name} must be a finite {q} × {q} matrix, not {matrix.tolist()}")
        return matrix

    def _checked_covariance(self, name: str, data: ArrayLike) -> Floats:
        matrix = self._checked_matrix(name, data)
        tolerance = 1e-9 * max(1.0, np.abs(matrix).max())
        if (
            np.abs(matrix - matrix.T).max() > tolerance
            or np.linalg.eigvalsh(matrix)[0] < -tolerance
        ):
            raise ValueError(f"{name} must be symmetric and positive semidefinite")
        return matrix


Kernel = Exponential | Matern52 | Drifting | Independent | DynamicLinear
