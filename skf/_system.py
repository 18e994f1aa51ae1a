"""Models, one for each dimension, packed into the arrays that compiled code reads."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skf._jit import Floats
from skf.model import ConjugatePrior, Model

# The columns of `System.parameters`. RULE says how a segment's first two points are scored.
NUGGET, CENTRE, STRENGTH, SHAPE, SCALE, RULE, FIRST_POINT = range(7)
CONJUGATE, PAPER, SKFCPD = range(3)


class System(NamedTuple):
    """The dimensions share one q: a smaller state is padded with zeros."""

    order: tuple[int, ...]  # of length q; see `filter_all`
    observation: Floats  # (d, q + 1, q): the initial covariance, then F
    parameters: Floats  # (d, 7)


def pack(models: Sequence[Model]) -> System:
    parts = [model.kernel._observation() for model in models]
    q = max(len(F) for F, _ in parts)
    observation = np.zeros((len(models), q + 1, q))
    for block, (F, initial) in zip(observation, parts, strict=True):
        block[: len(F), : len(F)], block[q, : len(F)] = initial, F
    return System((0,) * q, observation, np.array([_parameters(m) for m in models], dtype=float))


def _parameters(model: Model) -> tuple[float, ...]:
    prior = model.prior
    if isinstance(prior, ConjugatePrior):
        return model.nugget, prior.mean, prior.strength, prior.shape, prior.scale, CONJUGATE, 0
    # 1/σ² is the conjugate prior with κ₀ = 0, a₀ = −½ and b₀ = 0. A trace of b₀ keeps ties finite.
    rule = PAPER if prior.two_point == "paper" else SKFCPD
    first_point = -0.5 * math.log(prior.variance * (1 + model.nugget))
    return model.nugget, 0, 0, -0.5, 1e-40 * prior.variance, rule, first_point


def transitions(models: Sequence[Model], system: System, gaps: Floats) -> Floats:
    """G and W, with shape (len(gaps), d, 2, q, q)."""
    q = len(system.order)
    out = np.zeros((len(gaps), len(models), 2, q, q))
    for j, model in enumerate(models):
        own = model.kernel._transitions(gaps)
        out[:, j, :, : own.shape[2], : own.shape[2]] = own
    return out
