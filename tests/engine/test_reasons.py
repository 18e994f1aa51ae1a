import numpy as np
import pytest

from clinicwatch.engine.engine import Engine
from clinicwatch.offline.simulation.cohort import simulate
from tests.engine.examples import decide_all, model, visits


def alerts(engine, frame):
    return decide_all(engine, frame).alerts


def test_reason_is_what_moved_the_score_not_what_merely_moved():
    frame = visits([*[36.5] * 10, 38.6], pulse=[*[70] * 10, 140])
    (alert,) = alerts(Engine(model()), frame)
    (reason,) = alert.reasons
    assert reason.text == "temperature 38.6 °C, usually 36.5"
    assert (reason.measurement, reason.value, reason.baseline) == ("temperature", 38.6, 36.5)
    assert reason.contribution == pytest.approx(2 * (38.6 - 36.5), abs=1e-3)


def test_value_from_an_earlier_visit_says_how_old_it_is():
    frame = visits([*[36.5] * 5, 40.0, None], days=[*range(6), 15])
    _, second = alerts(Engine(model(), "threshold"), frame)
    assert [reason.text for reason in second.reasons] == [
        "temperature 40 °C (10 days earlier), usually 36.5"
    ]


def test_risk_that_was_always_high_still_has_a_reason():
    _, second = alerts(Engine(model(), "threshold"), visits([40.0] * 11))
    assert [reason.text for reason in second.reasons] == ["temperature 40 °C, usually 40"]


def test_simulated_infections_are_explained_by_the_signs_that_they_move(dialysis_engine):
    cohort = simulate(1000, 120, seed=11)
    raised = alerts(dialysis_engine, cohort.visits)
    assert all(1 <= len(alert.reasons) <= 3 + len(alert.limits) for alert in raised)
    leaders = [alert.reasons[0].measurement for alert in raised if not alert.limits]
    assert np.isin(leaders, ["temperature", "oxygen"]).mean() > 0.7
