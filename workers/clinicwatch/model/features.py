"""Features from a small running memory of each patient, so that none can look ahead."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
from numba import njit
from numpy.typing import NDArray

from clinicwatch.model.profile import MICROSECOND, Profile
from clinicwatch.model.sessions import SessionValues

# What the classifier is told about each measurement.
KINDS = VALUE, RECENT, AGE, CHANGE, TREND = range(5)
# What is remembered of each. The usual level leaves out the latest value; the recent one has it.
_LATEST, _RECENT, _RECENT_WEIGHT, _USUAL, _USUAL_WEIGHT = range(5)
# And of the patient.
_CLOCK = _SCORED, _INFORMED, _FIRST, _NEWEST = range(4)

_LARGEST = 1e30  # XGBoost works in single precision, where a difference must stay finite too


@dataclass(frozen=True)
class FeatureState:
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
    """One row a visit. Spans are in the profile's time unit."""

    matrix: NDArray[np.float32]  # [visit, measurement, kind]; NaN where unknown
    count: NDArray[np.int64]  # of the patient's visits, this one included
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


def compute_features(history: FeatureState, visits: SessionValues, profile: Profile) -> Features:
    """Describe each visit, in time order, and add those that are whole to their patients' rows."""
    unit, constants, times = profile.unit / MICROSECOND, profile.constants, visits.start
    matrix = np.empty((*visits.values.shape, len(KINDS)), np.float32)
    clocks = np.empty((len(times), len(_CLOCK)), np.int64)
    memory = history.clock, history.measured_at, history.levels
    spans = profile.alert_window * unit, float(constants.recent_span), float(constants.usual_span)
    # One memory layout, or numba would compile again for each variation.
    values = np.ascontiguousarray(visits.values)
    _advance(*memory, visits.rows, times, values, visits.whole, *spans, matrix, clocks)
    count, informed, first, previous = clocks.T
    return Features(
        matrix, count, informed, first, (times - first) / unit, (times - previous) / unit
    )


def at_baseline(
    matrix: NDArray[np.float32], which: NDArray[np.bool_] | None = None
) -> NDArray[np.float32]:
    """The same visits, had these measurements, or all, been at their usual level or unknown."""
    usual = matrix.copy()
    usual[..., VALUE] -= matrix[..., CHANGE]
    usual[..., RECENT] = usual[..., VALUE]
    usual[..., CHANGE] = usual[..., TREND] = 0
    usual[np.isnan(usual[..., VALUE])] = np.nan
    return usual if which is None else np.where(which[..., None], usual, matrix)


def without_history(matrix: NDArray[np.float32]) -> NDArray[np.float32]:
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
    whole: NDArray[np.bool_],
    window: float,
    recent_span: float,
    usual_span: float,
    matrix: NDArray[np.float32],
    clocks: NDArray[np.int64],
) -> None:
    level = np.empty(levels.shape[2], np.float32)
    for i in range(len(rows)):
        p, now, informative = rows[i], times[i], False
        for j in range(values.shape[1]):
            value, at = values[i, j], measured_at[p, j]
            for k in range(len(level)):
                level[k] = levels[p, j, k]
            if not np.isnan(value):
                if level[_RECENT_WEIGHT] > 0:
                    age = (now - at) / window
                    level[_USUAL_WEIGHT] += 1
                    level[_USUAL] += (level[_LATEST] - level[_USUAL]) / level[_USUAL_WEIGHT]
                    # The floor keeps the weight's second job: to say that there is a usual level.
                    level[_USUAL_WEIGHT] *= max(np.exp(-age / usual_span), 1e-6)
                    level[_RECENT_WEIGHT] *= np.exp(-age / recent_span)
                level[_LATEST], at, informative = value, now, True
                level[_RECENT_WEIGHT] += 1
                level[_RECENT] += (level[_LATEST] - level[_RECENT]) / level[_RECENT_WEIGHT]
                if whole[i]:
                    measured_at[p, j] = at
                    for k in range(len(level)):
                        levels[p, j, k] = level[k]

            seen = level[_RECENT_WEIGHT] > 0
            usual = level[_USUAL] if level[_USUAL_WEIGHT] > 0 else np.nan
            matrix[i, j, VALUE] = level[_LATEST] if seen else np.nan
            matrix[i, j, RECENT] = level[_RECENT] if seen else np.nan
            matrix[i, j, AGE] = (now - at) / window if seen else np.nan
            matrix[i, j, CHANGE] = level[_LATEST] - usual
            matrix[i, j, TREND] = level[_RECENT] - usual

        known = clock[p, _SCORED] > 0
        first, previous = (clock[p, _FIRST], clock[p, _NEWEST]) if known else (now, now)
        informed = 0 if now - previous > usual_span * window else clock[p, _INFORMED]
        clocks[i, _SCORED], clocks[i, _INFORMED] = clock[p, _SCORED] + 1, informed + informative
        clocks[i, _FIRST], clocks[i, _NEWEST] = first, previous
        if whole[i]:
            for k in range(clock.shape[1]):
                clock[p, k] = clocks[i, k]
            clock[p, _NEWEST] = now
