import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skf.metrics import covering, detection_delay, f1, run_length

points = st.sets(st.integers(1, 29), max_size=5)


@given(points, points)
def test_covering_is_its_definition_by_sets(truth, predicted):
    def segments(changes):
        return [set(range(a, b)) for a, b in itertools.pairwise([0, *sorted(changes), 30])]

    best = [
        len(a) * max(len(a & b) / len(a | b) for b in segments(predicted)) for a in segments(truth)
    ]
    assert covering(truth, predicted, 30) == pytest.approx(sum(best) / 30)


def test_covering_is_averaged_over_annotators():
    assert covering({"a": [5], "b": []}, [5], 10) == covering([[5], []], [5], 10) == 0.75


def test_f1_matches_one_to_one():
    # Of {0, 19, 21}, two match {0, 20}: precision 2/3, recall 1.
    assert f1([20], [19, 21]) == pytest.approx(0.8)


def test_f1_takes_precision_from_the_union_and_recall_from_each_annotator():
    # Precision 1; recall (1 + 1/3) / 2.
    assert f1([[20], [40, 60]], np.array([20])) == pytest.approx(0.8)


def test_return_to_an_earlier_start_is_no_alarm():
    assert run_length([0, 1, 1, 0, 0, 5], start=2) == 3


def test_delay_is_zero_after_a_false_alarm_and_censored_without_any():
    assert detection_delay([0, 1, 1, 1, 1], change=3) == 0
    assert detection_delay([0, 0, 0, 0, 0], change=3) == 2


def test_changepoint_outside_the_series_is_refused():
    with pytest.raises(ValueError, match="within a series of 10"):
        covering([5], [11], 10)
