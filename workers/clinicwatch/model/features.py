"""Features from a small running memory of each patient, so that none can look ahead."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Self

import numpy as np
import polars as pl
from numba import njit
from numpy.typing import NDArray

from clinicwatch.model.profile import Profile

MICROSECOND = timedelta(microseconds=1)

# What the classifier is told about each measurement.
KINDS = VALUE, RECENT, AGE, CHANGE, TREND = range(5)
# What is remembered of each. The usual level leaves out the latest value; the recent one has it.
_LATEST, _RECENT, _RECENT_WEIGHT, _USUAL, _USUAL_WEIGHT = range(5)
# And of the patient.
_CLOCK = _SCORED, _INFORMED, _FIRST, _NEWEST = range(4)

_RECENT_SPAN, _USUAL_SPAN = 0.5, 6.0  # in alert windows: the age at which a weight is 1/e
_LARGEST = 1e30  # XGBoost works in single precision, where a difference must stay finite too


@dataclass(frozen=True)
class History:
    """The memory of many patients, one row each. Zeros are a patient never seen."""

    clock: NDArray[np.int64]
    measured_at: NDArray[np.int64]
    levels: NDArray[np.float32]

    @classmethod
    def empty(cls, patients: int, profile: Profile) -> Self:
        shape = patients, len(profile.measurements)
        return cls(
            clock=np.zeros((patients, len(_CLOCK)), np.int64),
            measured_at=np.zeros(shape, np.int64),
            levels=np.zeros((*shape, 5), np.float32),
        )


@dataclass(frozen=True)
class Features:
    """One row for each visit that is not late. Spans are in the profile's time unit."""

    timely: NDArray[np.bool_]  # which visits those are
    matrix: NDArray[np.float32]  # [visit, measurement, kind]; NaN where unknown
    count: NDArray[np.int64]  # of the patient's timely visits, this one included
    informed: NDArray[np.int64]  # of those that brought a value, since the last long absence
    first: NDArray[np.int64]  # the time of the patient's first
    elapsed: NDArray[np.float64]  # since the first
    gap: NDArray[np.float64]  # since the one before


def read_values(
    visits: pl.DataFrame, profile: Profile
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Measurements as [visit, measurement], NaN if missing or implausible; and which were that."""
    values = visits["measurements"].struct.unnest().to_numpy(writable=True)
    ranges = [m.range or (-np.inf, np.inf) for m in profile.measurements.values()]
    low, high = np.array(ranges).T
    implausible = (values < low) | (values > high)
    values[implausible] = np.nan
    return values.clip(-_LARGEST, _LARGEST, out=values), implausible


def advance(
    history: History,
    rows: NDArray[np.int64],
    times: NDArray[np.int64],
    values: NDArray[np.float64],
    profile: Profile,
) -> Features:
    """Add visits to their patients' rows, in order, and describe each as it then looked."""
    n, unit = len(rows), profile.unit / MICROSECOND
    matrix = np.empty((*values.shape, len(KINDS)), np.float32)
    timely, clocks = np.zeros(n, np.bool_), np.empty((n, len(_CLOCK)), np.int64)
    # One memory layout, or numba would compile again for each variation.
    values, window = np.ascontiguousarray(values), profile.alert_window * unit
    clock, measured_at, levels = history.clock, history.measured_at, history.levels
    kept = _advance(clock, measured_at, levels, rows, times, values, window, matrix, timely, clocks)
    count, informed, first, previous = clocks[:kept].T
    now = times[timely]
    return Features(
        timely, matrix[:kept], count, informed, first, (now - first) / unit, (now - previous) / unit
    )


def as_usual(matrix: NDArray[np.float32]) -> NDArray[np.float32]:
    """The same visits, had every measurement been at the patient's usual level or unknown."""
    usual = matrix.copy()
    usual[..., VALUE] -= matrix[..., CHANGE]
    usual[..., RECENT] = usual[..., VALUE]
    usual[..., CHANGE] = usual[..., TREND] = 0
    usual[np.isnan(usual[..., VALUE])] = np.nan
    return usual


def as_first(matrix: NDArray[np.float32]) -> NDArray[np.float32]:
    """The same visits, had each been the first that was seen of its patient."""
    first = np.where(matrix[..., AGE, None] == 0, matrix, np.nan)
    first[..., RECENT] = first[..., VALUE]
    first[..., CHANGE] = first[..., TREND] = np.nan
    return first


@njit(cache=True, nogil=True, error_model="numpy")
def _advance(
    clock: NDArray[np.int64],
    measured_at: NDArray[np.int64],
    levels: NDArray[np.float32],
    rows: NDArray[np.int64],
    times: NDArray[np.int64],
    values: NDArray[np.float64],
    window: float,
    matrix: NDArray[np.float32],
    timely: NDArray[np.bool_],
    clocks: NDArray[np.int64],
) -> int:
    kept = 0
    for i in range(len(rows)):
        p, now = rows[i], times[i]
        if clock[p, _SCORED] == 0:
            clock[p, _FIRST] = clock[p, _NEWEST] = now

        informative = False
        for j in range(values.shape[1]):
            value, level = values[i, j], levels[p, j]
            seen = level[_RECENT_WEIGHT] > 0
            if np.isnan(value) or (seen and now < measured_at[p, j]):
                continue
            if seen:
                age = (now - measured_at[p, j]) / window
                level[_USUAL_WEIGHT] += 1
                level[_USUAL] += (level[_LATEST] - level[_USUAL]) / level[_USUAL_WEIGHT]
                # The floor keeps the weight's second job: to say that there is a usual level.
                level[_USUAL_WEIGHT] *= max(np.exp(-age / _USUAL_SPAN), 1e-6)
                level[_RECENT_WEIGHT] *= np.exp(-age / _RECENT_SPAN)
            level[_LATEST], measured_at[p, j], informative = value, now, True
            level[_RECENT_WEIGHT] += 1
            level[_RECENT] += (level[_LATEST] - level[_RECENT]) / level[_RECENT_WEIGHT]

        if now < clock[p, _NEWEST]:
            continue
        for j in range(values.shape[1]):
            level, out = levels[p, j], matrix[kept, j]
            seen = level[_RECENT_WEIGHT] > 0
            usual = level[_USUAL] if level[_USUAL_WEIGHT] > 0 else np.nan
            out[VALUE] = level[_LATEST] if seen else np.nan
            out[RECENT] = level[_RECENT] if seen else np.nan
            out[AGE] = (now - measured_at[p, j]) / window if seen else np.nan
            out[CHANGE] = level[_LATEST] - usual
            out[TREND] = level[_RECENT] - usual
        if now - clock[p, _NEWEST] > _USUAL_SPAN * window:
            clock[p, _INFORMED] = 0
        clock[p, _INFORMED] += informative
        clock[p, _SCORED] += 1
        for k in range(clock.shape[1]):
            clocks[kept, k] = clock[p, k]
        clock[p, _NEWEST] = now
        timely[i] = True
        kept += 1
    return kept
