"""All that is remembered of patients between arrivals."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from clinicwatch.model.features import FeatureState
from clinicwatch.model.sessions import OpenSessions

NO_ALERT = 0
ID_START = np.dtype("S32")  # of an id, enough to order most visits that share an instant


@dataclass(frozen=True)
class States:
    """One row a patient. A row of zeros is a patient never seen.

    All but the first two fields follow from the patient's record alone. The detector and the
    history stop short of the open session, so that its next reading can be tried in its place.
    """

    seq: NDArray[np.int64]  # arrivals so far
    muted_until: NDArray[np.int64]  # when the last model alert's window ends, or NO_ALERT
    newest_time: NDArray[np.int64]  # of the record's last reading, in microseconds since 1970
    newest_id: NDArray[np.bytes_]  # empty if the record is
    open_score: NDArray[np.float64]  # of the open session so far
    open_hazard: NDArray[np.float64]
    detector: NDArray[np.float64]
    history: FeatureState
    sessions: OpenSessions

    @classmethod
    def empty(
        cls, detector: NDArray[np.float64], history: FeatureState, sessions: OpenSessions
    ) -> Self:
        seq, muted_until, newest_time = np.zeros((3, len(detector)), np.int64)
        newest_id, (score, hazard) = np.zeros(len(detector), ID_START), np.zeros((2, len(detector)))
        return cls(
            seq, muted_until, newest_time, newest_id, score, hazard, detector, history, sessions
        )

    def __len__(self) -> int:
        return len(self.seq)

    def grown(self, patients: int) -> Self:
        """A copy with new patients added, to make this many in all."""
        arrays = [np.zeros((patients, *old.shape[1:]), old.dtype) for old in self._arrays()]
        for new, old in zip(arrays, self._arrays(), strict=True):
            new[: len(self)] = old
        return self._of(arrays)

    def adopt(self, rows: NDArray[np.int64], other: "States") -> None:
        """Give these patients the records of the other's rows."""
        for own, given in zip(self._arrays()[2:], other._arrays()[2:], strict=True):
            own[rows] = given

    def forget(self, rows: list[int]) -> None:
        for array in self._arrays():
            array[rows] = np.zeros((), array.dtype)

    def to_bytes(self) -> NDArray[np.uint8]:
        records = np.empty(len(self), self.layout)
        for name, array in zip(records.dtype.names or (), self._arrays(), strict=True):
            records[name] = array
        return records.view(np.uint8).reshape(len(self), records.itemsize)

    @classmethod
    def from_bytes(cls, data: NDArray[np.uint8], layout: np.dtype[np.void]) -> Self:
        if data.shape[1:] != (layout.itemsize,):
            raise ValueError(f"states of {layout.itemsize} bytes cannot have shape {data.shape}")
        if data.strides[1] != 1:
            data = data.copy()
        records = data.view(layout)[:, 0]
        fields = [records[name] for name in layout.names or ()]
        return cls._of([field.astype(field.dtype.newbyteorder("="), order="C") for field in fields])

    @property
    def layout(self) -> np.dtype[np.void]:
        """One patient's stored form: the row of each array in turn, little-endian."""
        return np.dtype([("", a.dtype.newbyteorder("<"), a.shape[1:]) for a in self._arrays()])

    def _arrays(self) -> list[NDArray[Any]]:
        *own, history, sessions = vars(self).values()
        return [*own, *vars(history).values(), *vars(sessions).values()]

    @classmethod
    def _of(cls, arrays: list[Any]) -> Self:
        *own, clock, measured_at, levels, is_open, start, values, counts = arrays
        parts: list[Any] = [
            *own,
            FeatureState(clock, measured_at, levels),
            OpenSessions(is_open, start, values, counts),
        ]
        return cls(*parts)
