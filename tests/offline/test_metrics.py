from datetime import timedelta

import msgspec
import numpy as np
import polars as pl
import pytest
from scipy.stats import binom

from clinicwatch.offline.cohort.detections import Detections, unsuppressed_alerts
from clinicwatch.offline.cohort.labels import label_cohort
from clinicwatch.offline.evaluation.metrics import compute_metrics
from clinicwatch.offline.evaluation.totals import patient_totals
from tests.engine.examples import PROFILE, START, calm, visits

HOURLY = msgspec.structs.replace(
    PROFILE, time_unit="hours", label_window=(-6, 3), alert_window=12, catch_lead=6
)


def measure(cohort, onsets):
    """Return a method's metrics. `onsets` maps each detecting visit's index to its onset's."""
    firing = np.zeros(len(cohort.time), bool)
    firing[list(onsets)] = True
    onset = cohort.time.copy()
    onset[list(onsets)] = cohort.time[list(onsets.values())]
    alerts = unsuppressed_alerts(cohort, firing, score=np.zeros(len(firing)))
    totals = patient_totals(cohort, Detections(firing, onset, alerts))
    return compute_metrics({"threshold": totals})["threshold"]


def with_positives(frame, day, patients=("p",), window=None):
    tests = pl.DataFrame({"patient_id": patients, "time": START + timedelta(day)})
    return label_cohort(frame, PROFILE, tests, window)


def test_metrics_match_a_case_worked_by_hand():
    # The first patient is labelled on days 18 to 27. The second stays well.
    cohort = with_positives(pl.concat([visits(calm(50)), visits(calm(50), patient="q")]), 20)
    metrics = measure(cohort, {2: 2, 24: 22, 25: 25, 98: 97})
    assert (metrics.alerts, metrics.caught, metrics.false_alerts) == (3, 1, 2)
    assert metrics.alerts_per_catch.value == 3
    assert metrics.alerts_per_100_patient_days.value == 3
    assert metrics.alert_f1.value == 0.5
    assert metrics.lead_time.value == -4
    assert metrics.detection_delay.value == 6.5  # from midnight on day 18 to noon on day 24
    # The flagged visits are days 2 to 9 and 22 to 32, and the second patient's last three.
    assert metrics.visit_precision.value == pytest.approx(6 / 22)
    assert metrics.visit_recall.value == pytest.approx(6 / 10)
    assert metrics.visit_f1.value == pytest.approx(12 / 32)
    assert metrics.utility is None


def test_detection_two_windows_after_the_test_is_too_late():
    cohort = with_positives(visits(calm(50)), 10, window=(-2, 30))
    assert measure(cohort, {26: 24}).visit_recall.value > 0
    late = measure(cohort, {27: 24})
    assert (late.visit_recall.value, late.detection_delay) == (0, None)


def test_method_that_never_alerts_has_no_precision():
    metrics = measure(with_positives(visits(calm(30)), 10), {})
    assert (metrics.alert_f1.value, metrics.visit_precision, metrics.lead_time) == (0, None, None)


def challenge_utility(labels, predictions):
    """Return the utility of one stay, hour by hour as Reyna et al. (2020) describe it."""
    if not any(labels):
        return -0.05 * sum(predictions)
    total, onset = 0, labels.index(1) + 6
    for hour, predicted in enumerate(predictions):
        since = hour - onset
        if predicted and since < -12:
            total -= 0.05
        elif predicted:
            total += np.interp(since, [-12, -6, 3], [0, 1, 0])
        elif since <= 3:
            total += np.interp(since, [-6, 3], [0, -2])
    return total


@pytest.mark.parametrize("hours", [[], [18], [3, 28], [22, 40], [33]])
def test_utility_is_that_of_the_physionet_challenge(hours):
    labels = [[0] * 25 + [1] * 10, [0] * 20]
    stays = [
        visits(calm(len(stay)), np.arange(len(stay)) / 24, name).with_columns(label=pl.Series(stay))
        for name, stay in zip("pq", labels, strict=True)
    ]
    metrics = measure(label_cohort(pl.concat(stays), HOURLY), {hour: hour for hour in hours})

    def total(alerts):
        return sum(
            challenge_utility(stay, [any(first <= a <= i < a + 12 for a in alerts) for i in span])
            for stay, first, span in ((labels[0], 0, range(35)), (labels[1], 35, range(35, 55)))
        )

    best, never = total([19, 31]), total([])
    assert metrics.utility.value == pytest.approx((total(hours) - never) / (best - never))


def test_interval_of_a_share_of_patients_is_the_binomial_one():
    names = [f"p-{n:03}" for n in range(200)]
    cohort = with_positives(pl.concat(visits([36.5], patient=name) for name in names), 0, names)
    share = measure(cohort, {n: n for n in range(60)}).caught_share
    assert share.value == 0.3
    expected = np.array(binom.interval(0.95, 200, 0.3)) / 200
    assert [share.low, share.high] == pytest.approx(expected, abs=0.011)
