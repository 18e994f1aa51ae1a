"""A model for a series that comes without calm data, by empirical Bayes.

`fit` would take the changes themselves for a long range, and then explain them away. So each
model on a small grid is scored by p(y) with the changepoints summed over, which the recursion
yields. A grid, unlike an optimiser, gives the same answer in any units.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skf import _traits
from skf._jit import Floats
from skf._search import EVIDENCE, Options, Search
from skf.kernels import Drifting, Exponential, Independent, Kernel
from skf.model import ConjugatePrior, Model

_RANGES = (0.01, 1, 3, 10, 30)  # in typical gaps
_NUGGETS = (0.03, 0.3, 3)
# The variance within a segment, as a share of the whole series'. The least of them keeps the
# detector from chasing the bends of a smooth series. One with plain noise may go lower.
_SHARES = (1, 0.3, 0.1, 0.03, 0.01)
_OUTLIERS = (0.005, 0.03, 0.15)  # the first is tried with every model, the rest with the best
_SHAPE = 10.0  # the prior on σ² is worth twenty observations
_STEADY = 100.0  # or two hundred, where it hardly differs between segments
_DOUBT = 3.0  # in log evidence, against commoner outliers: they would swallow a brief excursion
_LEADERS = 6
_KNOWN = 1e6  # a shape or a strength that no series outweighs
_SAMPLE, _CANDIDATES = 5000, 32  # enough to rank the models


class Family(NamedTuple):
    kernels: Callable[[float, float, float], Iterator[tuple[Kernel, float]]]  # each with a nugget
    untidy: bool  # it allows for outliers, skew, counts and very little noise


class _Trial(NamedTuple):
    model: Model
    share: float
    evidence: float
    changes: int


def _correlated(gap: float, span: float, share: float) -> Iterator[tuple[Kernel, float]]:
    """Exponential noise about a level, or about a line that could cross the series' spread."""
    for gaps, nugget in itertools.product(_RANGES, _NUGGETS):
        yield Exponential(gaps * gap), nugget
        yield Drifting(gaps * gap, slope=4 / (span * share**0.5)), nugget


CORRELATED = Family(_correlated, untidy=True)
INDEPENDENT = Family(lambda gap, span, share: iter([(Independent(), 1e-4)]), untidy=False)


def choose(y: Floats, t: Floats, hazard: Floats, family: Family = CORRELATED) -> list[Model]:
    """A model for each column of y."""
    return [_choose(column, t, hazard, family, alone=y.shape[1] == 1) for column in y.T]


def _choose(y: Floats, t: Floats, hazard: Floats, family: Family, alone: bool) -> Model:
    sparse = family.untidy and _traits.is_sparse(y)
    kept = np.flatnonzero(~np.isnan(y)) if sparse else _traits.telling(y)
    y, t, hazard = y[kept], t[kept], hazard[kept]
    side = _traits.skew(y) if family.untidy and not sparse else 0
    if side and (warp := _traits.straightening(y, side)):
        return replace(_best(warp.of(y), t, hazard, family, alone, lopsided=False), warp=warp)
    return _best(y, t, hazard, family, alone, lopsided=sparse or bool(side))


def _best(
    y: Floats, t: Floats, hazard: Floats, family: Family, alone: bool, lopsided: bool
) -> Model:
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

    def trial(kernel: Kernel, nugget: float, share: float, outliers: float, shape: float) -> _Trial:
        # Segment means are expected to spread as widely as the series does.
        strength = share / (1 + nugget)
        prior = ConjugatePrior(mean, strength, shape, shape * strength * variance)
        model = Model(kernel, nugget, prior, outliers)
        search = Search(Options((model,), candidates=_CANDIDATES))
        trace = search.run(y[:_SAMPLE, None], t[:_SAMPLE], hazard[:_SAMPLE])
        # Rounded, so that rounding error does not choose between models that are the same.
        evidence = round(search.header[EVIDENCE], 4)
        return _Trial(model, share, evidence, len(search.segmentation(trace)))

    shares, outliers, shapes = [*_SHARES], [0.0], [_SHAPE]
    if family.untidy:
        shares += [s for s in _traits.quiet_shares(y, variance) if 1e-18 < s < min(_SHARES)]
        outliers, shapes = [*_OUTLIERS], [_SHAPE, _STEADY]
    if lopsided:
        # With less variance than the noise has, or one that it may choose, every run of zeros
        # or of small values would be a segment.
        noise = float(np.var(np.diff(tame))) / 2 / variance
        shares, shapes = [float(f"{noise:.3g}")], [_KNOWN]
    first, *others = itertools.product(outliers, shapes)
    trials = [trial(*pair, s, *first) for s in shares for pair in family.kernels(gap, span, s)]
    leaders = sorted(trials, key=lambda one: -one.evidence)[:_LEADERS]
    trials += [trial(m.kernel, m.nugget, s, *more) for m, s, *_ in leaders for more in others]
    best = max(trials, key=lambda one: one.evidence - _DOUBT * (one.model.outliers > first[0]))
    if not alone and best.share == min(shares):
        # A dimension that is quieter than the grid allows gains so much from a long segment that
        # it would veto changes in the others. Fixing its variance takes that gain away.
        fixed = trial(best.model.kernel, best.model.nugget, best.share, best.model.outliers, _KNOWN)
        if fixed.changes <= best.changes:
            return fixed.model
    return best.model
