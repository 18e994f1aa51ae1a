"""Late visits and revisions, from messages to the audit on real Postgres."""

import json
import random
from datetime import timedelta
from functools import partial

import polars as pl
import pytest
from msgspec.structs import replace

from clinicwatch.audit.db.connection import ConflictError
from clinicwatch.audit.store import outbox
from clinicwatch.engine import state_codec
from clinicwatch.engine.engine import Engine
from clinicwatch.model.directory import CLASSIFIER, TrainedModel
from clinicwatch.offline.cohort.replay import replay
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.pipeline import MemoryStore, Pipeline
from tests.engine import examples
from tests.log import Log, differences, visit
from tests.rig import latest_risks

ILL = {"temperature": 39.9, "pulse": 118, "oxygen": 86}
DISMISS = "INSERT INTO audit.alert_actions (alert_id, action, actor) VALUES (%s, 'dismissed', 'a')"


def revision(number, **more):
    return {"revision": number} | more


def current_values(log):
    return log.column("measurements", "record", "time, visit_id")


def updates(database):
    with database.transaction() as connection:
        return [(each.alert_id, each.status) for each in outbox.claim_updates(connection).values()]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_shuffled_feed_with_repeats_ends_at_the_tidy_history_and_verifies(
    log, feed, database, seed
):
    rng, engine = random.Random(seed), log.pipeline.engine
    chosen = rng.sample(sorted(feed.positives["patient_id"]), 8)
    recent = feed.visits.filter(pl.col("patient_id").is_in(chosen)).tail(160)
    versions = chart(recent, seed, mistakes=60).drop("sent")
    order = rng.choices(range(len(versions)), k=200) + list(range(len(versions)))
    order.sort(key=lambda place: place + rng.expovariate(10 ** -(seed + 1)))
    while order:
        size = rng.choice([1, 7, 300])
        log.store = MemoryStore() if rng.random() < 0.2 else log.store
        log.send(versions[order[:size]])
        order = order[size:]

    tidy = versions.filter(pl.col("revision") == pl.max("revision").over("visit_id"))
    tidy = tidy.filter(~pl.col("withdrawn")).sort("time", "visit_id")
    assert log.sql("SELECT count(*) FROM audit.versions") == [(len(versions),)]
    assert log.column("visit_id", "record", "time, visit_id") == tidy["visit_id"].to_list()
    assert sorted(log.sql("SELECT * FROM audit.patients")) == latest_risks(engine, tidy)
    assert log.column("cause", "dead_letters") == []
    assert differences(database) == []
    assert log.sql("SELECT 1 FROM audit.retractions")

    patients = dict.fromkeys(tidy["patient_id"], 0)
    with database.transaction() as connection:
        states, _ = log.pipeline._load_states(connection, patients, log.store, patients)
    in_order = examples.Clinic(engine)
    in_order.send(tidy)
    expected = examples.history_bytes(in_order.states, patients)
    assert examples.history_bytes(states, patients) == expected


@pytest.mark.parametrize("together", [True, False])
def test_higher_revision_replaces_a_lower_changes_nothing_and_an_equal_conflicts(log, together):
    moved, other = visit(2, "v1", more=revision(2), pulse=80), visit(3, "v1", more=revision(2))
    values = [visit(1), moved, visit(1, more=revision(1), pulse=99), moved, other, visit(1)]
    for batch in [values] if together else [[value] for value in values]:
        log.send(batch)
    assert log.column("measurements") == [{"temperature": 36.5}]
    assert log.column("outcome", "revisions") == ["warming_up", "superseded"]
    assert (current_values(log), log.column("value", "dead_letters")) == ([{"pulse": 80}], [other])
    assert log.column("extract(day FROM time)", "patients", "1") == [2]


def test_withdrawal_needs_only_its_ids_and_may_come_first(log, database):
    def withdrawal(name):
        return json.dumps(
            {"patient_id": "p", "visit_id": name} | revision(1, withdrawn=True)
        ).encode()

    log.send([visit(1), withdrawal("v1"), withdrawal("v2"), visit(2, **ILL)])
    assert log.send([withdrawal("v1"), withdrawal("v2")]).repeats == 2
    assert log.column("outcome", "versions") == ["warming_up", *["withdrawn"] * 2, "superseded"]
    assert (
        current_values(log)
        == log.sql("SELECT * FROM audit.patients")
        == differences(database)
        == []
    )
    log.send([visit(1, more=revision(2))])
    assert len(current_values(log)) == len(log.sql("SELECT * FROM audit.patients")) == 1


def test_source_that_numbers_nothing_can_revise_on_conflict(log, database):
    log = Log(log.pipeline.engine, database, log.url, revise_on_conflict=True)
    log.send([visit(1, **ILL), visit(1), visit(1, **ILL)])
    assert log.send([visit(1), visit(1, pulse=70), visit(1, **ILL)]).repeats == 2
    assert (current_values(log), log.column("revision", "versions")) == ([{"pulse": 70}], [0, 1, 2])
    assert log.column("status", "alert_status", "1") == ["retracted"]
    assert differences(database) == []


