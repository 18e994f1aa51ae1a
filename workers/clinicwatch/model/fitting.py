"""Fitting a classifier and its calibration."""

import numpy as np
import xgboost as xgb
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from clinicwatch.model.scoring import flatten
from clinicwatch.model.settings import Calibration

_TREES = {"objective": "binary:logistic", "max_bin": 64, "nthread": 1, "seed": 0}


def boosted(matrix: NDArray[np.float32], target: NDArray[np.bool_]) -> xgb.Booster:
    shape = {"max_depth": 4, "eta": 0.06, "min_child_weight": 10, "colsample_bytree": 0.4}
    data = xgb.QuantileDMatrix(flatten(matrix), target, max_bin=64, nthread=1)
    return xgb.train(_TREES | shape, data, num_boost_round=120)


def calibration(margin: NDArray[np.float64], label: NDArray[np.bool_]) -> Calibration:
    slope, intercept = logistic(margin[:, None], label, 1e-3)
    return Calibration(float(slope), float(intercept))


def logistic(x: NDArray[np.float64], y: NDArray[np.bool_], penalty: float) -> NDArray[np.float64]:
    """Ridge logistic regression: a coefficient for each column, then the free intercept."""
    sign = np.where(y, 1.0, -1.0)

    def loss(w: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        agreement = sign * (x @ w[:-1] + w[-1])
        pull = -sign * expit(-agreement)
        value = penalty * w[:-1] @ w[:-1] / 2 - log_expit(agreement).sum()
        return value / len(y), np.append(pull @ x + penalty * w[:-1], pull.sum()) / len(y)

    return np.asarray(
        minimize(loss, np.zeros(x.shape[1] + 1), jac=True, method="L-BFGS-B", tol=1e-9).x
    )
