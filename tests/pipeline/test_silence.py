"""No urgent value goes untold, through models, backfills, dismissals and erasures, on Postgres.

The outbox stands for the topics: nothing here takes from it.
"""

import json
import random
from collections import Counter
from datetime import timedelta
from functools import cache

import pytest
from msgspec.structs import replace

from clinicwatch.audit.db.connection import ConflictError
from clinicwatch.audit.integrity.seal import check_against_seal, create_seal
from clinicwatch.engine import batch
from clinicwatch.engine.engine import Engine
from clinicwatch.model.directory import CLASSIFIER, TrainedModel
from clinicwatch.model.settings import Calibration
from clinicwatch.pipeline import MemoryStore, Pipeline
from tests import log as messages
from tests.engine.examples import CHARTED, START, model, with_profile
from tests.log import Log, differences

ANSWER = "INSERT INTO audit.alert_actions (alert_id, action, usual, actor) VALUES (%s, %s, %s, 'a')"


@cache
def calmer_model():
    """Return a model with the same limits, whose rule fires only above 42 °C."""
    settings = replace(model(charted=True).settings, calibration=Calibration(0.2, -6.0))
    return TrainedModel.assemble(settings, {CLASSIFIER: model().files[CLASSIFIER]})


@pytest.fixture
def log(database, empty_database_url):
    return Log(Engine(model(charted=True)), database, empty_database_url)


def change_model(log, trained):
    log.pipeline = Pipeline(Engine(trained), log.pipeline.database)


def visit(*identity, temperature=36.5, **others):
    """Return a message with a temperature, since these models take a missing one for a fever."""
    return messages.visit(*identity, temperature=temperature, **others)


def revised(day, revision, **measurements):
    return visit(day, more={"revision": revision}, **measurements)


def topics(log):
    """Return what subscribers get, in order: each alert's visit, and each update."""
    return log.column(
        """CASE WHEN alert_id IS NOT NULL
            THEN (SELECT visit_id FROM audit.alerts WHERE alert_id = outbox.alert_id)
            WHEN action_id IS NULL THEN 'retracted'
            ELSE (SELECT action FROM audit.alert_actions WHERE id = action_id)
        END""",
        "outbox",
        "id",
    )


@pytest.fixture(autouse=True)
def audit_verifies(database):
    yield
    assert differences(database) == []


@pytest.mark.parametrize("other", [calmer_model, model], ids=["calmer", "without limits"])
def test_alert_is_retracted_only_if_its_own_model_and_limits_would_not_raise_it(log, other):
    well = [visit(day, temperature=36.5, marker=70) for day in range(1, 12)]
    log.send([*well, visit(12, temperature=39.5, pulse=30, marker=70)])
    change_model(log, other())
    log.send([revised(12, 1, temperature=39.5, pulse=30, marker=70.1)])
    log.send([revised(11, 1, temperature=36.5, marker=70.1)])
    assert topics(log) == ["v12"]
    log.send([revised(12, 2, temperature=36.5, pulse=80, marker=70.1)])
    assert topics(log) == ["v12", "retracted"]


def test_correction_cannot_disprove_a_value_that_the_model_in_use_does_not_read(log):
    log.send([visit(1, temperature=36.5, pulse=30)])
    measurements = dict(CHARTED.measurements)
    measurements["cuff"] = measurements.pop("pulse")
    change_model(log, with_profile(model(), replace(CHARTED, measurements=measurements)))
    log.send([revised(1, 1, temperature=36.6, pulse=30)])
    assert topics(log) == ["v1"]


def test_backfill_that_corrects_one_of_two_urgent_values_sends_the_replacement(log):
    log.send([visit(1, temperature=34, pulse=150), visit(20)])
    log.backfill([revised(1, 1, temperature=36.5, pulse=150)])
    assert sorted(topics(log)) == ["retracted", "v1", "v1"]
    assert log.column("limits", "alert_status", "raised_at")[-1] == ["pulse"]


@pytest.mark.parametrize("how", ["repeat", "revision"])
def test_live_copy_of_a_backfilled_visit_publishes_its_alert_once(log, database, how):
    urgent = visit(20, pulse=150)
    log.backfill([visit(1, pulse=150), urgent])
    [_, alert_id] = log.column("alert_id", "alerts", "time")
    log.sql(ANSWER, alert_id, "acknowledged", False)
    seal = create_seal(database, lambda done: None)
    assert topics(log) == []

    for _ in range(2):
        copy = urgent if how == "repeat" else revised(20, 1, pulse=150, marker=1)
        log.send([visit(1, pulse=150), copy])
    log.sql(ANSWER, alert_id, "confirmed", False)
    assert topics(log) == ["v20", "acknowledged", "confirmed"]
    assert log.column("published", "alert_status", "time") == [False, True]
    assert log.column("seq", "versions", "seq") == ([1, 2] if how == "repeat" else [1, 2, 3])
    assert check_against_seal(database, seal, lambda done: None).differences == []

    log.backfill([revised(20, 2, pulse=70)])
    assert topics(log)[-1] == "retracted"
    seal = create_seal(database, lambda done: None)
    log.sql("SELECT audit.erase_patient('p', 'order 1')")
    assert log.column("1", "live_copies", "1") == log.column("1", "publications", "1") == []
    assert check_against_seal(database, seal, lambda done: None).differences == []


