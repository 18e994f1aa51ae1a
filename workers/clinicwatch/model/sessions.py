"""Sessions: the readings within a span of a first one, which the model sees as one visit.

A session is whole only once a later one begins. Until then each reading shows it as it is so far,
and the features and the detector try that without keeping it.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self, get_args

import numpy as np
from numba import njit
from numpy.typing import ArrayLike, NDArray

from clinicwatch.domain.measurements import Aggregation
from clinicwatch.model.profile import Profile

_FIRST, _LAST, _MIN, _MAX, _MEAN = range(len(get_args(Aggregation)))
EARLIER_BATCH = -1  # in place of a reading's number: one of an earlier batch


@dataclass(frozen=True)
class OpenSessions:
    """The open session of many patients, one row each. Zeros are a patient who has none."""

    is_open: NDArray[np.bool_]
    start: NDArray[np.int64]
    values: NDArray[np.float64]  # as taken so far
    counts: NDArray[np.int32]  # of the readings behind each value

    @classmethod
    def empty(cls, patients: int, profile: Profile) -> Self:
        shape = patients, len(profile.measurements)
        is_open, start = np.zeros(patients, np.bool_), np.zeros(patients, np.int64)
        return cls(is_open, start, np.zeros(shape), np.zeros(shape, np.int32))


class SessionValues(NamedTuple):
    """Sessions as visits."""

    rows: NDArray[np.int64]  # their patients
    start: NDArray[np.int64]
    values: NDArray[np.float64]  # [session, measurement]; NaN where there is none
    whole: NDArray[np.bool_]

    def take(self, which: NDArray[np.int64] | NDArray[np.bool_]) -> "SessionValues":
        return SessionValues(*(column[which] for column in self))  # type: ignore[arg-type]


class SessionUpdate(NamedTuple):
    closed: SessionValues  # the sessions that were open, and that these readings have ended
    so_far: SessionValues  # each reading's session, up to that reading
    opener: NDArray[np.int64]  # the number of the reading that began it, or EARLIER


def session_starts(times: ArrayLike, profile: Profile) -> NDArray[np.int64]:
    """Return the start of the session of each of one patient's visits.

    `times` must be sorted. The times and the result are in epoch microseconds, with shape [visit].
    """
    times = np.array(times, np.int64)
    rows = np.zeros(len(times), np.int64)
    no_values = np.full((len(times), len(profile.measurements)), np.nan)
    update = update_sessions(OpenSessions.empty(1, profile), rows, times, no_values, profile)
    return update.so_far.start


def update_sessions(
    sessions: OpenSessions,
    rows: NDArray[np.int64],
    times: NDArray[np.int64],
    values: NDArray[np.float64],
    profile: Profile,
) -> SessionUpdate:
    """Add readings, in time order, to their patients' sessions."""
    n = len(rows)
    if profile.session is None:
        alone = SessionValues(rows, times, values, np.ones(n, np.bool_))
        return SessionUpdate(alone.take(np.arange(0)), alone, np.arange(n))

    patients, firsts = np.unique(rows, return_index=True)
    ended = times[firsts] - sessions.start[patients] > profile.session_span
    patients = patients[sessions.is_open[patients] & ended]
    taken = np.where(sessions.counts[patients] > 0, sessions.values[patients], np.nan)
    closed = SessionValues(
        patients, sessions.start[patients], taken, np.ones(len(patients), np.bool_)
    )

    takes = np.array(
        [get_args(Aggregation).index(each.take) for each in profile.measurements.values()]
    )
    so_far = SessionValues(
        rows, np.empty(n, np.int64), np.empty(values.shape), np.zeros(n, np.bool_)
    )
    opener, values = np.empty(n, np.int64), np.ascontiguousarray(values)
    state = sessions.is_open, sessions.start, sessions.values, sessions.counts
    _gather(*state, rows, times, values, takes, profile.session_span, *so_far[1:], opener)
    return SessionUpdate(closed, so_far, opener)


@njit(cache=True, nogil=True)
def _gather(
    is_open: NDArray[np.bool_],
    start: NDArray[np.int64],
    taken: NDArray[np.float64],
    counts: NDArray[np.int32],
    rows: NDArray[np.int64],
    times: NDArray[np.int64],
    values: NDArray[np.float64],
    takes: NDArray[np.int64],
    span: int,
    starts: NDArray[np.int64],
    so_far: NDArray[np.float64],
    whole: NDArray[np.bool_],
    opener: NDArray[np.int64],
) -> None:
    latest = np.empty(len(start), np.int64)  # each patient's reading before this one
    for p in rows:
        latest[p] = EARLIER_BATCH
    for i in range(len(rows)):
        p = rows[i]
        opens = not is_open[p] or times[i] - start[p] > span
        if opens:
            is_open[p], start[p] = True, times[i]
            if latest[p] != EARLIER_BATCH:
                whole[latest[p]] = True
        opener[i] = (
            i if opens else EARLIER_BATCH if latest[p] == EARLIER_BATCH else opener[latest[p]]
        )
        starts[i], latest[p] = start[p], i

        for j in range(values.shape[1]):
            value = values[i, j]
            before, count = (0.0, 0) if opens else (taken[p, j], counts[p, j])
            if np.isnan(value):
                taken[p, j], counts[p, j] = before, count
            else:
                taken[p, j], counts[p, j] = _take(takes[j], before, count, value), count + 1
            so_far[i, j] = taken[p, j] if counts[p, j] else np.nan


@njit(cache=True, nogil=True)
def _take(take: int, before: float, count: int, value: float) -> float:
    if count == 0 or take == _LAST:
        return value
    if take == _MEAN:
        return before + (value - before) / (count + 1)
    if take == _FIRST:
        return before
    return min(before, value) if take == _MIN else max(before, value)
