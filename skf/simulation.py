"""Draw series from the model, for studies and tests."""

import math

import numpy as np
from numpy.typing import ArrayLike

from skf import _checks
from skf._jit import Floats
from skf.kernels import Kernel


def simulate(
    t: int | ArrayLike, kernel: Kernel, nugget: float, seed: int | np.random.Generator | None = None
) -> Floats:
    """Return one segment drawn from Equation 3 with μ = 0 and σ² = 1.

    `t` holds the times, or is an integer that stands for 0, 1, … t − 1. Scale, shift and join
    segments to make a series with changes.
    """
    _checks.positive("nugget", nugget)
    if isinstance(t, int | np.integer):
        times = _checks.times(None, int(t))
    else:
        times = _checks.times(t, np.size(t))
    generator = np.random.default_rng(seed)
    F, initial = kernel._observation()
    transitions = kernel._transitions(np.diff(times, prepend=times[:1]))
    transitions[:1, 1] = initial  # The first shock draws the initial state.
    # Cholesky would refuse the singular W of a zero gap.
    variances, axes = np.linalg.eigh(transitions[:, 1])
    roots = (axes * np.sqrt(variances.clip(0))[:, None]) @ axes.mT
    shocks = (roots @ generator.standard_normal((len(times), len(F), 1)))[..., 0]
    state = np.zeros(len(F))
    y = math.sqrt(nugget) * generator.standard_normal(len(times))
    for k, (G, shock) in enumerate(zip(transitions[:, 0], shocks, strict=True)):
        state = G @ state + shock
        y[k] += F @ state
    return y
