"""The classifier's features, computed from a small running state of each patient.

The state holds only what came before a visit, so no feature can look ahead.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
from numba import njit
from numpy.typing import NDArray

from clinicwatch.model.profile import MICROSECOND, Profile
from clinicwatch.model.sessions import SessionValues

# The last axis of a feature matrix: the five features of each measurement.
#   VALUE   the latest value
#   RECENT  the recent level: a mean of all values, with weights that decay quickly
#   AGE     the time since the latest value, in alert windows
#   CHANGE  VALUE minus the usual level: a mean of the values before it, which decays slowly
#   TREND   RECENT minus the usual level
KINDS = VALUE, RECENT, AGE, CHANGE, TREND = range(5)
# The last axis of `FeatureState.levels`. A weight of zero means that there is no such level yet.
_LEVELS = _LATEST, _RECENT, _RECENT_WEIGHT, _USUAL, _USUAL_WEIGHT = range(5)
# The last axis of `FeatureState.clock`: two counts of visits and two times, as in `Features`.
_CLOCK = _VISITS, _INFORMED, _FIRST_TIME, _PREVIOUS_TIME = range(4)

# XGBoost works in single precision, where the difference of two values must also be finite.
_LARGEST_VALUE = 1e30
# The usual level's weight never decays to zero, which would mean that there is no usual level.
_SMALLEST_DECAY = 1e-6


@dataclass(frozen=True)
class FeatureState:
    """The running state of many patients, one row each. A row of zeros is a new patient."""

    clock: NDArray[np.int64]  # [patient, _CLOCK]
    measured_at: NDArray[np.int64]  # [patient, measurement], in epoch microseconds
    levels: NDArray[np.float32]  # [patient, measurement, _LEVELS]

    @classmethod
    def empty(cls, patients: int, profile: Profile) -> Self:
        shape = patients, len(profile.measurements)
        return cls(
            clock=np.zeros((patients, len(_CLOCK)), np.int64),
            measured_at=np.zeros(shape, np.int64),
            levels=np.zeros((*shape, len(_LEVELS)), np.float32),
        )


@dataclass(frozen=True)
class Features:
    """The features of many visits, one row each. A whole session counts as one visit."""

    matrix: NDArray[np.float32]  # [visit, measurement, KINDS]; NaN where unknown
    count: NDArray[np.int64]  # the patient's visits so far, including this one
    informed: NDArray[np.int64]  # those of them that had a value, since the last long absence
    first: NDArray[np.int64]  # the time of the patient's first visit, in epoch microseconds
    elapsed: NDArray[np.float64]  # the time since that visit, in the profile's time unit
    gap: NDArray[np.float64]  # the time since the previous visit, in the same unit


def read_values(
    visits: pl.DataFrame, profile: Profile
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Return the visits' values, and a mask of those outside their plausible range.

    Both have shape [visit, measurement]. A value is NaN if it is missing or implausible.
    """
    values = visits["measurements"].struct.unnest().to_numpy(writable=True)
    ranges = [
        measurement.range or (-np.inf, np.inf) for measurement in profile.measurements.values()
    ]
    low, high = np.array(ranges).T
    implausible = (values < low) | (values > high)
    values[implausible] = np.nan
    values.clip(-_LARGEST_VALUE, _LARGEST_VALUE, out=values)
    return values, implausible


def compute_features(state: FeatureState, visits: SessionValues, profile: Profile) -> Features:
    """Return the features of `visits`, and add the complete sessions among them to `state`.

    Each patient's visits must be in time order. An open session gets its features too, but leaves
    the state unchanged.
    """
    unit = profile.unit / MICROSECOND
    times = visits.start
    matrix = np.empty((*visits.values.shape, len(KINDS)), np.float32)
    clocks = np.empty((len(times), len(_CLOCK)), np.int64)
    _update_features(
        state.clock,
        state.measured_at,
        state.levels,
        visits.rows,
        times,
        np.ascontiguousarray(visits.values),  # numba compiles again for each memory layout
        visits.whole,
        profile.alert_window * unit,
        float(profile.constants.recent_span),
        float(profile.constants.usual_span),
        matrix,
        clocks,
    )
    count, informed, first_time, previous_time = clocks.T
    return Features(
        matrix=matrix,
        count=count,
        informed=informed,
        first=first_time,
        elapsed=(times - first_time) / unit,
        gap=(times - previous_time) / unit,
    )


