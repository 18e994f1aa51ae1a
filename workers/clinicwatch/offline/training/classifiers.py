"""Fitting the classifier, its calibration, and the two classifiers that serve as baselines.

A feature matrix has shape [visit, measurement, kind], and labels have shape [visit].
"""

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

_MAX_BIN = 64
_COMMON_PARAMETERS = {
    "objective": "binary:logistic",
    "max_bin": _MAX_BIN,
    "nthread": 1,  # with more, the trees would depend on the machine's number of cores
    "min_child_weight": 5,
}
# Shallow trees validated as well as deep ones, and cost the worker less.
_BOOSTING_PARAMETERS = {"max_depth": 3, "eta": 0.08, "colsample_bytree": 0.3}
_BOOSTING_ROUNDS = 180
_FOREST_PARAMETERS = {
    "max_depth": 9,
    "eta": 1,
    "num_parallel_tree": 50,
    "subsample": 0.5,
    "colsample_bynode": 0.15,
}

# With this floor, a classifier that is no better than chance gives a flat risk, not a reversed one.
_MIN_SLOPE = 0.05
# The knots are quantiles of the ill visits' margins, so that every segment has some ill visits.
_KNOT_QUANTILES = 0.5, 0.8, 0.95
_SLOPE_CHANGE_PENALTY = 100.0

_PREDICTION_BATCH = 50_000  # visits


def fit_boosted_trees(matrix: NDArray[np.float32], label: NDArray[np.bool_]) -> xgb.Booster:
    """Fit the model's classifier."""
    return _fit_trees(_BOOSTING_PARAMETERS, _BOOSTING_ROUNDS, matrix, label)


def fit_random_forest(matrix: NDArray[np.float32], label: NDArray[np.bool_]) -> xgb.Booster:
    """Fit the random forest baseline, which to XGBoost is one round of parallel trees."""
    return _fit_trees(_FOREST_PARAMETERS, 1, matrix, label)


def _fit_trees(
    parameters: dict[str, Any], rounds: int, matrix: NDArray[np.float32], label: NDArray[np.bool_]
) -> xgb.Booster:
    data = xgb.QuantileDMatrix(flatten(matrix), label, max_bin=_MAX_BIN, nthread=1)
    return xgb.train(_COMMON_PARAMETERS | parameters, data, rounds)


def fit_calibration(margin: NDArray[np.float64], label: NDArray[np.bool_]) -> Calibration:
    """Fit Platt scaling with a slope that may change at three knots among the high risks.

    High-risk visits are too few to influence a single slope, which would fit them badly. The
    margins must come from trees that were not trained on these patients.
    """
    knots = np.quantile(margin[label], _KNOT_QUANTILES)
    # Each segment between knots has a column, whose weight is therefore the slope in that segment.
    segments = np.clip(margin[:, None], [-np.inf, *knots], [*knots, np.inf]) - [0, *knots]
    identity = np.eye(len(knots) + 1)
    slope_changes = np.diff(identity, axis=0)
    penalty = _SLOPE_CHANGE_PENALTY * slope_changes.T @ slope_changes + 1e-3 * identity
    *slopes, intercept = fit_logistic(segments, label, penalty, min_weight=_MIN_SLOPE).tolist()
    bends = zip(knots.tolist(), np.diff(slopes).tolist(), strict=True)
    return Calibration(slopes[0], intercept, tuple(bends))


class LogisticBaseline(Struct, frozen=True):
    """Logistic regression on clipped features and on whether each measurement is missing.

    The field names are keys of rivals.json. The first three lists have one entry per feature.
    """

    low: list[float]  # features are clipped to the range from `low` to `high`
    high: list[float]
    fill: list[float]  # the median, which stands in for a missing feature
    weights: list[float]  # one per feature, then one per measurement

    @classmethod
    def fit(cls, matrix: NDArray[np.float32], label: NDArray[np.bool_]) -> Self:
        """Fit the regression to standardised features, and return it in their original units."""
        quantiles = []
        for column in flatten(matrix).T:
            known = column[~np.isnan(column)]
            quantiles.append(np.quantile(known, [0.001, 0.999, 0.5]) if len(known) else np.zeros(3))
        low, high, fill = np.transpose(quantiles).tolist()
        design = cls(low, high, fill, weights=[])._design_matrix(matrix)
        scale = design.std(axis=0) + 1e-9
        design -= design.mean(axis=0)
        design /= scale
        weights = fit_logistic(design, label, penalty=300, tolerance=1e-5)
        return cls(low, high, fill, (weights[:-1] / scale).tolist())

    def margins(self, matrix: NDArray[np.float32]) -> NDArray[np.float64]:
        """Return each visit's log-odds without the intercept, which a tuned threshold absorbs."""
        batches = np.array_split(matrix, len(matrix) // _PREDICTION_BATCH + 1)
        return np.concatenate([self._design_matrix(batch) @ self.weights for batch in batches])

    def _design_matrix(self, matrix: NDArray[np.float32]) -> NDArray[np.float64]:
        centred = flatten(matrix).clip(self.low, self.high) - self.fill
        centred[np.isnan(centred)] = 0
        return np.hstack([centred, np.isnan(matrix[..., VALUE])])


def fit_logistic(
    design: NDArray[np.float64],
    label: NDArray[np.bool_],
    penalty: float | NDArray[np.float64],
    min_weight: float | None = None,
    tolerance: float = 1e-10,
) -> NDArray[np.float64]:
    """Fit a ridge logistic regression, and return a weight per column followed by the intercept.

    `design` has shape [example, column]. `penalty` is a number or a [column, column] matrix.
    Neither it nor `min_weight` applies to the intercept.
    """
    examples, columns = design.shape
    sign = np.where(label, 1.0, -1.0)
    ridge = np.dot(penalty, np.eye(columns))

    def loss_and_gradient(parameters: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        weights, intercept = parameters[:-1], parameters[-1]
        signed_margin = sign * (design @ weights + intercept)
        residual = -sign * expit(-signed_margin)
        loss = weights @ ridge @ weights / 2 - log_expit(signed_margin).sum()
        gradient = np.append(residual @ design + ridge @ weights, residual.sum())
        return loss / examples, gradient / examples

    solution = minimize(
        loss_and_gradient,
        np.zeros(columns + 1),
        jac=True,
        method="L-BFGS-B",
        bounds=[(min_weight, None)] * columns + [(None, None)],
        tol=tolerance,
    )
    return np.asarray(solution.x)
