"""Detect changes in many series at once. Each one's state is a row that the caller stores."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skf import _checks
from skf._jit import Floats, Ints, callee, compiled, log_probability, stack
from skf._kalman import COUNT, MEAN, SUMMARY, segment_rows
from skf._recursion import PROBABILITY, SCRATCH_ROWS, Candidates, update_candidates
from skf._screening import critical_values, is_significant, p_values, t_statistic
from skf._system import CENTRE, SCALE, SHAPE, System, as_gaussian, pack, transitions
from skf.model import ConjugatePrior, Model

_VERSION = 1

# A row begins with a header.
_FORMAT = 0
_SEEN = 1  # The number of observations so far.
_NOW = 2  # The time of the latest observation.
_BEST = 3  # The column of the most probable candidate.
_HEADER = 4

# Then comes a table, with a column for each candidate and these rows.
_WEIGHT = 0  # The log posterior probability.
_TIME = 1  # The time at which the candidate starts.
_BEFORE = 2  # From here down is the summary of the segment before the candidate.
_SEGMENT = _BEFORE + SUMMARY  # The remaining rows are the candidate's own segment.


class _Tests(NamedTuple):
    """A candidate's start time and its screening test, with one entry for each observation."""

    time: Floats
    statistic: Floats
    degrees: Floats
    baseline: Floats


class _Outputs(NamedTuple):
    """The other arrays that `_advance` fills in, with one entry for each observation."""

    start: Floats
    is_new: Floats
    change_probability: Floats
    rise_probability: Floats
    outlier_probability: Floats


@dataclass(frozen=True, eq=False)
class Steps:
    """The result of `Bank.update`. Each field has one entry for each observation.

    The first six describe the most probable start of the current segment. `statistic` and
    `p_value` test it for a rise over `baseline`, the mean of the segment before it; all three are
    NaN in the first segment, and while the two segments hold fewer than three points.

    `change_probability` is the posterior mass of starts within the window, the first excepted.
    `rise_probability` counts only those that pass the test, and the other `rise_` fields describe
    the most probable of them, or are NaN. `outlier_probability` is the probability that the value
    is an outlier.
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
    outlier_probability: Floats

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. Release 0.1 had no outliers, so its pickles lack their probability."""
        vars(self).update({"outlier_probability": np.zeros(len(state["is_new"]))} | state)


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
        _checks.pruning(self.candidates, self.window)
        if not 0 < self.level < 1:
            raise ValueError(f"level must be between 0 and 1, not {self.level}")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle without its cached system, whose layout differs between releases."""
        vars(self).update(state)
        vars(self).pop("_system", None)

    @cached_property
    def _system(self) -> System:
        return pack((self.model,))

    @property
    def width(self) -> int:
        """The number of floats in the state of one series."""
        return _HEADER + (_SEGMENT + segment_rows(len(self._system.order))) * self.candidates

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

        `states` has shape (number of series, `width`). The other arguments have shape (n,), and
        `hazard` and `keep` may also be scalars.

        A row of zeros is a fresh series. Leave missing values out. Bad input changes no state.
        Where `keep` is false, an observation is reported on and then forgotten, as suits a value
        that is not final yet.
        """
        values = _checks.numbers("y", y)
        n = values.size
        _checks.same_length("y", values, n)
        why = f"values must be finite and within ±{_checks.LARGEST}; leave missing ones out"
        _checks.refuse(~(np.abs(values) <= _checks.LARGEST), "y", values, why)
        times = _checks.instants(t, n)
        hazards = _checks.hazards(hazard, n)
        rows = self._checked_rows(states, series, n)
        keep_flags = np.full(n, keep, np.bool_) if np.ndim(keep) == 0 else np.array(keep, np.bool_)
        _checks.same_length("keep", keep_flags, n)
        gaps = np.empty(n)
        _find_gaps(states, rows, keep_flags, times, np.empty(len(states)), gaps)
        _checks.refuse(gaps < 0, "t", times, "times must not go backwards within a series")

        outputs = _Outputs(*np.empty((len(_Outputs._fields), n)))
        change = _Tests(*np.full((len(_Tests._fields), n), np.nan))
        rise = _Tests(*np.full((len(_Tests._fields), n), np.nan))
        _advance(
            states,
            rows,
            keep_flags,
            as_gaussian([self.model], values[:, None], times),
            times,
            hazards,
            transitions([self.model], self._system, gaps),
            self._system,
            float(self.window),
            critical_values(self.level),
            np.empty((SCRATCH_ROWS, self.candidates)),
            np.empty(self.width),
            outputs,
            change,
            rise,
        )
        return Steps(
            last_change=outputs.start.astype(np.int64),
            is_new=outputs.is_new.astype(np.bool_),
            change_time=change.time,
            statistic=change.statistic,
            p_value=p_values(change.statistic, change.degrees),
            baseline=change.baseline,
            change_probability=outputs.change_probability,
            rise_probability=outputs.rise_probability,
            rise_time=rise.time,
            rise_statistic=rise.statistic,
            rise_p_value=p_values(rise.statistic, rise.degrees),
            rise_baseline=rise.baseline,
            outlier_probability=outputs.outlier_probability,
        )

    def _checked_rows(self, states: Floats, series: ArrayLike, n: int) -> Ints:
        """Return `series` as row indices, after checking all that compiled code will index by.

        Compiled code does not check bounds itself.
        """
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
        _checks.refuse((rows < 0) | (rows >= len(states)), "series", rows, why)
        version, seen, _, best = states[rows, :_HEADER].T
        is_valid = (version == np.where(seen == 0, 0, _VERSION)) & (seen >= 0) & (seen < 2**53)
        is_valid &= (best >= 0) & (best < self.candidates)
        why = f"that row of states is neither fresh nor in format {_VERSION}"
        _checks.refuse(~is_valid, "series", rows, why)
        return rows


