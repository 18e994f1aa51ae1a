from zoneinfo import ZoneInfo

import polars as pl
import pytest

from clinicwatch.domain.visit import current_versions
from clinicwatch.errors import InputError
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.cohort.labels import label_cohort
from clinicwatch.offline.cohort.replay import replay
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import simulate
from tests.engine.examples import incidence


@pytest.fixture(scope="module")
def cohort():
    return simulate(3000, 140, seed=0)


@pytest.fixture(scope="module")
def values(cohort):
    labelled = label_cohort(cohort.visits, load_profile("dialysis"), cohort.positives)
    return labelled.visits.unnest("measurements").with_columns(ill=labelled.label)


def test_seed_determines_the_cohort():
    assert simulate(30, 30, 1).visits.equals(simulate(30, 30, 1).visits)
    assert not simulate(30, 30, 1).visits.equals(simulate(30, 30, 2).visits)


@pytest.mark.parametrize(
    ("name", "mean", "sd"),
    [
        ("albumin", 3.79, 0.40),
        ("ferritin", 1030, 576),
        ("sodium", 137.5, 3.4),
        ("calcium", 8.89, 0.69),
        ("creatinine", 8.42, 3.06),
    ],
)
def test_laboratory_values_are_sparse_and_as_published(values, name, mean, sd):
    well = values.filter(~pl.col("ill"))[name]
    assert well.mean() == pytest.approx(mean, abs=0.1 * sd)
    assert well.std() == pytest.approx(sd, rel=0.1)
    assert well.count() / len(well) < 0.1


def test_fever_begins_at_the_recorded_onset(cohort, values):
    fever = pl.col("temperature") - pl.col("temperature").median().over("patient_id")
    days = (pl.col("time") - pl.col("time_right")).dt.total_hours() / 24
    infected = values.join(cohort.onsets, "patient_id").select(fever, days=days)
    before = infected.filter(pl.col("days").is_between(-2, 0))["temperature"]
    after = infected.filter(pl.col("days").is_between(1, 3))["temperature"]
    assert before.mean() < 0.03
    assert after.mean() > 0.15


def test_systolic_pressure_varies_as_in_real_sessions(values):
    deviation = pl.col("systolic") - pl.col("systolic").mean().over("patient_id")
    well = values.filter(~pl.col("ill")).with_columns(deviation=deviation)
    levels = well.group_by("patient_id").agg(pl.mean("systolic"))["systolic"]
    assert (levels.std(), well["deviation"].std()) == pytest.approx((15, 19), abs=0.8)
    # The correlation is estimated from differences, which errors in a patient's mean do not bias.
    steps = well.select(pl.col("systolic").diff().over("patient_id")).to_series()
    assert 1 - steps.var() / (2 * 19**2) == pytest.approx(0.37, abs=0.04)
    after_weekend = pl.col("time").diff().over("patient_id").dt.total_hours().is_between(60, 84)
    short, long = (
        well.group_by(after_weekend)
        .agg(pl.mean("deviation"))
        .drop_nulls()
        .sort("time")["deviation"]
    )
    assert long - short == pytest.approx(3.5, abs=0.6)


def test_low_oxygen_is_as_common_as_published(values):
    well, ill = values.group_by("ill").agg((pl.col("oxygen") < 90).mean()).sort("ill")["oxygen"]
    assert well == pytest.approx(0.028, abs=0.006)
    assert ill == pytest.approx(0.2, abs=0.06)


def test_patients_come_three_times_a_week_and_miss_a_few(cohort):
    assert len(cohort.visits) / (3000 * 60) == pytest.approx(0.94, abs=0.005)
    assert cohort.visits["time"].is_sorted()
    assert cohort.visits["visit_id"].is_unique().all()


def test_infections_follow_the_incidence_given():
    counts = pl.concat([incidence([9] * 200, "hot"), incidence([1] * 200, "cool")])
    cohort = simulate(2000, 200, 0, counts)
    regions = cohort.positives.join(cohort.visits.unique("patient_id"), on="patient_id")["region"]
    assert (regions == "hot").mean() == pytest.approx(0.89, abs=0.05)


def test_smallest_cohort_can_be_written(tmp_path):
    simulate(1, 1, 0).write(tmp_path)
    assert (tmp_path / "positives.csv").read_text() == "patient_id,time\n"
    with pytest.raises(InputError, match="cannot write"):
        simulate(1, 1, 0).write(tmp_path / "visits.csv")


@pytest.mark.slow
def test_sessions_in_pieces_raise_the_tidy_feeds_alerts(dialysis_engine):
    visits = simulate(patients=1500, days=120, seed=5).visits

    def alerts(frame):
        raised = [alert for result in replay(dialysis_engine, [frame]) for alert in result.alerts]
        return [
            (alert.patient_id, alert.time.astimezone(ZoneInfo("America/New_York")).date())
            for alert in raised
        ]

    tidy = alerts(visits)
    pieces = alerts(chart(visits, 5).sort("time", "visit_id"))
    assert len(set(tidy) & set(pieces)) >= 0.9 * len(set(tidy)) > 90
    assert len(pieces) <= 1.2 * len(tidy)


def test_charted_feed_ends_with_the_values_of_the_tidy_visits(feed):
    versions = chart(feed.visits, 0, mistakes=10)
    assert versions["withdrawn"].any()
    assert versions["sent"].is_sorted()
    assert not versions["time"].is_sorted()
    current = current_versions(versions).with_columns(
        pl.col("visit_id").str.replace("-[a-z]+$", "")
    )
    values = pl.col("measurements").struct.unnest()
    joined = current.select("visit_id", "time", values).group_by("visit_id").min()
    assert joined.sort("visit_id").equals(
        feed.visits.select("visit_id", "time", values).sort("visit_id")
    )
