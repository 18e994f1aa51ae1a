import numpy as np
import pytest
from scipy.special import expit

from clinicwatch.model.scoring import calibrated
from clinicwatch.offline.training.classifiers import fit_calibration, fit_logistic


def test_logistic_regression_agrees_with_newtons_method():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 3))
    y = rng.logistic(x @ [1, -2, 0]) > 1
    design = np.c_[x, np.ones(400)]
    ridge = np.diag([5, 5, 5, 0])
    expected = np.zeros(4)
    for _ in range(20):
        p = 1 / (1 + np.exp(-design @ expected))
        curvature = design.T * (p * (1 - p)) @ design + ridge
        expected += np.linalg.solve(curvature, design.T @ (y - p) - ridge @ expected)
    assert fit_logistic(x, y, penalty=5) == pytest.approx(expected, abs=1e-3)


def test_calibration_follows_a_risk_that_levels_off():
    rng = np.random.default_rng(0)
    margin = rng.normal(-4, 1.5, 400_000)
    truth = expit(np.minimum(margin, -1.5))
    label = rng.random(len(truth)) < truth
    risk = expit(calibrated(margin, fit_calibration(margin, label)))
    for band in (margin < -3, abs(margin + 2.5) < 0.5, margin > -0.5):
        assert risk[band].mean() == pytest.approx(truth[band].mean(), rel=0.1)
    # A straight sigmoid overstates the high risks of the same data.
    slope, intercept = fit_logistic(margin[:, None], label, penalty=0.0)
    assert expit(slope * margin + intercept)[margin > -0.5].mean() > 1.5 * truth.max()


def test_calibration_never_inverts_the_classifier():
    margin = np.linspace(-2, 2, 100)
    assert fit_calibration(margin, margin < 0).slope > 0
