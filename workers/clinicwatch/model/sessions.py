"""Sessions: groups of readings that the model treats as one visit.

A session holds a patient's readings within `Profile.session` of its first one. It is complete only
when a later session begins. Until then, each reading is scored on the session's values so far, and
the features and the detector use those values without adding them to the patient's state.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self, get_args

import numpy as np
from numba import njit
from numba.extending import register_jitable
from numpy.typing import ArrayLike, NDArray

from clinicwatch.domain.measurements import Aggregation
from clinicwatch.domain.session import is_after_session
from clinicwatch.model.profile import Profile

register_jitable(is_after_session)  # so that the compiled loop below can call it

# Compiled code knows an aggregation by its position in `Aggregation`.
_AGGREGATIONS = get_args(Aggregation)
_FIRST, _LAST, _MIN, _MAX, _MEAN = range(len(_AGGREGATIONS))

EARLIER_BATCH = -1  # stands in for the index of a reading that came in an earlier batch


@dataclass(frozen=True)
class OpenSessions:
    """The open session of many patients, one row each. A row of zeros means that there is none."""

    is_open: NDArray[np.bool_]
    start: NDArray[np.int64]  # in epoch microseconds
    values: NDArray[np.float64]  # [patient, measurement]: the aggregate of the readings so far
    counts: NDArray[np.int32]  # [patient, measurement]: the number of readings in that aggregate

    @classmethod
    def empty(cls, patients: int, profile: Profile) -> Self:
        shape = patients, len(profile.measurements)
        return cls(
            is_open=np.zeros(patients, np.bool_),
            start=np.zeros(patients, np.int64),
            values=np.zeros(shape),
            counts=np.zeros(shape, np.int32),
        )


class SessionValues(NamedTuple):
    """Sessions as the features and the detector see them, one row each."""

    rows: NDArray[np.int64]  # the patient's row in the state
    start: NDArray[np.int64]  # in epoch microseconds
    values: NDArray[np.float64]  # [session, measurement]; NaN where there is no value
    whole: NDArray[np.bool_]  # the session is complete, so it can be added to the state

    def take(self, selection: NDArray[np.int64] | NDArray[np.bool_]) -> "SessionValues":
        """Return a copy of the rows that these indices, or this mask, select."""
        return SessionValues(
            self.rows[selection],
            self.start[selection],
            self.values[selection],
            self.whole[selection],
        )


class SessionUpdate(NamedTuple):
    """What a batch of readings did to their patients' sessions."""

    closed: SessionValues  # the sessions of earlier batches that ended with no further reading
    so_far: SessionValues  # for each reading, its session up to and including that reading
    opener: NDArray[np.int64]  # for each, the index of its session's first, or EARLIER_BATCH


def session_starts(times: ArrayLike, profile: Profile) -> NDArray[np.int64]:
    """Return the start of the session of each of one patient's visits.

    `times` must be sorted. The times and the result are in epoch microseconds, with shape [visit].
    """
    starts: list[int] = []
    for time in np.asarray(times, np.int64).tolist():
        is_new = not starts or is_after_session(time, starts[-1], profile.session_span)
        starts.append(time if is_new else starts[-1])
    return np.array(starts, np.int64)


def update_sessions(
    sessions: OpenSessions,
    rows: NDArray[np.int64],
    times: NDArray[np.int64],
    values: NDArray[np.float64],
    profile: Profile,
) -> SessionUpdate:
    """Add readings to their patients' `sessions`, in place, and return what changed.

    `rows` gives each reading's row in `sessions`. `times` is in epoch microseconds, and sorted
    within each patient. `values` has shape [reading, measurement], with NaN where there is none.
    Under a profile without sessions, every reading is a complete session.
    """
    readings = len(rows)
    if profile.session is None:
        so_far = SessionValues(rows, times, values, np.ones(readings, np.bool_))
        return SessionUpdate(so_far.take(np.arange(0)), so_far, np.arange(readings))

    closed = _closed_sessions(sessions, rows, times, profile.session_span)
    aggregations = [
        _AGGREGATIONS.index(measurement.take) for measurement in profile.measurements.values()
    ]
    so_far = SessionValues(
        rows=rows,
        start=np.empty(readings, np.int64),
        values=np.empty(values.shape),
        whole=np.zeros(readings, np.bool_),
    )
    opener = np.empty(readings, np.int64)
    _add_readings(
        sessions.is_open,
        sessions.start,
        sessions.values,
        sessions.counts,
        rows,
        times,
        np.ascontiguousarray(values),
        np.array(aggregations),
        profile.session_span,
        so_far.start,
        so_far.values,
        so_far.whole,
        opener,
    )
    return SessionUpdate(closed, so_far, opener)


def _closed_sessions(
    sessions: OpenSessions, rows: NDArray[np.int64], times: NDArray[np.int64], span: int
) -> SessionValues:
    """Return the open sessions whose patient's first new reading falls outside them."""
    patients, first_readings = np.unique(rows, return_index=True)
    has_ended = times[first_readings] - sessions.start[patients] > span
    patients = patients[sessions.is_open[patients] & has_ended]
    return SessionValues(
        rows=patients,
        start=sessions.start[patients],
        values=np.where(sessions.counts[patients] > 0, sessions.values[patients], np.nan),
        whole=np.ones(len(patients), np.bool_),
    )


@njit(cache=True, nogil=True)
def _add_readings(
    is_open: NDArray[np.bool_],
    open_start: NDArray[np.int64],
    open_values: NDArray[np.float64],
    open_counts: NDArray[np.int32],
    rows: NDArray[np.int64],
    times: NDArray[np.int64],
    values: NDArray[np.float64],
    aggregations: NDArray[np.int64],
    span: int,
    starts: NDArray[np.int64],
    values_so_far: NDArray[np.float64],
    complete: NDArray[np.bool_],
    opener: NDArray[np.int64],
) -> None:
    """Update the first four arrays, which are an `OpenSessions`, and fill in the last four."""
    previous_reading = np.empty(len(open_start), np.int64)  # by patient
    for row in rows:
        previous_reading[row] = EARLIER_BATCH
    for reading in range(len(rows)):
        row = rows[reading]
        previous = previous_reading[row]
        previous_reading[row] = reading
        if not is_open[row] or is_after_session(times[reading], open_start[row], span):
            is_open[row] = True
            open_start[row] = times[reading]
            for column in range(values.shape[1]):
                open_values[row, column] = 0.0
                open_counts[row, column] = 0
            opener[reading] = reading
            if previous != EARLIER_BATCH:
                complete[previous] = True
        else:
            opener[reading] = EARLIER_BATCH if previous == EARLIER_BATCH else opener[previous]
        starts[reading] = open_start[row]

        for column in range(values.shape[1]):
            value = values[reading, column]
            if not np.isnan(value):
                open_values[row, column] = _aggregate(
                    aggregations[column], open_values[row, column], open_counts[row, column], value
                )
                open_counts[row, column] += 1
            has_value = open_counts[row, column] > 0
            values_so_far[reading, column] = open_values[row, column] if has_value else np.nan


@njit(cache=True, nogil=True)
def _aggregate(aggregation: int, so_far: float, count: int, value: float) -> float:
    """Return the aggregate of `value` and of `count` earlier values, whose own is `so_far`."""
    if count == 0 or aggregation == _LAST:
        return value
    if aggregation == _MEAN:
        return so_far + (value - so_far) / (count + 1)
    if aggregation == _FIRST:
        return so_far
    return min(so_far, value) if aggregation == _MIN else max(so_far, value)
