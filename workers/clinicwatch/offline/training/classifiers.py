"""Fitting the classifier, its calibration, and the two classifiers that it is compared with."""

from typing import Any, Self

import numpy as np
import xgboost as xgb
from msgspec import Struct
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from clinicwatch.model.features import VALUE
from clinicwatch.model.scoring import flatten
from clinicwatch.model.settings import Calibration

# One thread a fit, so that the trees do not depend on the machine's cores.
_COMMON = {"objective": "binary:logistic", "max_bin": 64, "nthread": 1, "min_child_weight": 5}
# Shallow trees validated as well as deep ones, and cost the worker less.
_BOOSTED = {"max_depth": 3, "eta": 0.08, "colsample_bytree": 0.3}
_FOREST = {"max_depth": 9, "eta": 1, "num_parallel_tree": 50, "subsample": 0.5}
_LEAST_SLOPE = 0.05  # a classifier no better than chance gives a flat risk, not an inverted one
_KNOTS = 0.5, 0.8, 0.95  # quantiles of the ill visits' margins, so that each stretch has some
_STIFFNESS = 100.0  # the penalty on a change of slope
_CHUNK = 50_000


def boosted(matrix: NDArray[np.float32], label: NDArray[np.bool_]) -> xgb.Booster:
    return _trees(_BOOSTED, 180, matrix, label)


def forest(matrix: NDArray[np.float32], label: NDArray[np.bool_]) -> xgb.Booster:
    return _trees(_FOREST | {"colsample_bynode": 0.15}, 1, matrix, label)


def _trees(
    shape: dict[str, Any], rounds: int, matrix: NDArray[np.float32], label: NDArray[np.bool_]
) -> xgb.Booster:
    data = xgb.QuantileDMatrix(flatten(matrix), label, max_bin=64, nthread=1)
    return xgb.train(_COMMON | shape, data, rounds)


def calibration(margin: NDArray[np.float64], label: NDArray[np.bool_]) -> Calibration:
    """Platt's sigmoid, free to bend among the high risks, which are too few to sway a straight one.

    The margins must come from trees that never saw these patients.
    """
    knots = np.quantile(margin[label], _KNOTS)
    # One column for each stretch between knots, so that each weight is the slope there.
    stretches = np.clip(margin[:, None], [-np.inf, *knots], [*knots, np.inf]) - [0, *knots]
    changes = np.diff(np.eye(len(knots) + 1), axis=0)
    penalty = _STIFFNESS * changes.T @ changes + 1e-3 * np.eye(len(knots) + 1)
    *slopes, intercept = logistic(stretches, label, penalty, lowest=_LEAST_SLOPE).tolist()
    bends = zip(knots.tolist(), np.diff(slopes).tolist(), strict=True)
    return Calibration(slopes[0], intercept, tuple(bends))


class Linear(Struct, frozen=True):
    """Logistic regression on clipped features, and on whether each measurement is known."""

    low: list[float]
    high: list[float]
    fill: list[float]
    weights: list[float]

    @classmethod
    def fit(cls, matrix: NDArray[np.float32], label: NDArray[np.bool_]) -> Self:
        known = [column[~np.isnan(column)] for column in flatten(matrix).T]
        spread = [np.quantile(c, [0.001, 0.999, 0.5]) if len(c) else np.zeros(3) for c in known]
        low, high, fill = np.transpose(spread).tolist()
        x = cls(low, high, fill, [])._design(matrix)
        scale = x.std(axis=0) + 1e-9
        x -= x.mean(axis=0)
        weights = logistic(np.divide(x, scale, out=x), label, penalty=300, tolerance=1e-5)
        return cls(low, high, fill, (weights[:-1] / scale).tolist())

    def margins(self, matrix: NDArray[np.float32]) -> NDArray[np.float64]:
        """Up to a constant, which a threshold absorbs."""
        chunks = np.array_split(matrix, len(matrix) // _CHUNK + 1)
        return np.concatenate([self._design(chunk) @ self.weights for chunk in chunks])

    def _design(self, matrix: NDArray[np.float32]) -> NDArray[np.float64]:
        centred = flatten(matrix).clip(self.low, self.high) - self.fill
        centred[np.isnan(centred)] = 0
        return np.hstack([centred, np.isnan(matrix[..., VALUE])])


def logistic(
    x: NDArray[np.float64],
    y: NDArray[np.bool_],
    penalty: float | NDArray[np.float64],
    lowest: float | None = None,
    tolerance: float = 1e-10,
) -> NDArray[np.float64]:
    """Ridge logistic regression: a weight for each column, then the unpenalised intercept."""
    sign = np.where(y, 1.0, -1.0)
    ridge = np.dot(penalty, np.eye(x.shape[1]))

    def loss(w: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        agreement = sign * (x @ w[:-1] + w[-1])
        pull = -sign * expit(-agreement)
        value = w[:-1] @ ridge @ w[:-1] / 2 - log_expit(agreement).sum()
        return value / len(y), np.append(pull @ x + ridge @ w[:-1], pull.sum()) / len(y)

    bounds = [(lowest, None)] * x.shape[1] + [(None, None)]
    start = np.zeros(len(bounds))
    end = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=tolerance)
    return np.asarray(end.x)
