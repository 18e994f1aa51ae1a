import numpy as np
import pytest
from numpy.testing import assert_allclose

import skf
from tests.skf import oracle
from tests.skf.cases import KERNELS, type_name

PRIOR = skf.ConjugatePrior(0, 1, 1, 1)


def detect_with(**changes):
    parts = {"F": [1, 0], "G": lambda _: np.eye(2), "W": lambda _: np.eye(2), "initial": np.eye(2)}
    skf.detect([1, 2], model=skf.Model(skf.DynamicLinear(**parts | changes), 1, PRIOR))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: skf.Exponential(0), "range must be positive"),
        (lambda: skf.Matern52(np.nan), "range must be positive"),
        (lambda: skf.Model(skf.Independent(), 0, PRIOR), "nugget must be positive"),
        (lambda: skf.Model("exponential", 1, PRIOR), "kernel must be"),
        (lambda: skf.ConjugatePrior(np.nan, 1, 1, 1), "mean must be finite"),
        (lambda: skf.ConjugatePrior(0, 1, 1, -1), "scale must be positive"),
        (lambda: skf.ObjectivePrior(1, "other"), "two_point must be"),
        (lambda: skf.Bank(skf.Model(skf.Independent(), 1, skf.ObjectivePrior())), "Conjugate"),
        (lambda: detect_with(initial=np.eye(3)), "initial must be a finite 2 × 2"),
        (lambda: detect_with(G=lambda _: 1), r"G\(.*\) must be a finite 2 × 2"),
        (lambda: detect_with(W=lambda _: -np.eye(2)), r"W\(.*\) must be symmetric and positive"),
    ],
)
def test_impossible_model_is_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_dimensions_may_not_mix_priors():
    models = [skf.Model(skf.Independent(), 1, prior) for prior in (PRIOR, skf.ObjectivePrior())]
    with pytest.raises(ValueError, match="same kind of prior"):
        skf.Detector(models)


@pytest.mark.parametrize("kernel", KERNELS, ids=type_name)
def test_simulated_draws_have_the_kernels_covariance(kernel):
    t, rng = np.array([0, 1, 1, 3.5]), np.random.default_rng(0)
    draws = np.array([skf.simulate(t, kernel, 0.2, rng) for _ in range(2000)])
    expected = oracle.covariance(skf.Model(kernel, 0.2, PRIOR), t)
    assert_allclose(draws.T @ draws / 2000, expected, atol=0.1 * expected.max())
