"""The filter against independent answers: dense matrices, enumeration, and the authors' package."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skf
from tests.skf import oracle
from tests.skf.cases import CYCLE, KERNELS, SKFCPD_CASES, type_name

PRIORS = [skf.ConjugatePrior(0.5, 0.2, 1.5, 2.0), skf.ObjectivePrior(1.3)]


def uneven_series(n, d, seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(n, d))
    y[n // 2 :] += 3
    return y, np.cumsum(rng.choice([0, 0.5, 1, 4], n)), rng.uniform(0.01, 0.2, n)


def assert_matches_oracle(models, y, t, hazard):
    result = skf.detect(y, t, models, hazard)
    for k, expected in enumerate(oracle.posteriors(models, y, t, hazard)):
        assert_allclose(result.posterior(k), expected, rtol=1e-9, atol=1e-14)
        assert result.last_change[k] == expected.argmax()
        assert result.probability[k] == pytest.approx(expected.max())


@pytest.mark.parametrize("prior", PRIORS, ids=type_name)
@pytest.mark.parametrize("kernel", KERNELS, ids=type_name)
def test_posterior_matches_dense_matrices(kernel, prior):
    assert_matches_oracle([skf.Model(kernel, 0.2, prior)], *uneven_series(24, 1, seed=0))


@pytest.mark.slow
@pytest.mark.parametrize("prior", PRIORS, ids=type_name)
def test_ragged_missing_values_are_skipped_dimension_by_dimension(prior):
    y, t, hazard = uneven_series(20, 3, seed=1)
    y[[0, 1, 5, 6, 7, 19], 0] = y[[2, 5, 10, 11], 1] = y[[0, 10, 12, 13, 14], 2] = np.nan
    kernels = skf.Exponential(5), skf.Matern52(3), CYCLE
    models = [skf.Model(k, nugget, prior) for k, nugget in zip(kernels, (0.1, 0.5, 1), strict=True)]
    assert_matches_oracle(models, y, t, hazard)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [*PRIORS, skf.ObjectivePrior(1, "skfcpd")], ids=type_name)
def test_wholly_missing_observations_are_as_if_absent(prior):
    y, t, hazard = uneven_series(30, 1, seed=2)
    y[[0, 1, 3, 14, 15, 29]] = np.nan
    observed = np.flatnonzero(~np.isnan(y))
    model = skf.Model(skf.Matern52(3), 0.2, prior)
    full = skf.detect(y, t, model, hazard)
    short = skf.detect(y[observed], t[observed], model, hazard[observed])
    starts = np.array([0, *observed[1:]])
    assert full.last_change[observed].tolist() == starts[short.last_change].tolist()
    assert full.segmentation == starts[short.segmentation].tolist() != []
    assert_allclose(full.posterior(29)[starts], short.posterior(-1))
    assert full.posterior(1).tolist() == [1, 0]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("prior", PRIORS, ids=type_name)
def test_segmentation_is_the_likeliest_of_all(prior, seed):
    n, models = 11, [skf.Model(skf.Exponential(2), 0.3, prior)]
    y, t, hazard = uneven_series(n, 1, seed)
    y, hazard = y**3, 3 * hazard
    score = {
        edges: oracle.segment_score(models, y, t, hazard, *edges)
        for edges in itertools.combinations(range(n + 1), 2)
    }
    segmentations = (c for size in range(n) for c in itertools.combinations(range(1, n), size))
    best = max(
        segmentations, key=lambda c: sum(score[edges] for edges in itertools.pairwise((0, *c, n)))
    )
    assert skf.detect(y, t, models, hazard).segmentation == list(best)


@pytest.mark.parametrize("case", SKFCPD_CASES)
def test_filter_agrees_with_the_authors_package(case):
    kernel = skf.Exponential if case["kernel"] == "exp" else skf.Matern52
    models = [
        skf.Model(kernel(range_), nugget, skf.ObjectivePrior(variance, two_point="skfcpd"))
        for range_, nugget, variance in zip(
            case["range"], case["nugget"], case["variance"], strict=True
        )
    ]
    result = skf.detect(case["y"], case["t"], models, case["hazard"], case["truncate"])
    assert result.last_change.tolist() == case["expected"]["last_change"]
    assert result.changepoints == case["expected"]["changepoints"]
    for k, expected in case["expected"]["posterior"].items():
        assert_allclose(result.posterior(int(k)), expected, rtol=0, atol=1e-11)


@pytest.mark.slow
def test_large_mean_does_not_cancel_the_residuals():
    y, t, hazard = uneven_series(60, 1, seed=3)
    model = skf.Model(skf.Matern52(3), 0.2, skf.ObjectivePrior())
    near, far = (skf.detect(y + shift, t, model, hazard).posterior(-1) for shift in (0, 1e8))
    assert_allclose(far, near, atol=1e-6)
