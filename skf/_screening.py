"""The one-sided test that a segment's mean is above that of the segment before it.

The paper's statistic is in a supplement that we have not seen. docs/reference/skf.md derives the
one used here.
"""

import functools
import math

import numpy as np

from skf._jit import Floats, callee
from skf._kalman import COUNT, MEAN, PRECISION, RESIDUAL

_TABULATED = 4096  # Critical values are tabulated up to this many degrees of freedom.


@callee
def t_statistic(before: Floats, after: Floats, i: int, floor: float) -> tuple[float, float]:
    """Return T and its degrees of freedom for column i, or NaNs if there are too few values.

    `before` and `after` hold the summaries of the two segments. `floor` is added to the pooled
    variance, so that a run of equal values is not tested against rounding error.
    """
    degrees = before[COUNT, i] + after[COUNT, i] - 2
    if before[COUNT, i] == 0 or degrees < 1:
        return math.nan, math.nan
    pooled = (before[RESIDUAL, i] + after[RESIDUAL, i]) / degrees + floor
    standard_error = math.sqrt(pooled * (1 / before[PRECISION, i] + 1 / after[PRECISION, i]))
    return (after[MEAN, i] - before[MEAN, i]) / standard_error, degrees


@callee
def is_significant(statistic: float, degrees: float, critical: Floats) -> bool:
    """Return whether the p-value is at most the level that was given to `critical_values`."""
    if math.isnan(statistic):
        return False
    if degrees <= _TABULATED:
        return bool(statistic >= critical[int(degrees)])
    # This far out the quantile is linear in 1 / degrees, to about 1e-7.
    excess = (critical[_TABULATED] - critical[0]) * _TABULATED / degrees
    return bool(statistic >= critical[0] + excess)


@functools.lru_cache(maxsize=16)
def critical_values(level: float) -> Floats:
    """Return Student's upper quantile by degrees of freedom, with the normal limit at index 0."""
    from scipy.special import ndtri, stdtrit

    critical: Floats = -stdtrit(np.arange(_TABULATED + 1), level)
    critical[0] = -ndtri(level)
    return critical


def p_values(statistic: Floats, degrees: Floats) -> Floats:
    """Return the upper tail of Student's t at each statistic."""
    from scipy.special import stdtr

    tail: Floats = stdtr(degrees, -statistic)
    return tail
