"""Models, one for each dimension, packed into the arrays that compiled code reads."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from skf._jit import Floats, compiled, squared_gamma_ratio
from skf.model import ConjugatePrior, Model

# The columns of `System.parameters`. RULE says how a segment's first two points are scored.
NUGGET, CENTRE, STRENGTH, SHAPE, SCALE, RULE, FIRST_POINT, OUTLIERS, WILD_SCALE = range(9)
CONJUGATE, PAPER, SKFCPD = range(3)


class System(NamedTuple):
    """The dimensions share one q: a smaller state is padded with zeros."""

    order: tuple[int, ...]  # of length q; see `predict`
    observation: Floats  # (d, q + 1, q): the initial covariance, then F
    parameters: Floats  # (d, 9)
    gamma_ratios: Floats  # (d, 256): the costliest term of the density, for each short segment


@lru_cache(maxsize=64)  # it would take a tenth of the time of a short series
def pack(models: tuple[Model, ...]) -> System:
    parts = [model.kernel._observation() for model in models]
    q = max(len(F) for F, _ in parts)
    observation = np.zeros((len(models), q + 1, q))
    for block, (F, initial) in zip(observation, parts, strict=True):
        block[: len(F), : len(F)], block[q, : len(F)] = initial, F
    parameters = np.array([_parameters(model) for model in models], dtype=float)
    ratios = np.empty((len(models), 256))
    _tabulate(parameters, ratios)
    return System((0,) * q, observation, parameters, ratios)


@compiled
def _tabulate(parameters: Floats, ratios: Floats) -> None:
    for j in range(len(ratios)):
        for count in range(ratios.shape[1]):
            ratios[j, count] = squared_gamma_ratio(parameters[j, SHAPE] + count / 2)


def _parameters(model: Model) -> tuple[float, ...]:
    prior = model.prior
    if isinstance(prior, ConjugatePrior):
        # Outliers spread a few times as widely as a segment's first value does.
        wild = 3 * math.sqrt(prior.scale / prior.shape * (1 + model.nugget + 1 / prior.strength))
        own = prior.mean, prior.strength, prior.shape, prior.scale
        return model.nugget, *own, CONJUGATE, 0, model.outliers, wild
    # 1/σ² is the conjugate prior with κ₀ = 0, a₀ = −½ and b₀ = 0. A trace of b₀ keeps ties finite.
    rule = PAPER if prior.two_point == "paper" else SKFCPD
    first_point = -0.5 * math.log(prior.variance * (1 + model.nugget))
    return model.nugget, 0, 0, -0.5, 1e-40 * prior.variance, rule, first_point, 0, 1


def transitions(models: Sequence[Model], system: System, gaps: Floats) -> Floats:
    """G and W, with shape (len(gaps), d, 2, q, q)."""
    if len(models) == 1:
        return models[0].kernel._transitions(gaps)[:, None]
    q = len(system.order)
    out = np.zeros((len(gaps), len(models), 2, q, q))
    for j, model in enumerate(models):
        own = model.kernel._transitions(gaps)
        out[:, j, :, : own.shape[2], : own.shape[2]] = own
    return out


def as_gaussian(models: Sequence[Model], y: Floats, t: Floats) -> Floats:
    """What the filters follow: each column without its season, and warped."""
    for j, model in enumerate(models):
        if model.season or model.warp:
            y = y.copy()
            plain = y[:, j] - model.season.at(t) if model.season else y[:, j]
            y[:, j] = model.warp.of(plain) if model.warp else plain
    return y
