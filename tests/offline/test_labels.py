from datetime import timedelta

import msgspec
import polars as pl
import pytest

from clinicwatch.errors import InputError
from clinicwatch.offline.cohort.alert_counts import AlertCounts, count_alerts
from clinicwatch.offline.cohort.labels import Period, labelled
from tests.engine.examples import PROFILE, START, calm, visits

MONTH = visits(calm(40))


def positives(*days, patient="p"):
    return pl.DataFrame({"patient_id": patient, "time": [START + timedelta(d) for d in days]})


def days_where(flags):
    return flags.nonzero()[0].tolist()


@pytest.mark.parametrize("hour", [-0.5, 0, 0.49])
def test_labels_cover_whole_days_around_the_test(hour):
    cohort = labelled(MONTH, PROFILE, positives(10 + hour))
    assert days_where(cohort.label) == list(range(8, 18))
    assert days_where(cohort.episode == 0) == list(range(5, 18))


def test_day_of_the_test_is_the_local_one():
    profile = msgspec.structs.replace(PROFILE, zone="America/New_York")
    assert days_where(labelled(MONTH, profile, positives(2.6)).label) == list(range(10))


def test_overlapping_tests_are_one_episode():
    cohort = labelled(MONTH, PROFILE, positives(30, 5, 10, 10))
    assert days_where(cohort.episode == 0) == list(range(18))
    assert days_where(cohort.episode == 1) == list(range(25, 38))


def test_episode_that_no_visit_could_catch_is_left_out():
    tests = pl.concat([positives(-100, 10, 300), positives(10, patient="stranger")])
    cohort = labelled(MONTH, PROFILE, tests)
    assert (len(cohort.episodes), set(cohort.episode)) == (1, {-1, 0})


def test_label_column_gives_an_episode_for_each_run():
    frame = visits(calm(14)).with_columns(label=pl.Series([0] * 4 + [1, 1] + [None] * 6 + [1, 1]))
    cohort = labelled(frame.reverse(), PROFILE)
    assert cohort.episode.tolist() == [-1, 0, 0, 0, 0, 0, -1, -1, -1, 1, 1, 1, 1, 1]
    assert days_where(labelled(frame, PROFILE, label_window=(0, 1)).label) == [6, 7]


def test_label_window_can_be_changed():
    assert days_where(labelled(MONTH, PROFILE, positives(10), (0, 2)).label) == [10, 11, 12]


def test_only_the_first_alert_of_an_episode_counts():
    alerts = MONTH[[4, 5, 17, 18]]
    counted = count_alerts(alerts, MONTH, PROFILE, positives(10, 30))
    assert counted == AlertCounts(
        episodes=2, caught=1, false_alerts=2, alerts=4, caught_before_test=1
    )
    assert counted.f1 == pytest.approx(2 / (1 / (1 / 3) + 1 / (1 / 2)))


def test_periods_share_out_the_visits_and_keep_each_episode_whole():
    middle = MONTH["time"][12]
    before, after = (
        labelled(MONTH, PROFILE, positives(10), period=period)
        for period in (Period(until=middle), Period(since=middle))
    )
    assert days_where(before.counted) == list(range(18))
    assert (before.counted != after.counted).all()
    assert (len(before.episodes), len(after.episodes), after.label.any()) == (1, 0, False)
    assert before.days.sum() + after.days.sum() == len(MONTH)


def test_cohort_without_illness_or_alerts_tallies_zero():
    assert count_alerts([], MONTH, PROFILE, positives(1).clear()) == AlertCounts(0, 0, 0, 0, 0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((MONTH, PROFILE), "give --positives"),
        ((MONTH.clear(), PROFILE), "no visits"),
        ((MONTH, PROFILE, positives(1), (7, -2)), "must run forwards"),
        ((MONTH, PROFILE, positives(1), (0, float("nan"))), "must run forwards"),
    ],
)
def test_unusable_cohort_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        labelled(*arguments)
