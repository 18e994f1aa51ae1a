"""Algorithm 1, in logs: the step that `detect`, `Detector` and `Bank` all take.

A candidate is a possible start of the current segment, and its weight is its log posterior
probability. Candidates are columns, in no particular order.
"""

import math

from skf._jit import Floats, exp, inlined, log, squared_gamma_ratio
from skf._kalman import (
    COUNT,
    DATA,
    MEAN,
    ONES,
    PRECISION,
    RESIDUAL,
    VARIANCE,
    filter_all,
    summarise,
)
from skf._system import (
    CENTRE,
    CONJUGATE,
    FIRST_POINT,
    NUGGET,
    PAPER,
    RULE,
    SCALE,
    SHAPE,
    STRENGTH,
    System,
)


@inlined
def observe(
    weights: Floats,
    segments: Floats,
    size: int,
    newborn: int,
    y: Floats,
    transition: Floats,
    system: System,
    errors: Floats,
) -> None:
    """Steps 1 to 3: weigh each candidate by how well it predicted y, a dimension at a time."""
    for j in range(len(y)):
        parameters = system.parameters[j]
        filter_all(
            segments[j],
            size,
            newborn,
            y[j] - parameters[CENTRE],
            transition[j],
            system.observation[j],
            parameters[NUGGET],
            system.order,
            errors,
        )
        if not math.isnan(y[j]):
            _weigh(weights, segments[j], size, errors, parameters)
            summarise(segments[j], size, errors)


@inlined
def _weigh(weights: Floats, segments: Floats, size: int, errors: Floats, prior: Floats) -> None:
    """Theorem 1: with μ and σ² integrated out, the predictive density is Student's t."""
    strength, shape, scale = prior[STRENGTH], prior[SHAPE], prior[SCALE]
    rule, first_point = prior[RULE], prior[FIRST_POINT]
    constant = math.pi if rule == CONJUGATE else 1.0  # the paper drops π^−½
    for i in range(size):
        count, mean, ones = segments[COUNT, i], segments[MEAN, i], errors[ONES, i]
        mean_variance = 1 / (strength + segments[PRECISION, i])
        shrunk = mean * segments[PRECISION, i] * mean_variance
        a = shape + count / 2
        squares = 2 * scale + segments[RESIDUAL, i] + strength * mean * shrunk
        variance = errors[VARIANCE, i] + ones * ones * mean_variance
        added = (errors[DATA, i] - ones * shrunk) ** 2 / variance

        width, tail = constant * variance * squares / squared_gamma_ratio(a), added / squares
        density = 0.0
        if rule != CONJUGATE and count < 2:
            width, tail = variance * (squares + added), 0.0
            if count == 0:
                width, density = 1.0, first_point
            elif rule != PAPER:
                width, density = variance, -added / 2
        weights[i] += density - 0.5 * log(width) - (a + 0.5) * log(1 + tail)


@inlined
def normalise(weights: Floats, size: int, probabilities: Floats) -> tuple[int, float]:
    """Step 4: make the weights a posterior. Return the best column and the log of their sum."""
    best, top = 0, weights[0]
    for i in range(1, size):
        if weights[i] > top:
            best, top = i, weights[i]
    for i in range(size):
        probabilities[i] = exp(weights[i] - top)
    total = 0.0
    for i in range(size):
        total += probabilities[i]
    shift, share = top + math.log(total), 1 / total
    for i in range(size):
        weights[i] -= shift
        probabilities[i] *= share
    return best, shift


@inlined
def weakest(weights: Floats, times: Floats, size: int, now: float, window: float) -> int:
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
