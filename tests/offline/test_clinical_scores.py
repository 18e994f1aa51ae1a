import numpy as np
import polars as pl
import pytest
from msgspec.structs import replace

from clinicwatch.domain.measurements import Measurement
from clinicwatch.domain.visit import visit_schema
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.cohort.labels import label_cohort
from clinicwatch.offline.cohort.scores import cohort_features
from clinicwatch.offline.training.clinical_scores import news2, time_in_care
from tests.engine.examples import PROFILE, START

DIALYSIS = load_profile("dialysis")
# The points that the published chart gives at both ends of each band.
CHART = {
    "respiration": {8: 3, 9: 1, 11: 1, 12: 0, 20: 0, 21: 2, 24: 2, 25: 3},
    "oxygen": {91: 3, 92: 2, 93: 2, 94: 1, 95: 1, 96: 0},
    "systolic": {90: 3, 91: 2, 100: 2, 101: 1, 110: 1, 111: 0, 219: 0, 220: 3},
    "pulse": {40: 3, 41: 1, 50: 1, 51: 0, 90: 0, 91: 1, 110: 1, 111: 2, 130: 2, 131: 3},
    "temperature": {35: 3, 35.1: 1, 36: 1, 36.1: 0, 38: 0, 38.1: 1, 39: 1, 39.1: 2},
}


def features(profile, visit_values, apart=1):
    """Return the features of one patient, whose visits are `apart` time units apart."""
    rows = [
        {"patient_id": "p", "visit_id": str(n), "time": START + n * apart * profile.unit}
        | {"measurements": values}
        for n, values in enumerate(visit_values)
    ]
    visits = pl.DataFrame(rows, visit_schema(profile)).with_columns(label=0)
    return cohort_features(label_cohort(visits, profile))


@pytest.mark.parametrize("name", CHART)
def test_news2_follows_the_published_chart(name):
    points = news2(features(DIALYSIS, [{name: value} for value in CHART[name]]), DIALYSIS)
    assert points.tolist() == list(CHART[name].values())


def test_news2_adds_the_latest_values_until_they_are_an_alert_window_old():
    values = [{"pulse": 135, "oxygen": 94}, {"respiration": 22}, {"weight": 70}]
    assert news2(features(DIALYSIS, values, apart=5), DIALYSIS).tolist() == [4, 6, 2]


def test_news2_takes_whichever_signs_the_profile_has_in_its_own_units():
    profile = replace(PROFILE, measurements={"t": Measurement(unit="[degF]", codes=("8310-5",))})
    assert news2(features(profile, [{"t": 98.6}, {"t": 103}]), profile).tolist() == [0, 2]
    profile = replace(PROFILE, measurements={"marker": Measurement()})
    assert news2(features(profile, [{"marker": 1}]), profile) is None


def test_time_in_care_is_the_cohorts_own_clock_where_it_has_one():
    sepsis = load_profile("sepsis")
    assert time_in_care(features(sepsis, [{"ICULOS": 5}, {"ICULOS": 6}]), sepsis).tolist() == [5, 6]
    assert np.array_equal(time_in_care(features(DIALYSIS, [{}, {}], 3), DIALYSIS), [0, 3])
