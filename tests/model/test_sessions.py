import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from clinicwatch.model.sessions import OpenSessions, session_starts, update_sessions
from tests.engine.examples import CHARTED

HOUR = 3600 * 10**6


@pytest.mark.parametrize(
    ("profile", "hours", "expected"),
    [
        (CHARTED, [0, 0, 7, 12, 13, 25, 26], [0, 0, 0, 0, 13, 13, 26]),
        (CHARTED, [], []),
        (replace(CHARTED, session=None), [0, 0, 1], [0, 0, 1]),
    ],
)
def test_session_starts_at_the_first_visit_beyond_the_previous_span(profile, hours, expected):
    starts = session_starts([hour * HOUR for hour in hours], profile)
    assert starts.tolist() == [hour * HOUR for hour in expected]


@pytest.mark.parametrize("take", ["first", "last", "min", "max", "mean"])
@given(st.lists(st.tuples(st.integers(0, 9), st.none() | st.floats(30, 43)), min_size=1))
def test_session_aggregates_the_readings_within_the_span_of_its_first(take, readings):
    measurement = replace(CHARTED.measurements["temperature"], take=take)
    profile = replace(CHARTED, measurements={"temperature": measurement})
    hours = np.cumsum([gap for gap, _ in readings])
    values = np.array([[value] for _, value in readings], float)
    rows = np.zeros(len(hours), np.int64)
    so_far = update_sessions(
        OpenSessions.empty(1, profile), rows, hours * HOUR, values, profile
    ).so_far

    aggregate = {"first": lambda x: x[0], "last": lambda x: x[-1], "mean": np.mean}
    aggregate |= {"min": min, "max": max}
    first = 0
    for i, hour in enumerate(hours):
        first = i if hour - hours[first] > 12 else first
        known = [value for _, value in readings[first : i + 1] if value is not None]
        assert so_far.start[i] == hours[first] * HOUR
        assert so_far.values[i, 0] == pytest.approx(
            aggregate[take](known) if known else np.nan, nan_ok=True
        )