def test_live_copy_alerts_if_only_an_unsent_alert_covered_it_or_the_limits_are_new(log):
    change_model(log, model())
    log.backfill([visit(1, pulse=150)])
    change_model(log, model(charted=True))
    log.backfill([visit(2, "first", pulse=150), visit(2, "second", pulse=150)])
    log.send([visit(1, pulse=150), visit(2, "second", pulse=150)])
    assert topics(log) == ["v1", "second"]


def test_live_visits_alert_is_sent_when_its_backfilled_history_raises_it(log):
    log.send([visit(20, temperature=38.2)])
    assert topics(log) == []
    log.backfill([visit(day, temperature=36.5 + day % 2 / 10) for day in range(1, 20)])
    assert topics(log) == ["v20"]


def test_late_live_result_does_not_publish_a_backfilled_visits_alert(log):
    log.backfill([visit(5, pulse=150)])
    log.send([visit(4, marker=1)])
    assert (topics(log), len(log.column("1", "alerts", "1"))) == ([], 1)


@pytest.mark.parametrize("copy_commits_first", [True, False])
def test_live_copy_and_a_backfill_cannot_cross(log, database, monkeypatch, copy_commits_first):
    log.backfill([visit(1, pulse=150)])
    rival = Log(Engine(log.pipeline.engine.model), database, log.url)
    copy, other = [visit(1, pulse=150)], [visit(1, "other", pulse=150)]
    first, second = (copy, other) if copy_commits_first else (other, copy)
    step = rival.pipeline.engine.step
    monkeypatch.setattr(rival.pipeline.engine, "step", lambda *a: log.send(first) and step(*a))
    with pytest.raises(ConflictError):
        rival.send(second)


def test_resent_visit_gets_a_new_alert_id_after_each_erasure(log):
    log.send([visit(1, patient="other")])
    ids = []
    for _ in range(3):
        ids += [alert.alert_id for alert in log.send([visit(1, pulse=150)]).batch.result.alerts]
        log.send([revised(1, 1, pulse=70), revised(1, 2, pulse=150)])
        ids += log.column("alert_id", "alerts", "seq")[1:]
        log.sql("SELECT audit.erase_patient('p', 'order 1')")
    assert len(set(ids)) == 6
    log.send([visit(2, patient="other", pulse=150)])
    assert log.column("erasures") == [None, None]  # a known patient's ids stay those of a replay


def test_revision_of_the_open_session_reads_only_that_session(log, monkeypatch):
    log.send([visit(day) for day in range(1, 21)])
    log.send([visit(20, "z", pulse=70)])
    read, sizes = log.pipeline._reader.read, []

    def counting_read(starts, alerts):
        past = read(starts, alerts)
        sizes.append(len(past.versions) if starts else 0)
        return past

    monkeypatch.setattr(log.pipeline._reader, "read", counting_read)
    log.send([revised(20, 1, temperature=36.6, marker=1), visit(21), revised(21, 1, pulse=150)])
    assert (sizes, topics(log)) == ([2], ["v21"])
    log.send([revised(19, 1, temperature=36.6)])
    assert sizes[-1] == 24


def test_histories_are_read_a_few_at_a_time(log, monkeypatch):
    log.send([visit(day, patient=name) for day in range(2, 12) for name in "abcde"])
    monkeypatch.setattr(batch, "MAX_VERSIONS_PER_READ", 20)
    catch_up, step, sizes = log.pipeline.engine.catch_up, log.pipeline.engine.step, []
    monkeypatch.setattr(
        log.pipeline.engine, "catch_up", lambda *a: sizes.append(len(a[1])) or catch_up(*a)
    )
    monkeypatch.setattr(
        log.pipeline.engine, "step", lambda *a: sizes.append(len(a[2].versions)) or step(*a)
    )
    log.store = MemoryStore()
    late = log.send([visit(1, patient=name, pulse=150) for name in "ebdca"]).batch.result
    assert sizes == [20, 20, 10, 5, 20, 20, 10]
    assert late.decisions["patient_id", "outcome"].rows() == [(name, "alert") for name in "ebdca"]


