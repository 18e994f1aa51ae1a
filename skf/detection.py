"""A whole series at once."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from skf import _checks, _default
from skf._jit import Floats, Ints
from skf._search import Search, Settings, as_models
from skf.model import Model


@dataclass(frozen=True, eq=False)
class Changes:
    """What any detector finds. A changepoint is the index of a segment's first observation.

    `last_change[k]` is where the current segment was believed to start once `y[k]` had arrived.
    `segmentation` holds the changepoints in hindsight.
    """

    y: Floats = field(repr=False)
    t: Floats = field(repr=False)
    last_change: Ints = field(repr=False)
    segmentation: list[int]

    @property
    def changepoints(self) -> list[int]:
        """Every start that was announced online, in order of position."""
        starts: list[int] = np.unique(self.last_change[self.last_change > 0]).tolist()
        return starts


@dataclass(frozen=True, eq=False)
class Result(Changes):
    """What `detect` finds. `probability[k]` is the posterior probability of `last_change[k]`."""

    probability: Floats = field(repr=False)
    model: Model | list[Model]
    _hazard: Floats = field(repr=False)
    _settings: Settings = field(repr=False)
    _paused: dict[None, Search] = field(default_factory=dict, repr=False)

    def posterior(self, k: int) -> Floats:
        """P(the segment starts at 0, 1, … k | y[:k+1]).

        Keeping them all would take memory quadratic in n, so the filter is run again. It goes on
        from the previous call if it can: ask in increasing order.
        """
        n = len(self.t)
        if not -n <= operator.index(k) < n:
            raise IndexError(f"index {k} is outside a series of {n}")
        stop, search = k % n + 1, self._paused.pop(None, None)  # taken out, so threads are safe
        if search is None or search.seen > stop:
            search = Search(self._settings)
        rest = slice(search.seen, stop)
        search.run(self.y.reshape(n, -1)[rest], self.t[rest], self._hazard[rest])
        posterior = search.posterior()
        self._paused[None] = search
        return posterior


def detect(
    y: ArrayLike,
    t: ArrayLike | None = None,
    model: Model | Sequence[Model] | None = None,
    hazard: ArrayLike = 0.01,
    truncate: bool = False,
    *,
    candidates: int | None = None,
    window: float = 0.0,
) -> Result:
    """Run the sequential Kalman filter (Algorithm 1 of arXiv:2310.18611) over a series.

    `y` has shape (n,) or (n, d), with NaN for a missing value. `t` defaults to 0, 1, 2…; dates
    are counted in days. `model` is one for each dimension; without it, one is chosen from the
    whole of `y`. `hazard` is the prior probability of a change at each observation.

    Exact inference takes O(n²). `truncate` forgets the starts before the most probable one, as the
    paper does. `candidates` keeps only that many: those within `window` of now, in units of t,
    and the most probable older ones.

    >>> y = np.random.default_rng(0).normal(np.repeat([0, 5, 0], 40))
    >>> detect(y).segmentation
    [40, 80]
    """
    values = _checks.values(y)
    n, d = values.shape
    times, hazards = _checks.times(t, n), _checks.hazards(hazard, n)
    models = as_models(_default.choose(values, times, hazards) if model is None else model)
    settings = Settings(models, truncate, candidates, window)
    if len(models) != d:
        raise ValueError(f"y has {d} columns, so it needs {d} models, not {len(models)}")
    search = Search(settings)
    report = search.run(values, times, hazards)
    return Result(
        y=values[:, 0] if d == 1 else values,
        t=times,
        last_change=report.last_change.astype(np.int64),
        segmentation=search.segmentation(report),
        probability=report.probability,
        model=models[0] if d == 1 else list(models),
        _hazard=hazards,
        _settings=settings,
    )
