"""Algorithm 1, in logs: the step that `detect`, `Detector` and `Bank` all take.

A candidate is a possible start of the current segment, and its weight is its log posterior
probability. Candidates are columns, in no particular order.
"""

import math
from typing import NamedTuple

import numpy as np

from skf._jit import Floats, argmax, callee, exp, log, squared_gamma_ratio
from skf._kalman import (
    COUNT,
    DATA,
    ERRORS,
    MEAN,
    ONES,
    PRECISION,
    RESIDUAL,
    VARIANCE,
    correct,
    predict,
    summarise,
)
from skf._system import (
    CENTRE,
    CONJUGATE,
    FIRST_POINT,
    NUGGET,
    OUTLIERS,
    PAPER,
    RULE,
    SCALE,
    SHAPE,
    STRENGTH,
    WILD_SCALE,
    System,
)

# The rows of the scratch space, after the filters' errors: for each candidate, the log density
# that it gave the value, two terms of that, the probability that no value was an outlier, and its
# own probability.
DENSITY, WIDTH, TAIL, TAME, PROBABILITY, SCRATCH = range(ERRORS, ERRORS + 6)
_LEAST_TRUST = 1e-250  # keeps a variance that is divided by it finite


class Candidates(NamedTuple):
    """Views of the caller's table, and the rule for when it is full."""

    weights: Floats
    times: Floats
    segments: Floats  # by dimension
    limit: int
    window: float
    lanes: int  # spare columns are computed too, up to a multiple of this; nothing reads them


class Taken(NamedTuple):
    newborn: int  # the column of the candidate that starts here
    best: int
    size: int  # columns in use
    evidence: float  # ln of the weights' sum before they were normalised
    outlier_probability: float


@callee
def take(
    candidates: Candidates,
    size: int,
    birth: float,
    y: Floats,
    now: float,
    transition: Floats,
    system: System,
    scratch: Floats,
) -> Taken:
    """Add a candidate with the log weight `birth`, and weigh them all by an observation."""
    weights, times, segments, limit, window, lanes = candidates
    if size == limit:
        newborn = _weakest(weights, times, size, now, window)
    else:
        newborn, size = size, size + 1
    weights[newborn], times[newborn] = birth, now
    padded = min(size + -size % lanes, limit, len(weights))

    robust = False
    for j in range(len(y)):
        robust |= system.parameters[j, OUTLIERS] > 0
    if robust:
        for i in range(padded):
            scratch[TAME, i] = 1.0
    observe(weights, segments, padded, newborn, y, transition, system, scratch)
    best, evidence = normalise(weights, size, padded, scratch[PROBABILITY])
    wild = 0.0
    if robust:
        for i in range(size):
            wild += scratch[PROBABILITY, i] * (1 - scratch[TAME, i])
    return Taken(newborn, best, size, evidence, min(wild, 1.0))


@callee
def observe(
    weights: Floats,
    segments: Floats,
    size: int,
    newborn: int,
    y: Floats,
    transition: Floats,
    system: System,
    scratch: Floats,
) -> None:
    """Steps 1 to 3: weigh each candidate by how well it predicted y, a dimension at a time."""
    for j in range(len(y)):
        prior, own, observation = system.parameters[j], segments[j], system.observation[j]
        value, order = y[j] - prior[CENTRE], system.order
        predict(
            own, size, newborn, value, transition[j], observation, prior[NUGGET], order, scratch
        )
        if not math.isnan(value):
            _density(own, size, scratch, prior, system.gamma_ratios[j])
            if prior[OUTLIERS] > 0:
                _doubt(own, size, value, scratch, prior)
            for i in range(size):
                weights[i] += scratch[DENSITY, i]
            correct(own, size, observation, order, scratch)
            summarise(own, size, scratch)


