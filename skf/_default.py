"""A model for a series that comes without calm data, by empirical Bayes.

`fit` would take the changes themselves for a long range, and then explain them away. So each
model on a small grid is scored by p(y) with the changepoints summed over, which the recursion
yields. A grid, unlike an optimiser, gives the same answer in any units.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from skf._jit import Floats, Ints
from skf._search import EVIDENCE, Search, Settings
from skf.kernels import Drifting, Exponential, Independent, Kernel
from skf.model import ConjugatePrior, Model

_RANGES = (0.01, 1, 3, 10, 30)  # in typical gaps
_NUGGETS = (0.03, 0.3, 3)
# The variance within a segment, as a share of the whole series'. The least of them keeps the
# detector from chasing detail that is negligible beside the spread of the series.
_SHARES = (1, 0.3, 0.1, 0.03, 0.01)
_SHAPE = 10.0  # the prior on σ² is worth twenty observations
_KNOWN = 1e6  # a shape or a strength that no series outweighs
_BRIEF = 5  # a shorter run of equal values is no level
_SAMPLE, _CANDIDATES = 5000, 32  # enough to rank the models

Family = Callable[[float, float, float], Iterator[tuple[Kernel, float]]]


class _Trial(NamedTuple):
    model: Model
    share: float
    evidence: float
    changes: int


def correlated(gap: float, span: float, share: float) -> Iterator[tuple[Kernel, float]]:
    """Exponential noise about a level, or about a line that could cross the series' spread."""
    for gaps, nugget in itertools.product(_RANGES, _NUGGETS):
        yield Exponential(gaps * gap), nugget
        yield Drifting(gaps * gap, slope=4 / (span * share**0.5)), nugget


def independent(gap: float, span: float, share: float) -> Iterator[tuple[Kernel, float]]:
    yield Independent(), 1e-4


def choose(y: Floats, t: Floats, hazard: Floats, family: Family = correlated) -> list[Model]:
    """A model for each column of y."""
    return [_choose(column, t, hazard, family, alone=y.shape[1] == 1) for column in y.T]


def _choose(y: Floats, t: Floats, hazard: Floats, family: Family, alone: bool) -> Model:
    kept = _telling(y)
    y, t, hazard = y[kept], t[kept], hazard[kept]
    if not (y.size and np.ptp(y)):
        # Every candidate predicts a constant equally well under this model: it has no vote.
        level = float(y[0]) if y.size else 0.0
        return Model(Independent(), 1.0, ConjugatePrior(level, _KNOWN, _KNOWN, _KNOWN))
    # One wild value must not set the scale for all the rest.
    tame = y.clip(*np.quantile(y, (0.01, 0.99), method="nearest"))
    tame = tame if np.ptp(tame) else y
    gaps, mean, variance = np.diff(t), float(tame.mean()), float(tame.var())
    if variance < 1e-200:
        raise ValueError("y varies by less than 1e-100: rescale it")
    gap, span = (float(np.median(gaps[gaps > 0])), float(gaps.sum())) if gaps.any() else (1, 1)

    def trial(kernel: Kernel, nugget: float, share: float, shape: float = _SHAPE) -> _Trial:
        # Segment means are expected to spread as widely as the series does.
        strength = share / (1 + nugget)
        prior = ConjugatePrior(mean, strength, shape, shape * strength * variance)
        model = Model(kernel, nugget, prior)
        search = Search(Settings((model,), candidates=_CANDIDATES))
        report = search.run(y[:_SAMPLE, None], t[:_SAMPLE], hazard[:_SAMPLE])
        # Rounded, so that rounding error does not choose between models that are the same.
        evidence = round(search.header[EVIDENCE], 4)
        return _Trial(model, share, evidence, len(search.segmentation(report)))

    trials = (trial(*pair, share) for share in _SHARES for pair in family(gap, span, share))
    best = max(trials, key=lambda one: one.evidence)
    if not alone and best.share == min(_SHARES):
        # A dimension that is quieter than the grid allows gains so much from a long segment that
        # it would veto changes in the others. Fixing its variance takes that gain away.
        fixed = trial(best.model.kernel, best.model.nugget, best.share, _KNOWN)
        if fixed.changes <= best.changes:
            return fixed.model
    return best.model


def _telling(y: Floats) -> Ints:
    """The positions to learn from: none that is missing, and as a rule none that is a repeat.

    Where values keep moving, a repeat comes of rounding or of a stuck sensor, and would make the
    noise look so small that every step became a change. Where they hold still, it is a level.
    """
    seen = np.flatnonzero(~np.isnan(y))
    firsts = np.flatnonzero(np.diff(y[seen], prepend=np.nan))
    brief = np.diff(firsts, append=len(seen)) < _BRIEF
    return seen[firsts] if brief.sum() > max(2, len(brief) / 3) else seen
