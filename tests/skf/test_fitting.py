from dataclasses import astuple, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skf
from skf._likelihood import Sequences
from tests.skf import oracle
from tests.skf.cases import CYCLE, SKFCPD_CASES


@pytest.mark.parametrize("case", SKFCPD_CASES)
def test_fit_is_at_least_as_likely_as_the_authors(case):
    y, t = np.array(case["y"])[:18, 0], np.array(case["t"])[:18]
    ours = skf.fit(y, t, kernel="exponential" if case["kernel"] == "exp" else "matern52")
    reference = case["expected"]["fit_first_18"]
    theirs = replace(ours, kernel=type(ours.kernel)(reference["range"]), nugget=reference["nugget"])
    likelihoods = [oracle.objective_likelihood(model, y, t) for model in (ours, theirs)]
    assert likelihoods[0] >= likelihoods[1] - 1e-9


@pytest.mark.slow
def test_both_likelihoods_match_dense_matrices():
    rng = np.random.default_rng(0)
    ys = [rng.normal(size=n) for n in (3, 20, 7)]
    ts = [np.cumsum(rng.exponential(size=len(y))) for y in ys]
    model = skf.Model(skf.Matern52(2), 0.3, skf.ConjugatePrior(0.4, 0.2, 3, 2))
    summaries = Sequences(ys, ts).summaries(model.kernel, model.nugget)
    for ours, dense in [
        (summaries.objective_log_likelihood(), oracle.objective_likelihood),
        (summaries.conjugate_log_likelihood(*astuple(model.prior)), oracle.evidence),
    ]:
        assert ours == pytest.approx(sum(dense(model, y, t) for y, t in zip(ys, ts, strict=True)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kernel"), [("exponential", skf.Exponential(6)), ("matern52", skf.Matern52(6))]
)
def test_many_short_sequences_recover_every_parameter(name, kernel):
    rng, ys, ts = np.random.default_rng(1), [], []
    truth = skf.Model(kernel, 0.25, skf.ConjugatePrior(mean=-4, strength=0.3, shape=3, scale=1.5))
    for n in rng.integers(1, 50, 1500):
        t, sd = np.cumsum(rng.integers(1, 4, n)), (1.5 / rng.gamma(3)) ** 0.5
        noise = np.linalg.cholesky(oracle.covariance(truth, t)) @ rng.normal(size=n)
        ys.append(rng.normal(-4, sd / 0.3**0.5) + sd * noise)
        ts.append(t)
    model = skf.fit(ys, ts, kernel=name)
    assert_allclose([model.kernel.range, model.nugget], [6, 0.25], rtol=0.15)  # about 3 s.e.
    assert_allclose(astuple(model.prior), astuple(truth.prior), rtol=0.15)


def test_fit_follows_the_units_of_values_and_times():
    y = skf.simulate(200, skf.Exponential(5), 0.2, seed=2)
    plain, scaled = skf.fit(y), skf.fit(1e-6 * y + 1, 60 * np.arange(200))
    assert scaled.kernel.range == pytest.approx(60 * plain.kernel.range, rel=1e-3)
    assert scaled.prior.scale == pytest.approx(1e-12 * plain.prior.scale, rel=1e-3, abs=0)
    assert (scaled.prior.mean - 1) * 1e6 == pytest.approx(plain.prior.mean, abs=1e-3)


@pytest.mark.slow
def test_given_kernel_is_kept_and_its_nugget_fitted():
    model = skf.fit([skf.simulate(200, CYCLE, 0.5, seed) for seed in range(30)], kernel=CYCLE)
    assert model.kernel is CYCLE
    assert model.nugget == pytest.approx(0.5, rel=0.15)


def test_missing_values_are_as_if_absent():
    y = skf.simulate(80, skf.Exponential(5), 0.2, seed=3)
    y[::7] = np.nan
    observed = np.flatnonzero(~np.isnan(y))
    assert skf.fit([y, [], [np.nan]]) == skf.fit(y[observed], observed)


def test_constant_sequences_do_not_affect_the_range():
    y = skf.simulate(300, skf.Exponential(5), 0.2, seed=4)
    mixed = skf.fit([y, np.full(30, 0.3), [1.0], [0, 1e-20, 0]])
    assert mixed.kernel.range == pytest.approx(skf.fit(y).kernel.range, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([2, 2, 2, 2],), "not all equal"),
        (([],), "three or more values"),
        (([1, 2, 4], None, "cubic"), "kernel must be"),
        ((np.ones((5, 2)),), "fit each dimension on its own"),
        (([[1, 2, 4], [1, np.inf]],), r"y\[1\]\[1\] is inf"),
        (([[1, 2, 4]], [[0, 1, 2], [0]]), "y holds 1 sequences and t holds 2"),
    ],
)
def test_unusable_data_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        skf.fit(*arguments)
