"""`detect` with default settings, on the kinds of series that break changepoint libraries."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import skf
from tests.skf.cases import noise, slow

MODEL = skf.Model(skf.Exponential(2), 0.5, skf.ConjugatePrior(0, 0.1, 2, 2))
SEEDS = range(5)


def bump(seed):
    return np.repeat([0, 5, 0], 40) + noise(120, seed)


@pytest.mark.slow
@settings(max_examples=30)
@given(st.floats(-6, 6), st.floats(-1e6, 1e6), st.integers(0, 1000), st.booleans())
def test_units_of_y_do_not_matter(power, shift, seed, rounded):
    y = np.repeat([0, 3, 1], 30) + skf.simulate(90, skf.Exponential(3), 0.2, seed)
    y = y.round(1) if rounded else y
    plain, rescaled = skf.detect(y), skf.detect(10**power * (y + shift * y.std()))
    assert_array_equal(rescaled.last_change, plain.last_change)
    assert rescaled.segmentation == plain.segmentation


@pytest.mark.slow
def test_units_of_t_do_not_matter():
    seconds = 1.7e9 + 3600 * np.arange(120)
    assert_allclose(skf.detect(bump(0), seconds).probability, skf.detect(bump(0)).probability)


@pytest.mark.parametrize("y", [[], [4.2], [np.nan] * 5, [0] * 50, [0.1] * 300, [-1e9] * 20])
def test_empty_missing_or_constant_series_has_no_change(y):
    result = skf.detect(y)
    assert result.changepoints == result.segmentation == []
    assert result.last_change.tolist() == [0] * len(y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "length"), [([100, 10], 12), ([0, 5, 0], 10), ([1, 4, 2, 8, 5, 7, 1], 20)]
)
def test_steps_without_noise_are_found_exactly(levels, length):
    result = skf.detect(np.repeat(levels, length))
    steps = list(range(length, length * len(levels), length))
    assert result.changepoints == result.segmentation == steps


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("length", [10, 40])
def test_stuck_sensor_causes_no_burst_of_changes(length, seed):
    y = noise(100 + length, seed)
    y[50 : 50 + length] = y[50]
    result = skf.detect(y)
    assert len(result.segmentation) <= 2
    assert len(result.changepoints) <= 5


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("sd", [0.04, 0.1, 1])
def test_rounding_causes_no_burst_of_changes(sd, seed):
    result = skf.detect((37 + sd * noise(200, seed)).round(1))
    assert result.segmentation == []
    assert len(result.changepoints) <= 3


@pytest.mark.slow
def test_stationary_noise_flags_neither_end():
    for seed in range(20):
        result = skf.detect(noise(100, seed))
        assert not {0, 1, 99} & {*result.changepoints, *result.segmentation}


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_rise_and_fall_are_found_once_each(seed):
    assert skf.detect(bump(seed)).segmentation == [40, 80]


@pytest.mark.slow
def test_steady_trend_is_no_change():
    assert skf.detect(0.1 * np.arange(200) + noise(200, 0)).segmentation == []


@pytest.mark.slow
def test_one_outlier_does_not_hide_the_changes():
    y = bump(0)
    y[20] = 1e6
    assert {40, 80} <= set(skf.detect(y).segmentation)


@pytest.mark.slow
@pytest.mark.parametrize(
    "other", [np.ones(120), np.arange(120), np.full(120, np.nan), noise(120, 9)]
)
def test_uneventful_dimension_does_not_hide_the_changes(other):
    assert skf.detect(np.column_stack([other, bump(0)])).segmentation == [40, 80]


@pytest.mark.slow
def test_missing_values_keep_the_indices():
    assert skf.detect([1, np.nan, 2]).last_change.tolist() == [0, 0, 0]
    y = bump(0)
    y[[0, 7, 40, 41, 119]] = np.nan
    assert skf.detect(y).segmentation == [42, 80]


def test_objective_prior_stays_finite_on_ties():
    model = skf.Model(skf.Exponential(2), 0.1, skf.ObjectivePrior())
    result = skf.detect([0] * 10 + [5] * 10, model=model)
    assert result.posterior(-1).sum() == pytest.approx(1)


def test_lists_arrays_and_pandas_objects_give_the_same_result():
    y = bump(0).round().astype(int)
    with_gap = np.where(np.arange(120) == 5, np.nan, y)
    nullable = pd.Series(with_gap).astype("Int64")
    for plain, others in [
        (y.astype(float), [y, y.tolist(), pd.Series(y, index=range(5, 125)), pd.DataFrame(y)]),
        (with_gap, [nullable, nullable.to_frame(), np.ma.masked_array(y, np.isnan(with_gap))]),
    ]:
        expected = skf.detect(plain, model=MODEL).probability
        for other in others:
            assert_array_equal(skf.detect(other, model=MODEL).probability, expected)


def test_dates_are_counted_in_days():
    hours = np.cumsum(np.random.default_rng(0).integers(1, 48, 120))
    durations = hours.astype("timedelta64[h]")
    dates = np.datetime64("2021-03-01") + durations
    zoned = pd.DatetimeIndex(dates).tz_localize("UTC").tz_convert("America/New_York")
    start = datetime(2021, 3, 1, tzinfo=timezone(timedelta(hours=2)))
    objects = [start + timedelta(hours=int(h)) for h in hours]
    expected = skf.detect(bump(0), hours / 24, MODEL).probability
    for t in durations, dates, dates.astype("datetime64[ns]"), zoned, pd.Series(zoned), objects:
        assert_allclose(skf.detect(bump(0), t, MODEL).probability, expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": [1, 2, np.inf]}, r"y\[2\] is inf"),
        ({"y": [[1, 2], [3, -np.inf]]}, r"y\[1, 1\] is -inf"),
        ({"y": [1, 1e200, 3]}, r"y\[1\] is 1e\+200"),
        ({"y": ["a", "b"]}, "y must be an array of real numbers"),
        ({"y": [1j, 2]}, "complex"),
        ({"y": np.zeros((2, 2, 2))}, "must have shape"),
        ({"t": [0, 2, 1]}, r"t\[2\] is 1.0: times must not go backwards"),
        ({"t": [0, np.nan, 1]}, r"t\[1\] is nan"),
        ({"t": np.array(["2020", "NaT", "2021"], "datetime64[D]")}, r"t\[1\] is nan"),
        ({"t": [0, 1]}, "t has length 2 and y has length 3: position 2"),
        ({"hazard": [0.1] * 4}, "hazard has length 4 and y has length 3: position 3"),
        ({"hazard": [0.1, -1, 0.1]}, r"hazard\[1\] is -1.0"),
        ({"hazard": 100}, "hazard is 100"),
        ({"model": [MODEL, MODEL]}, "needs 1 models, not 2"),
        slow({"candidates": 1}, "at least 2"),
    ],
)
def test_bad_input_is_named_with_its_position(arguments, message):
    with pytest.raises(ValueError, match=message):
        skf.detect(**{"y": [1, 2, 3]} | arguments)


def test_posteriors_may_be_asked_for_in_any_order():
    result = skf.detect(bump(0), model=MODEL)
    rising = [result.posterior(k) for k in range(120)]
    for k in (100, 3, 3, 50, -1):
        assert_array_equal(result.posterior(k), rising[k])
    with pytest.raises(IndexError, match="120"):
        result.posterior(120)
