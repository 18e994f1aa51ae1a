import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from clinicwatch.model.features import (
    AGE,
    CHANGE,
    RECENT,
    TREND,
    VALUE,
    FeatureState,
    compute_features,
    read_values,
)
from clinicwatch.model.sessions import SessionValues
from tests.engine.examples import PROFILE, visits


def features_of(frame):
    """Return the features of one patient, each of whose visits is a complete session."""
    values, _ = read_values(frame, PROFILE)
    times = frame["time"].to_physical().to_numpy(writable=True)
    rows = np.zeros(len(frame), np.int64)
    complete = np.ones(len(frame), np.bool_)
    return compute_features(
        FeatureState.empty(1, PROFILE), SessionValues(rows, times, values, complete), PROFILE
    )


@given(st.lists(st.tuples(st.integers(0, 9), st.none() | st.floats(35, 41)), min_size=1))
def test_features_are_weighted_means_of_the_past_alone(history):
    gaps, temperatures = zip(*history, strict=True)
    days = np.cumsum(gaps).tolist()
    matrix = features_of(visits(temperatures, days)).matrix[:, 0]

    for i, actual in enumerate(matrix):
        past = [(days[k], temperatures[k]) for k in range(i + 1) if temperatures[k] is not None]
        expected = np.full(5, np.nan)
        if past:
            t, x = np.transpose(past)
            windows = (t[-1] - t) / PROFILE.alert_window
            recent = np.average(x, weights=np.exp(-windows / 0.5))
            usual = np.average(x[:-1], weights=np.exp(-windows[:-1] / 6)) if len(x) > 1 else np.nan
            age = (days[i] - t[-1]) / PROFILE.alert_window
            order = [VALUE, RECENT, AGE, CHANGE, TREND]
            expected[order] = x[-1], recent, age, x[-1] - usual, recent - usual
        np.testing.assert_allclose(actual, expected, atol=1e-4)


def test_value_outside_its_range_is_missing():
    assert features_of(visits([36.5, 98.6, 43])).matrix[:, 0, VALUE].tolist() == [36.5, 36.5, 43]


def test_usual_level_survives_a_century_without_visits():
    matrix = features_of(visits([36.0, 38.0], days=[0, 36500])).matrix
    assert matrix[-1, 0, CHANGE] == 2