def test_unreadable_value_is_named_and_the_rest_is_used(log):
    result = log.send([visit(1, temperature=39.9, pulse="irregular\0")])
    assert len(result.batch.result.alerts) == 1
    assert log.column("measurements") == [{"temperature": 39.9}]
    assert log.column("unreadable") == [{"pulse": "irregular�"}]


def test_updates_are_sent_only_of_alerts_that_were(log, database, feed):
    backfill = partial(log.pipeline.backfill, store=log.store)
    ill = pl.col("measurements").struct.with_fields(temperature=40.0)
    past = feed.visits.head(1).with_columns(ill, patient_id=pl.lit("p"))
    [unsent] = backfill(past).batch.result.alerts
    [sent] = log.send(past.with_columns(visit_id=pl.lit("live"))).batch.result.alerts
    for alert in (unsent, sent):
        log.sql(DISMISS, alert.alert_id)
    for alert in (unsent, sent):
        backfill(
            past.with_columns(
                visit_id=pl.lit(alert.visit_id), revision=pl.lit(1, pl.Int64), withdrawn=True
            )
        )
    log.sql(DISMISS, sent.alert_id)

    assert updates(database) == [(sent.alert_id, "dismissed"), (sent.alert_id, "retracted")]
    assert log.sql("SELECT alert_id FROM audit.outbox WHERE update_of IS NULL") == [
        (sent.alert_id,)
    ]
    assert set(log.column("status", "alert_status", "1")) == {"retracted"}
    assert differences(database) == []


def test_decision_is_verified_with_the_dismissals_that_it_knew(database, empty_database_url):
    log, fever = Log(Engine(examples.model()), database, empty_database_url), {"temperature": 39.4}
    log.send([visit(day, temperature=36.5) for day in range(1, 12)])
    [first] = log.send([visit(12, **fever), visit(14, **fever)]).batch.result.alerts
    log.sql(DISMISS, first.alert_id)
    log.send([visit(15, **fever)])
    assert log.column("outcome")[-3:] == ["alert", "muted", "alert"]
    assert differences(database) == []
    log.sql("ALTER TABLE audit.alert_actions DISABLE TRIGGER append_only")
    log.sql("DELETE FROM audit.alert_actions")
    assert [each[1:3] for each in differences(database)] == [("v15", "dismissed")]


def test_renamed_measurement_keeps_its_history(log, feed, database):
    old, renamed = log.pipeline.engine, {"temperature": "body_heat"}
    measurements = {
        renamed.get(name, name): replace(each, aliases=(name,)) if name in renamed else each
        for name, each in old.model.profile.measurements.items()
    }
    settings = replace(
        old.model.settings, profile=replace(old.model.profile, measurements=measurements)
    )
    reference = {renamed.get(name, name): each for name, each in settings.reference.items()}
    settings = replace(settings, reference=reference)
    new = Engine(TrainedModel.assemble(settings, {CLASSIFIER: old.model.files[CLASSIFIER]}))
    before, after = feed.visits.head(6000).iter_slices(3000)
    log.send(before)
    log.pipeline = Pipeline(new, database)
    assert log.send(before).repeats == len(before)
    decided = log.send(after).batch.result.decisions
    [_, unbroken] = replay(old, [before, after])
    assert decided["risk", "outcome"].equals(unbroken.decisions["risk", "outcome"])
    assert differences(database) == []


@pytest.mark.parametrize("first_revises", [True, False])
def test_two_writers_cannot_take_one_seq_in_two_tables(log, database, monkeypatch, first_revises):
    log.send([visit(1)])
    rival = Log(Engine(log.pipeline.engine.model), database, log.url)
    step, both = rival.pipeline.engine.step, [visit(1, more=revision(1), pulse=70), visit(2)]
    first, second = both if first_revises else both[::-1]
    monkeypatch.setattr(rival.pipeline.engine, "step", lambda *a: log.send([first]) and step(*a))
    with pytest.raises(ConflictError):
        rival.send([second])
    assert log.column("seq", "versions", "1") == [1, 2]


def test_state_that_missed_a_revision_is_rebuilt(log, database):
    log.send([visit(1), visit(2, **ILL)])
    stale = log.store.get(["p"])
    log.send([visit(2, more=revision(1))])
    log.store.put(["p"], stale)
    assert log.send([visit(3)]).caught_up == 1
    stored = state_codec.decode(log.pipeline.engine, ["p"], log.store.get(["p"]))
    assert stored.states.seqs(["p"]) == [4]
    assert differences(database) == []


def test_revision_that_cannot_be_read_is_never_taken_for_an_older_one(log):
    unnumbered = revision("1a")
    log.send([visit(1, more=revision(1))])
    result = log.send([visit(1, more=unnumbered), visit(1, more=unnumbered, **ILL)])
    assert (result.repeats, log.column("cause", "dead_letters")) == (1, ["conflict"])


def test_patients_view_follows_the_history_and_not_the_last_arrival(log):
    log.send([visit(5, more={"clinic_id": "north"}), visit(4, more={"clinic_id": "south"}, **ILL)])
    [(patient, clinic, time, risk)] = log.sql("SELECT * FROM audit.patients")
    first_risk, late_risk = log.column("risk")
    assert (patient, clinic, time - log.column("time")[1]) == ("p", "north", timedelta(1))
    assert first_risk < risk < late_risk