class Observer:
    """Follows what was sent and answered, to say independently what staff must be told."""

    LIMITS = {"temperature": (35, None, 0.65), "pulse": (40, 140, 11.5)}  # noqa: RUF012
    SESSION, WINDOW, USUAL = timedelta(hours=12), timedelta(8), timedelta(90)

    def __init__(self):
        self.current = {}  # by patient and visit: the highest revision's message
        self.values = {}  # by patient, visit and measurement: what is known of the current value
        self.answers = {}  # by alert: the latest

    def side(self, name, value):
        low, high, _ = self.LIMITS[name]
        return -1 if value <= low else 1 if high and value >= high else 0

    def send(self, message, live):
        key = message["patient_id"], message["visit_id"]
        if message["revision"] < self.current.get(key, message)["revision"]:
            return
        self.current[key] = message
        for name in self.LIMITS:
            value = None if message["withdrawn"] else message["measurements"][name]
            known = self.values.get((*key, name))
            if not known or (known["value"], known["time"]) != (value, message["time"]):
                known = {"value": value, "time": message["time"], "answers": dict(self.answers)}
                self.values[*key, name] = known | {"must_be_told": False, "sessions": set()}

        visits = [m for k, m in self.current.items() if k[0] == key[0] and not m["withdrawn"]]
        start = None
        for other in sorted(visits, key=lambda m: m["time"]):
            is_open = other["time"] + self.WINDOW >= max(m["time"] for m in visits)
            start = start if start and other["time"] - start <= self.SESSION else other["time"]
            for name in self.LIMITS:
                known = self.values[key[0], other["visit_id"], name]
                known["sessions"].add(start)
                known["must_be_told"] |= live and is_open and other is message

    def reason_for_silence(self, key, known, alert):
        """Return how an active alert accounts for an urgent value, if it does."""
        patient, visit_id, name = key
        reported = {reason["measurement"]: reason["value"] for reason in alert["reasons"]}
        if alert["patient_id"] != patient or name not in alert["limits"]:
            return None
        side = self.side(name, known["value"])
        worse_by = side * (known["value"] - reported[name])
        if side != self.side(name, reported[name]) or worse_by >= self.LIMITS[name][2]:
            return None
        answer = known["answers"].get(alert["alert_id"])
        if answer == "usual" and abs(known["time"] - alert["time"]) <= self.USUAL:
            return "usual"
        if answer in ("usual", "dismissed") or not alert["sent"]:
            return None
        if alert["visit_id"] == visit_id:
            return "its own alert"
        if any(start <= alert["time"] <= start + self.SESSION for start in known["sessions"]):
            return "its session's alert"
        return None


def random_message(rng, observer, number):
    measurements = {
        "temperature": rng.choice([None, 36.5, 36.5, 36.6, 35, 34.5, 33, 39.5]),
        "pulse": rng.choice([None, 70, 70, 39, 30, 25, 140, 150, 170]),
    }
    hours = number // 12 * 4 + rng.choice([0, 0, 0, 0, -6, -30, -300])
    message = {
        "patient_id": f"p{rng.randrange(12)}",
        "visit_id": f"v{number}",
        "time": START + timedelta(hours=hours),
        "revision": 0,
        "withdrawn": False,
        "measurements": measurements,
    }
    if not observer.current or rng.random() < 0.55:
        return message
    old = rng.choice(list(observer.current.values())[-rng.choice([20, 500]) :])
    if rng.random() < 0.4:
        return old
    changed = rng.choice(list(measurements))
    return old | {
        "revision": old["revision"] + 1,
        "withdrawn": rng.random() < 0.15,
        "time": message["time"] if rng.random() < 0.15 else old["time"],
        "measurements": old["measurements"] | {changed: measurements[changed]},
    }


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_every_live_urgent_value_has_a_published_alert_or_a_named_cover(log, seed):
    rng, observer, number = random.Random(seed), Observer(), 0
    for _ in range(25):
        live, sent = rng.random() < 0.65, []
        for _ in range(rng.choice([3, 40])):
            sent.append(random_message(rng, observer, number := number + 1))
            observer.send(sent[-1], live)
        values = [json.dumps(message, default=str).encode() for message in sent]
        (log.send if live else log.backfill)(values)
        for alert_id in log.column("alert_id", "alerts", "alert_id"):
            if rng.random() < 0.04:
                answer = rng.choice(["dismissed", "dismissed", "usual", "confirmed"])
                log.sql(ANSWER, alert_id, answer.replace("usual", "dismissed"), answer == "usual")
                observer.answers[alert_id] = answer
        if rng.random() < 0.25:
            change_model(log, rng.choice([model(charted=True), calmer_model()]))

    columns = "alert_id", "patient_id", "visit_id", "time", "limits", "reasons"
    rows = log.sql(f"""
        SELECT {", ".join(columns)}, alert_id IN (SELECT alert_id FROM audit.outbox) IS true
        FROM audit.alert_status WHERE status <> 'retracted'
    """)
    active = [dict(zip((*columns, "sent"), row, strict=True)) for row in rows]
    seen = Counter()
    for key, known in observer.values.items():
        if known["value"] and known["must_be_told"] and observer.side(key[2], known["value"]):
            reasons = {observer.reason_for_silence(key, known, alert) for alert in active} - {None}
            assert reasons, (key, known)
            seen.update(reasons)
    assert len(seen) == 3, seen
    assert all(log.column("1", table, "1") for table in ("retractions", "publications"))
    assert len(set(log.column("model_version"))) == 2
