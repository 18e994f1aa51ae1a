"""Late visits, revisions and corrected results, from messages to the audit on real Postgres."""

import json
import random
from datetime import timedelta
from functools import partial

import polars as pl
import pytest
from msgspec.structs import replace

from clinicwatch.audit.db.connection import ConflictError
from clinicwatch.audit.store import outbox
from clinicwatch.cli.reading import FileReader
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
        states, _ = log.pipeline._load_states(connection, patients, log.store)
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


def test_erasure_covers_every_version_result_and_update(log, send_file):
    send_file(hl7(obx(39.9)))
    send_file(hl7(obx(36.9, "C")))
    tables = "revisions", "results", "retractions", "outbox", "versions"
    assert all(log.sql(f"SELECT 1 FROM audit.{table}") for table in tables)
    assert log.sql("SELECT audit.erase_patient('p', 'order 1')") == [(2,)]
    assert not any(log.sql(f"SELECT 1 FROM audit.{table}") for table in tables)


PULSE = "OBX|1|NM|8867-4||70|/min|||||F"


def hl7(*segments, sent="20210104090000", order="o1"):
    header = f"MSH|^~\\&|lab|c|||{sent}||ORU^R01|1|P|2.6"
    return "\r".join([header, "PID|||p^^^A^MR", f"OBR|1||{order}||||202101040830", *segments, ""])


def obx(value, status="F", time=""):
    return f"OBX|2|NM|8310-5||{value}|Cel|||||{status}|||{time}"


def fhir(value, status="final", updated="01", name="t", code="8310-5", unit="Cel"):
    resource = {
        "resourceType": "Observation",
        "id": name,
        "meta": {"lastUpdated": f"2021-01-05T00:00:{updated}Z"},
        "status": status,
        "subject": {"reference": "Patient/p"},
        "effectiveDateTime": "2021-01-04T08:30:00-05:00",
        "code": {"coding": [{"code": code}]},
        "valueQuantity": {"value": value, "code": unit},
    }
    return json.dumps(resource) + "\n"


@pytest.fixture
def read_file(log, tmp_path):
    def read(text):
        (tmp_path / "results").write_text(text)
        return FileReader().all_visits(tmp_path / "results", log.pipeline.engine.model.profile)

    return read


@pytest.fixture
def send_file(log, read_file):
    return lambda text: log.send(read_file(text))


LATER, LAST = {"sent": "20210105090000"}, {"sent": "20210106090000"}
FHIR_PULSE = fhir(70, name="hr", code="8867-4", unit="/min")
CORRECTIONS = {
    "corrected": (
        [hl7(PULSE, obx(39.9)), hl7(obx(36.9, "C"), **LATER)],
        [{"temperature": 36.9, "pulse": 70}],
    ),
    "corrected back": (
        [hl7(obx(39.9)), hl7(obx(36.9, "C"), **LATER), hl7(obx(39.9, "C"), **LAST)],
        [{"temperature": 39.9}],
    ),
    "made final": (
        [hl7(obx(37.5, "P")), hl7(PULSE, obx(37.4), **LATER)],
        [{"temperature": 37.4, "pulse": 70}],
    ),
    "withdrawn": ([hl7(PULSE, obx(39.9)), hl7(obx("", "W"), **LATER)], [{"pulse": 70}]),
    "all withdrawn": ([hl7(obx(39.9)), hl7(obx("", "D"), **LATER)], []),
    "made unreadable": ([hl7(PULSE, obx(39.9)), hl7(obx("?!", "C"), **LATER)], [{"pulse": 70}]),
    "given a new time": (
        [hl7(PULSE, obx(36.2)), hl7(obx(39.2, "C", "202101040800"), **LATER)],
        [{"temperature": 39.2}, {"pulse": 70}],
    ),
    "one of a series": (
        [hl7(obx(36.2), obx(39.9, time="202101040900")), hl7(obx(36.9, "C", "202101040900"))],
        [{"temperature": 36.2}, {"temperature": 36.9}],
    ),
    "another order": (
        [hl7(obx(36.2)), hl7(obx("", "D"), order="o2"), hl7(PULSE, order="o3")],
        [{"temperature": 36.2, "pulse": 70}],
    ),
    "edited in FHIR": (
        [FHIR_PULSE + fhir(36.2), fhir(39.2, updated="02")],
        [{"temperature": 39.2, "pulse": 70}],
    ),
    "entered in error": (
        [FHIR_PULSE + fhir(39.9), fhir(39.9, "entered-in-error", "02")],
        [{"pulse": 70}],
    ),
}


