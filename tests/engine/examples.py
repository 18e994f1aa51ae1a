"""Small hand-made inputs: a model whose risk follows temperature, and visits to feed it."""

from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np
import polars as pl
import xgboost as xgb
from msgspec.structs import replace

from clinicwatch.domain.measurements import Measurement
from clinicwatch.domain.visit import visit_schema
from clinicwatch.engine.alerting.history_reader import MemoryArchive
from clinicwatch.model.directory import CLASSIFIER, TrainedModel
from clinicwatch.model.features import KINDS, VALUE
from clinicwatch.model.profile import Profile
from clinicwatch.model.settings import Calibration, DetectorParameters, Rule, Settings

START = datetime(2021, 3, 1, 12, tzinfo=UTC)
PROFILE = Profile(
    name="ward",
    measurements={
        "temperature": Measurement(unit="Cel", range=(30, 43)),
        "pulse": Measurement(unit="/min", range=(20, 250)),
        "marker": Measurement(),
    },
    label_window=(-2, 7),
    alert_window=8,
    catch_lead=3,
)

# The same ward with sessions of half a day, and limits.
CHARTED = replace(
    PROFILE,
    session=0.5,
    measurements={
        "temperature": Measurement(unit="Cel", range=(30, 43), take="max", urgent=(35, None)),
        "pulse": Measurement(unit="/min", range=(20, 250), take="first", urgent=(40, 140)),
        "marker": Measurement(take="mean"),
    },
)


@cache
def model(incidence_weight=0.0, *, charted=False):
    """The score is 2 × (temperature − 39): a risk of 0.7% at 36.5, 12% at 38 and 50% at 39."""
    temperatures = np.arange(34, 42.05, 0.1)
    features = np.full((len(temperatures), len(KINDS) * len(PROFILE.measurements)), np.nan)
    features[:, VALUE] = temperatures - 0.01
    data = xgb.DMatrix(features, 2 * (temperatures - 39))
    trees = xgb.train({"eta": 1, "lambda": 0, "max_depth": 8, "nthread": 1}, data, 1)
    high = {"rate": 0.01, "high_risk": 0.4}
    settings = Settings(
        profile=CHARTED if charted else PROFILE,
        calibration=Calibration(1.0, 0.0),
        calm=DetectorParameters(
            range=1.0, nugget=1.0, mean=-5.0, strength=0.05, shape=3.0, scale=0.1
        ),
        rules={
            "paper": Rule(**high),
            "posterior": Rule(**high, risk=0.1, probability=0.5, incidence_weight=incidence_weight),
            "threshold": Rule(**high),
        },
        adopted="posterior",
        typical_incidence=1e-3,
        reference={},
    )
    return TrainedModel.assemble(settings, {CLASSIFIER: bytes(trees.save_raw("ubj"))})


def visits(temperatures, days=None, patient="p", start=START, region=None, **others):
    """One patient's visits, a day apart unless `days` says otherwise."""
    days = range(len(temperatures)) if days is None else days
    columns = {"temperature": temperatures, **others}
    rows = [
        {
            "patient_id": patient,
            "visit_id": f"v-{i}",
            "time": start + timedelta(days=day),
            "region": region,
            "measurements": {name: values[i] for name, values in columns.items()},
        }
        for i, day in enumerate(days)
    ]
    return pl.DataFrame(rows, visit_schema(PROFILE))


def calm(n):
    return [36.5 + 0.1 * (i % 3 - 1) for i in range(n)]


def incidence(cases, region="r", first=START, population=1000):
    """Daily counts from `first` on. A day whose count is None has no row."""
    days = [first.date() + timedelta(days=i) for i in range(len(cases))]
    frame = pl.DataFrame({"region": region, "day": days, "cases": cases}).drop_nulls()
    return frame.with_columns(population=population, probability=pl.lit(None, pl.Float64))


def version(name, day, revision=0, withdrawn=False, patient="p", **values):
    row = {"patient_id": patient, "visit_id": name, "time": START + timedelta(days=day)}
    frame = pl.DataFrame([row | {"region": "r", "measurements": values}], visit_schema(PROFILE))
    return frame.with_columns(revision=pl.lit(revision, pl.Int64), withdrawn=withdrawn)


class Clinic:
    """A engine that is given batch after batch, and keeps its states as bytes between them."""

    def __init__(self, engine, table=None, patients="pqr"):
        self.engine, self.table, self.patients, self.seen = engine, table, patients, set()
        self.states, self.archive = engine.new_states(len(patients)), MemoryArchive()

    def send(self, *versions, **circumstances):
        frame = pl.concat(versions, how="diagonal").with_columns(**circumstances)
        firsts = []
        for key in frame.select("patient_id", "visit_id").iter_rows():
            firsts.append(key not in self.seen)
            self.seen.add(key)
        frame = frame.with_columns(is_first=pl.Series(firsts, dtype=pl.Boolean))
        rows = [self.patients.index(patient) for patient in frame["patient_id"]]
        self.states = self.engine.states_from_bytes(self.states.to_bytes())
        result = self.engine.step(self.states, rows, frame, self.table, self.archive)
        self.archive.add_versions(result.decisions)
        self.archive.add_alerts(
            [*result.alert_records, *(each.entry for each in result.retractions)]
        )
        return result


def decide_all(engine, versions, incidence=None):
    """Return the result of one step over these versions, for patients who have no past."""
    rows = versions["patient_id"].rank("dense").to_numpy()
    versions = versions.with_columns(
        is_first=pl.struct("patient_id", "visit_id").is_first_distinct()
    )
    return engine.step(engine.new_states(rows.max() + 1), rows, versions, incidence)
