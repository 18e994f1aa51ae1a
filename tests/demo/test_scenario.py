"""The demo's cohort is laid around the present, whenever that is."""

from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

from clinicwatch.demo.scenario import plan
from clinicwatch.offline.cohort.replay import replay


@pytest.mark.slow
def test_story_holds_and_visits_keep_coming_on_a_sunday_night_as_the_clocks_change(dialysis_engine):
    now = datetime(2027, 3, 14, 6, 59, tzinfo=UTC)
    scenario = plan(dialysis_engine, now)

    first_hours = scenario.future.filter(pl.col("time") < now + timedelta(hours=2))["time"]
    times = pl.concat([scenario.past["time"].tail(1), first_hours])
    assert times[0] <= now
    assert times[-1] > now + timedelta(minutes=115)
    assert times.diff().max() < timedelta(minutes=5)

    visits = pl.concat([scenario.past, scenario.held_back])
    [result] = replay(dialysis_engine, [visits.filter(patient_id=scenario.patient_id)])
    before, listed, _ = result.decisions["risk"].tail(3)
    assert before < dialysis_engine.model.settings.watch_limit <= listed
    assert [(alert.time, alert.limits) for alert in result.alerts] == [(now, [])]
    assert len(set(scenario.names.values())) == scenario.past["patient_id"].n_unique()
