"""One step of the paper's Algorithm 1, in logs. `detect`, `Detector` and `Bank` all use it.

A candidate is a possible start of the current segment, and its weight is its log posterior
probability. Candidates are the columns of a table, in no particular order, and `size` is the
number of columns in use.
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
    update_summaries,
)
from skf._system import (
    CENTRE,
    CONJUGATE,
    FIRST_POINT,
    NUGGET,
    OUTLIER_SCALE,
    OUTLIERS,
    PAPER,
    RULE,
    SCALE,
    SHAPE,
    STRENGTH,
    System,
)

# The scratch array has a column for each candidate. Its first rows are the filters' errors.
DENSITY = ERRORS  # The log predictive density of the value.
WIDTH = ERRORS + 1  # The density is WIDTH^−½ · (1 + TAIL)^−(a + ½), where a is the posterior shape.
TAIL = ERRORS + 2
INLIER = ERRORS + 3  # The probability that the observation is an outlier in no dimension.
PROBABILITY = ERRORS + 4  # The candidate's posterior probability.
SCRATCH_ROWS = ERRORS + 5

_MIN_INLIER_PROBABILITY = 1e-250  # A variance is divided by this, and must stay finite.


class Candidates(NamedTuple):
    """Views of the caller's table of candidates, and the settings for pruning it."""

    weights: Floats  # (columns,)
    times: Floats  # (columns,): the time at which each candidate starts
    segments: Floats  # (d, rows, columns): a table of segments for each dimension
    limit: int
    window: float


class Update(NamedTuple):
    """What `update_candidates` did with one observation."""

    new_column: int  # The column of the candidate that starts at this observation.
    best: int  # The column of the most probable candidate.
    size: int
    log_evidence: float  # The log of the posterior's sum before it was normalised.
    outlier_probability: float


@callee
def update_candidates(
    candidates: Candidates,
    size: int,
    new_weight: float,
    y: Floats,
    now: float,
    transition: Floats,
    system: System,
    scratch: Floats,
) -> Update:
    """Add a candidate that starts now, and update the posterior with y (Equations 12 to 14).

    The caller applies the hazard, through `new_weight` and the existing weights. `y` has shape
    (d,), and `transition` has shape (d, 2, q, q). The posterior is left in `scratch[PROBABILITY]`.
    """
    weights, times, segments, limit, window = candidates
    if size == limit:
        new_column = _column_to_prune(weights, times, size, now, window)
    else:
        new_column = size
        size += 1
    weights[new_column] = new_weight
    times[new_column] = now

    has_outliers = False
    for j in range(len(y)):
        has_outliers |= system.parameters[j, OUTLIERS] > 0
    if has_outliers:
        for i in range(size):
            scratch[INLIER, i] = 1.0
    observe(weights, segments, size, new_column, y, transition, system, scratch)
    best, log_evidence = normalise(weights, size, scratch[PROBABILITY])
    outlier_probability = 0.0
    if has_outliers:
        for i in range(size):
            outlier_probability += scratch[PROBABILITY, i] * (1 - scratch[INLIER, i])
    return Update(new_column, best, size, log_evidence, min(outlier_probability, 1.0))


@callee
def observe(
    weights: Floats,
    segments: Floats,
    size: int,
    new_column: int,
    y: Floats,
    transition: Floats,
    system: System,
    scratch: Floats,
) -> None:
    """Update the filters with y, and add its log predictive density to each candidate's weight.

    These are steps 1 to 3 of Algorithm 1, taken for one dimension at a time.
    """
    order = system.order
    for j in range(len(y)):
        parameters = system.parameters[j]
        observation = system.observation[j]
        table = segments[j]
        nugget = parameters[NUGGET]
        value = y[j] - parameters[CENTRE]
        predict(table, size, new_column, value, transition[j], observation, nugget, order, scratch)
        if not math.isnan(value):
            _write_log_densities(table, size, scratch, parameters, system.gamma_ratios[j])
            if parameters[OUTLIERS] > 0:
                _mix_in_outliers(table, size, value, scratch, parameters)
            for i in range(size):
                weights[i] += scratch[DENSITY, i]
            correct(table, size, observation, order, scratch)
            update_summaries(table, size, scratch)


