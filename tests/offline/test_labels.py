from datetime import timedelta

import msgspec
import numpy as np
import polars as pl
import pytest

from clinicwatch.errors import InputError
from clinicwatch.offline.cohort.alert_counts import AlertCounts, count_alerts, match_alerts
from clinicwatch.offline.cohort.labels import Period, label_cohort
from tests.engine.examples import PROFILE, START, calm, visits

VISITS = visits(calm(40))  # one a day, so a visit's index is its day


def positives(*days, patient="p"):
    return pl.DataFrame({"patient_id": patient, "time": [START + timedelta(d) for d in days]})


def days_where(mask):
    return mask.nonzero()[0].tolist()


@pytest.mark.parametrize("hour", [-0.5, 0, 0.49])
def test_labels_cover_whole_days_around_the_test(hour):
    cohort = label_cohort(VISITS, PROFILE, positives(10 + hour))
    assert days_where(cohort.label) == list(range(8, 18))
    assert days_where(cohort.episode == 0) == list(range(5, 18))


def test_day_of_the_test_is_the_local_one():
    profile = msgspec.structs.replace(PROFILE, zone="America/New_York")
    assert days_where(label_cohort(VISITS, profile, positives(2.6)).label) == list(range(10))


def test_overlapping_tests_are_one_episode():
    cohort = label_cohort(VISITS, PROFILE, positives(30, 5, 10, 10))
    assert days_where(cohort.episode == 0) == list(range(18))
    assert days_where(cohort.episode == 1) == list(range(25, 38))


def test_episode_that_no_visit_could_catch_is_left_out():
    tests = pl.concat([positives(-100, 10, 300), positives(10, patient="stranger")])
    cohort = label_cohort(VISITS, PROFILE, tests)
    assert (len(cohort.episodes), set(cohort.episode)) == (1, {-1, 0})


def test_label_column_gives_an_episode_for_each_run():
    frame = visits(calm(14)).with_columns(label=pl.Series([0] * 4 + [1, 1] + [None] * 6 + [1, 1]))
    cohort = label_cohort(frame.reverse(), PROFILE)
    assert cohort.episode.tolist() == [-1, 0, 0, 0, 0, 0, -1, -1, -1, 1, 1, 1, 1, 1]
    assert days_where(label_cohort(frame, PROFILE, label_window=(0, 1)).label) == [6, 7]


def test_label_window_can_be_changed():
    assert days_where(label_cohort(VISITS, PROFILE, positives(10), (0, 2)).label) == [10, 11, 12]


def test_two_alerts_at_one_visit_count_as_two():
    counts = count_alerts(VISITS[[4, 4]], VISITS, PROFILE, positives(10, 30))
    assert (counts.alerts, counts.false_alerts) == (2, 2)


def test_only_the_first_alert_of_an_episode_counts():
    alerts = VISITS[[4, 5, 17, 18]]
    counts = count_alerts(alerts, VISITS, PROFILE, positives(10, 30))
    assert counts == AlertCounts(
        episodes=2, caught=1, false_alerts=2, alerts=4, caught_before_test=1
    )
    assert counts.f1 == pytest.approx(2 / (1 / (1 / 3) + 1 / (1 / 2)))


def test_alerts_are_matched_to_episodes_within_the_period():
    period = Period(since=VISITS["time"][2])
    cohort = label_cohort(VISITS, PROFILE, positives(10, 30), period=period)
    alerts = np.array([0, 4, 5, 17, 29])
    day = 86_400 * 10**6
    matches = match_alerts(cohort, alerts, alerted_at=cohort.time[alerts] + 2 * day)
    assert alerts[matches.in_period].tolist() == [4, 5, 17, 29]
    assert alerts[matches.false].tolist() == [4]
    assert alerts[matches.catches].tolist() == [5, 29]
    assert matches.episodes.tolist() == [0, 1]
    assert matches.lead_time.tolist() == [3 * day, -day]


def test_adjacent_periods_divide_the_visits_and_keep_each_episode_whole():
    middle = VISITS["time"][12]
    before, after = (
        label_cohort(VISITS, PROFILE, positives(10), period=period)
        for period in (Period(until=middle), Period(since=middle))
    )
    assert days_where(before.in_period) == list(range(18))
    assert (before.in_period != after.in_period).all()
    assert (len(before.episodes), len(after.episodes), after.label.any()) == (1, 0, False)
    assert before.patient_days.sum() + after.patient_days.sum() == len(VISITS)


def test_cohort_without_illness_or_alerts_counts_zero():
    assert count_alerts([], VISITS, PROFILE, positives(1).clear()) == AlertCounts(0, 0, 0, 0, 0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((VISITS, PROFILE), "give --positives"),
        ((VISITS.clear(), PROFILE), "no visits"),
        ((VISITS, PROFILE, positives(1), (7, -2)), "must run forwards"),
        ((VISITS, PROFILE, positives(1), (0, float("nan"))), "must run forwards"),
    ],
)
def test_unusable_cohort_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        label_cohort(*arguments)
