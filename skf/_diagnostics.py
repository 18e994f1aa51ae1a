"""Diagnostics of one series that guide the choice of its model. None depends on its units."""

import numpy as np

from skf._jit import Floats, Ints
from skf.model import Warp

_MIN_LEVEL_LENGTH = 5  # A shorter run of equal values is not taken for a level.
_SAMPLE = 5000  # Skew is measured on at most this many values.


def white_noise_shares(y: Floats, variance: float) -> tuple[float, ...]:
    """Return the fractions of `variance` to try if y is white noise about straight lines, else ().

    The second differences of such a series have the same size at any lag, whereas those of a curve
    or a random walk grow with the lag.
    """

    def noise_variance(lag: int) -> float:
        second_differences = y[2 * lag :] - 2 * y[lag:-lag] + y[: -2 * lag]
        return float(np.median(np.abs(second_differences)) / 0.6745) ** 2 / 6

    long_lag = min(8, len(y) // 16)
    if long_lag < 2:
        return ()
    noise = noise_variance(long_lag)
    if not 0 < noise < 4 * noise_variance(1):
        return ()
    share = float(f"{noise / variance:.3g}")  # Rounding makes it the same in any units.
    return 3 * share, share


def is_sparse(y: Floats) -> bool:
    """Return whether y keeps returning to its minimum or maximum, as small counts do to zero."""
    values = y[~np.isnan(y)]
    if not values.size:
        return False
    at_bound = max(values == values.min(), values == values.max(), key=np.count_nonzero)
    if at_bound.mean() < 0.3:
        return False
    edges = np.flatnonzero(np.diff(at_bound, prepend=True, append=True))
    excursion_lengths = edges[1::2] - edges[::2]
    return bool((excursion_lengths < _MIN_LEVEL_LENGTH).sum() >= 3)


def skew_direction(y: Floats) -> int:
    """Return 1 or −1 if the noise is clearly skewed to that side, by Kelly's measure, else 0.

    The noise is the residual from a running median. A residual that is autocorrelated is part of
    the signal's shape, and does not count.
    """
    y = y[:_SAMPLE]
    if len(y) < 50:
        return 0
    noise = y[7:-7] - np.median(np.lib.stride_tricks.sliding_window_view(y, 15), axis=1)
    low, median, high = np.quantile(noise, (0.1, 0.5, 0.9))
    asymmetry = high + low - 2 * median
    sampling_error = 1.5 / len(y) ** 0.5
    if not abs(asymmetry) > (0.15 + sampling_error) * (high - low) > 0:
        return 0
    clipped = noise.clip(low, high)
    autocorrelation = np.corrcoef(clipped[1:], clipped[:-1])[0, 1]
    return 0 if autocorrelation > 0.3 else int(np.sign(asymmetry))


def symmetrising_warp(y: Floats, direction: int) -> Warp | None:
    """Return a warp that puts the outer deciles equally far from the median, if there is one."""
    lowest, low, median, high = np.quantile(direction * y, (0.01, 0.1, 0.5, 0.9))
    below, above = median - low, high - median
    if not 0 < 1.2 * below < above:
        return None
    origin_to_median = max(below * above / (above - below), median - lowest)
    return Warp(direction * (median - origin_to_median), origin_to_median / 20)


def informative_indices(y: Floats) -> Ints:
    """Return the indices to choose a model from, without missing values and usually repeats.

    In a series that keeps moving, a repeat comes from rounding or a stuck sensor. It would make the
    noise look so small that every step became a change. Repeats are included if they mostly form
    long runs, since those are levels.
    """
    observed = np.flatnonzero(~np.isnan(y))
    run_starts = np.flatnonzero(np.diff(y[observed], prepend=np.nan))
    is_short = np.diff(run_starts, append=len(observed)) < _MIN_LEVEL_LENGTH
    return observed[run_starts] if is_short.sum() > max(2, len(is_short) / 3) else observed
