"""A model from calm data, by maximum marginal likelihood."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skf import _checks
from skf._jit import Floats
from skf._likelihood import Sequences, Summaries
from skf.kernels import Exponential, Independent, Kernel, Matern52
from skf.model import ConjugatePrior, Model

_RANGED: dict[str, Callable[[float], Kernel]] = {"exponential": Exponential, "matern52": Matern52}
_NUGGETS = (1e-4, 1e3)
# One sequence cannot show how segments differ, so strength and shape are drawn towards these
# values; many sequences outvote them. The caps leave room for a segment unlike any calm one.
_STRENGTH, _MAX_STRENGTH = 0.1, 1.0
_SHAPE, _MAX_SHAPE = 2.0, 10.0


def fit(
    y: ArrayLike | Sequence[ArrayLike],
    t: ArrayLike | Sequence[ArrayLike] | None = None,
    kernel: str | Kernel = "exponential",
) -> Model:
    """Fit a model to one series with no change in it, or to a list of them of any lengths.

    The range and the nugget maximise the paper's marginal likelihood, in which each sequence has
    a mean and a variance of its own. The conjugate prior is then fitted to those means and
    variances. `kernel` is "exponential" or "matern52", or a kernel to keep as it is.

    >>> import skf
    >>> calm = [skf.simulate(100, skf.Exponential(5), nugget=0.2, seed=s) for s in range(200)]
    >>> model = fit(calm)
    >>> round(model.kernel.range), round(model.nugget, 1)
    (5, 0.2)
    """
    if not (kernel in _RANGED if isinstance(kernel, str) else isinstance(kernel, Kernel)):
        raise ValueError(f"kernel must be 'exponential', 'matern52' or a kernel, not {kernel!r}")
    ys, ts = _read(y, t)
    pooled = np.concatenate(ys or [np.zeros(1)])
    centre, spread = float(pooled.mean()), float(pooled.std())
    # A sequence that varies by rounding error at most has no likelihood worth the name, and two
    # points have a flat one.
    telling = [i for i, v in enumerate(ys) if len(v) > 2 and np.ptp(v) > 1e-9 * spread > 0]
    if not telling:
        raise ValueError("fit needs a sequence of three or more values that are not all equal")
    ys = [(values - centre) / spread for values in ys]

    chosen, nugget = _fit_correlation(
        Sequences([ys[i] for i in telling], [ts[i] for i in telling]), kernel
    )
    prior = _fit_prior(Sequences(ys, ts).summaries(chosen, nugget))
    mean, scale = centre + spread * prior.mean, spread**2 * prior.scale
    return Model(chosen, nugget, ConjugatePrior(mean, prior.strength, prior.shape, scale))


def _read(y: Any, t: Any) -> tuple[list[Floats], list[Floats]]:
    """The sequences that have any values, without their missing ones."""
    many = isinstance(y, list | tuple) and len(y) > 0 and np.ndim(y[0]) > 0
    if not many:
        y, t = [y], [t]
    elif t is None:
        t = [None] * len(y)
    elif len(t) != len(y):
        raise ValueError(f"y holds {len(y)} sequences and t holds {len(t)}")
    ys, ts = [], []
    for i, (raw_values, raw_times) in enumerate(zip(y, t, strict=True)):
        suffix = f"[{i}]" if many else ""
        values = _checks.values(raw_values, name=f"y{suffix}")
        if values.shape[1] != 1:
            raise ValueError(
                f"y{suffix} has shape {values.shape}: fit each dimension on its own, "
                "and pass several sequences as a list"
            )
        times = _checks.times_of(raw_values, raw_times, len(values), name=f"t{suffix}")
        seen = ~np.isnan(values[:, 0])
        if seen.any():
            ys.append(values[seen, 0])
            ts.append(times[seen])
    return ys, ts


def _fit_correlation(data: Sequences, kernel: str | Kernel) -> tuple[Kernel, float]:
    if isinstance(kernel, Independent):
        return kernel, _NUGGETS[0]  # noise on top of noise: any nugget fits as well

    def build(x: Floats) -> tuple[Kernel, float]:
        if isinstance(kernel, str):
            return _RANGED[kernel](data.typical_gap * math.exp(x[1])), math.exp(x[0])
        return kernel, math.exp(x[0])

    def loss(x: Floats) -> float:
        return -data.summaries(*build(x)).objective() / len(data.y)

    limits = [np.log(_NUGGETS)]
    if isinstance(kernel, str):
        limits.append(np.log([1e-3, 20 * max(data.span / data.typical_gap, 1)]))
    # Short data give a likelihood with several peaks, and are cheap to search closely.
    return build(_search(loss, limits, points=24 if len(data.y) < 2000 else 6))


def _search(loss: Callable[[Floats], float], limits: list[Floats], points: int) -> Floats:
    """Descend from each of the best few hollows of a grid."""
    from scipy.ndimage import minimum_filter
    from scipy.optimize import minimize

    grid = np.stack(np.meshgrid(*(np.linspace(low, high, points) for low, high in limits)), -1)
    losses = np.apply_along_axis(loss, -1, grid)
    hollow = losses == minimum_filter(losses, size=3, mode="nearest")
    # A plateau counts once.
    _, first = np.unique(losses[hollow].round(9), return_index=True)
    options = {"ftol": 1e-13, "gtol": 1e-8}
    ends = [
        minimize(loss, start, method="L-BFGS-B", jac="3-point", bounds=limits, options=options)
        for start in grid[hollow][first[: points // 6]]
    ]
    best: Floats = min(ends, key=lambda end: end.fun).x
    return best


def _fit_prior(summaries: Summaries) -> ConjugatePrior:
    from scipy.optimize import minimize

    variance = summaries.residual.sum() / (summaries.count - 1).sum()
    start = np.array([0, *np.log([_STRENGTH, _SHAPE, variance])])

    def build(x: Floats) -> tuple[float, float, float, float]:
        return float(x[0]), math.exp(x[1]), math.exp(x[2]), math.exp(x[2] + x[3])

    def loss(x: Floats) -> float:
        pull = float(np.sum((x[1:3] - start[1:3]) ** 2)) / 2
        return (pull - summaries.conjugate(*build(x))) / len(summaries.mean)

    # Shape and scale are kept from zero, where constant sequences would otherwise take them.
    limits = [
        (None, None),
        (math.log(1e-6), math.log(_MAX_STRENGTH)),
        (math.log(0.5), math.log(_MAX_SHAPE)),
        (start[3] - math.log(1e3), start[3] + math.log(1e3)),
    ]
    end = minimize(loss, start, method="L-BFGS-B", jac="3-point", bounds=limits)
    return ConjugatePrior(*build(end.x))
