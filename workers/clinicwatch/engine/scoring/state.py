"""Patient state: the few kilobytes that let the next visit be scored without the history."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from itertools import compress, count
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from clinicwatch.model.features import FeatureState
from clinicwatch.model.profile import Profile
from clinicwatch.model.sessions import OpenSessions

NO_ALERT = 0  # the value of `muted_until` for a patient with no active alert of the model's rule
_ID_PREFIX = np.dtype("S32")  # enough of an id to order most visits that share an instant


def id_prefixes(visit_ids: pl.Series) -> NDArray[np.bytes_]:
    """Return the part of each id that a state keeps."""
    return np.array(visit_ids.cast(pl.Binary).to_list(), _ID_PREFIX)


@dataclass(frozen=True)
class StateArrays:
    """The states of many patients, one row each. A row of zeros is a patient never seen.

    The order of the fields is the stored format. All but the first two follow from the history
    alone. `detector` and `features` leave out the open session, which a further reading can change.
    """

    seq: NDArray[np.int64]  # the number of arrivals so far
    muted_until: NDArray[np.int64]  # in epoch microseconds, or NO_ALERT
    newest_time: NDArray[np.int64]  # of the history's last visit, in epoch microseconds
    newest_id: NDArray[np.bytes_]  # the start of that visit's id; empty if there is no visit
    open_score: NDArray[np.float64]  # the log-odds of the open session so far
    open_hazard: NDArray[np.float64]
    detector: NDArray[np.float64]  # [patient, width of a row of `skf.Bank`]
    features: FeatureState
    sessions: OpenSessions

    @classmethod
    def blank(cls, detector: NDArray[np.float64], profile: Profile) -> Self:
        """Return the states of as many new patients as `detector` has rows."""
        patients = len(detector)
        return cls(
            seq=np.zeros(patients, np.int64),
            muted_until=np.zeros(patients, np.int64),
            newest_time=np.zeros(patients, np.int64),
            newest_id=np.zeros(patients, _ID_PREFIX),
            open_score=np.zeros(patients),
            open_hazard=np.zeros(patients),
            detector=detector,
            features=FeatureState.empty(patients, profile),
            sessions=OpenSessions.empty(patients, profile),
        )

    @classmethod
    def from_list(cls, arrays: Sequence[Any]) -> Self:
        """Return the inverse of `as_list`."""
        start = len(fields(cls)) - 2
        middle = start + len(fields(FeatureState))
        features, sessions = FeatureState(*arrays[start:middle]), OpenSessions(*arrays[middle:])
        values: list[Any] = [*arrays[:start], features, sessions]
        return cls(*values)

    def as_list(self) -> list[NDArray[Any]]:
        """Return every array, in the stored order."""
        *plain, features, sessions = vars(self).values()
        return [*plain, *vars(features).values(), *vars(sessions).values()]


class PatientStates:
    """States by patient id. A patient who is not known yet gets a blank state."""

    def __init__(self, arrays: StateArrays, patient_ids: Iterable[str] = ()) -> None:
        self.arrays = arrays  # may have spare rows
        self._rows: dict[str, int] = defaultdict(count().__next__)  # A new id gets the next row.
        self.rows_of(patient_ids)

    def rows_of(self, patient_ids: Iterable[str]) -> NDArray[np.int64]:
        """Return each patient's row. This may replace `arrays` with larger ones."""
        ids = patient_ids.to_list() if isinstance(patient_ids, pl.Series) else patient_ids
        rows = np.fromiter(map(self._rows.__getitem__, ids), np.int64)
        if len(self._rows) > len(self.arrays.seq):
            self._grow(len(self._rows) * 5 // 4)
        return rows

    def seqs(self, patient_ids: Iterable[str]) -> list[int]:
        """Return the `seq` of each patient's last arrival, or 0."""
        rows = self.rows_of(patient_ids)
        return list(self.arrays.seq[rows].tolist())

    def next_seqs(self, arrivals: pl.DataFrame) -> NDArray[np.int64]:
        """Return the `seq` of each arrival, counting on from its patient's last."""
        rows = self.rows_of(arrivals["patient_id"])
        order, is_patients_first = _by_patient(rows)
        index = np.arange(len(rows))
        rank = np.empty_like(rows)
        rank[order] = index - np.maximum.accumulate(np.where(is_patients_first, index, 0))
        return self.arrays.seq[rows] + rank + 1

    def set_progress(self, decisions: pl.DataFrame) -> None:
        """Keep the `seq` and `muted_until` of each patient's last decision."""
        rows = self.rows_of(decisions["patient_id"])
        # Where a patient has several decisions, NumPy assigns the last one's value.
        self.arrays.seq[rows] = decisions["seq"].to_numpy()
        self.arrays.muted_until[rows] = decisions["muted_until"].to_physical().fill_null(NO_ALERT)

    def newest_times(self, patient_ids: Iterable[str]) -> NDArray[np.int64]:
        """Return the time of each patient's newest visit, in epoch microseconds, or 0."""
        rows = self.rows_of(patient_ids)
        return self.arrays.newest_time[rows]

    def open_session_starts(self, patient_ids: Sequence[str]) -> dict[str, int]:
        """Return when the open session began, for those of the patients who have one."""
        rows = self.rows_of(patient_ids)
        sessions = self.arrays.sessions
        starts = zip(patient_ids, sessions.start[rows].tolist(), strict=True)
        return dict(compress(starts, sessions.is_open[rows]))

    def follows_newest(self, visits: pl.DataFrame) -> pl.Series:
        """Return whether each visit surely comes after its patient's previous one.

        The previous one is the patient's last row above it, or else the newest in the state. The
        answer is False for two visits at one instant whose ids start alike.
        """
        rows = self.rows_of(visits["patient_id"])
        order, is_patients_first = _by_patient(rows)
        rows = rows[order]
        times = visits["time"].to_physical().to_numpy()[order]
        ids = id_prefixes(visits["visit_id"])[order]
        last_times = np.where(is_patients_first, self.arrays.newest_time[rows], np.roll(times, 1))
        last_ids = np.where(is_patients_first, self.arrays.newest_id[rows], np.roll(ids, 1))
        follows = np.empty(len(rows), np.bool_)
        is_later = (times > last_times) | ((times == last_times) & (ids > last_ids))
        follows[order] = is_later | (last_ids == b"")
        return pl.Series(follows)

    def clear(self, patient_ids: Iterable[str]) -> None:
        """Make these patients' states blank."""
        self._zero(self.rows_of(patient_ids), first_array=0)

    def clear_open_sessions(self, patient_ids: Iterable[str]) -> None:
        """Remove the visits of the open session from these patients' states."""
        rows = self.rows_of(patient_ids)
        self.arrays.sessions.is_open[rows] = False

    def clear_histories(self, patient_ids: Iterable[str]) -> None:
        """Remove every visit from these patients' states, and keep `seq` and `muted_until`."""
        self._zero(self.rows_of(patient_ids), first_array=2)

    @property
    def layout(self) -> np.dtype[np.void]:
        """One patient's stored form: that patient's row of each array in turn, little-endian."""
        arrays = self.arrays.as_list()
        return np.dtype([("", array.dtype.newbyteorder("<"), array.shape[1:]) for array in arrays])

    def to_bytes(self, patient_ids: Iterable[str]) -> NDArray[np.uint8]:
        """Return these patients' stored forms, as [patient, byte]."""
        rows = self.rows_of(patient_ids)
        stored = np.empty(len(rows), self.layout)
        for name, array in zip(stored.dtype.names or (), self.arrays.as_list(), strict=True):
            stored[name] = array[rows]
        return stored.view(np.uint8).reshape(len(rows), stored.itemsize)

    @classmethod
    def from_bytes(
        cls, patient_ids: Iterable[str], data: NDArray[np.uint8], layout: np.dtype[np.void]
    ) -> Self:
        """Return the inverse of `to_bytes`."""
        stored = data.view(layout)[:, 0]
        columns = (stored[name] for name in layout.names or ())
        arrays = [column.astype(column.dtype.newbyteorder("="), order="C") for column in columns]
        return cls(StateArrays.from_list(arrays), patient_ids)

    def _zero(self, rows: NDArray[np.int64], first_array: int) -> None:
        for array in self.arrays.as_list()[first_array:]:
            array[rows] = np.zeros((), array.dtype)

    def _grow(self, patients: int) -> None:
        larger = []
        for array in self.arrays.as_list():
            larger.append(np.zeros((patients, *array.shape[1:]), array.dtype))
            larger[-1][: len(array)] = array
        self.arrays = StateArrays.from_list(larger)


def _by_patient(rows: NDArray[np.int64]) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Return the stable order that groups equal rows, and which entries in it begin a group."""
    order = np.argsort(rows, kind="stable")
    return order, np.diff(rows[order], prepend=-1) != 0
