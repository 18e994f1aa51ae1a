"""From features to the score that the detector follows: the logit of the calibrated risk.

A feature matrix has shape [visit, measurement, kind]. A margin is a classifier's raw log-odds.
"""

import numpy as np
import xgboost as xgb
from numpy.typing import NDArray

from clinicwatch.model.settings import Calibration


def flatten(matrix: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return a feature matrix in the shape that classifiers take, [visit, feature]."""
    visits, measurements, kinds = matrix.shape
    return matrix.reshape(visits, measurements * kinds)


def margins(trees: xgb.Booster, matrix: NDArray[np.float32]) -> NDArray[np.float64]:
    """Return the trees' margin for each visit."""
    if not len(matrix):
        return np.empty(0)
    margin = trees.inplace_predict(flatten(matrix), predict_type="margin", validate_features=False)
    return np.asarray(margin, np.float64)


def calibrated(margin: NDArray[np.float64], calibration: Calibration) -> NDArray[np.float64]:
    """Return the logit of the calibrated risk for each margin."""
    score = calibration.slope * margin + calibration.intercept
    for knot, added_slope in calibration.bends:
        score += added_slope * np.maximum(margin - knot, 0)
    return score


def contributions(trees: xgb.Booster, matrix: NDArray[np.float32]) -> NDArray[np.float64]:
    """Return what each measurement adds to the margin, with shape [visit, measurement]."""
    data = xgb.DMatrix(flatten(matrix), nthread=1)
    # The approximation credits the features along each tree's decision path. Like exact Shapley
    # values it sums to the margin, but those would cost more than all the rest of an engine step.
    credit = trees.predict(data, pred_contribs=True, approx_contribs=True, validate_features=False)
    by_feature = credit[:, :-1].reshape(matrix.shape)  # the last column is the bias
    return np.asarray(by_feature.sum(axis=2, dtype=np.float64))
