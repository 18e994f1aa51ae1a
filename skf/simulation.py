"""Draws from the model, for studies and tests."""

import math

import numpy as np
from numpy.typing import ArrayLike

from skf import _checks
from skf._jit import Floats
from skf.kernels import Kernel


def simulate(
    t: int | ArrayLike, kernel: Kernel, nugget: float, seed: int | np.random.Generator | None = None
) -> Floats:
    """One segment with μ = 0 and σ² = 1, at the times `t`, or at 0, 1, … t − 1 for an integer.

    Scale, shift and join segments to make a series with changes.
    """
    _checks.positive("nugget", nugget)
    if isinstance(t, int | np.integer):
        times = _checks.times(None, int(t))
    else:
        times = _checks.times(t, np.size(t))
    generator = np.random.default_rng(seed)
    F, initial = kernel._observation()
    moves = kernel._transitions(np.diff(times, prepend=times[:1]))
    moves[:1, 1] = initial
    # Cholesky would refuse the singular W of a zero gap.
    variances, axes = np.linalg.eigh(moves[:, 1])
    roots = (axes * np.sqrt(variances.clip(0))[:, None]) @ axes.mT
    shocks = (roots @ generator.standard_normal((len(times), len(F), 1)))[..., 0]
    state, y = np.zeros(len(F)), math.sqrt(nugget) * generator.standard_normal(len(times))
    for k, (G, shock) in enumerate(zip(moves[:, 0], shocks, strict=True)):
        state = G @ state + shock
        y[k] += F @ state
    return y
