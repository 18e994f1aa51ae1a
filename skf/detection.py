"""Detect changes in a whole series at once."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skf import _checks, _default, _season
from skf._jit import Floats, Ints
from skf._search import Options, Search, as_models
from skf.model import Model, Season

_DEFAULT_CANDIDATES = 256  # This limit applies only when `detect` chooses the model.


@dataclass(frozen=True, eq=False)
class Changes:
    """The changes that a detector found. A changepoint is the index at which a segment starts.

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
    """The changes that `detect` found, with their probabilities and the model that it used.

    It has all that `Changes` has. `probability[k]` is the posterior probability of
    `last_change[k]`.
    """

    probability: Floats = field(repr=False)
    model: Model | list[Model]
    # Pickles hold the private fields too, so their names must not change.
    _hazard: Floats = field(repr=False)
    _options: Options = field(repr=False)
    # This holds the filter that `posterior` last ran. It is a dict because `pop` is atomic.
    _paused: dict[None, Search] = field(default_factory=dict, repr=False)
    # A first or last value that formed a segment by itself counts as an outlier.
    _lone: tuple[int, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle without its paused filter, whose layout differs between releases."""
        vars(self).update(state, _paused={})
        if "_settings" in state:  # This was the field's name in release 0.1.
            vars(self)["_options"] = vars(self).pop("_settings")

    def __repr__(self) -> str:
        return (
            f"Result(segmentation={self.segmentation}, outliers={self.outliers})\n"
            "# The changes are in segmentation. changepoints also has withdrawn announcements."
        )

    @cached_property
    def outliers(self) -> list[int]:
        """The indices whose probability of being an outlier is over ½, given the segmentation.

        A first or last value that would form a segment by itself also counts.
        """
        if not any(model.outliers for model in self._options.models):
            return []
        y = self.y.reshape(len(self.t), len(self._options.models)).copy()
        indices = list(self._lone)
        y[indices] = np.nan
        for start, stop in pairwise([0, *self.segmentation, len(y)]):
            # With a hazard of zero, the filter treats these values as one segment.
            search = Search(Options(self._options.models, candidates=2))
            trace = search.run(y[start:stop], self.t[start:stop], np.zeros(stop - start))
            indices += (start + np.flatnonzero(trace.outlier_probability > 0.5)).tolist()
        return sorted(indices)

    def posterior(self, k: int) -> Floats:
        """Return P(the segment starts at 0, 1, … k | y[:k+1]), with shape (k + 1,).

        Storing every posterior would take memory quadratic in n, so the filter is run again. It
        continues from the previous call if it can, so ask in increasing order of k.
        """
        n = len(self.t)
        if not -n <= operator.index(k) < n:
            raise IndexError(f"index {k} is outside a series of {n}")
        stop = k % n + 1
        search = self._paused.pop(None, None)  # No other thread can use it once it is removed.
        if search is None or search.seen > stop:
            search = Search(self._options)
        remaining = slice(search.seen, stop)
        search.run(self.y.reshape(n, -1)[remaining], self.t[remaining], self._hazard[remaining])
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

    `y` has shape (n,) or (n, d), with NaN for a missing value. No segment starts at a row that is
    wholly missing. `t` defaults to y's index if that holds dates or durations, which are counted in
    days, and else to 0, 1, 2… Times may be uneven or equal, and may not go backwards.

    `model` is a list with one for each dimension, or a single one. Dimensions are independent and
    change together. Without it, models are chosen from the whole of `y`. `hazard` is the prior
    probability of a change at an observation: one number, or one for each.

    `truncate` forgets the starts before the most probable one, as the paper does. `candidates`
    keeps only that many: those within `window` of now, in units of t, and the most probable older
    ones. If the window holds over three quarters of them, the least probable goes whatever its age.
    The limit is 256 for a chosen model. With a model and no limit, inference is exact and O(n²).

    `period` gives a chosen model a season of up to 26 harmonics, and needs two periods of data. It
    is in units of t, or a duration. Among evenly spaced dates, a whole number counts observations.
    The fitted wave is `result.model.season.at(t)`.

    >>> y = np.random.default_rng(0).normal(np.repeat([0, 5, 0], 40))
    >>> detect(y).segmentation
    [40, 80]
    """
    values = _checks.values(y)
    n, d = values.shape
    times = _checks.times_of(y, t, n)
    hazards = _checks.hazards(hazard, n)

    def run(models: Sequence[Model]) -> Result:
        limit = _DEFAULT_CANDIDATES if model is None and candidates is None else candidates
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

    def run_with_seasons(seasons: Sequence[Season]) -> Result:
        deseasoned = values - np.column_stack([season.at(times) for season in seasons])
        pairs = zip(_default.choose(deseasoned, times, hazards), seasons, strict=True)
        return run([replace(chosen, season=season) for chosen, season in pairs])

    # The season and the changes hide each other, so they are estimated alternately.
    dated = _checks.is_dated(_checks.dated_index(y) if t is None else t)
    length = _checks.period(period, times, dated)
    seasons = [_season.fit_to_differences(column, times, length) for column in values.T]
    rough = run_with_seasons(seasons)
    seasons = [
        _season.fit_within_segments(column, times, length, rough.segmentation, rough.outliers)
        for column in values.T
    ]
    return run_with_seasons(seasons)


def _run(y: Floats, t: Floats, hazard: Floats, options: Options) -> Result:
    """Run the filter on checked input, where y has shape (n, d)."""
    models = options.models
    search = Search(options, len(y))
    trace = search.run(y, t, hazard)
    changes = search.segmentation(trace)
    end_outliers = []
    if changes and any(model.outliers for model in models):
        # At either end, one value cannot show that it is a level and not an outlier.
        observed = np.flatnonzero(~np.isnan(y).all(axis=1)).tolist()
        if changes[-1] == observed[-1]:
            end_outliers.append(changes.pop())
        if changes and changes[0] == observed[1]:
            end_outliers.append(observed[0])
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
        _lone=tuple(end_outliers),
    )
