"""Pack models, one for each of d dimensions, into the arrays that compiled code reads."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from skf._jit import Floats, compiled, squared_gamma_ratio
from skf.model import ConjugatePrior, Model

# These are the columns of `System.parameters`. CENTRE is the prior's mean, RULE says how a
# segment's first two points are scored, and FIRST_POINT is the first one's log density under the
# objective prior.
NUGGET, CENTRE, STRENGTH, SHAPE, SCALE, RULE, FIRST_POINT, OUTLIERS, OUTLIER_SCALE = range(9)
# These are the values of RULE.
CONJUGATE, PAPER, SKFCPD = range(3)


class System(NamedTuple):
    """The models as arrays. All dimensions share one q, so a shorter state is padded with zeros.

    A pickled `Bank` or `Result` may hold one, so its name and layout must not change. Those of
    release 0.1 lack the last field, and are discarded once they have loaded.
    """

    order: tuple[int, ...]  # A tuple of length q; `predict` says why.
    observation: Floats  # (d, q + 1, q): the initial covariance, then F
    parameters: Floats  # (d, 9)
    # (d, 256): the costliest term of the density, by the segment's length
    gamma_ratios: Floats = np.empty((0, 256))


@lru_cache(maxsize=64)  # Packing would otherwise take a tenth of the time of a short series.
def pack(models: tuple[Model, ...]) -> System:
    """Return the models as arrays, which are shared between callers and must not be changed."""
    kernels = [model.kernel._observation() for model in models]
    q = max(len(F) for F, _ in kernels)
    observation = np.zeros((len(models), q + 1, q))
    for block, (F, initial) in zip(observation, kernels, strict=True):
        block[: len(F), : len(F)] = initial
        block[q, : len(F)] = F
    parameters = np.array([_parameters(model) for model in models])
    gamma_ratios = np.empty((len(models), 256))
    _tabulate_gamma_ratios(parameters, gamma_ratios)
    return System((0,) * q, observation, parameters, gamma_ratios)


@compiled
def _tabulate_gamma_ratios(parameters: Floats, out: Floats) -> None:
    for j in range(len(out)):
        for count in range(out.shape[1]):
            out[j, count] = squared_gamma_ratio(parameters[j, SHAPE] + count / 2)


def _parameters(model: Model) -> Floats:
    """Return one row of `System.parameters`."""
    prior = model.prior
    row = np.zeros(OUTLIER_SCALE + 1)
    row[NUGGET] = model.nugget
    if isinstance(prior, ConjugatePrior):
        row[RULE] = CONJUGATE
        row[CENTRE] = prior.mean
        row[STRENGTH] = prior.strength
        row[SHAPE] = prior.shape
        row[SCALE] = prior.scale
        row[OUTLIERS] = model.outliers
        # Outliers spread three times as widely as a segment's first value does.
        first_variance = prior.scale / prior.shape * (1 + model.nugget + 1 / prior.strength)
        row[OUTLIER_SCALE] = 3 * math.sqrt(first_variance)
    else:
        # The prior 1/σ² is the conjugate prior with κ₀ = 0, a₀ = −½ and b₀ = 0. A tiny b₀ keeps
        # the density finite when values are tied.
        row[RULE] = PAPER if prior.two_point == "paper" else SKFCPD
        row[SHAPE] = -0.5
        row[SCALE] = 1e-40 * prior.variance
        row[FIRST_POINT] = -0.5 * math.log(prior.variance * (1 + model.nugget))
    return row


def transitions(models: Sequence[Model], system: System, gaps: Floats) -> Floats:
    """Return G and W for each gap in time, with shape (len(gaps), d, 2, q, q)."""
    if len(models) == 1:
        return models[0].kernel._transitions(gaps)[:, None]
    q = len(system.order)
    padded = np.zeros((len(gaps), len(models), 2, q, q))
    for j, model in enumerate(models):
        matrices = model.kernel._transitions(gaps)
        length = matrices.shape[2]
        padded[:, j, :, :length, :length] = matrices
    return padded


def as_gaussian(models: Sequence[Model], y: Floats, t: Floats) -> Floats:
    """Return warp(y − season), which the filters follow, for y of shape (n, d)."""
    for j, model in enumerate(models):
        if model.season or model.warp:
            y = y.copy()
            deseasoned = y[:, j] - model.season.at(t) if model.season else y[:, j]
            y[:, j] = model.warp.of(deseasoned) if model.warp else deseasoned
    return y