@callee
def _write_log_densities(
    segments: Floats, size: int, scratch: Floats, parameters: Floats, gamma_ratios: Floats
) -> None:
    """Write each candidate's log predictive density to `scratch[DENSITY]`.

    With μ and σ² integrated out, the density is Student's t. This is Theorem 1 (Equation 10),
    generalised to a conjugate prior. The work is split into short loops so that the processor can
    overlap the long chains of arithmetic of several candidates.
    """
    strength, shape, scale = parameters[STRENGTH], parameters[SHAPE], parameters[SCALE]
    rule, first_point = parameters[RULE], parameters[FIRST_POINT]
    constant = math.pi if rule == CONJUGATE else 1.0  # The paper drops the factor π^−½.

    # WIDTH holds the squared ratio of gamma functions until the main loop replaces it.
    all_tabulated = True
    for i in range(size):
        all_tabulated &= segments[COUNT, i] < len(gamma_ratios)
    if all_tabulated:
        for i in range(size):
            scratch[WIDTH, i] = gamma_ratios[np.uint8(segments[COUNT, i])]
    else:
        for i in range(size):
            scratch[WIDTH, i] = squared_gamma_ratio(shape + segments[COUNT, i] / 2)

    for i in range(size):
        count, mean = segments[COUNT, i], segments[MEAN, i]
        ones_error = scratch[ONES, i]
        mean_variance = 1 / (strength + segments[PRECISION, i])
        posterior_mean = mean * segments[PRECISION, i] * mean_variance
        squares = 2 * scale + segments[RESIDUAL, i] + strength * mean * posterior_mean
        variance = scratch[VARIANCE, i] + ones_error * ones_error * mean_variance
        squared_error = (scratch[DATA, i] - ones_error * posterior_mean) ** 2 / variance

        width = constant * variance * squares / scratch[WIDTH, i]
        tail = squared_error / squares
        density = 0.0
        # The objective prior is improper, so a segment's first two points have special rules.
        if rule != CONJUGATE and count < 2:
            tail = 0.0
            width = variance * (squares + squared_error)
            if count == 0:
                width, density = 1.0, first_point
            elif rule != PAPER:
                width, density = variance, -squared_error / 2
        scratch[DENSITY, i], scratch[WIDTH, i], scratch[TAIL, i] = density, width, tail
    for i in range(size):
        scratch[DENSITY, i] -= 0.5 * log(scratch[WIDTH, i])
    for i in range(size):
        scratch[DENSITY, i] -= (shape + segments[COUNT, i] / 2 + 0.5) * log(1 + scratch[TAIL, i])


@callee
def _mix_in_outliers(
    segments: Floats, size: int, value: float, scratch: Floats, parameters: Floats
) -> None:
    """Mix the outliers' Cauchy density into each candidate's, and down-weight a likely outlier.

    If the value is an inlier with probability w, the filter takes it with variance Q / w. The
    remaining 1 − w counts as a residual of the expected size, so that an outlier does not change
    the segment's variance. A segment's first value is always an inlier, since otherwise a jump to
    a level that the prior finds unlikely would be treated as outliers for ever.
    """
    rate, spread = parameters[OUTLIERS], parameters[OUTLIER_SCALE]
    shape, scale = parameters[SHAPE], parameters[SCALE]
    log_outlier = math.log(rate / (math.pi * spread)) - 2 * math.log(math.hypot(1, value / spread))
    log_inlier_rate = math.log1p(-rate)
    for i in range(size):
        count = segments[COUNT, i]
        log_inlier = log_inlier_rate + scratch[DENSITY, i]
        odds = exp(-abs(log_inlier - log_outlier))  # The odds of the less likely explanation.
        inlier = (1.0 if log_inlier > log_outlier else odds) / (1 + odds)
        inlier = max(inlier, _MIN_INLIER_PROBABILITY)
        inlier = inlier if count > 0 else 1.0
        scratch[DENSITY, i] = max(log_inlier, log_outlier) + log(1 + odds)
        scratch[VARIANCE, i] /= inlier
        scratch[INLIER, i] *= inlier
        expected_residual = (2 * scale + segments[RESIDUAL, i]) / (2 * shape + count)
        segments[RESIDUAL, i] += (1 - inlier) * expected_residual


@callee
def normalise(weights: Floats, size: int, probabilities: Floats) -> tuple[int, float]:
    """Normalise the log weights in place, and write their exponentials to `probabilities`.

    Return the most probable column (step 4 of Algorithm 1) and the log of the normalising sum.
    """
    best = argmax(weights, size)
    max_weight = weights[best]
    for i in range(size):
        probabilities[i] = exp(weights[i] - max_weight)
    total = 0.0
    for i in range(size):
        total += probabilities[i]
    log_total = max_weight + math.log(total)
    reciprocal = 1 / total
    for i in range(size):
        weights[i] -= log_total
        probabilities[i] *= reciprocal
    return best, log_total


@callee
def _column_to_prune(weights: Floats, times: Floats, size: int, now: float, window: float) -> int:
    """Return the column of the least probable candidate that started before the window.

    If nearly all candidates are in the window, any of them may be pruned. Otherwise they would
    push out every older start, and a recent change would become certain for want of an alternative.
    """
    outside_window = 0
    for i in range(size):
        outside_window += now - times[i] > window
    protect_window = outside_window >= max(2, size // 4)
    worst, min_weight = 0, math.inf
    for i in range(size):
        if weights[i] <= min_weight and (now - times[i] > window or not protect_window):
            worst, min_weight = i, weights[i]
    return worst
