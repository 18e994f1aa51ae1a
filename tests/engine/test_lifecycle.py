"""Raising, suppressing and retracting, on a ward where 38.2 is a risk of 17% and 40 one of 88%."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from clinicwatch.engine.alerting.suppression import unsuppressed
from clinicwatch.engine.engine import Engine
from clinicwatch.model.directory import CLASSIFIER, TrainedModel
from clinicwatch.model.settings import Reference
from tests.engine.examples import (
    CHARTED,
    PROFILE,
    START,
    Clinic,
    calm,
    model,
    version,
    visits,
    with_profile,
)


@pytest.fixture
def clinic():
    """Its patient has been well on days 0 to 14."""
    clinic = Clinic(Engine(model(charted=True)))
    clinic.send(*(version(f"well-{d}", d, temperature=t, pulse=70) for d, t in enumerate(calm(15))))
    return clinic


def raised(result):
    return [(record.visit_id, record.published) for record in result.alert_records]


def retracted(result):
    return [record.visit_id for record, _ in result.retractions]


def test_late_visit_alerts_while_its_window_is_open(clinic):
    clinic.send(version("weight", 22, marker=80))
    assert raised(clinic.send(version("fever", 15, temperature=40))) == [("fever", True)]


def test_alert_whose_window_has_ended_is_audited_and_mutes_no_live_one(clinic):
    clinic.send(version("weight", 24, marker=80))
    assert raised(clinic.send(version("old", 15, temperature=38.2))) == [("old", False)]
    assert raised(clinic.send(version("new", 17, temperature=38.3))) == [("new", True)]


def test_visit_dated_ahead_closes_no_window(clinic):
    now = START + timedelta(22.5)
    clinic.send(version("misdated", 23.4, marker=80), now=now)
    assert raised(clinic.send(version("fever", 15, temperature=40), now=now)) == [("fever", True)]


def test_late_visit_does_not_alert_when_a_later_one_has(clinic):
    assert raised(clinic.send(version("second", 17, temperature=40))) == [("second", True)]
    result = clinic.send(version("first", 15, temperature=39))
    assert (result.alerts, result.decisions["outcome"][0]) == ([], "late")


@pytest.mark.parametrize(
    "correction",
    [{"temperature": 36.6}, {"temperature": 40, "withdrawn": True}, {"pulse": 70}],
    ids=["corrected", "withdrawn", "left out"],
)
def test_correction_retracts_the_alert_and_lifts_its_mute(clinic, correction):
    [typo] = clinic.send(version("typo", 15, temperature=40)).alerts
    result = clinic.send(version("typo", 15, 1, **correction))
    assert (retracted(result), result.decisions["muted_until"][0]) == (["typo"], None)
    assert raised(clinic.send(version("fever", 17, temperature=38.5))) == [("fever", True)]

    clinic.send(version("fever", 17, 1, withdrawn=True))
    [again] = clinic.send(version("typo", 15, 2, temperature=40)).alerts
    assert (again.visit_id, again.alert_id != typo.alert_id) == ("typo", True)


@pytest.mark.parametrize("day", [15, 19])
def test_retraction_raises_what_the_alert_had_muted(clinic, day):
    clinic.send(version("typo", 17, temperature=41), version("fever", day, temperature=39.5))
    result = clinic.send(version("typo", 17, 1, temperature=36.5))
    assert (retracted(result), raised(result)) == (["typo"], [("fever", True)])


def test_alert_stands_when_the_corrected_value_would_raise_it_too(clinic):
    clinic.send(version("fever", 15, temperature=40))
    result = clinic.send(version("fever", 15, 1, temperature=39.5))
    assert (result.alerts, result.retractions) == ([], [])


def test_correcting_another_reading_can_retract_an_alert():
    clinic = Clinic(Engine(model(), "threshold"))
    clinic.send(version("typo", 0, temperature=40))
    assert raised(clinic.send(version("pulse", 10, pulse=70))) == [("pulse", True)]
    assert retracted(clinic.send(version("typo", 0, 1, temperature=36.5))) == ["typo", "pulse"]


def test_alert_stands_when_more_results_merely_lower_the_risk():
    clinic = Clinic(Engine(model()))
    clinic.send(visits(calm(5), [0, 10, 20, 30, 40]))
    assert raised(clinic.send(version("mild", 50, temperature=38.2))) == [("mild", True)]
    # It turns out that this patient is often that warm.
    late = [version(f"late-{day}", day, temperature=38.2) for day in range(1, 30, 2)]
    assert clinic.send(*late, version("mild", 50, 1, temperature=38.2, pulse=70)).retractions == []


def test_unfinished_session_does_not_alert_on_the_last_ones_values():
    usual = {name: Reference(0.0, 1.0, present=1.0) for name in ("temperature", "pulse")}
    settings = replace(model(charted=True).settings, reference=usual)
    clinic = Clinic(
        Engine(
            TrainedModel.assemble(settings, {CLASSIFIER: model().files[CLASSIFIER]}), "threshold"
        )
    )
    clinic.send(visits(calm(9), pulse=[70] * 9), live=False)
    clinic.send(version("fever", 9, temperature=40, pulse=70), live=False)
    result = clinic.send(
        version("cuff", 11, pulse=70), version("thermometer", 11.1, temperature=40)
    )
    assert result.decisions["risk"].n_unique() == 1
    assert result.decisions["outcome"].to_list() == ["screened_out", "alert"]
    assert raised(clinic.send(version("alone", 30, temperature=40))) == [("alone", True)]


def test_visit_moved_far_in_time_has_its_alert_replaced(clinic):
    clinic.send(version("fever", 15, temperature=40))
    result = clinic.send(version("fever", -300, 1, temperature=40))
    assert (retracted(result), raised(result)) == (["fever"], [("fever", True)])


def test_urgent_value_alerts_whatever_the_risk_the_warm_up_or_the_mute(clinic):
    [first] = clinic.send(version("shock", 0, patient="q", temperature=35, pulse=140)).alerts
    assert (first.rule, first.limits, first.risk < 0.01) == (
        "limit",
        ["temperature", "pulse"],
        True,
    )
    assert [reason.text for reason in first.reasons] == [
        "temperature 35 °C, urgent at 35 or less",
        "pulse 140/min, urgent at 140 or more",
    ]
    result = clinic.send(version("fever", 15, temperature=40), version("racing", 15.1, pulse=150))
    assert [alert.rule for alert in result.alerts] == ["posterior", "limit"]


def test_limit_alerts_once_a_session_for_each_measurement_and_mutes_no_model_alert(clinic):
    racing = [version(f"racing-{day}", day, pulse=150) for day in (15, 15.2, 15.5, 15.6)]
    result = clinic.send(*racing, version("cold", 15.7, temperature=34, pulse=150))
    assert [(alert.visit_id, alert.limits) for alert in result.alerts] == [
        ("racing-15", ["pulse"]),
        ("racing-15.6", ["pulse"]),
        ("cold", ["temperature"]),
    ]
    assert raised(clinic.send(version("fever", 17, temperature=40))) == [("fever", True)]


def test_without_sessions_a_limit_alerts_once_a_time_unit():
    clinic = Clinic(Engine(with_profile(model(), replace(CHARTED, session=None))))
    result = clinic.send(*(version(f"{day}", day, pulse=150) for day in (0, 0.9, 1)))
    assert raised(result) == [("0", True), ("1", True)]


@pytest.mark.parametrize("as_correction", [False, True])
@pytest.mark.parametrize(
    ("name", "first", "second", "alerts"),
    [
        ("pulse", 140, 151.4, False),
        ("pulse", 140, 151.5, True),  # a twentieth of 20 to 250 is 11.5
        ("pulse", 200, 141, False),
        ("pulse", 140, 28, True),
        ("temperature", 35, 34.4, False),
        ("temperature", 35, 34.35, True),
    ],
)
def test_value_that_is_worse_by_a_step_alerts_again(
    clinic, name, first, second, alerts, as_correction
):
    clinic.send(version("first", 15, **{name: first}))
    again = ("first", 15, 1) if as_correction else ("second", 15.1)
    assert len(clinic.send(version(*again, **{name: second})).alerts) == alerts


def test_without_a_range_any_worse_value_alerts_again():
    marker = replace(CHARTED.measurements["marker"], urgent=(None, 5))
    profile = replace(CHARTED, measurements=CHARTED.measurements | {"marker": marker})
    readings = [version(f"{n}", n / 10, marker=value) for n, value in enumerate([6, 6, 5, 6.01])]
    result = Clinic(Engine(with_profile(model(), profile))).send(*readings)
    assert raised(result) == [("0", True), ("3", True)]


def test_dismissed_urgent_alert_covers_only_the_values_that_came_before(clinic):
    [alert] = clinic.send(version("a", 15, pulse=150), version("b", 15.2, pulse=150)).alerts
    clinic.answers[alert.alert_id] = "dismissed"
    late = version("late", 14.9, marker=1), version("b", 15.2, 1, pulse=150, marker=1)
    assert clinic.send(*late).alerts == []
    assert raised(clinic.send(version("c", 15.3, pulse=150))) == [("c", True)]


def test_usual_value_is_covered_for_90_days_unless_it_worsens_or_staff_answer_again(clinic):
    def alerts(day, pulse):
        return len(clinic.send(version(f"{day}", day, pulse=pulse)).alerts)

    [alert] = clinic.send(version("first", 15, pulse=39)).alerts
    clinic.answers[alert.alert_id] = "usual"
    assert [alerts(17, 39), alerts(19, 28), alerts(21, 27), alerts(23, 150)] == [0, 0, 1, 1]
    clinic.answers[alert.alert_id] = "confirmed"
    assert alerts(16, 70) == 0  # the values that were covered are judged again, and stay covered
    assert alerts(25, 39) == 1
    clinic.answers[alert.alert_id] = "usual"
    assert [alerts(105, 39), alerts(106, 39)] == [0, 1]


def test_retracted_usual_value_uncovers_the_later_ones(clinic):
    [alert] = clinic.send(version("first", 15, pulse=39)).alerts
    clinic.answers[alert.alert_id] = "usual"
    clinic.send(version("later", 50, pulse=38))
    assert raised(clinic.send(version("first", 15, 1, pulse=93))) == [("later", True)]


@pytest.mark.parametrize("day", [17.9, 18, 18.1, 19])
def test_normal_late_result_pages_nobody_after_a_dismissal(clinic, day):
    fevers = (version(f"{day}", day, temperature=39.5) for day in (15, 18, 20))
    [alert] = clinic.send(*fevers).alerts
    clinic.answers[alert.alert_id] = "dismissed"
    same_visit = version("18", 18, 1, temperature=39.5, marker=1)
    assert clinic.send(same_visit if day == 18 else version("lab", day, marker=1)).alerts == []
    assert raised(clinic.send(version("new", 21, temperature=39.5))) == [("new", True)]


def test_late_fever_alerts_after_a_dismissal(clinic):
    [alert] = clinic.send(version("first", 15, temperature=39.5)).alerts
    clinic.send(version("weight", 18, marker=80), version("well", 20, temperature=36.5))
    clinic.answers[alert.alert_id] = "dismissed"
    result = clinic.send(version("weight", 18, 1, marker=80, temperature=39.5))
    assert raised(result) == [("weight", True)]


@pytest.mark.parametrize("withdrawn", [False, True])
def test_presumed_correction_retracts_nothing_then_or_later(clinic, withdrawn):
    clinic.send(version("fever", 15, temperature=40, marker=1))
    moved = version("fever", 15, 1, withdrawn, marker=1).with_columns(presumed=True)
    later = version("well-3", 3, 1, temperature=36.7), version("fever", 15, 2, marker=2)
    assert clinic.send(moved, *later).retractions == []
    assert retracted(clinic.send(version("fever", 15, 3, temperature=36.5))) == ["fever"]


def test_implausible_value_is_not_urgent(clinic):
    assert clinic.send(version("unplugged", 15, pulse=0)).alerts == []


@pytest.mark.parametrize(("second", "alerts"), [(38.8, 0), (39.0, 1)])
def test_mute_gives_way_at_four_times_the_odds(clinic, second, alerts):
    clinic.send(version("first", 15, temperature=38.2))  # the odds double every 0.35 degrees
    assert len(clinic.send(version("second", 16, temperature=second)).alerts) == alerts


def test_dismissal_cuts_the_mute_to_a_quarter_and_is_audited(clinic):
    [record] = clinic.send(version("first", 15, temperature=39.5)).alert_records
    clinic.answers[record.alert_id] = "dismissed"
    result = clinic.send(*(version(f"{day}", day, temperature=39.6) for day in (16, 17)))
    assert raised(result) == [("17", True)]
    assert result.decisions["dismissed"].to_list() == [record.alert_id] * 2


def test_backfilled_alert_mutes_the_backfill_and_no_live_one(clinic):
    past = [version(f"{day}", day, temperature=39.5, pulse=150) for day in (15, 15.1)]
    assert raised(clinic.send(*past, live=False)) == [("15", False)]
    [live] = clinic.send(version("17", 15.2, temperature=39.6, pulse=150)).alert_records
    assert (live.published, live.mutes, live.limits) == (True, True, ["pulse"])


@given(
    st.lists(st.tuples(st.integers(1, 6), st.sampled_from([36.5, 39, 39.5, 40, 41])), min_size=1)
)
def test_tuning_counts_the_alerts_that_the_engine_raises(history):
    gaps, temperatures = zip(*history, strict=True)
    frame = visits(temperatures, np.cumsum(gaps).tolist())
    decided = Clinic(Engine(model(), "threshold")).send(frame).decisions.filter("fires")
    time, risk = decided["time"].to_physical().to_numpy(), decided["risk"].to_numpy()
    raises = unsuppressed(0 * time, time, risk, np.ones(len(time), bool), PROFILE)
    assert raises.tolist() == decided.select(pl.col("outcome") == "alert").to_series().to_list()


def test_tuning_lets_an_alert_before_the_last_suppress():
    times = (np.array([0, 1.05, 1.15]) * PROFILE.window).astype(np.int64)
    risks, steady = np.array([0.6, 0.1, 0.5]), np.array([True, False, True])
    assert unsuppressed(0 * times, times, risks, steady, PROFILE).tolist() == [True, True, False]