@callee
def _density(segments: Floats, size: int, errors: Floats, prior: Floats, ratios: Floats) -> None:
    """Theorem 1: with μ and σ² integrated out, the predictive density is Student's t.

    Short loops let the processor overlap the long chains of arithmetic of several candidates.
    """
    strength, shape, scale = prior[STRENGTH], prior[SHAPE], prior[SCALE]
    rule, first_point = prior[RULE], prior[FIRST_POINT]
    constant = math.pi if rule == CONJUGATE else 1.0  # the paper drops π^−½
    tabulated = True
    for i in range(size):
        tabulated &= segments[COUNT, i] < len(ratios)
    if tabulated:
        for i in range(size):
            errors[WIDTH, i] = ratios[np.uint8(segments[COUNT, i])]
    else:
        for i in range(size):
            errors[WIDTH, i] = squared_gamma_ratio(shape + segments[COUNT, i] / 2)
    for i in range(size):
        count, mean, ones = segments[COUNT, i], segments[MEAN, i], errors[ONES, i]
        mean_variance = 1 / (strength + segments[PRECISION, i])
        shrunk = mean * segments[PRECISION, i] * mean_variance
        squares = 2 * scale + segments[RESIDUAL, i] + strength * mean * shrunk
        variance = errors[VARIANCE, i] + ones * ones * mean_variance
        added = (errors[DATA, i] - ones * shrunk) ** 2 / variance

        width, tail = constant * variance * squares / errors[WIDTH, i], added / squares
        density = 0.0
        if rule != CONJUGATE and count < 2:
            width, tail = variance * (squares + added), 0.0
            if count == 0:
                width, density = 1.0, first_point
            elif rule != PAPER:
                width, density = variance, -added / 2
        errors[DENSITY, i], errors[WIDTH, i], errors[TAIL, i] = density, width, tail
    for i in range(size):
        errors[DENSITY, i] -= 0.5 * log(errors[WIDTH, i])
    for i in range(size):
        errors[DENSITY, i] -= (shape + segments[COUNT, i] / 2 + 0.5) * log(1 + errors[TAIL, i])


@callee
def _doubt(segments: Floats, size: int, value: float, scratch: Floats, prior: Floats) -> None:
    """Mix in the outliers' Cauchy density, and have each filter trust the value as it deserves.

    With a trust of w the filter takes it with variance Q / w. The rest counts as a value just as
    far off as expected, so that the segment's variance stays as it was. A segment's first value
    is always trusted: otherwise a leap beyond the prior would be doubted for ever.
    """
    share, spread = prior[OUTLIERS], prior[WILD_SCALE]
    wild = math.log(share / (math.pi * spread)) - 2 * math.log(math.hypot(1, value / spread))
    usual, shape, scale = math.log1p(-share), prior[SHAPE], prior[SCALE]
    for i in range(size):
        count, tame = segments[COUNT, i], usual + scratch[DENSITY, i]
        lesser = exp(-abs(tame - wild))
        trust = max((1.0 if tame > wild else lesser) / (1 + lesser), _LEAST_TRUST)
        trust = trust if count > 0 else 1.0
        scratch[DENSITY, i] = max(tame, wild) + log(1 + lesser)
        scratch[VARIANCE, i] /= trust
        scratch[TAME, i] *= trust
        expected = (2 * scale + segments[RESIDUAL, i]) / (2 * shape + count)
        segments[RESIDUAL, i] += (1 - trust) * expected


@callee
def normalise(weights: Floats, size: int, padded: int, probabilities: Floats) -> tuple[int, float]:
    """Step 4: make the weights a posterior. Return the best column and the log of their sum."""
    best = argmax(weights, size)
    top = weights[best]
    for i in range(padded):
        probabilities[i] = exp(weights[i] - top)
    total = 0.0
    for i in range(size):
        total += probabilities[i]
    shift, share = top + math.log(total), 1 / total
    for i in range(padded):
        weights[i] -= shift
        probabilities[i] *= share
    return best, shift


@callee
def _weakest(weights: Floats, times: Floats, size: int, now: float, window: float) -> int:
    """The column to give up when all are taken: the least probable start outside the window.

    If the window holds nearly all of them it loses its protection. Otherwise it would push out
    every older start, and a recent change would become certain for want of an alternative.
    """
    old = 0
    for i in range(size):
        old += now - times[i] > window
    protected = old >= max(2, size // 4)
    worst, bottom = 0, math.inf
    for i in range(size):
        if weights[i] <= bottom and (now - times[i] > window or not protected):
            worst, bottom = i, weights[i]
    return worst
