"""Choose a model, by empirical Bayes, for a series that comes without change-free training data.

`fit` would mistake the changes for a long correlation range, and then explain them away. Instead,
each model on a small grid is scored by its evidence: p(y) with the changepoints summed over, which
the recursion yields. A grid, unlike an optimiser, gives the same answer in any units.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skf import _diagnostics
from skf._jit import Floats
from skf._search import EVIDENCE, Options, Search
from skf.kernels import Drifting, Exponential, Independent, Kernel
from skf.model import ConjugatePrior, Model

_RANGES = (0.01, 1, 3, 10, 30)  # These are multiples of the median gap in time.
_NUGGETS = (0.03, 0.3, 3)
# A share is the variance within a segment, as a fraction of the whole series' variance. The lower
# bound stops the bends of a smooth series from becoming changes. White noise may go below it.
_SHARES = (1, 0.3, 0.1, 0.03, 0.01)
# The first outlier rate and the first shape are tried with every model, and the others only with
# the best `_FINALISTS`.
_OUTLIER_RATES = (0.005, 0.03, 0.15)
# The prior on σ² is worth 20 observations, or 200 if the variance hardly differs between segments.
_SHAPES = (10.0, 100.0)
_FINALISTS = 6
# A higher outlier rate must gain this much log evidence, because it would hide a brief excursion.
_OUTLIER_PENALTY = 3.0
# No series outweighs a shape or strength this large, so it fixes the variance or the mean.
_FIXED = 1e6
# This many observations and candidates are enough to rank the models.
_SAMPLE = 5000
_CANDIDATES = 32


class Family(NamedTuple):
    """The models to choose among."""

    # Given the median gap, the series' span and a share, this yields kernels with their nuggets.
    kernels: Callable[[float, float, float], Iterator[tuple[Kernel, float]]]
    robust: bool  # Whether to allow for outliers, skew, counts and very little noise.


class _Trial(NamedTuple):
    model: Model
    share: float
    log_evidence: float
    change_count: int


def _correlated_kernels(gap: float, span: float, share: float) -> Iterator[tuple[Kernel, float]]:
    """Yield exponential noise about a level, and about a line that could cross the whole spread."""
    for multiple, nugget in itertools.product(_RANGES, _NUGGETS):
        yield Exponential(multiple * gap), nugget
        yield Drifting(multiple * gap, slope=4 / (span * share**0.5)), nugget


def _independent_kernels(gap: float, span: float, share: float) -> Iterator[tuple[Kernel, float]]:
    yield Independent(), 1e-4


CORRELATED = Family(_correlated_kernels, robust=True)
INDEPENDENT = Family(_independent_kernels, robust=False)


def choose(y: Floats, t: Floats, hazard: Floats, family: Family = CORRELATED) -> list[Model]:
    """Return a model for each column of y, which has shape (n, d)."""
    univariate = y.shape[1] == 1
    return [_choose_for_column(column, t, hazard, family, univariate) for column in y.T]


def _choose_for_column(
    y: Floats, t: Floats, hazard: Floats, family: Family, univariate: bool
) -> Model:
    sparse = family.robust and _diagnostics.is_sparse(y)
    indices = np.flatnonzero(~np.isnan(y)) if sparse else _diagnostics.informative_indices(y)
    y, t, hazard = y[indices], t[indices], hazard[indices]
    skew = _diagnostics.skew_direction(y) if family.robust and not sparse else 0
    warp = _diagnostics.symmetrising_warp(y, skew) if skew else None
    if warp:
        model = _search_grid(warp.of(y), t, hazard, family, univariate, skewed=False)
        return replace(model, warp=warp)
    return _search_grid(y, t, hazard, family, univariate, skewed=sparse or bool(skew))


def _search_grid(
    y: Floats, t: Floats, hazard: Floats, family: Family, univariate: bool, skewed: bool
) -> Model:
    """Return the model with the most evidence, for one column without missing values."""
    if not (y.size and np.ptp(y)):
        # Under this model every candidate predicts a constant equally well, so the column does not
        # affect the posterior.
        level = float(y[0]) if y.size else 0.0
        return Model(Independent(), 1.0, ConjugatePrior(level, _FIXED, _FIXED, _FIXED))
    # One outlier must not set the scale for all the other values.
    winsorised = y.clip(*np.quantile(y, (0.01, 0.99), method="nearest"))
    if not np.ptp(winsorised):
        winsorised = y
    mean, variance = float(winsorised.mean()), float(winsorised.var())
    if variance < 1e-200:
        raise ValueError("y varies by less than 1e-100: rescale it")
    gaps = np.diff(t)
    gap = float(np.median(gaps[gaps > 0])) if gaps.any() else 1
    span = float(gaps.sum()) if gaps.any() else 1

    def score(kernel: Kernel, nugget: float, share: float, rate: float, shape: float) -> _Trial:
        # Segment means are expected to spread as widely as the series does.
        strength = share / (1 + nugget)
        prior = ConjugatePrior(mean, strength, shape, shape * strength * variance)
        model = Model(kernel, nugget, prior, outliers=rate)
        search = Search(Options((model,), candidates=_CANDIDATES))
        trace = search.run(y[:_SAMPLE, None], t[:_SAMPLE], hazard[:_SAMPLE])
        # Rounding stops floating-point error from choosing between equivalent models.
        log_evidence = round(search.header[EVIDENCE], 4)
        return _Trial(model, share, log_evidence, len(search.segmentation(trace)))

    shares, rates, shapes = _grid(y, winsorised, family.robust, skewed)
    trials = [
        score(kernel, nugget, share, rates[0], shapes[0])
        for share in shares
        for kernel, nugget in family.kernels(gap, span, share)
    ]
    finalists = sorted(trials, key=lambda trial: -trial.log_evidence)[:_FINALISTS]
    trials += [
        score(finalist.model.kernel, finalist.model.nugget, finalist.share, rate, shape)
        for finalist in finalists
        for rate, shape in itertools.product(rates, shapes)
        if (rate, shape) != (rates[0], shapes[0])
    ]

    def penalised_evidence(trial: _Trial) -> float:
        return trial.log_evidence - _OUTLIER_PENALTY * (trial.model.outliers > rates[0])

    best = max(trials, key=penalised_evidence)
    if not univariate and best.share == min(shares):
        # A dimension that is quieter than the grid allows gains so much from a long segment that
        # it would veto changes in the others. Fixing its variance takes that gain away.
        fixed = score(best.model.kernel, best.model.nugget, best.share, best.model.outliers, _FIXED)
        if fixed.change_count <= best.change_count:
            return fixed.model
    return best.model


def _grid(
    y: Floats, winsorised: Floats, robust: bool, skewed: bool
) -> tuple[list[float], list[float], list[float]]:
    """Return the shares, the outlier rates and the shapes to try."""
    if not robust:
        return list(_SHARES), [0.0], [_SHAPES[0]]
    variance = float(winsorised.var())
    if skewed:
        # The variance is fixed at that of the noise. If it were smaller, or free to differ between
        # segments, every run of zeros or of small values would become a segment.
        noise_share = float(np.var(np.diff(winsorised))) / 2 / variance
        return [float(f"{noise_share:.3g}")], list(_OUTLIER_RATES), [_FIXED]
    noise_shares = _diagnostics.white_noise_shares(y, variance)
    low_shares = [share for share in noise_shares if 1e-18 < share < min(_SHARES)]
    return [*_SHARES, *low_shares], list(_OUTLIER_RATES), list(_SHAPES)
