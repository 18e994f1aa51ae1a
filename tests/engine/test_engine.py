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
from clinicwatch.engine.engine import Engine
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.engine.scoring.state import States
from clinicwatch.model.features import FeatureState
from clinicwatch.model.profile import BUILT_IN, load_profile
from clinicwatch.model.sessions import OpenSessions
from clinicwatch.offline.cohort.replay import replay
from tests.engine.examples import START, Clinic, calm, incidence, model, visits

TABLE = Incidence(incidence([1, 0, 9, 30, -2, 4] * 6))


@st.composite
def feeds(draw):
    """Three patients in any order, with ties, late visits, gaps and absurd values."""
    values = st.none() | st.floats(34, 45) | st.sampled_from([1e308, -1e308, 5e-324])
    rows = st.tuples(st.integers(0, 2), st.integers(-2, 3), values, values)
    who, steps, temperatures, markers = zip(*draw(st.lists(rows, min_size=8)), strict=True)
    frame = visits(temperatures, np.cumsum(steps).tolist(), region="r", marker=markers)
    return np.array(who), frame.with_columns(patient_id=pl.Series(who).cast(pl.String))


def whole(engine, rows, frame, table=TABLE):
    states = engine.new_states(max(rows) + 1)
    return engine.step(states, rows, frame, table), states


@given(feeds(), st.booleans())
def test_audit_reproduces_decisions_and_states_without_the_incidence_table(feed, charted):
    (rows, frame), engine = feed, Engine(model(0.5, charted=charted))
    result, end = whole(engine, rows, frame)
    audited = result.decisions["incidence", "decided_at"]
    again, _ = whole(engine, rows, frame.with_columns(audited), table=None)
    assert_frame_equal(
        again.decisions, result.decisions, check_exact=True, check_column_order=False
    )

    states = engine.new_states(len(end))
    engine.catch_up(states, rows, result.decisions)
    assert states.to_bytes().tobytes() == end.to_bytes().tobytes()


@given(feeds(), st.booleans())
def test_every_visit_gets_a_finite_risk(feed, charted):
    result, _ = whole(Engine(model(0.5, charted=charted)), *feed)
    for name in ("risk", "hazard", "change_probability"):
        assert result.decisions[name].fill_null(np.nan).is_between(0, 1 + 1e-9).all()
    # NaN would be written as null, and not come back.
    for alert in result.alerts:
        assert msgspec.json.decode(msgspec.json.encode(alert), type=type(alert)) == alert


def test_simulated_feed_is_the_same_in_batches_of_any_size(dialysis_engine, feed):
    frame = feed.visits.with_columns(decided_at=START)
    rows, table = frame["patient_id"].rank("dense").to_numpy(), Incidence(feed.incidence)
    expected, _ = whole(dialysis_engine, rows, frame, table)
    cuts = pairwise([0, 1, 3, 66, 131, 1000, 9001, len(rows)])
    parts = list(replay(dialysis_engine, [frame[a:b] for a, b in cuts], table))
    assert pl.concat(part.decisions for part in parts).equals(expected.decisions)
    assert [alert for part in parts for alert in part.alerts] == expected.alerts != []


def test_change_probability_is_that_of_the_exact_filter():
    days = [0, 2, 4, 7, 9, 11, 14, 16, 18, 21, 23]
    frame, settings = visits([*calm(9), 36.9, 37.0], days), model().settings.calm
    decided = whole(Engine(model()), [0] * len(days), frame)[0].decisions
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
    decided = whole(Engine(model()), [0, 0], frame)[0].decisions
    assert decided["out_of_range"].to_list() == [None, "temperature,pulse"]
    assert decided["measurements"][1]["temperature"] == 98.6
    assert decided["risk"][1] == decided["risk"][0]


def test_new_model_takes_over_the_audited_mute():
    frame, before = visits([40.0] * 3), Clinic(Engine(model(), "threshold"))
    audited, after = before.send(frame[:2]).decisions, Clinic(Engine(model(0.5)))
    after.archive = before.archive
    after.engine.catch_up(after.states, [0, 0], audited)
    decided = after.send(frame[2:]).decisions
    assert decided["seq", "outcome", "muted_until"].row(0) == (3, "muted", START + timedelta(8))


def test_grown_states_keep_the_old_patients_and_add_fresh_ones():
    _, states = whole(Engine(model()), [0] * 5, visits(calm(5)))
    old, new = states.grown(2).to_bytes()
    assert old.tobytes() == states.to_bytes().tobytes()
    assert old[:8].tobytes() == (5).to_bytes(8, "little")
    assert not new.any()


@pytest.mark.parametrize("name", BUILT_IN)
def test_state_is_under_8_kb(name):
    detector, profile = Engine(model()).new_states(1).detector, load_profile(name)
    states = States.empty(detector, FeatureState.empty(1, profile), OpenSessions.empty(1, profile))
    assert states.to_bytes().size < 8000


@pytest.mark.parametrize("rows", [[1], [-1], [0, 0]])
def test_row_outside_the_states_is_refused(rows):
    engine = Engine(model())
    with pytest.raises(ValueError, match="row of the states"):
        engine.step(engine.new_states(1), rows, visits([36.5]))
