"""A model for a series that comes without calm data, by empirical Bayes.

`fit` would take the changes themselves for a long range, and then explain them away. So each
model on a small grid is scored by p(y) with the changepoints summed over, which the recursion
yields. A grid, unlike an optimiser, gives the same answer in any units.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from skf._jit import Floats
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
_SHORT = 5  # a segment of fewer observations than this is a blip
_SAMPLE, _CANDIDATES = 5000, 32  # enough to rank the models

Family = Callable[[float, float, float], Iterator[tuple[Kernel, float]]]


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
    seen = ~np.isnan(y)
    y, t, hazard = y[seen], t[seen], hazard[seen]
    if not (y.size and np.ptp(y)):
        # Every candidate predicts a constant equally well under this model: it has no vote.
        level = float(y[0]) if y.size else 0.0
        return Model(Independent(), 1.0, ConjugatePrior(level, _KNOWN, _KNOWN, _KNOWN))
    gaps, mean, variance = np.diff(t), float(y.mean()), float(y.var())
    if variance < 1e-200:
        raise ValueError("y varies by less than 1e-100: rescale it")
    gap, span = (float(np.median(gaps[gaps > 0])), float(gaps.sum())) if gaps.any() else (1, 1)

    def build(kernel: Kernel, nugget: float, share: float, shape: float) -> Model:
        # Segment means are expected to spread as widely as the series does.
        strength = share / (1 + nugget)
        prior = ConjugatePrior(mean, strength, shape, shape * strength * variance)
        return Model(kernel, nugget, prior)

    sample = y[:_SAMPLE, None], t[:_SAMPLE], hazard[:_SAMPLE]
    grid = [(*pair, share) for share in _SHARES for pair in family(gap, span, share)]
    kernel, nugget, share = max(grid, key=lambda point: _merit(build(*point, _SHAPE), *sample))
    # A dimension that is quieter than the grid allows gains so much from staying in one segment
    # that it would veto changes in the others, unless its variance is held fixed.
    return build(kernel, nugget, share, _SHAPE if alone or share > min(_SHARES) else _KNOWN)


def _merit(model: Model, y: Floats, t: Floats, hazard: Floats) -> tuple[float, float]:
    """First, few blips; then ln p(y).

    Ties reward a model for calling every step between them a change. One that needs more blips
    than the hazard expects changes of any length is describing the noise.
    """
    search = Search(Settings((model,), candidates=_CANDIDATES))
    blips = np.sum(np.diff([0, *search.segmentation(search.run(y, t, hazard))]) < _SHORT)
    # Rounded, so that rounding error does not choose between models that are the same.
    return min(2 + hazard.sum() - blips, 0), round(search.header[EVIDENCE], 4)
