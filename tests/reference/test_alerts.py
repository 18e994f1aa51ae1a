"""The engine against the reference model of the alert rules, on seeded random feeds."""

import random
from collections import Counter
from datetime import timedelta
from functools import cache, cached_property

import polars as pl
import pytest
from msgspec.structs import replace

from clinicwatch.domain.visit import TIME, visit_schema
from clinicwatch.engine.alerting.reasons import main_reasons
from clinicwatch.engine.engine import Engine
from clinicwatch.messages.codec import to_micros
from tests.engine.examples import CHARTED, START, Clinic, model, with_profile
from tests.reference import alerts as reference

DAYS = [0, 0.25, 0.5, 0.75, 1, 2, 3, 4, 5, 7, 8, 9, 10, 11, 16, 20, 100]
VALUES = {
    "temperature": [None, 34.5, 36.4, 36.5, 36.5, 36.6, 38.2, 39, 39.5, 41],
    "pulse": [None, None, 70, 70, 70, 30, 140, 150, 152],
}


def day(number):
    return START + timedelta(days=number)


def as_frame(visits, patients):
    rows = [
        {
            "patient_id": patient,
            "visit_id": visit.id,
            "time": visit.time,
            "measurements": dict(visit.values),
            "revision": visit.revision,
            "withdrawn": visit.withdrawn,
            "presumed": visit.presumed,
        }
        for visit, patient in zip(visits, patients, strict=True)
    ]
    types = {"time": pl.Int64, "revision": pl.Int64}
    flags = dict.fromkeys(("withdrawn", "presumed"), pl.Boolean)
    return pl.DataFrame(rows, dict(visit_schema(CHARTED)) | types | flags).cast({"time": TIME})


class Model:
    """Scores a history from nothing. This is all that the reference shares with the engine."""

    def __init__(self, engine):
        self.engine, self.profile, self._scored = engine, engine.model.profile, {}

    def score(self, history):
        if (key := tuple(history)) not in self._scored:
            unknown = pl.lit(None, pl.Float64)
            frame = as_frame(history, "p" * len(history))
            frame = frame.with_columns(incidence=unknown, fixed_hazard=unknown)
            assessments = self.engine.scorer.score(self.engine.new_states(), frame)
            self._scored[key] = [Assessment(self, assessments[i]) for i in range(len(history))]
        return self._scored[key]


class Assessment:
    def __init__(self, model, assessment):
        self._model, self._features = model.engine.model, assessment.features
        self.session, self.outcome = assessment.figures.session, assessment.outcome
        self.fires, self.steady, self.risk = assessment.fires, assessment.steady, assessment.risk
        self.urgent = assessment.urgent

    @cached_property
    def main_reasons(self):
        return main_reasons(self._model, self._features)


def random_feed(rng):
    """Return two patients' versions. Many are in order, and a revision often changes little."""
    feed, latest, pace = {}, {}, rng.choice([0.05, 0.2, 0.5])
    for number in range(rng.randrange(10, 40)):
        patient, name = rng.choice("pq"), f"v{number}"
        time = day(number * pace if rng.random() < 0.7 else rng.choice(DAYS))
        values = {measurement: rng.choice(choices) for measurement, choices in VALUES.items()}
        if latest and rng.random() < 0.4:
            recent = list(latest.items())[-rng.choice([2, 99]) :]
            (patient, name), (old_time, old_values) = rng.choice(recent)
            time = old_time if rng.random() < 0.8 else time
            values = {key: rng.choice([old_values[key], value]) for key, value in values.items()}
        revision = rng.choice([1, 2, number + 3, number + 3]) if (patient, name) in latest else 0
        latest[patient, name] = time, values
        present = tuple((key, float(value)) for key, value in values.items() if value)
        withdrawn, presumed = rng.random() < 0.1, revision > 0 and rng.random() < 0.15
        visit = reference.Visit(name, revision, to_micros(time), present, withdrawn, presumed)
        feed.setdefault((patient, name, revision), (patient, visit))
    return list(feed.values())


def random_model(rng):
    rule = rng.choice(["paper", "posterior", "threshold"])
    trained = rng.choice([model(), model(charted=True), model(charted=True), wider_model()])
    return Model(Engine(trained, rule))


@cache
def wider_model():
    """Return a model with other limits, another alert window and no sessions."""
    pulse = replace(CHARTED.measurements["pulse"], urgent=(25, 145))
    measurements = CHARTED.measurements | {"pulse": pulse}
    profile = replace(CHARTED, measurements=measurements, alert_window=5, session=None)
    return with_profile(model(), profile)


def compare(seed):
    """Send one feed to both, in random batches, and return how often each kind of case arose."""
    rng, seen = random.Random(seed), Counter()
    in_use = random_model(rng)
    clinic, feed = Clinic(in_use.engine), random_feed(rng)
    expected = {name: reference.Patient(in_use) for name in "pq"}
    while feed:
        size = rng.choice([1, 2, 5, 20])
        batch, feed = feed[:size], feed[size:]
        now, live = day(rng.choice([3, 12, 1000])), rng.random() < 0.7
        if rng.random() < 0.1:
            in_use = expected["p"].model = expected["q"].model = random_model(rng)
            clinic.change_engine(in_use.engine)
        known = [(name, visit_id) for name in "pq" for visit_id in expected[name].versions]
        copies = [key for key in known if live and rng.random() < 0.3]

        patients, visits = zip(*batch, strict=True)
        result = clinic.send(as_frame(visits, patients), now=now, live=live, copies=copies)
        for name, patient in expected.items():
            for visit in patient.history():
                if (name, visit.id) in copies:
                    patient.receive_live_copy(visit.id, to_micros(now))
        outcomes = [expected[name].receive(visit, to_micros(now), live) for name, visit in batch]
        assert result.decisions["outcome"].to_list() == outcomes, seed
        seen.update([*outcomes, *("published later" for _ in result.publications)])

        for name, patient in expected.items():
            actual = [alert for alert in clinic.alerts.values() if alert.patient_id == name]
            assert list(map(as_reference, actual)) == patient.alerts, seed
            for record, alert in zip(actual, patient.alerts, strict=True):
                if rng.random() < 0.25:
                    answer = rng.choice(["dismissed", "dismissed", "usual", "confirmed"])
                    patient.answer(alert, answer)
                    clinic.answers[record.alert_id] = answer

    for alert in (alert for patient in expected.values() for alert in patient.alerts):
        flags = "by_rule", "urgent", "published", "retracted"
        seen.update((flag, bool(getattr(alert, flag))) for flag in flags)
    return seen


def as_reference(record):
    return reference.Alert(
        *(record.visit_id, record.seq, record.time, record.risk, record.mutes, record.urgent),
        *(record.published, record.retracted),
    )


@pytest.mark.parametrize("seeds", [range(20), pytest.param(range(20, 80), marks=pytest.mark.slow)])
def test_engine_decides_as_the_reference_model_does(seeds):
    seen = sum(map(compare, seeds), Counter())
    # Each of the eight outcomes arose, a late publication, and four flags of an alert both ways.
    assert len(seen) == 8 + 1 + 2 * 4, seen
