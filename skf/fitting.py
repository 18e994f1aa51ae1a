"""Fit a model to data without changes, by maximum marginal likelihood."""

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

_KERNELS_BY_NAME: dict[str, Callable[[float], Kernel]] = {
    "exponential": Exponential,
    "matern52": Matern52,
}
_NUGGET_BOUNDS = (1e-4, 1e3)
# One sequence cannot show how segments differ, so strength and shape are shrunk towards these
# values, less so the more sequences there are. The caps keep a segment plausible even if it is
# unlike all the training data.
_STRENGTH, _MAX_STRENGTH = 0.1, 1.0
_SHAPE, _MAX_SHAPE = 2.0, 10.0


def fit(
    y: ArrayLike | Sequence[ArrayLike],
    t: ArrayLike | Sequence[ArrayLike] | None = None,
    kernel: str | Kernel = "exponential",
) -> Model:
    """Fit a model to one series with no change in it, or to a list of them of any lengths.

    The range and the nugget maximise the marginal likelihood (Equation 11), in which each sequence
    has its own mean and variance. The conjugate prior is then fitted to those means and
    variances. `kernel` is "exponential" or "matern52", or a kernel to keep as it is. For several
    dimensions, fit each column on its own.

    >>> import skf
    >>> calm = [skf.simulate(100, skf.Exponential(5), nugget=0.2, seed=s) for s in range(200)]
    >>> model = fit(calm)
    >>> round(model.kernel.range), round(model.nugget, 1)
    (5, 0.2)
    """
    if not (kernel in _KERNELS_BY_NAME if isinstance(kernel, str) else isinstance(kernel, Kernel)):
        raise ValueError(f"kernel must be 'exponential', 'matern52' or a kernel, not {kernel!r}")
    ys, ts = _read_sequences(y, t)
    pooled = np.concatenate(ys or [np.zeros(1)])
    centre, spread = float(pooled.mean()), float(pooled.std())
    # The likelihood is degenerate for a sequence that varies only by rounding error, and flat for
    # one of two points, so neither helps to fit the kernel.
    informative = [
        i for i, values in enumerate(ys) if len(values) > 2 and np.ptp(values) > 1e-9 * spread > 0
    ]
    if not informative:
        raise ValueError("fit needs a sequence of three or more values that are not all equal")
    ys = [(values - centre) / spread for values in ys]

    fitted_kernel, nugget = _fit_correlation(
        Sequences([ys[i] for i in informative], [ts[i] for i in informative]), kernel
    )
    prior = _fit_prior(Sequences(ys, ts).summaries(fitted_kernel, nugget))
    mean = centre + spread * prior.mean
    scale = spread**2 * prior.scale
    return Model(fitted_kernel, nugget, ConjugatePrior(mean, prior.strength, prior.shape, scale))


def _read_sequences(y: Any, t: Any) -> tuple[list[Floats], list[Floats]]:
    """Return the values and times of each sequence, without missing values or empty sequences."""
    is_list = isinstance(y, list | tuple) and len(y) > 0 and np.ndim(y[0]) > 0
    if not is_list:
        y, t = [y], [t]
    elif t is None:
        t = [None] * len(y)
    elif len(t) != len(y):
        raise ValueError(f"y holds {len(y)} sequences and t holds {len(t)}")
    ys, ts = [], []
    for i, (raw_values, raw_times) in enumerate(zip(y, t, strict=True)):
        suffix = f"[{i}]" if is_list else ""
        values = _checks.values(raw_values, name=f"y{suffix}")
        if values.shape[1] != 1:
            raise ValueError(
                f"y{suffix} has shape {values.shape}: fit each dimension on its own, "
                "and pass several sequences as a list"
            )
        times = _checks.times_of(raw_values, raw_times, len(values), name=f"t{suffix}")
        observed = ~np.isnan(values[:, 0])
        if observed.any():
            ys.append(values[observed, 0])
            ts.append(times[observed])
    return ys, ts


def _fit_correlation(data: Sequences, kernel: str | Kernel) -> tuple[Kernel, float]:
    """Return the most likely kernel and nugget. The search is over ln nugget and ln range."""
    if isinstance(kernel, Independent):
        # Both terms are white noise, so any nugget fits equally well.
        return kernel, _NUGGET_BOUNDS[0]

    def decode(x: Floats) -> tuple[Kernel, float]:
        if isinstance(kernel, str):
            return _KERNELS_BY_NAME[kernel](data.typical_gap * math.exp(x[1])), math.exp(x[0])
        return kernel, math.exp(x[0])

    def loss(x: Floats) -> float:
        return -data.summaries(*decode(x)).objective_log_likelihood() / len(data.y)

    bounds = [np.log(_NUGGET_BOUNDS)]
    if isinstance(kernel, str):
        bounds.append(np.log([1e-3, 20 * max(data.span / data.typical_gap, 1)]))
    # Short data give a likelihood with several peaks, and are cheap to search closely.
    return decode(_minimise(loss, bounds, points=24 if len(data.y) < 2000 else 6))


def _minimise(loss: Callable[[Floats], float], bounds: list[Floats], points: int) -> Floats:
    """Return the best point that L-BFGS-B reaches from the lowest few local minima of a grid."""
    from scipy.ndimage import minimum_filter
    from scipy.optimize import minimize

    grid = np.stack(np.meshgrid(*(np.linspace(low, high, points) for low, high in bounds)), -1)
    losses = np.apply_along_axis(loss, -1, grid)
    is_local_minimum = losses == minimum_filter(losses, size=3, mode="nearest")
    # A plateau counts once.
    _, first = np.unique(losses[is_local_minimum].round(9), return_index=True)
    options = {"ftol": 1e-13, "gtol": 1e-8}
    solutions = [
        minimize(loss, start, method="L-BFGS-B", jac="3-point", bounds=bounds, options=options)
        for start in grid[is_local_minimum][first[: points // 6]]
    ]
    best: Floats = min(solutions, key=lambda solution: solution.fun).x
    return best


def _fit_prior(summaries: Summaries) -> ConjugatePrior:
    """Return the most likely prior, by a search over its mean and logs of its other parameters."""
    from scipy.optimize import minimize

    variance = summaries.residual.sum() / (summaries.count - 1).sum()
    start = np.array([0, *np.log([_STRENGTH, _SHAPE, variance])])

    def decode(x: Floats) -> tuple[float, float, float, float]:
        return float(x[0]), math.exp(x[1]), math.exp(x[2]), math.exp(x[2] + x[3])

    def loss(x: Floats) -> float:
        penalty = float(np.sum((x[1:3] - start[1:3]) ** 2)) / 2
        return (penalty - summaries.conjugate_log_likelihood(*decode(x))) / len(summaries.mean)

    # Shape and scale have lower bounds, because constant sequences would drive them to zero.
    bounds = [
        (None, None),
        (math.log(1e-6), math.log(_MAX_STRENGTH)),
        (math.log(0.5), math.log(_MAX_SHAPE)),
        (start[3] - math.log(1e3), start[3] + math.log(1e3)),
    ]
    solution = minimize(loss, start, method="L-BFGS-B", jac="3-point", bounds=bounds)
    return ConjugatePrior(*decode(solution.x))
