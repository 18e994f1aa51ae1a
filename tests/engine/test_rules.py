from datetime import UTC, datetime, timedelta

import pytest

from clinicwatch.engine.engine import Engine
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.errors import InputError
from tests.engine.examples import START, calm, decide_all, incidence, model, visits

RULES = ["paper", "posterior", "threshold"]


def run(frame, rule=None, table=None, weight=0.0):
    return decide_all(Engine(model(weight), rule), frame, table)


def outcomes(*arguments, **options):
    return run(*arguments, **options).decisions["outcome"].to_list()


def alert_days(frame, rule=None, start=START):
    return [(alert.time - start).days for alert in run(frame, rule).alerts]


@pytest.mark.parametrize("rule", RULES)
def test_well_patient_warms_up_and_then_shows_no_change(rule):
    assert outcomes(visits(calm(20)), rule) == ["warming_up"] * 3 + ["no_change"] * 17


@pytest.mark.parametrize("rule", RULES)
def test_very_high_risk_alerts_at_the_first_visit(rule):
    (alert,) = run(visits([40.0]), rule).alerts
    assert (alert.onset, alert.baseline_risk, alert.screening.p_value) == (START, None, None)
    assert [reason.text for reason in alert.reasons] == ["temperature 40 °C"]


def test_visits_without_values_do_not_end_the_warm_up():
    assert set(outcomes(visits([36.5] + [None] * 10))) == {"warming_up"}


def test_patient_warms_up_again_after_a_long_absence():
    frame = visits(calm(10), days=[*range(6), *range(100, 104)])
    assert outcomes(frame)[5:] == ["no_change", *["warming_up"] * 3, "no_change"]


@pytest.mark.parametrize(
    ("rule", "days"), [("paper", [15]), ("posterior", [15]), ("threshold", [])]
)
def test_clear_rise_that_stays_under_the_threshold(rule, days):
    assert alert_days(visits([*calm(15), 38.2, 38.3, 38.2]), rule) == days


def test_alert_dates_the_onset_from_when_the_rise_began():
    (alert,) = run(visits([*calm(15), 37.7, 37.8, 37.7, 38.0])).alerts
    assert (alert.onset, alert.time) == (START + timedelta(15), START + timedelta(18))
    assert alert.window_end == alert.time + timedelta(8)
    assert alert.baseline_risk == pytest.approx(0.0067, abs=5e-4)
    assert alert.screening.p_value < 1e-6
    assert alert.change_probability > 0.99


@pytest.mark.parametrize("rule", ["paper", "posterior"])
def test_fall_is_screened_out(rule):
    assert outcomes(visits([*calm(15), 34.5]), rule)[-1] == "screened_out"


def test_posterior_rule_ignores_a_rise_to_a_risk_that_is_still_low():
    frame = visits([*calm(15), 37.5])
    assert outcomes(frame, "paper")[-1] == "alert"
    assert outcomes(frame, "posterior")[-1] == "screened_out"


def test_high_but_falling_risk_does_not_alert_again():
    frame = visits([42 - 0.1 * day for day in range(25)])
    assert alert_days(frame, "threshold") == [0, 10, 20]
    assert alert_days(frame, "posterior") == [0]


def test_risk_that_stays_high_waits_a_quarter_longer_than_the_mute():
    frame = visits([39.5 + 0.1 * (day % 2) for day in range(25)])
    assert alert_days(frame, "posterior") == [0, 10, 20]


def test_new_clear_rise_alerts_as_soon_as_the_mute_ends():
    frame = visits([*calm(15), *[38.2] * 8, 38.8])
    assert outcomes(frame)[15:23] == ["alert", *["muted"] * 7]
    assert alert_days(visits([*calm(15), 38.2, *calm(7), 38.3]), "posterior") == [15, 23]


@pytest.mark.parametrize("before", [8, 20, 25000])
def test_mute_works_before_and_across_1970(before):
    start = datetime(1970, 1, 1, tzinfo=UTC) - timedelta(before)
    assert alert_days(visits([40.0] * 25, start=start), "threshold", start) == [0, 10, 20]


@pytest.mark.parametrize(
    ("cases", "temperature", "outcome"),
    [(1, 37.6, "screened_out"), (16, 37.6, "alert"), (1, 38.2, "alert"), (0, 38.2, "screened_out")],
)
def test_local_incidence_moves_the_risk_that_an_alert_needs(cases, temperature, outcome):
    frame, table = visits([*calm(15), temperature], region="r"), Incidence(incidence([cases] * 20))
    assert outcomes(frame, table=table, weight=0.5)[-1] == outcome


def test_low_incidence_does_not_silence_a_new_patient_at_very_high_risk():
    table = Incidence(incidence([0] * 9, first=START - timedelta(9)))
    assert outcomes(visits([39.0], region="r"), table=table, weight=0.5) == ["alert"]


def test_unknown_rule_lists_the_known_ones():
    with pytest.raises(InputError, match="paper, posterior, threshold"):
        Engine(model(), "hunch")
