"""Parsing dates and times, and converting local times to UTC."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from clinicwatch.ingest.common.dates import iso_candidates, to_utc

ZONE = ZoneInfo("America/New_York")


@pytest.mark.parametrize(
    ("text", "iso"),
    [
        ("2021-01-24", "2021-01-24T00:00:00"),
        ("2021/1/4 8:30", "2021-01-04T08:30:00"),
        ("2021年1月4日 8:30", "2021-01-04T08:30:00"),
        ("20210104", "2021-01-04T00:00:00"),
        ("20210104083005.25-0500", "2021-01-04T08:30:05.250000-05:00"),
        ("20210104T0830Z", "2021-01-04T08:30:00+00:00"),
        ("2021-01-04 08:30:00+01", "2021-01-04T08:30:00+01:00"),
        ("2021-01-04 08:30:00 UTC", "2021-01-04T08:30:00+00:00"),
        ("2021-01-04 08:30 GMT-3:30", "2021-01-04T08:30:00-03:30"),
        ("24.01.2021 08.30", "2021-01-24T08:30:00"),
        ("1/24/21 12:05 AM", "2021-01-24T00:05:00"),
        ("1/24/2021 12:05:01 p.m.", "2021-01-24T12:05:01"),
        ("04-Jan-21", "2021-01-04T00:00:00"),
        ("04JAN2021:08:30:00", "2021-01-04T08:30:00"),
        ("Monday, January 4th, 2021 at 3pm", "2021-01-04T15:00:00"),
        ("Mon, 4 Jan 2021 08:30:00 -0500", "2021-01-04T08:30:00-05:00"),
    ],
)
def test_usual_spelling_has_one_candidate(text, iso):
    assert set(iso_candidates(text, ZONE).values()) == {iso}


@pytest.mark.parametrize(
    "text", ["2021", "2021-01", "4 Jan", "08:30", "31/02/2021", "1609767000", "2021-01-04 13:00 pm"]
)
def test_partial_or_impossible_time_has_no_candidate(text):
    assert iso_candidates(text, ZONE) == {}


def test_short_date_has_a_candidate_for_each_order():
    days = {order: iso[:10] for order, iso in iso_candidates("03/04/05", ZONE).items()}
    assert days == {"dmy": "2005-04-03", "mdy": "2005-03-04", "ymd": "2003-04-05"}


@given(st.sampled_from(["Europe/London", "America/Santiago", "Australia/Lord_Howe"]), st.data())
def test_zones_agree_with_the_standard_library_around_their_changes(zone, data):
    month = data.draw(st.sampled_from([3, 4, 9, 10]))
    days = [(day, hour) for day in range(1, 31) for hour in (0, 1, 2, 23)]
    minute = data.draw(st.integers(0, 59))
    local = [datetime(2021, month, day, hour, minute, tzinfo=ZoneInfo(zone)) for day, hour in days]
    utc_times, _ = to_utc(pl.Series([f"{time:%F %T}" for time in local]), zone)
    assert utc_times.to_list() == [time.astimezone(UTC) for time in local]
