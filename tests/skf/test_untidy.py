"""Series with outliers, skew, seasons and dates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import skf
from tests.skf import oracle
from tests.skf.cases import noise
from tests.skf.untidy import KINDS, is_right, step

PLAIN = skf.Model(skf.Exponential(2), 1, skf.ConjugatePrior(0, 0.1, 10, 1))
ROBUST = replace(PLAIN, outliers=0.02)
TRANSFORMED = replace(ROBUST, season=skf.Season(12, (1, 0.3), (0, -0.5)), warp=skf.Warp(-9, 2))
DAYS = pd.date_range("2024-01-01", periods=120)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_defaults_are_mostly_right(kind):
    series = [KINDS[kind](np.random.default_rng(seed)) for seed in range(100, 103)]
    pairs = [(skf.detect(y, period=period).segmentation, truth) for y, truth, period in series]
    assert sum(is_right(*pair) for pair in pairs) >= 2, pairs


@pytest.mark.slow
def test_outliers_are_reported_even_at_the_ends():
    y = step(200, 4) + noise(200)
    y[[0, 20, 130, 199]] += 40, -12, 15, 60
    result = skf.detect(y)
    assert (result.segmentation, result.outliers) == ([100], [0, 20, 130, 199])
    assert repr(result).startswith("Result(segmentation=[100], outliers=[0, 20, 130, 199])")


@pytest.mark.parametrize(
    "y", [[0.1, -0.3, 0.2, 0.0, 9.0, 0.3, -0.1, 0.2], [0.1, -0.3, 0.2, 0.0, 3.1, 2.8, -7.0, 3.2]]
)
def test_filter_is_close_to_the_sum_over_every_set_of_outliers(y):
    y, t, hazard = np.array(y), np.arange(8.0), np.full(8, 0.01)
    result = skf.detect(y, model=ROBUST)
    for k, exact in enumerate(oracle.posteriors([ROBUST], y[:, None], t, hazard)):
        assert_allclose(result.posterior(k), exact, atol=0.02)


def test_outlier_probability_is_bayes_rule():
    for last in (0.5, 1.5, 2, 2.5, 5):
        y, detector = np.array([0.1, -0.3, 0.2, 0.0, last]), skf.Detector(ROBUST, hazard=0)
        for value in y:
            detector.update(value)
        subsets, scores = zip(*oracle.outlier_subsets(ROBUST, y, np.arange(5.0)), strict=True)
        exact = softmax(scores) @ np.array(subsets)[:, -1]
        assert detector.outlier_probability == pytest.approx(exact, abs=0.01)


def test_spike_is_no_rise_in_a_bank_but_a_step_is():
    y = 0.4 * noise(60) + 3 * (np.arange(60) >= 40)
    y[20] = 6

    def run(model):
        bank = skf.Bank(model)
        return bank.update(np.zeros((1, bank.width)), [0] * 60, y, range(60), 0.01)

    plain, robust = run(PLAIN), run(ROBUST)
    assert robust.rise_probability[21:40].max() < 0.1 < 0.9 < plain.change_probability[21]
    assert robust.outlier_probability[20] > 0.5
    assert robust.rise_probability[42] > 0.9


def test_series_stream_and_bank_agree_with_outliers_season_and_warp():
    y = step(80, 30) + 3 * noise(80)
    y[15] = 900
    whole = skf.detect(y, model=TRANSFORMED, candidates=24, window=7)
    bank = skf.Bank(TRANSFORMED)
    steps = bank.update(np.zeros((1, bank.width)), [0] * 80, y, range(80), 0.01)
    detector = skf.Detector(TRANSFORMED, candidates=24, window=7)
    streamed = []
    for value in y:
        streamed.append((detector.update(value).probability, detector.outlier_probability))
        detector = skf.Detector.restore(detector.save())
    probability, outlier_probability = np.transpose(streamed)
    assert whole.segmentation == [40]
    assert_array_equal(probability, whole.probability)
    assert_array_equal(steps.last_change, whole.last_change)
    assert_allclose(steps.outlier_probability, outlier_probability, atol=1e-12)


def test_season_and_warp_are_applied_in_that_order():
    y, t = 3 * noise(40), np.arange(40)
    angle = 2 * np.pi * t / 12
    wave = np.cos(angle) + 0.3 * np.cos(2 * angle) - 0.5 * np.sin(2 * angle)
    by_hand = skf.detect(np.arcsinh((y - wave + 9) / 2), model=ROBUST)
    assert_allclose(skf.detect(y, model=TRANSFORMED).probability, by_hand.probability)


@pytest.mark.slow
def test_units_do_not_matter_to_a_skewed_series():
    y, truth, _ = KINDS["lognormal, five times as large"](np.random.default_rng(0))
    plain, rescaled = skf.detect(y), skf.detect(5 - 1000 * y)
    assert plain.model.warp
    assert is_right(plain.segmentation, truth)
    assert_array_equal(rescaled.last_change, plain.last_change)


@pytest.mark.slow
@pytest.mark.parametrize("period", [24, pd.Timedelta(days=1), np.timedelta64(24, "h")])
def test_period_among_dates_is_a_duration_or_a_count(period):
    y, _, _ = KINDS["2 SD in a sine"](np.random.default_rng(0))
    hourly = pd.Series(y, pd.date_range("2024-01-01", periods=len(y), freq="h"))
    result = skf.detect(hourly, period=period)
    assert result.model.season.period == pytest.approx(1)
    assert is_right(result.segmentation, [300])


def test_index_of_dates_gives_the_times():
    dates = DAYS[0] + pd.to_timedelta(np.arange(120) ** 1.5, "h")
    expected = skf.detect(noise(120), dates, PLAIN).probability
    assert not np.allclose(expected, skf.detect(noise(120), model=PLAIN).probability)
    for y in pd.Series(noise(120), dates), pd.DataFrame(noise(120), dates):
        assert_array_equal(skf.detect(y, model=PLAIN).probability, expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": pd.Series(noise(120), DAYS[::-1])}, r"y.index\[1\] .* must not go backwards"),
        ({"y": pd.DataFrame({"day": DAYS, "level": noise(120)})}, r"y\['day'\] holds dates"),
        ({"y": pl.DataFrame({"day": DAYS.values, "level": noise(120)})}, "holds dates"),
        ({"y": DAYS.to_numpy()}, "y holds dates"),
        ({"period": 100}, "at least two periods"),
        ({"period": 1}, "at least two observations"),
        ({"period": pd.Timedelta(days=7)}, "t holds no dates"),
        ({"period": 12, "model": PLAIN}, "give your Model a season"),
    ],
)
def test_misplaced_dates_and_impossible_periods_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        skf.detect(**{"y": noise(120)} | arguments)
