"""One observation at a time."""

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
    """The index at which the current segment most probably starts, whether that index is non-zero
    and differs from the previous observation's, and its posterior probability."""

    last_change: int
    is_new: bool
    probability: float


class Detector:
    """`detect` for a stream, with the same arguments and, bit for bit, the same results.

    Set `candidates` for a stream without end: memory and time a point are then constant.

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
        """That the value just given was wild. NaN until one is given, after a restore too."""
        return self._outlier_probability

    def update(self, y: ArrayLike, t: Any = None, hazard: float | None = None) -> Step:
        """Take a value, or one for each dimension. Bad input changes nothing.

        `t` defaults to the observation's index, and `hazard` to the detector's own.
        """
        search = self._search
        index, d = search.seen, len(search.options.models)
        values = _checks.observation(y, d, index)
        time = _checks.moment(t, index, search.header[NOW] if index else -math.inf)
        if hazard is None:
            hazard = self._hazard
        elif not 0 <= hazard < 1:
            _checks.hazards([hazard], 1, index)
        previous = search.last_change
        start, probability, _, self._outlier_probability = search.step(values, time, float(hazard))
        return Step(int(start), start > 0 and start != previous, probability)

    def posterior(self) -> Floats:
        """P(the current segment starts at each index so far)."""
        return self._search.posterior()

    def save(self) -> bytes:
        """The settings and the state, in a versioned format that holds no code."""
        return _saving.dump(self._search, self._hazard)

    @classmethod
    def restore(cls, data: bytes, model: Model | Sequence[Model] | None = None) -> Self:
        """Continue from `save`. A `DynamicLinear` holds functions, so pass its `model` again."""
        detector = cls.__new__(cls)
        models = None if model is None else as_models(model)
        detector._search, detector._hazard = _saving.load(data, models)
        return detector

    def __reduce__(self) -> tuple[Any, ...]:
        return self.restore, (self.save(), self._search.options.models)
