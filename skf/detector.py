"""Detect changes in a stream, one observation at a time."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from skf import _checks, _saving
from skf._jit import Floats
from skf._search import NOW, Options, Search, as_models
from skf.model import Model


class Step(NamedTuple):
    """What a detector reports after one observation.

    `last_change` is the index at which the current segment most probably starts (Equation 14), and
    `probability` is its posterior probability. `is_new` is true if `last_change` is not zero and
    differs from the previous observation's.
    """

    last_change: int
    is_new: bool
    probability: float


class Detector:
    """The streaming form of `detect`, with the same arguments and bit-identical results.

    Set `candidates` for an endless stream. Memory and the time for each update are then constant.

    >>> import skf
    >>> detector = Detector(skf.Model(skf.Exponential(2), 1, skf.ConjugatePrior(0, 0.1, 2, 0.1)))
    >>> [detector.update(y).last_change for y in (0.1, -0.2, 0.0, 0.2, -0.1, 3.0)]
    [0, 0, 0, 0, 0, 5]
    >>> Detector.restore(detector.save()).update(3.1).last_change
    5
    """

    _outlier_probability = math.nan

    def __init__(
        self,
        model: Model | Sequence[Model],
        hazard: float = 0.01,
        truncate: bool = False,
        *,
        candidates: int | None = None,
        window: float = 0.0,
    ) -> None:
        if np.ndim(hazard):
            raise ValueError("hazard must be one number here; pass one that varies to update")
        self._hazard = float(_checks.hazards(hazard, 1)[0])
        self._search = Search(Options(as_models(model), truncate, candidates, window))

    @property
    def last_change(self) -> int:
        """The index at which the current segment most probably starts."""
        return self._search.last_change

    @property
    def outlier_probability(self) -> float:
        """The probability that the latest value is an outlier.

        It is NaN until the first update, and again after a restore until the next one.
        """
        return self._outlier_probability

    def update(self, y: ArrayLike, t: Any = None, hazard: float | None = None) -> Step:
        """Add an observation, and return the most probable start of the current segment.

        `y` is one value, or one for each dimension. `t` defaults to the observation's index, and
        `hazard` to the detector's. Bad input raises a ValueError and changes no state.
        """
        search = self._search
        index = search.seen
        values = _checks.observation(y, len(search.options.models), index)
        time = _checks.observation_time(t, index, search.header[NOW] if index else -math.inf)
        if hazard is None:
            hazard = self._hazard
        elif not 0 <= hazard < 1:
            _checks.hazards([hazard], 1, index)  # This raises the error.
        previous = search.last_change
        start, probability, _, self._outlier_probability = search.step(values, time, float(hazard))
        return Step(int(start), start > 0 and start != previous, probability)

    def posterior(self) -> Floats:
        """Return the probability that the current segment starts at each index so far."""
        return self._search.posterior()

    def save(self) -> bytes:
        """Return the settings and the state, as versioned, checksummed bytes that hold no code."""
        return _saving.dump(self._search, self._hazard)

    @classmethod
    def restore(cls, data: bytes, model: Model | Sequence[Model] | None = None) -> Self:
        """Return a detector that continues from the bytes that `save` returned.

        A `DynamicLinear` kernel holds functions, which are not saved, so pass its `model` again.
        """
        detector = cls.__new__(cls)
        models = None if model is None else as_models(model)
        detector._search, detector._hazard = _saving.load(data, models)
        return detector

    def __reduce__(self) -> tuple[Any, ...]:
        return self.restore, (self.save(), self._search.options.models)
