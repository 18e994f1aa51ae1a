"""Risks and states follow from the history, whatever the order of arrival."""

from itertools import pairwise
from operator import attrgetter

import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from clinicwatch.engine.engine import Engine
from clinicwatch.engine.scoring.incidence import Incidence
from tests.engine.examples import (
    START,
    Clinic,
    calm,
    history_bytes,
    incidence,
    model,
    version,
    visits,
)

TABLE = Incidence(incidence([1, 0, 9, 30, -2, 4] * 6))
# Ids that differ only beyond what a state keeps of one must be ordered all the same.
NAMES = [*"abcdefgh", "x" * 40 + "1", "x" * 40 + "2", "é"]


@st.composite
def feeds(draw):
    """Versions in any order, with their cuts into batches; and the history that they come to."""
    content = st.fixed_dictionaries(
        {
            "day": st.sampled_from([0, 0.25, 0.5, 0.75, 1, 2, 3, 5, 9, 20]),
            "withdrawn": st.sampled_from([False] * 4 + [True]),
            "temperature": st.sampled_from([None, 34.5, 36.4, 36.5, 36.6, 38.2, 40, 99]),
            "pulse": st.sampled_from([None, 70, 150]),
            "marker": st.none() | st.floats(-9, 9),
        }
    )
    key = st.tuples(st.sampled_from("pq"), st.sampled_from(NAMES), st.sampled_from([0, 0, 0, 1, 5]))
    drawn = draw(st.dictionaries(key, content, min_size=6, max_size=30))
    versions = {
        k: version(k[1], revision=k[2], patient=k[0], **content) for k, content in drawn.items()
    }
    highest = {key[:2]: key for key in sorted(drawn)}
    tidy = sorted((drawn[k]["day"], k[1], k) for k in highest.values() if not drawn[k]["withdrawn"])
    cuts = sorted({0, len(versions), *draw(st.lists(st.integers(0, len(versions)), max_size=8))})
    arrivals = list(versions.values())
    return [arrivals[a:b] for a, b in pairwise(cuts)], [versions[key] for _, _, key in tidy]


@pytest.mark.slow
@settings(max_examples=100, phases=[Phase.generate])  # shrinking would take minutes
@given(feeds(), st.booleans(), st.sampled_from(["paper", "posterior", "threshold"]))
def test_any_order_in_any_batches_ends_at_the_tidy_history(feed, charted, rule):
    (batches, tidy), engine = feed, Engine(model(0.5, charted=charted), rule)
    messy, at_once, plain = (Clinic(engine, TABLE) for _ in range(3))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("clinicwatch.engine.engine.MAX_VISITS_PER_CALL", 10)
        parts = [messy.send(*batch, now=START) for batch in batches]
    whole = at_once.send(*(arrival for batch in batches for arrival in batch), now=START)

    decided = pl.concat(part.decisions for part in parts)
    assert_frame_equal(decided, whole.decisions, check_exact=True)
    by_patient = attrgetter("patient_id")
    alerts = [alert for part in parts for alert in part.alerts]
    assert sorted(alerts, key=by_patient) == sorted(whole.alerts, key=by_patient)
    retracted = [[(e.alert_id, seq) for e, seq in part.retractions] for part in [*parts, whole]]
    assert sorted(pair for part in retracted[:-1] for pair in part) == sorted(retracted[-1])
    assert len({alert.alert_id for alert in whole.alerts}) == len(whole.alerts)

    risks = {}
    for visit in tidy:
        step = plain.send(visit.with_columns(revision=pl.lit(0, pl.Int64))).decisions
        risks |= dict(step["patient_id", "risk"].rows())
    assert history_bytes(messy.states, "pq") == history_bytes(plain.states, "pq")
    latest = pl.when("in_order").then("risk").otherwise("newest_risk")
    ends = dict(decided.select("patient_id", latest).rows())
    assert {patient: risk for patient, risk in ends.items() if risk is not None} == risks


def test_session_in_pieces_ends_at_the_risk_and_evidence_of_the_whole():
    whole, pieces = Clinic(Engine(model(charted=True))), Clinic(Engine(model(charted=True)))
    for day, temperature in enumerate([*calm(10), 38.0]):
        one = whole.send(version(f"{day}", day, temperature=temperature, pulse=70)).decisions
        parts = pieces.send(
            version(f"{day}a", day, pulse=70),
            version(f"{day}b", day + 0.1, temperature=temperature),
            version(f"{day}c", day + 0.5, pulse=90, temperature=36.0),
        ).decisions
        shown = "session", "risk", "hazard", "change_probability", "screening_p_value"
        assert parts[shown].row(-1) == one[shown].row(0)
    assert parts["outcome"].to_list() == ["no_change", "alert", "muted"]


def test_outcome_says_what_each_arrival_did():
    result = Clinic(Engine(model())).send(
        visits(calm(5)).with_columns(revision=pl.lit(0, pl.Int64), withdrawn=False),
        version("late", 1.5, temperature=36.5),
        version("v-4", 4, 2, temperature=36.6),
        version("v-4", 4, 1, temperature=41.0),
        version("late", 1.5, 1, withdrawn=True),
    )
    assert result.decisions["outcome"][5:].to_list() == [
        *("late", "no_change", "superseded", "withdrawn")
    ]
    assert result.alerts == []
