"""The engine against the reference model of the alert rules, on seeded random feeds."""

import random
from collections import Counter
from datetime import timedelta
from functools import cache

import polars as pl
import pytest

from clinicwatch.domain.visit import TIME, visit_schema
from clinicwatch.engine.engine import Engine
from clinicwatch.messages.codec import to_micros
from tests.engine.examples import CHARTED, START, Clinic, model
from tests.reference import alerts as reference

DAYS = [0, 0.25, 0.5, 0.75, 1, 2, 3, 4, 5, 7, 8, 9, 10, 11, 16, 20]
VALUES = {
    "temperature": [None, 34.5, 36.4, 36.5, 36.5, 36.6, 38.2, 39, 39.5, 41],
    "pulse": [None, 70, 70, 70, 30, 150],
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
        }
        for visit, patient in zip(visits, patients, strict=True)
    ]
    types = {"time": pl.Int64, "revision": pl.Int64, "withdrawn": pl.Boolean}
    return pl.DataFrame(rows, dict(visit_schema(CHARTED)) | types).cast({"time": TIME})


def scorer_of(engine):
    """Return a function that scores a history from nothing. Only this is shared with the engine."""
    unknown = pl.lit(None, pl.Float64)

    @cache
    def score(history):
        frame = as_frame(history, "p" * len(history))
        frame = frame.with_columns(incidence=unknown, fixed_hazard=unknown)
        assessments = engine.scorer.score(engine.new_states(), frame)
        return [assessments[index] for index in range(len(history))]

    return lambda history: score(tuple(history))


def random_feed(rng):
    """Return two patients' versions. Many are in order, and a revision often changes little."""
    feed, latest = {}, {}
    for number in range(rng.randrange(10, 40)):
        patient, name = rng.choice("pq"), f"v{number}"
        time = day(number / 2 if rng.random() < 0.5 else rng.choice(DAYS))
        values = {measurement: rng.choice(choices) for measurement, choices in VALUES.items()}
        if latest and rng.random() < 0.4:
            (patient, name), (old_time, old_values) = rng.choice(list(latest.items()))
            time = old_time if rng.random() < 0.8 else time
            values = {key: rng.choice([old_values[key], value]) for key, value in values.items()}
        revision = rng.choice([1, 2, number + 3, number + 3]) if (patient, name) in latest else 0
        latest[patient, name] = time, values
        present = tuple((key, float(value)) for key, value in values.items() if value)
        visit = reference.Visit(name, revision, to_micros(time), rng.random() < 0.1, present)
        feed.setdefault((patient, name, revision), (patient, visit))
    return list(feed.values())


def compare(seed):
    """Send one feed to both, in random batches, and return how often each kind of case arose."""
    rng, seen = random.Random(seed), Counter()
    engine = Engine(model(charted=seed % 4 > 0), rng.choice(["paper", "posterior", "threshold"]))
    clinic, feed = Clinic(engine), random_feed(rng)
    expected = {name: reference.Patient(engine.model.profile, scorer_of(engine)) for name in "pq"}
    while feed:
        size = rng.choice([1, 2, 5, 20])
        batch, feed = feed[:size], feed[size:]
        now, live = day(rng.choice([3, 12, 1000])), rng.random() < 0.8
        patients, visits = zip(*batch, strict=True)

        result = clinic.send(as_frame(visits, patients), now=now, live=live)
        outcomes = [expected[name].receive(visit, to_micros(now), live) for name, visit in batch]
        assert result.decisions["outcome"].to_list() == outcomes, seed
        seen.update(outcomes)

        for name, patient in expected.items():
            actual = [alert for alert in clinic.alerts.values() if alert.patient_id == name]
            assert [as_reference(alert, clinic) for alert in actual] == patient.alerts, seed
            for record, alert in zip(actual, patient.alerts, strict=True):
                if rng.random() < 0.1:
                    alert.dismissed = True
                    clinic.dismissed.add(record.alert_id)

    for alert in (alert for patient in expected.values() for alert in patient.alerts):
        flags = "by_rule", "limits", "published", "retracted", "dismissed"
        seen.update((flag, bool(getattr(alert, flag))) for flag in flags)
    return seen


def as_reference(record, clinic):
    return reference.Alert(
        *(record.visit_id, record.seq, record.time, record.risk, record.mutes, record.limits),
        *(record.published, record.retracted, record.alert_id in clinic.dismissed),
    )


@pytest.mark.parametrize("seeds", [range(30), pytest.param(range(30, 230), marks=pytest.mark.slow)])
def test_engine_decides_as_the_reference_model_does(seeds):
    seen = sum(map(compare, seeds), Counter())
    # Each of the eight outcomes arose, and each of an alert's five flags both ways.
    assert len(seen) == 8 + 2 * 5, seen
