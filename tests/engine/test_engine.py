from datetime import timedelta
from itertools import pairwise

import msgspec
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from scipy.special import logit

import skf
from clinicwatch.engine.engine import Engine, Past
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.engine.scoring.state import PatientStates, StateArrays
from clinicwatch.model.profile import BUILT_IN, load_profile
from clinicwatch.offline.cohort.replay import replay
from tests.engine.examples import START, Clinic, calm, decide_all, incidence, model, version, visits

TABLE = Incidence(incidence([1, 0, 9, 30, -2, 4] * 6))


@st.composite
def feeds(draw):
    """Three patients in any order, with ties, late visits, gaps and absurd values."""
    values = st.none() | st.floats(34, 45) | st.sampled_from([1e308, -1e308, 5e-324])
    rows = st.tuples(st.integers(0, 2), st.integers(-2, 3), values, values)
    who, steps, temperatures, markers = zip(*draw(st.lists(rows, min_size=8)), strict=True)
    frame = visits(temperatures, np.cumsum(steps).tolist(), region="r", marker=markers)
    return frame.with_columns(patient_id=pl.Series(who).cast(pl.String))


@pytest.mark.slow
@given(feeds(), st.booleans())
def test_audit_reproduces_decisions_and_states_without_the_incidence_table(frame, charted):
    engine, patients = Engine(model(0.5, charted=charted)), ["0", "1", "2"]
    clinic = Clinic(engine, TABLE)
    audited = clinic.send(frame).decisions

    states = engine.new_states()
    inputs = audited.select(
        *frame.columns,
        *("revision", "withdrawn", "is_first"),
        *("decided_at", "live", "dismissed", "incidence", "fixed_hazard"),
        *("usual", "erasures", "presumed"),
    )
    again = engine.step(states, inputs, Past(starts=dict.fromkeys(patients)))
    assert_frame_equal(again.decisions, audited.select(again.decisions.columns), check_exact=True)

    states = engine.new_states()
    engine.catch_up(states, audited)
    assert states.to_bytes(patients).tobytes() == clinic.states.to_bytes(patients).tobytes()


@given(feeds(), st.booleans())
def test_every_visit_gets_a_finite_risk(frame, charted):
    result = decide_all(Engine(model(0.5, charted=charted)), frame, TABLE)
    for name in ("risk", "hazard", "change_probability"):
        assert result.decisions[name].fill_null(np.nan).is_between(0, 1 + 1e-9).all()
    # NaN would be written as null, and not come back.
    for alert in result.alerts:
        assert msgspec.json.decode(msgspec.json.encode(alert), type=type(alert)) == alert


def test_simulated_feed_is_the_same_in_batches_of_any_size(dialysis_engine, feed):
    frame, table = feed.visits, Incidence(feed.incidence)
    expected = decide_all(dialysis_engine, frame, table)
    cuts = pairwise([0, 1, 3, 66, 131, 1000, 9001, len(frame)])
    parts = list(replay(dialysis_engine, [frame[a:b] for a, b in cuts], table))
    decisions = pl.concat(part.decisions for part in parts)
    assert_frame_equal(
        decisions.drop("decided_at"),
        expected.decisions.drop("decided_at"),
        check_exact=True,
        check_column_order=False,
    )
    assert [alert for part in parts for alert in part.alerts] == expected.alerts != []


@pytest.mark.slow
def test_change_probability_is_that_of_the_exact_filter():
    days = [0, 2, 4, 7, 9, 11, 14, 16, 18, 21, 23]
    frame, settings = visits([*calm(9), 36.9, 37.0], days), model().settings.calm
    decided = decide_all(Engine(model()), frame).decisions
    prior = skf.ConjugatePrior(settings.mean, settings.strength, settings.shape, settings.scale)
    exact = skf.detect(
        logit(decided["risk"].to_numpy()),
        days,
        model=skf.Model(skf.Exponential(settings.range), settings.nugget, prior),
        hazard=decided["hazard"].to_numpy(),
    )
    recent = np.array(days) >= days[-1] - 8
    assert decided["change_probability"][-1] == pytest.approx(exact.posterior(10)[recent].sum())


def test_implausible_value_is_noted_kept_and_not_used():
    frame = visits([36.5, 98.6], pulse=[70, 0])
    decided = decide_all(Engine(model()), frame).decisions
    assert decided["out_of_range"].to_list() == [None, "temperature,pulse"]
    assert decided["measurements"][1]["temperature"] == 98.6
    assert decided["risk"][1] == decided["risk"][0]


def test_new_model_takes_over_the_audited_mute():
    frame, clinic = visits([40.0] * 3), Clinic(Engine(model(), "threshold"))
    clinic.send(frame[:2])
    clinic.change_engine(Engine(model(0.5)))
    decided = clinic.send(frame[2:]).decisions
    assert decided["seq", "outcome", "muted_until"].row(0) == (3, "muted", START + timedelta(8))


def test_new_patients_get_blank_states_and_leave_the_others_alone():
    clinic = Clinic(Engine(model()))
    clinic.send(visits(calm(5)))
    [before] = clinic.states.to_bytes(["p"])
    old, *new = clinic.states.to_bytes(["p", *"abcdef"])
    assert old.tobytes() == before.tobytes()
    assert old[:8].tobytes() == (5).to_bytes(8, "little")
    assert not np.any(new)


@pytest.mark.parametrize("name", BUILT_IN)
def test_state_is_under_8_kb(name):
    detector = Engine(model()).new_states().arrays.detector
    states = PatientStates(StateArrays.blank(detector, load_profile(name)))
    assert 1000 < states.to_bytes(["p"]).size < 8000


def test_step_changes_nothing_of_the_past_that_it_is_given():
    clinic = Clinic(Engine(model()))
    [record] = clinic.send(version("fever", 0, temperature=40)).alert_records
    assert clinic.send(version("fever", 0, 1, withdrawn=True)).retractions
    assert not record.retracted