@compiled
def _find_gaps(
    states: Floats, rows: Ints, keep: NDArray[np.bool_], t: Floats, latest: Floats, gaps: Floats
) -> None:
    """Write the time since each observation's predecessor to `gaps`. `latest` is scratch space."""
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
    outputs: _Outputs,
    change: _Tests,
    rise: _Tests,
) -> None:
    """Update a row of `states` with each observation, and fill in `outputs`, `change` and `rise`.

    An observation that is not to be kept updates a copy of its row in `spare`.
    """
    capacity = scratch.shape[1]
    prior = system.parameters[0]
    table_rows = (states.shape[1] - _HEADER) // capacity
    floor = 1e-18 * prior[SCALE] / prior[SHAPE]
    best_summary = stack((SUMMARY,))
    for k in range(len(rows)):
        state = states[rows[k]]
        if not keep[k]:
            for i in range(len(state)):
                spare[i] = state[i]
            state = spare
        table = state[_HEADER:].reshape(table_rows, capacity)
        weights, times = table[_WEIGHT], table[_TIME]
        before, segment = table[_BEFORE:_SEGMENT], table[_SEGMENT:]
        seen, best = int(state[_SEEN]), int(state[_BEST])
        previous_start = seen - segment[COUNT, best]

        # The new candidate will be tested against the likeliest segment that it would end. That
        # segment's summary is copied first, because the update changes it.
        for row in range(SUMMARY):
            best_summary[row] = segment[row, best]
        segments = segment.reshape(1, table_rows - _SEGMENT, capacity)
        candidates = Candidates(weights, times, segments, capacity, window)
        new_weight = log_probability(hazard[k] / (1 - hazard[k])) if seen else 0.0
        size = min(seen, capacity)
        update = update_candidates(
            candidates, size, new_weight, y[k], t[k], transition[k], system, scratch
        )
        for row in range(SUMMARY):
            before[row, update.new_column] = best_summary[row]
        seen += 1
        best = update.best
        state[_FORMAT] = _VERSION
        state[_SEEN] = seen
        state[_NOW] = t[k]
        state[_BEST] = best

        # Screen the possible changes within the window.
        best_rise = -1
        change_mass = rise_mass = 0.0
        for i in range(update.size):
            if t[k] - times[i] <= window and before[COUNT, i] > 0 and weights[i] > -math.inf:
                change_mass += scratch[PROBABILITY, i]
                statistic, degrees = t_statistic(before, segment, i, floor)
                if is_significant(statistic, degrees, critical):
                    rise_mass += scratch[PROBABILITY, i]
                    if best_rise < 0 or weights[i] > weights[best_rise]:
                        best_rise = i

        start = seen - segment[COUNT, best]
        outputs.start[k] = start
        outputs.is_new[k] = start > 0 and start != previous_start
        outputs.change_probability[k] = min(change_mass, 1)
        outputs.rise_probability[k] = min(rise_mass, 1)
        outputs.outlier_probability[k] = update.outlier_probability
        _write_test(change, k, table, best, floor, prior[CENTRE])
        if best_rise >= 0:
            _write_test(rise, k, table, best_rise, floor, prior[CENTRE])


@callee
def _write_test(tests: _Tests, k: int, table: Floats, i: int, floor: float, centre: float) -> None:
    """Write the screening test of the candidate in column i to entry k of `tests`."""
    before = table[_BEFORE:_SEGMENT]
    tests.time[k] = table[_TIME, i]
    tests.statistic[k], tests.degrees[k] = t_statistic(before, table[_SEGMENT:], i, floor)
    if not math.isnan(tests.statistic[k]):
        tests.baseline[k] = before[MEAN, i] + centre
