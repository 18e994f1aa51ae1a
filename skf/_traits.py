"""What can be told of a series before any model is tried. None of it depends on the units."""

import numpy as np

from skf._jit import Floats, Ints
from skf.model import Warp

_BRIEF = 5  # a shorter run of equal values is no level
_SAMPLE = 5000  # points


def quiet_shares(y: Floats, variance: float) -> tuple[float, ...]:
    """Those of its noise, if the series is plain noise about lines and little else.

    Second differences then have one size at any lag. A curve's grow with it, as does a walk's.
    """

    def noise(lag: int) -> float:
        bends = y[2 * lag :] - 2 * y[lag:-lag] + y[: -2 * lag]
        return float(np.median(np.abs(bends)) / 0.6745) ** 2 / 6

    lag = min(8, len(y) // 16)
    if lag < 2 or not 0 < (far := noise(lag)) < 4 * noise(1):
        return ()
    share = float(f"{far / variance:.3g}")  # rounded, so that the units do not matter
    return 3 * share, share


def is_sparse(y: Floats) -> bool:
    """Whether it keeps coming back to its least or greatest value, as small counts do to zero."""
    seen = y[~np.isnan(y)]
    if not seen.size:
        return False
    at_bound = max(seen == seen.min(), seen == seen.max(), key=np.count_nonzero)
    if at_bound.mean() < 0.3:
        return False
    edges = np.flatnonzero(np.diff(at_bound, prepend=True, append=True))
    return bool((edges[1::2] - edges[::2] < _BRIEF).sum() >= 3)


def skew(y: Floats) -> int:
    """1 or −1 if its noise reaches much further to that side, by Kelly's measure; or else 0.

    Noise is what a running median leaves. If that is smooth, it is a shape that was left.
    """
    if len(y := y[:_SAMPLE]) < 50:
        return 0
    noise = y[7:-7] - np.median(np.lib.stride_tricks.sliding_window_view(y, 15), axis=1)
    low, middle, high = np.quantile(noise, (0.1, 0.5, 0.9))
    lean, chance = high + low - 2 * middle, 1.5 / len(y) ** 0.5
    if not abs(lean) > (0.15 + chance) * (high - low) > 0:
        return 0
    is_smooth = np.corrcoef(noise[1:].clip(low, high), noise[:-1].clip(low, high))[0, 1] > 0.3
    return 0 if is_smooth else int(np.sign(lean))


def straightening(y: Floats, side: int) -> Warp | None:
    """A logarithm that makes the outer deciles lie evenly about the median, if one can."""
    least, low, middle, high = np.quantile(side * y, (0.01, 0.1, 0.5, 0.9))
    below, above = middle - low, high - middle
    if not 0 < 1.2 * below < above:
        return None
    reach = max(below * above / (above - below), middle - least)  # from the origin to the median
    return Warp(side * (middle - reach), reach / 20)


def telling(y: Floats) -> Ints:
    """The positions to learn from: none that is missing, and as a rule none that is a repeat.

    Where values keep moving, a repeat comes of rounding or of a stuck sensor, and would make the
    noise look so small that every step became a change. Where they hold still, it is a level.
    """
    seen = np.flatnonzero(~np.isnan(y))
    firsts = np.flatnonzero(np.diff(y[seen], prepend=np.nan))
    brief = np.diff(firsts, append=len(seen)) < _BRIEF
    return seen[firsts] if brief.sum() > max(2, len(brief) / 3) else seen
