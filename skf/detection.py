"""A whole series at once."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from skf import _checks, _default, _season
from skf._jit import Floats, Ints
from skf._search import Options, Search, as_models
from skf.model import Model, Season

_CANDIDATES = 256


@dataclass(frozen=True, eq=False)
class Changes:
    """What any detector finds. A changepoint is the index of a segment's first observation.

    `last_change[k]` is where the current segment was believed to start once `y[k]` had arrived.
    `segmentation` holds the changepoints in hindsight, and is what most callers want.
    """

    y: Floats = field(repr=False)
    t: Floats = field(repr=False)
    last_change: Ints = field(repr=False)
    segmentation: list[int]

    @property
    def changepoints(self) -> list[int]:
        """Every start that was announced online, even if the next value withdrew it.

        Noise alone gives several in a thousand points. The changes are in `segmentation`.
        """
        starts: list[int] = np.unique(self.last_change[self.last_change > 0]).tolist()
        return starts


@dataclass(frozen=True, eq=False, repr=False)
class Result(Changes):
    """What `detect` finds. `probability[k]` is the posterior probability of `last_change[k]`."""

    probability: Floats = field(repr=False)
    model: Model | list[Model]
    _hazard: Floats = field(repr=False)
    _options: Options = field(repr=False)
    _paused: dict[None, Search] = field(default_factory=dict, repr=False)

    _lone: tuple[int, ...] = ()  # a first or last value that made a segment of its own

    def __repr__(self) -> str:
        return (
            f"Result(segmentation={self.segmentation}, outliers={self.outliers})\n"
            "# The changes are in segmentation. changepoints also has withdrawn announcements."
        )

    @cached_property
    def outliers(self) -> list[int]:
        """The values that are more probably wild than not, given the segmentation."""
        if not any(model.outliers for model in self._options.models):
            return []
        y, wild = self.y.reshape(len(self.t), len(self._options.models)).copy(), list(self._lone)
        y[wild] = np.nan
        for start, stop in pairwise([0, *self.segmentation, len(y)]):
            unbroken = Search(Options(self._options.models, candidates=2))
            trace = unbroken.run(y[start:stop], self.t[start:stop], np.zeros(stop - start))
            wild += (start + np.flatnonzero(trace.outlier_probability > 0.5)).tolist()
        return sorted(wild)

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
            search = Search(self._options)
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
    period: float | timedelta | np.timedelta64 | None = None,
) -> Result:
    """Run the sequential Kalman filter (Algorithm 1 of arXiv:2310.18611) over a series.

    `y` has shape (n,) or (n, d), with NaN for a missing value. `t` defaults to y's index if that
    holds dates, and else to 0, 1, 2…; dates are counted in days. `model` is one for each dimension;
    without it, one is chosen from the whole of `y`, with outliers, and with a season of `period`.
    `hazard` is the prior probability of a change at each observation.

    `truncate` forgets the starts before the most probable one, as the paper does. `candidates`
    keeps only that many: those within `window` of now, in units of t, and the most probable older
    ones. It is 256 for a chosen model. With a model and no limit, inference is exact and O(n²).

    >>> y = np.random.default_rng(0).normal(np.repeat([0, 5, 0], 40))
    >>> detect(y).segmentation
    [40, 80]
    """
    values = _checks.values(y)
    n, d = values.shape
    times, hazards = _checks.times_of(y, t, n), _checks.hazards(hazard, n)

    def run(models: Sequence[Model]) -> Result:
        limit = _CANDIDATES if model is None and candidates is None else candidates
        options = Options(tuple(models), truncate, limit, window)
        if len(models) != d:
            raise ValueError(f"y has {d} columns, so it needs {d} models, not {len(models)}")
        return _run(values, times, hazards, options)

    if model is not None:
        if period is not None:
            raise ValueError("period is for a model chosen from y; give your Model a season")
        return run(as_models(model))
    if period is None:
        return run(_default.choose(values, times, hazards))

    def about(seasons: Sequence[Season]) -> Result:
        plain = values - np.column_stack([season.at(times) for season in seasons])
        models = zip(_default.choose(plain, times, hazards), seasons, strict=True)
        return run([replace(each, season=season) for each, season in models])

    # The season and the changes each hide the other, so they are found in turns.
    dated = _checks.is_dated(_checks.dated_index(y) if t is None else t)
    length = _checks.period(period, times, dated)
    rough = about([_season.first_guess(column, times, length) for column in values.T])
    found = rough.segmentation, np.array(rough.outliers, np.int64)
    return about([_season.refined(column, times, length, *found) for column in values.T])


def _run(y: Floats, t: Floats, hazard: Floats, options: Options) -> Result:
    search, models = Search(options, len(y)), options.models
    trace = search.run(y, t, hazard)
    changes, lone = search.segmentation(trace), []
    if changes and any(model.outliers for model in models):
        # At either end, one value cannot show that it is a level and not an outlier.
        seen = np.flatnonzero(~np.isnan(y).all(axis=1)).tolist()
        if changes[-1] == seen[-1]:
            lone.append(changes.pop())
        if changes and changes[0] == seen[1]:
            lone.append(seen[0])
            del changes[0]
    return Result(
        y=y[:, 0] if len(models) == 1 else y,
        t=t,
        last_change=trace.last_change.astype(np.int64),
        segmentation=changes,
        probability=trace.probability,
        model=models[0] if len(models) == 1 else list(models),
        _hazard=hazard,
        _options=options,
        _lone=tuple(lone),
    )
