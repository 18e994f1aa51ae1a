"""Many series under one model, each in a row of fixed width that the caller keeps."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skf import _checks
from skf._jit import Floats, Ints, compiled
from skf._kalman import COUNT, MEAN, SUMMARY, height
from skf._recursion import normalise, observe, weakest
from skf._screening import critical_values, p_values, passes, screen
from skf._system import CENTRE, SCALE, SHAPE, System, pack, transitions
from skf.model import ConjugatePrior, Model

# A row is a header and then a table with a column for each candidate: its weight, its time, the
# summary of the segment before it, and its own segment.
_VERSION = 1
_FORMAT, _SEEN, _NOW, _BEST, _HEADER = range(5)
_WEIGHT, _TIME, _BEFORE = range(3)
_SEGMENT = _BEFORE + SUMMARY
# What `_advance` reports: four numbers, then a time and a test for the best start and best rise.
_START, _NEW, _CHANGE_MASS, _RISE_MASS, _CHANGE, _RISE, _REPORT = 0, 1, 2, 3, 4, 8, 12


@dataclass(frozen=True, eq=False)
class Steps:
    """What `Bank.update` found: each field has one entry for each observation.

    The first six describe the most probable start of the current segment. `statistic` and
    `p_value` test it for a rise over `baseline`, the mean of the segment before it; all three are
    NaN in the first segment, and while the two segments hold fewer than three points.

    `change_probability` is the posterior mass of starts within the window, the first excepted.
    `rise_probability` counts only those that pass the test, and the other `rise_` fields describe
    the most probable of them, or are NaN.
    """

    last_change: Ints
    is_new: NDArray[np.bool_]
    change_time: Floats
    statistic: Floats
    p_value: Floats
    baseline: Floats
    change_probability: Floats
    rise_probability: Floats
    rise_time: Floats
    rise_statistic: Floats
    rise_p_value: Floats
    rise_baseline: Floats


@dataclass(frozen=True)
class Bank:
    """Settings for stepping many one-dimensional series at once. It holds no state.

    Each series keeps at most `candidates` starts: those within `window` of now, in units of t, and
    the most probable older ones. A rise passes screening if its p-value is at most `level`.

    >>> import skf
    >>> bank = Bank(skf.Model(skf.Exponential(2), 1, skf.ConjugatePrior(0, 0.1, 2, 0.1)))
    >>> states = np.zeros((2, bank.width))
    >>> y = [0.1, -0.2, 0.0, 0.2, -0.1, 3.0, 3.1]
    >>> steps = bank.update(states, series=[1] * 7, y=y, t=range(7), hazard=0.01)
    >>> steps.last_change.tolist(), round(float(steps.rise_probability[-1]), 2)
    ([0, 0, 0, 0, 0, 5, 5], 1.0)
    """

    model: Model
    candidates: int = 24
    window: float = 7.0
    level: float = 0.05

    def __post_init__(self) -> None:
        if not isinstance(self.model.prior, ConjugatePrior):
            raise ValueError("a Bank needs a model with a ConjugatePrior")
        _checks.bounds(self.candidates, self.window)
        if not 0 < self.level < 1:
            raise ValueError(f"level must be between 0 and 1, not {self.level}")

    @cached_property
    def _system(self) -> System:
        return pack([self.model])

    @property
    def width(self) -> int:
        """The number of floats in the state of one series."""
        return _HEADER + (_SEGMENT + height(len(self._system.order))) * self.candidates

    def update(
        self,
        states: Floats,
        series: ArrayLike,
        y: ArrayLike,
        t: ArrayLike,
        hazard: ArrayLike,
        keep: ArrayLike = True,
    ) -> Steps:
        """Advance `states[series[i]]` by observation i, in place and in order.

        A row of zeros is a fresh series. Leave missing values out. Bad input changes no state.
        Where `keep` is false, an observation is reported on and then forgotten, as suits a value
        that is not final yet.
        """
        values = _checks.numbers("y", y)
        _checks.same_length("y", values, n := values.size)
        why = f"values must be finite and within ±{_checks.LARGEST}; leave missing ones out"
        _checks.refuse(~(np.abs(values) <= _checks.LARGEST), "y", values, why, 0)
        times, hazards = _checks.instants(t, n), _checks.hazards(hazard, n)
        rows, gaps = self._rows(states, series, n), np.empty(n)
        kept = np.full(n, keep, np.bool_) if np.ndim(keep) == 0 else np.array(keep, np.bool_)
        _checks.same_length("keep", kept, n)
        _find_gaps(states, rows, kept, times, np.empty(len(states)), gaps)
        _checks.refuse(gaps < 0, "t", times, "times must not go backwards within a series", 0)

        report = np.full((_REPORT, n), np.nan)
        _advance(
            states,
            rows,
            kept,
            values[:, None],
            times,
            hazards,
            transitions([self.model], self._system, gaps),
            self._system,
            float(self.window),
            critical_values(self.level),
            np.empty((3, self.candidates)),
            np.empty((1, self.width)),
            report,
        )
        time, statistic, degrees, baseline = report[_CHANGE:_RISE]
        rise_time, rise_statistic, rise_degrees, rise_baseline = report[_RISE:]
        return Steps(
            last_change=report[_START].astype(np.int64),
            is_new=report[_NEW].astype(np.bool_),
            change_time=time,
            statistic=statistic,
            p_value=p_values(statistic, degrees),
            baseline=baseline,
            change_probability=report[_CHANGE_MASS],
            rise_probability=report[_RISE_MASS],
            rise_time=rise_time,
            rise_statistic=rise_statistic,
            rise_p_value=p_values(rise_statistic, rise_degrees),
            rise_baseline=rise_baseline,
        )

    def _rows(self, states: Floats, series: ArrayLike, n: int) -> Ints:
        """Check all that compiled code will use as an index, since it checks nothing itself."""
        if not (isinstance(states, np.ndarray) and states.dtype == np.float64):
            raise ValueError("states must be a float64 array, since it is updated in place")
        if states.shape[1:] != (self.width,):
            raise ValueError(f"states must have shape (p, {self.width}), not {states.shape}")
        if not states.flags.carray:
            raise ValueError("states must be writable, aligned and C-contiguous")
        rows = np.asarray(series)
        _checks.same_length("series", rows, n)
        if n and rows.dtype.kind not in "iu":
            raise ValueError(f"series must hold integers, not {rows.dtype}")
        rows = rows.astype(np.int64)
        why = f"states has {len(states)} rows"
        _checks.refuse((rows < 0) | (rows >= len(states)), "series", rows, why, 0)
        version, seen, _, best = states[rows, :_HEADER].T
        sound = (version == np.where(seen == 0, 0, _VERSION)) & (seen >= 0) & (seen < 2**53)
        sound &= (best >= 0) & (best < self.candidates)
        why = f"that row of states is neither fresh nor in format {_VERSION}"
        _checks.refuse(~sound, "series", rows, why, 0)
        return rows


@compiled
def _find_gaps(
    states: Floats, rows: Ints, keep: NDArray[np.bool_], t: Floats, latest: Floats, gaps: Floats
) -> None:
    for row in rows:
        latest[row] = states[row, _NOW] if states[row, _SEEN] else math.nan
    for k in range(len(rows)):
        gaps[k] = 0.0 if math.isnan(latest[rows[k]]) else t[k] - latest[rows[k]]
        if keep[k]:
            latest[rows[k]] = t[k]


@compiled
def _advance(
    states: Floats,
    rows: Ints,
    keep: NDArray[np.bool_],
    y: Floats,
    t: Floats,
    hazard: Floats,
    transition: Floats,
    system: System,
    window: float,
    critical: Floats,
    scratch: Floats,
    spare: Floats,
    report: Floats,
) -> None:
    capacity, prior = scratch.shape[1], system.parameters[0]
    depth = (states.shape[1] - _HEADER) // capacity
    floor = 1e-18 * prior[SCALE] / prior[SHAPE]
    for k in range(len(rows)):
        state = states[rows[k]]
        if not keep[k]:
            for i in range(len(state)):
                spare[0, i] = state[i]
            state = spare[0]
        table = state[_HEADER:].reshape(depth, capacity)
        weights, times = table[_WEIGHT], table[_TIME]
        before, segment = table[_BEFORE:_SEGMENT], table[_SEGMENT:]
        seen, best = int(state[_SEEN]), int(state[_BEST])
        previous = seen - segment[COUNT, best]

        # A candidate is born, and takes with it the likeliest segment that it would end.
        newborn = seen if seen < capacity else weakest(weights, times, capacity, t[k], window)
        for row in range(SUMMARY):
            before[row, newborn] = segment[row, best]
        weights[newborn] = math.log(hazard[k] / (1 - hazard[k])) if seen else 0.0
        times[newborn] = t[k]
        seen += 1
        size = min(seen, capacity)

        segments = segment.reshape(1, depth - _SEGMENT, capacity)
        observe(weights, segments, size, newborn, y[k], transition[k], system, scratch)
        probabilities = scratch[0]
        best, _ = normalise(weights, size, probabilities)
        state[_FORMAT], state[_SEEN], state[_NOW], state[_BEST] = _VERSION, seen, t[k], best

        rise, change_mass, rise_mass = -1, 0.0, 0.0
        for i in range(size):
            if t[k] - times[i] <= window and before[COUNT, i] > 0 and weights[i] > -math.inf:
                change_mass += probabilities[i]
                statistic, degrees = screen(before, segment, i, floor)
                if passes(statistic, degrees, critical):
                    rise_mass += probabilities[i]
                    if rise < 0 or weights[i] > weights[rise]:
                        rise = i

        start = seen - segment[COUNT, best]
        report[_START, k], report[_NEW, k] = start, start > 0 and start != previous
        report[_CHANGE_MASS, k], report[_RISE_MASS, k] = min(change_mass, 1), min(rise_mass, 1)
        for row, i in ((_CHANGE, best), (_RISE, rise)):
            if i >= 0:
                statistic, degrees = screen(before, segment, i, floor)
                report[row, k], report[row + 1, k], report[row + 2, k] = (
                    times[i],
                    statistic,
                    degrees,
                )
                if not math.isnan(statistic):
                    report[row + 3, k] = before[MEAN, i] + prior[CENTRE]