def at_baseline(
    matrix: NDArray[np.float32], mask: NDArray[np.bool_] | None = None
) -> NDArray[np.float32]:
    """Return the features that the visits would have with measurements at their usual level.

    `mask` has shape [visit, measurement] and selects the measurements to replace; the default is
    all of them. A measurement that has no usual level becomes unknown.
    """
    usual = matrix.copy()
    usual[..., VALUE] -= matrix[..., CHANGE]
    usual[..., RECENT] = usual[..., VALUE]
    usual[..., CHANGE] = usual[..., TREND] = 0
    usual[np.isnan(usual[..., VALUE])] = np.nan
    return usual if mask is None else np.where(mask[..., None], usual, matrix)


def without_history(matrix: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return the features that each visit would have as its patient's first visit."""
    first_visits = np.where(matrix[..., AGE, None] == 0, matrix, np.nan)
    first_visits[..., RECENT] = first_visits[..., VALUE]
    first_visits[..., CHANGE] = first_visits[..., TREND] = np.nan
    return first_visits


@njit(cache=True, nogil=True, error_model="numpy")
def _update_features(
    clock: NDArray[np.int64],
    measured_at: NDArray[np.int64],
    levels: NDArray[np.float32],
    rows: NDArray[np.int64],
    times: NDArray[np.int64],
    values: NDArray[np.float64],
    complete: NDArray[np.bool_],
    window: float,
    recent_span: float,
    usual_span: float,
    matrix: NDArray[np.float32],
    clocks: NDArray[np.int64],
) -> None:
    """Fill in `matrix` and `clocks` for each visit, and update the three arrays of the state.

    `window` is the alert window in microseconds, and the two spans are in alert windows.
    """
    level = np.empty(levels.shape[2], np.float32)  # a copy, which an open session discards
    for visit in range(len(rows)):
        row = rows[visit]
        now = times[visit]
        has_value = False
        for column in range(values.shape[1]):
            value = values[visit, column]
            latest_time = measured_at[row, column]
            for k in range(len(level)):
                level[k] = levels[row, column, k]
            if not np.isnan(value):
                has_value = True
                if level[_RECENT_WEIGHT] > 0:
                    # The value that was the latest joins the usual level, and both levels decay.
                    age = (now - latest_time) / window
                    level[_USUAL_WEIGHT] += 1
                    level[_USUAL] += (level[_LATEST] - level[_USUAL]) / level[_USUAL_WEIGHT]
                    level[_USUAL_WEIGHT] *= max(np.exp(-age / usual_span), _SMALLEST_DECAY)
                    level[_RECENT_WEIGHT] *= np.exp(-age / recent_span)
                latest_time = now
                level[_LATEST] = value
                level[_RECENT_WEIGHT] += 1
                level[_RECENT] += (level[_LATEST] - level[_RECENT]) / level[_RECENT_WEIGHT]
                if complete[visit]:
                    measured_at[row, column] = latest_time
                    for k in range(len(level)):
                        levels[row, column, k] = level[k]

            ever_measured = level[_RECENT_WEIGHT] > 0
            usual = level[_USUAL] if level[_USUAL_WEIGHT] > 0 else np.nan
            matrix[visit, column, VALUE] = level[_LATEST] if ever_measured else np.nan
            matrix[visit, column, RECENT] = level[_RECENT] if ever_measured else np.nan
            matrix[visit, column, AGE] = (now - latest_time) / window if ever_measured else np.nan
            matrix[visit, column, CHANGE] = level[_LATEST] - usual
            matrix[visit, column, TREND] = level[_RECENT] - usual

        is_first = clock[row, _VISITS] == 0
        previous_time = now if is_first else clock[row, _PREVIOUS_TIME]
        was_long_absent = now - previous_time > usual_span * window
        clocks[visit, _VISITS] = clock[row, _VISITS] + 1
        clocks[visit, _INFORMED] = (0 if was_long_absent else clock[row, _INFORMED]) + has_value
        clocks[visit, _FIRST_TIME] = now if is_first else clock[row, _FIRST_TIME]
        clocks[visit, _PREVIOUS_TIME] = previous_time
        if complete[visit]:
            for k in range(clock.shape[1]):
                clock[row, k] = clocks[visit, k]
            clock[row, _PREVIOUS_TIME] = now
