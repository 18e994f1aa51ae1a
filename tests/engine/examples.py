"""Small hand-made inputs: a model whose risk follows temperature, and visits to feed it."""

from collections import defaultdict
from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np
import polars as pl
import xgboost as xgb
from msgspec.structs import replace

from clinicwatch.domain.measurements import Measurement
from clinicwatch.domain.visit import VISIT_KEY, visit_schema, with_defaults
from clinicwatch.engine import state_codec
from clinicwatch.engine.batch import decide_batch
from clinicwatch.engine.engine import Past
from clinicwatch.engine.versions.arrivals import Circumstances, Dismissal, LiveCopy, as_arrivals
from clinicwatch.messages.codec import measurements_json
from clinicwatch.model.directory import CLASSIFIER, TrainedModel
from clinicwatch.model.features import KINDS, VALUE
from clinicwatch.model.profile import Profile
from clinicwatch.model.settings import Calibration, DetectorParameters, Rule, Settings

START = datetime(2021, 3, 1, 12, tzinfo=UTC)
NOW = datetime(2026, 1, 1, tzinfo=UTC)  # later than any of these visits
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


def with_profile(trained, profile):
    """Return a model with the same trees and settings, and another profile."""
    settings = replace(trained.settings, profile=profile)
    return TrainedModel.assemble(settings, {CLASSIFIER: trained.files[CLASSIFIER]})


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
    """Return this many normal temperatures."""
    return [36.5 + 0.1 * (i % 3 - 1) for i in range(n)]


def incidence(cases, region="r", first=START, population=1000):
    """Daily counts from `first` on. A day whose count is None has no row."""
    days = [first.date() + timedelta(days=i) for i in range(len(cases))]
    frame = pl.DataFrame({"region": region, "day": days, "cases": cases}).drop_nulls()
    return frame.with_columns(population=population, probability=pl.lit(None, pl.Float64))


def version(name, day, revision=0, withdrawn=False, patient="p", **values):
    """Return one version of a visit, this many days after START."""
    row = {"patient_id": patient, "visit_id": name, "time": START + timedelta(days=day)}
    frame = pl.DataFrame([row | {"region": "r", "measurements": values}], visit_schema(PROFILE))
    return frame.with_columns(revision=pl.lit(revision, pl.Int64), withdrawn=withdrawn)


class Clinic:
    """An engine that is given batch after batch, with its past in memory in place of an audit."""

    def __init__(self, engine, incidence=None):
        self.engine, self.incidence = engine, incidence
        self.states = engine.new_states()
        self.audited = None  # every decision so far
        self.alerts = {}  # by id
        self.answers = {}  # the latest to each alert: "dismissed", "usual" or another
        self.live_copies = defaultdict(list)
        self.models = {engine.model.version: engine.model}

    def change_engine(self, engine):
        self.engine, self.states = engine, engine.new_states()
        self.models[engine.model.version] = engine.model
        if self.audited is not None:
            engine.catch_up(self.states, self.audited)

    def send(self, *versions, now=NOW, live=True, copies=()):
        """Decide on the versions as one batch, after live copies of some patient and visit ids."""
        batch = with_defaults(pl.concat(versions or [visits([])], how="diagonal"))
        batch = with_defaults(batch, {"presumed": pl.lit(False)}).with_columns(
            pl.col("revision").fill_null(0), pl.col("withdrawn", "presumed").fill_null(False)
        )
        earlier = batch.clear() if self.audited is None else self.audited
        keys = pl.concat([earlier.select(VISIT_KEY), batch.select(VISIT_KEY)])
        is_first = keys.select(is_first=pl.struct(VISIT_KEY).is_first_distinct())
        batch = batch.with_columns(is_first.slice(len(earlier)))

        alerts, dismissals = defaultdict(list), defaultdict(list)
        for alert in self.alerts.values():
            alerts[alert.patient_id].append(alert)
            answer = self.answers.get(alert.alert_id)
            if answer in ("dismissed", "usual") and not alert.retracted:
                dismissals[alert.patient_id].append(
                    Dismissal(alert.alert_id, alert.time, alert.window_end, answer == "usual")
                )
        engine, setup = self.engine, (self.engine.model.version, self.engine.rule_name)
        circumstances = Circumstances(now, live, self.incidence, dict(dismissals))
        arrivals = as_arrivals(batch, engine.model.profile, circumstances)
        copies = [LiveCopy(*key, *self.states.seqs(key[:1]), None, now, *setup) for key in copies]
        result = decide_batch(engine, self.states, arrivals, copies, alerts, self)

        # The states go through their stored form, as they do in a worker.
        audited = [result.decisions] if self.audited is None else [self.audited, result.decisions]
        self.audited = pl.concat(audited, how="diagonal")
        patients = self.audited["patient_id"].unique().to_list()
        stored = state_codec.encode(engine, self.states, patients, stamp=1)
        self.states = state_codec.decode(engine, patients, stored).states
        for records in result.applied_to(alerts).values():
            self.alerts |= {record.alert_id: record for record in records}
        for copy in result.live_copies:
            self.live_copies[copy.patient_id].append(copy.visit_id)
        return result

    def read(self, starts, alerts):
        """Return the past as an audit would. For an open session it gives more than is needed."""
        if not starts or self.audited is None:
            return Past(alerts, starts)
        versions = self.audited.filter(pl.col("patient_id").is_in(list(starts)))
        versions = versions.with_columns(sent=measurements_json())
        return Past(alerts, starts, versions, self.live_copies, self.models)


def decide_all(engine, versions, incidence=None):
    """Return the result of one step over these versions, for patients who have no past."""
    return Clinic(engine, incidence).send(versions)


def history_bytes(states, patients):
    """Return the part of the states that follows from the histories alone."""
    return states.to_bytes(patients)[:, 16:].tobytes()  # `seq` and `muted_until` come first
