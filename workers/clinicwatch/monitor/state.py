"""All that is remembered of patients between visits."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from clinicwatch.model.features import History

NOT_MUTED = 0


@dataclass(frozen=True)
class States:
    """One row a patient. A row of zeros is a patient never seen."""

    seq: NDArray[np.int64]  # visits so far, late ones included
    muted_until: NDArray[np.int64]  # end of the last mute in microseconds since 1970, or NOT_MUTED
    detector: NDArray[np.float64]
    history: History

    def __len__(self) -> int:
        return len(self.seq)

    def grown(self, patients: int) -> Self:
        """A copy with new patients added, to make this many in all."""
        arrays = [np.zeros((patients, *old.shape[1:]), old.dtype) for old in self._arrays()]
        for new, old in zip(arrays, self._arrays(), strict=True):
            new[: len(self)] = old
        return self._of(arrays)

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
        return [self.seq, self.muted_until, self.detector, *vars(self.history).values()]

    @classmethod
    def _of(cls, arrays: list[NDArray[Any]]) -> Self:
        seq, muted_until, detector, *history = arrays
        return cls(seq, muted_until, detector, History(*history))
