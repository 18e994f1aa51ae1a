import math
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from clinicwatch.engine.engine import Engine
from clinicwatch.engine.scoring.incidence import Incidence
from tests.engine.examples import PROFILE, START, calm, decide_all, incidence, model, visits


def hazards(frame, table=None):
    return decide_all(Engine(model()), frame, table).decisions["hazard"].to_list()


@given(st.lists(st.none() | st.integers(-20, 50), min_size=1, max_size=25).filter(any))
def test_incidence_is_the_week_to_the_last_earlier_report(cases):
    table = Incidence(pl.concat([incidence(cases), incidence([999] * 40, "q")]).reverse())
    days = range(-2, 36)
    actual = table.before(visits(calm(len(days)), days, region="r"), PROFILE)

    for day, value in zip(days, actual, strict=True):
        reported = [d for d, count in enumerate(cases) if count is not None and d < day]
        week = [cases[d] for d in reported if d > reported[-1] - 7]
        if not reported or day - reported[-1] > 7 or sum(week) < 0:
            assert math.isnan(value)
        else:
            assert value == pytest.approx(np.mean(week) / 1000)


def test_a_visits_day_is_the_local_one():
    table = Incidence(incidence([1, 7]))
    after_midnight_utc = visits([36.5], [1.6], region="r")
    assert table.before(
        after_midnight_utc, replace(PROFILE, zone="America/New_York")
    ) == pytest.approx([0.001])
    assert table.before(after_midnight_utc, PROFILE) == pytest.approx([0.004])


def test_ready_probabilities_stand_for_counts():
    ready = incidence([5, 5]).with_columns(cases=None, population=None, probability=0.02)
    assert Incidence(ready).before(visits([36.5], [2], region="r"), PROFILE) == pytest.approx(
        [0.02]
    )


def test_hazard_scales_with_incidence_and_with_the_gap():
    table = Incidence(incidence([3] * 10, first=START - timedelta(1)))
    actual = hazards(visits(calm(3), [0, 1, 3], region="r"), table)
    assert actual[1:] == pytest.approx([1 - math.exp(-0.03), 1 - math.exp(-0.06)])


@pytest.mark.parametrize(("region", "age"), [(None, 0), ("elsewhere", 0), ("r", 30)])
def test_unknown_or_stale_region_gets_the_constant(region, age):
    table = Incidence(incidence([50] * 10, first=START - timedelta(age)))
    frame = visits(calm(4), region=region)
    assert hazards(frame, table) == hazards(frame)
    assert hazards(frame)[1] == pytest.approx(1 - math.exp(-0.01))


def test_empty_table_knows_no_region():
    frame = visits(calm(2), region="r")
    assert hazards(frame, Incidence(incidence([1]).clear())) == hazards(frame)


def test_hazard_is_never_zero_or_certain():
    actual = hazards(visits(calm(4), [0, 1, 1, 9000], region="r"), Incidence(incidence([0] * 5)))
    assert min(actual) > 0
    assert max(actual) == 0.5