@pytest.mark.parametrize("case", CORRECTIONS)
@pytest.mark.parametrize("way", ["in order", "reversed", "in one file", "in one batch"])
def test_result_is_corrected_alike_however_its_files_come(log, read_file, database, case, way):
    texts, expected = CORRECTIONS[case]
    files = list(map(read_file, ["".join(texts[::-1])] if way == "in one file" else texts))
    files = [pl.concat(files, how="diagonal")] if way == "in one batch" else files
    for file in files[::-1] if way == "reversed" else files:
        log.send(file.with_columns(pl.col("withdrawn").fill_null(False)))
    assert current_values(log) == expected
    for text in texts:
        assert log.send(read_file(text)).batch.result.decisions.is_empty()
    assert log.column("cause", "dead_letters") == differences(database) == []


def test_file_that_was_published_without_its_results_ids_is_a_repeat_and_can_then_be_corrected(
    log, read_file, send_file
):
    text = hl7(PULSE, obx(39.9), obx(39.8))
    log.send(read_file(text).drop("results"))
    assert (send_file(text).repeats, len(current_values(log))) == (2, 2)
    send_file(hl7(obx(36.9, "C"), **LATER))
    assert sorted(pair for each in current_values(log) for pair in each.items()) == [
        *(("pulse", 70), ("temperature", 36.9))
    ]


def test_file_of_which_more_can_be_read_now_completes_its_visit(log, read_file, send_file):
    log.send(read_file(hl7(PULSE)).drop("results").with_columns(clinic_id=None))
    send_file(hl7(PULSE, obx(37)))
    assert current_values(log) == [{"temperature": 37, "pulse": 70}]


@pytest.mark.parametrize("revise_on_conflict", [False, True])
def test_no_mix_of_revisions_and_results_stops_the_feed(log, database, revise_on_conflict):
    log = Log(log.pipeline.engine, database, log.url, revise_on_conflict=revise_on_conflict)
    rng = random.Random(0)
    pick = rng.choice

    def random_message():
        values = {
            name: pick([36.5, 41, 150, "x", None])
            for name in rng.sample(["temp", "pulse"], pick([0, 1, 2]))
        }
        result = {
            "revision": pick([0, 1, 2**53]),
            "measurements": list(values),
            "corrects": pick([True, False]),
        }
        more = pick(
            [
                {"revision": pick([0, 1, 2, 2**53]), "withdrawn": pick([True, False, False])},
                {
                    "results": {
                        pick("rst"): result,
                        pick("tu"): result | {"measurements": list(values)[:1]},
                    }
                },
                {"results": {pick("rst"): result}},
            ]
        )
        name = pick(["a", "b", "20210101T080000Z-1", "20210102T080000Z-2"])
        return visit(pick([1, 2, 20]), name, pick("pqrstuvw"), more | {"measurements": values})

    for _ in range(25):
        log.send([random_message() for _ in range(pick([3, 60]))])
    assert (
        min(len(log.column("1", table, "1")) for table in ("revisions", "results", "retractions"))
        > 5
    )
    assert differences(database) == []


def test_patients_view_follows_the_history_and_not_the_last_arrival(log):
    log.send([visit(5, more={"clinic_id": "north"}), visit(4, more={"clinic_id": "south"}, **ILL)])
    [(patient, clinic, time, risk)] = log.sql("SELECT * FROM audit.patients")
    first_risk, late_risk = log.column("risk")
    assert (patient, clinic, time - log.column("time")[1]) == ("p", "north", timedelta(1))
    assert first_risk < risk < late_risk
