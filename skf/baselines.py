"""The paper's two baselines, with the inputs and results of `detect` and `Detector`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skf import _checks, _default
from skf.detection import Changes, Result, detect
from skf.detector import Step
from skf.fitting import fit
from skf.kernels import Independent


def bocpd(
    y: ArrayLike,
    t: ArrayLike | None = None,
    *,
    calm: ArrayLike | None = None,
    hazard: ArrayLike = 0.01,
) -> Result:
    """Run Adams and MacKay's BOCPD, which is the same recursion with independent observations.

    The prior is fitted to `calm`, a series without changes, or else chosen from `y`. For a stream,
    give `Detector` the result's `model`, or any other whose kernel is `Independent()`.

    >>> bocpd(np.random.default_rng(0).normal(np.repeat([0, 5, 0], 40))).segmentation
    [40, 80]
    """
    values = _checks.values(y)
    if calm is None:
        times = _checks.times_of(y, t, len(values))
        hazards = _checks.hazards(hazard, len(values))
        models = _default.choose(values, times, hazards, _default.INDEPENDENT)
    else:
        columns = _checks.values(calm, name="calm").T
        models = [fit(column, kernel=Independent()) for column in columns]
    return detect(y, t, models, hazard)


@dataclass
class _Excursion:
    """The upper or lower sum of a CUSUM, and the values since that sum was last zero."""

    score: float = 0.0
    start: int = 0
    count: int = 0
    total: float = 0.0


class Cusum:
    """Page's two-sided CUSUM for the mean of one series. `drift` and `threshold` are in `sd`s.

    An alarm places the change where the sum that raised it was last zero. After that, the reference
    is the running mean of the new segment. There is no posterior, so `probability` is NaN.
    """

    def __init__(self, mean: float, sd: float, threshold: float = 5.0, drift: float = 0.5) -> None:
        if not math.isfinite(mean):
            raise ValueError(f"mean must be finite, not {mean}")
        for name, value in (("sd", sd), ("threshold", threshold), ("drift", drift)):
            _checks.positive(name, value)
        self._mean = mean
        self._sd = sd
        self._threshold = threshold
        self._drift = drift
        # This counts the observations in the running mean. The initial mean is taken as exact.
        self._count = math.inf
        self._seen = 0
        self._now = -math.inf
        self._sides = {1: _Excursion(), -1: _Excursion()}
        self.last_change = 0

    def update(self, y: float, t: Any = None) -> Step:
        """Add one value, and return the latest change. The time is checked but not used."""
        index = self._seen
        previous = self.last_change
        value = _checks.observation(y, 1, index).item()
        self._now = _checks.observation_time(t, index, self._now)
        self._seen += 1
        if not math.isnan(value):
            self._accumulate(value, index)
        return Step(self.last_change, self.last_change != previous, math.nan)

    def _accumulate(self, value: float, index: int) -> None:
        error = value - self._mean
        self._count += 1
        self._mean += error / self._count
        for sign, side in self._sides.items():
            if side.score == 0:
                side.start, side.count, side.total = index, 0, 0.0
            side.score = max(side.score + sign * error / self._sd - self._drift, 0)
            side.count += 1
            side.total += value
            if side.score > self._threshold:
                self.last_change = max(side.start, 1)  # Zero would mean no change.
                self._mean = side.total / side.count
                self._count = side.count
                self._sides = {1: _Excursion(), -1: _Excursion()}
                return


def cusum(
    y: ArrayLike,
    t: ArrayLike | None = None,
    *,
    calm: ArrayLike,
    threshold: float = 5.0,
    drift: float = 0.5,
) -> Changes:
    """Run `Cusum` over a series, with the mean and standard deviation of `calm`.

    It never revises an alarm, so its segmentation is its changepoints.

    >>> cusum([0, 0, 0, 3, 3, 3, 3], calm=[-1, 0, 1]).last_change.tolist()
    [0, 0, 0, 0, 0, 3, 3]
    """
    values = _checks.values(y)
    reference = _checks.values(calm, name="calm")
    if values.shape[1] != 1 or reference.shape[1] != 1:
        raise ValueError("cusum follows one dimension: y and calm must have shape (n,)")
    times = _checks.times_of(y, t, len(values))
    reference = reference[~np.isnan(reference)]
    if not (reference.size and np.ptp(reference)):
        raise ValueError("calm must hold two or more different values")
    detector = Cusum(float(reference.mean()), float(reference.std(ddof=1)), threshold, drift)
    starts = [detector.update(value).last_change for value in values[:, 0].tolist()]
    return Changes(values[:, 0], times, np.array(starts, np.int64), sorted({*starts} - {0}))
