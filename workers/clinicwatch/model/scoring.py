"""From features to the score that the detector follows: the logit of the calibrated risk."""

import numpy as np
import xgboost as xgb
from numpy.typing import NDArray

from clinicwatch.model.settings import Calibration


def flatten(matrix: NDArray[np.float32]) -> NDArray[np.float32]:
    visits, measurements, kinds = matrix.shape
    return matrix.reshape(visits, measurements * kinds)


def margins(trees: xgb.Booster, matrix: NDArray[np.float32]) -> NDArray[np.float64]:
    if not len(matrix):
        return np.empty(0)
    found = trees.inplace_predict(flatten(matrix), predict_type="margin", validate_features=False)
    return np.asarray(found, np.float64)


def calibrated(margin: NDArray[np.float64], calibration: Calibration) -> NDArray[np.float64]:
    score = calibration.slope * margin + calibration.intercept
    for knot, added in calibration.bends:
        score += added * np.maximum(margin - knot, 0)
    return score


def contributions(trees: xgb.Booster, matrix: NDArray[np.float32]) -> NDArray[np.float64]:
    """Each measurement's share of the margin, as [visit, measurement]."""
    data = xgb.DMatrix(flatten(matrix), nthread=1)
    # Credit along each tree's path. It adds up to the margin as exact Shapley values do, which
    # would cost more than all the rest of the step.
    shares = trees.predict(data, pred_contribs=True, approx_contribs=True, validate_features=False)
    return np.asarray(shares[:, :-1].reshape(matrix.shape).sum(axis=2, dtype=np.float64))
