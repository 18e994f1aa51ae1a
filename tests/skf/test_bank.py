from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import t as student

import skf
from skf._screening import critical_values, is_significant
from tests.skf import oracle
from tests.skf.cases import slow

MODEL = skf.Model(skf.Exponential(4.0), 0.3, skf.ConjugatePrior(-3.0, 0.2, 2.5, 0.6))


def rise_and_fall(n, seed, kernel=MODEL.kernel):
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.choice([0.0, 1.0, 2.0, 3.0], n))
    y = -3 + 0.5 * skf.simulate(t, kernel, MODEL.nugget, rng)
    y[n // 2 : 3 * n // 4] += 3
    return y, t, rng.uniform(0.001, 0.05, n)


def run(bank, y, t, hazard):
    return bank.update(np.zeros((1, bank.width)), np.zeros(len(y), int), y, t, hazard)


@pytest.mark.parametrize("kernel", [skf.Exponential(4.0), slow(skf.Matern52(3.0))])
def test_every_field_matches_dense_matrices(kernel):
    model = replace(MODEL, kernel=kernel)
    y, t, hazard = rise_and_fall(32, seed=1, kernel=kernel)
    steps = run(skf.Bank(model, candidates=32, window=7.0, level=0.05), y, t, hazard)
    rows = oracle.posteriors([model], y[:, None], t, hazard)
    best = [int(row.argmax()) for row in rows]

    assert steps.last_change.tolist() == best
    assert steps.is_new.tolist() == [b > 0 and b != best[k - 1] for k, b in enumerate(best)]
    assert_array_equal(steps.change_time, t[best])
    for k, row in enumerate(rows):
        tests = [oracle.rise_test(model, y, t, best[s - 1], s, k + 1) for s in range(k + 1)]
        recent = [s for s in range(1, k + 1) if t[k] - t[s] <= 7]
        rises = [s for s in recent if tests[s][1] <= 0.05]
        top = max(rises, key=row.__getitem__, default=None)
        assert_allclose([steps.statistic[k], steps.p_value[k], steps.baseline[k]], tests[best[k]])
        assert_allclose(steps.change_probability[k], row[recent].sum())
        assert_allclose(steps.rise_probability[k], row[rises].sum())
        assert_allclose(
            [steps.rise_time[k], steps.rise_statistic[k], steps.rise_p_value[k]],
            np.nan if top is None else [t[top], *tests[top][:2]],
        )
        assert_allclose(steps.rise_baseline[k], np.nan if top is None else tests[top][2])
    assert steps.rise_probability.max() > 0.9


@given(st.lists(st.integers(0, 240), max_size=8), st.integers(0, 100))
def test_cutting_the_feed_into_calls_changes_no_bit(cuts, seed):
    bank = skf.Bank(MODEL, candidates=12)
    y, t, hazard = rise_and_fall(240, seed)
    series = np.random.default_rng(seed).integers(0, 3, 240)
    whole, pieces = np.zeros((2, 3, bank.width))
    expected = bank.update(whole, series, y, t, hazard)

    parts = []
    for part in np.split(np.arange(240), sorted(cuts)):
        pieces = np.frombuffer(pieces.tobytes()).reshape(3, -1).copy()
        parts.append(astuple(bank.update(pieces, series[part], y[part], t[part], hazard[part])))

    assert pieces.tobytes() == whole.tobytes()
    assert_array_equal(np.concatenate(parts, axis=1), astuple(expected))


def test_observation_that_is_not_kept_is_reported_and_forgotten():
    y, t, hazard = rise_and_fall(40, seed=2)
    bank = skf.Bank(MODEL)
    reference = run(bank, y, t, hazard)
    # Each observation follows two that are not kept: an outlier from the future, and itself.
    ys, ts = np.column_stack([y + 9, y, y]).ravel(), np.column_stack([t + 50, t, t]).ravel()
    series, keep = np.zeros(120, int), np.tile([False, False, True], 40)
    tried = bank.update(np.zeros((1, bank.width)), series, ys, ts, hazard.repeat(3), keep)
    for expected, actual in zip(astuple(reference), astuple(tried), strict=True):
        assert_array_equal(actual[1::3], expected)
        assert_array_equal(actual[2::3], expected)


def test_interleaved_series_are_independent():
    bank = skf.Bank(MODEL)
    y, t, hazard = rise_and_fall(200, seed=2)
    series = np.arange(200) % 2
    together = bank.update(np.zeros((2, bank.width)), series, y, t, hazard)
    alone = run(bank, y[1::2], t[1::2], hazard[1::2])
    assert_array_equal(np.array(astuple(together))[:, 1::2], astuple(alone))


@pytest.mark.parametrize(("window", "error"), [(7.0, 0.005), (100.0, 0.05)])
def test_bounded_state_stays_close_to_exact_even_if_the_window_overflows(window, error):
    agreement = []
    for seed in range(8):
        y, t, _ = rise_and_fall(400, seed)
        exact = run(skf.Bank(MODEL, candidates=400, window=window), y, t, 0.01)
        bounded = run(skf.Bank(MODEL, candidates=24, window=window), y, t, 0.01)
        agreement.append(np.mean(bounded.last_change == exact.last_change))
        assert np.abs(bounded.change_probability - exact.change_probability).mean() < error
    assert np.mean(agreement) > 0.98


def test_bank_and_bounded_detect_take_the_same_steps():
    y, t, hazard = rise_and_fall(300, seed=5)
    steps = run(skf.Bank(MODEL, candidates=8, window=3.0), y, t, hazard)
    result = skf.detect(y, t, MODEL, hazard, candidates=8, window=3.0)
    assert_array_equal(steps.last_change, result.last_change)


def test_constant_series_never_rises():
    steps = run(skf.Bank(MODEL), np.full(100, -2.7), np.arange(100), 0.01)
    assert not steps.last_change.any()
    assert not steps.rise_probability.any()


def test_zero_hazard_forbids_change():
    y, t, _ = rise_and_fall(100, seed=4)
    steps = run(skf.Bank(MODEL), y, t, 0.0)
    assert not steps.last_change.any()
    assert not steps.change_probability.any()
    assert np.isnan(steps.rise_time).all()


@pytest.mark.parametrize("degrees", [1, 30, 4096, 4097, 10_000, 10**7])
def test_screening_threshold_is_students_quantile(degrees):
    quantile, critical = student.isf(0.01, degrees), critical_values(0.01)
    assert is_significant(quantile + 1e-6, degrees, critical)
    assert not is_significant(quantile - 1e-6, degrees, critical)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [0, np.nan]}, r"y\[1\] is nan"),
        ({"t": [6, 4]}, r"t\[1\] is 4.0: times must not go backwards"),
        ({"t": [6]}, "t has length 1 and y has length 2"),
        ({"series": [0, 2]}, r"series\[1\] is 2: states has 2 rows"),
        ({"series": [-1, 0]}, r"series\[0\] is -1"),
        ({"series": [0.0, 1.0]}, "must hold integers"),
        ({"hazard": [0.1, 1.0]}, r"hazard\[1\] is 1.0"),
    ],
)
def test_bad_input_is_named_and_changes_no_state(change, message):
    bank = skf.Bank(MODEL)
    states = np.zeros((2, bank.width))
    bank.update(states, [0, 1], [0, 0], [5, 5], 0.01)
    before = states.copy()
    good = {"series": [0, 1], "y": [0, 0], "t": [6, 6], "hazard": 0.01}
    with pytest.raises(ValueError, match=message):
        bank.update(states, **good | change)
    assert_array_equal(states, before)


def test_states_of_another_format_shape_or_type_are_refused():
    bank = skf.Bank(MODEL)
    for states, message in [
        (np.full((1, bank.width), 7.0), "neither fresh nor in format 1"),
        (np.zeros((1, bank.width + 1)), "must have shape"),
        (np.zeros((1, bank.width), np.float32), "float64"),
        (np.frombuffer(bytes(8 * bank.width)).reshape(1, -1), "writable"),
    ]:
        with pytest.raises(ValueError, match=message):
            bank.update(states, [0], [0], [0], 0.01)
