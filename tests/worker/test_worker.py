"""One worker against a real Kafka and Postgres."""

import json
import re

import jsonschema
import psutil
from aiokafka import TopicPartition
from aiokafka.admin import RecordsToDelete

from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.messages import codec
from tests import servers
from tests.rig import ROOT, SHORT_TIMEOUTS, audited, undisturbed


def test_published_file_reaches_subscribers_as_the_alerts_of_a_replay(
    rig, feed, dialysis_engine, tmp_path
):
    feed.write(tmp_path)
    rig.run("init")
    worker = rig.start()
    rig.run("publish", tmp_path / "visits.csv")
    rig.assert_undisturbed(dialysis_engine, feed.visits)

    replayed = rig.run("replay", tmp_path / "visits.csv", "--database", "").stdout.splitlines()
    assert sorted(rig.run("alerts", "--exit").stdout.splitlines()) == sorted(replayed)
    resources = [
        json.loads(line) for line in rig.run("alerts", "--exit", "--fhir").stdout.splitlines()
    ]
    assert [resource["resourceType"] for resource in resources] == ["RiskAssessment"] * len(
        replayed
    )

    def schema(name):
        return json.loads((ROOT / f"schemas/{name}.schema.json").read_text())

    jsonschema.validate(json.loads(rig.read(rig.topics.visits)[0].value), schema("visit"))
    for record in rig.read(rig.topics.alerts):
        alert, headers = json.loads(record.value), dict(record.headers)
        jsonschema.validate(alert, schema("alert"))
        assert record.key.decode() == alert["patient_id"]
        assert {name: value.decode() for name, value in headers.items()} == {
            "ce_specversion": "1.0",
            "ce_id": alert["alert_id"],
            "ce_source": "/clinicwatch",
            "ce_type": "clinicwatch.alert.v1",
            "ce_time": alert["time"],
            "content-type": "application/json",
        }

    assert worker.get("/healthz")
    assert worker.metric("clinicwatch_decisions_total") == len(feed.visits)
    assert worker.metric("clinicwatch_alerts_sent_total") == len(replayed)
    sockets = psutil.Process(worker.process.pid).net_connections()
    listening = [tuple(socket.laddr) for socket in sockets if socket.status == "LISTEN"]
    assert listening == [("127.0.0.1", worker.port)]
    assert worker.stop() == 0
    assert not any(patient in worker.log for patient in set(feed.visits["patient_id"]))

    rig.publish(feed.visits.head(7))
    status = json.loads(rig.run("status", "--json").stdout)
    assert (status["lag"], status["decisions"]) == (7, len(feed.visits))
    assert (status["alerts"], status["model_version"]) == (
        len(replayed),
        dialysis_engine.model.version,
    )


def test_bad_messages_become_dead_letters_and_the_visits_behind_them_go_on(
    rig, feed, dialysis_engine
):
    [(_, good)] = codec.encode(feed.visits.head(1))
    bad = [
        ("malformed", b"k", b"\xff\x00 garbage"),
        ("empty", b"\xff", b""),
        ("invalid", None, b"null"),
        ("oversized", b"k", b"x" * 900_000),
        ("oversized", b"k", b"[" * 50_000),
        ("invalid", b"k", good.replace(b'"visit_id":"', b'"visit_id":"\\u0000')),
        ("future", b"k", re.sub(rb'"time":"\d{4}', b'"time":"9999', good)),
    ]
    rig.produce([(key, value) for _, key, value in bad], partition=0, headers=[("trace", b"\x01")])
    # Compressed, this is within the broker's limit. Uncompressed, as a dead letter, it is not.
    huge = b" " * 3_000_000
    rig.produce([(b"k", huge)], partition=0, compression_type="zstd", max_request_size=1 << 22)
    noisy = good.replace(b'"measurements":{', b'"measurements":{"mood":1,')
    rig.produce([(feed.visits["patient_id"][0].encode(), noisy)] * 2)
    rig.publish(feed.visits)
    worker = rig.start()
    rig.assert_undisturbed(dialysis_engine, feed.visits)

    assert rig.sql("SELECT cause, key, value FROM audit.dead_letters ORDER BY id") == [
        *bad,
        ("oversized", b"k", huge),
    ]
    *records, too_large = rig.read(rig.topics.dead)
    for offset, (record, (cause, key, value)) in enumerate(zip(records, bad, strict=True)):
        headers = dict(record.headers)
        assert (record.key, record.value, headers["trace"]) == (key, value, b"\x01")
        assert headers["clinicwatch.cause"].decode() == cause
        assert int(headers["clinicwatch.offset"]) == offset
    assert b"only audit.dead_letters" in dict(too_large.headers)["clinicwatch.detail"]
    assert worker.log.count("'mood'") == 1
    assert worker.metric("clinicwatch_unknown_measurements_total") == 2


def test_redrive_resends_a_dead_letter_once_its_cause_is_mended(rig):
    def visit(pulse):
        fields = {"visit_id": "v", "patient_id": "p", "time": "2021-03-01T12:00:00Z"}
        return b"p", json.dumps(fields | {"measurements": {"pulse": pulse}}).encode()

    rig.produce([visit(pulse=70), visit(pulse=80), (b"p", b"garbage")])
    worker = rig.start()
    rig.drain()
    assert (rig.count(), rig.count("dead_letters")) == (1, 2)
    assert worker.stop() == 0

    rig.start("a", "--revise-on-conflict")
    assert "Resent 1 " in rig.run("redrive", "--cause", "conflict").stderr
    assert "Resent 1 " in rig.run("redrive").stderr
    rig.drain()
    assert rig.count() == 2
    assert rig.sql("SELECT cause FROM audit.dead_letters WHERE redriven_at IS NULL") == [
        ("malformed",)
    ]


def test_expired_records_stop_the_worker_until_it_is_told_to_go_on(rig, feed):
    rig.produce(feed.visits.head(100), partition=0)
    expiry = {TopicPartition(rig.topics.visits, 0): RecordsToDelete(before_offset=30)}
    rig.admin(lambda admin: admin.delete_records(expiry))
    worker = rig.start()
    assert worker.process.wait(120) == 2
    assert re.search("LOST: offsets 0 to 29 of partition 0.*--skip-expired", worker.log)
    assert rig.count() == 0

    rig.start("a", "--skip-expired")
    rig.drain()
    assert rig.count() == 70
    assert rig.sql("SELECT cause, kafka_offset FROM audit.dead_letters") == [("expired", 0)]
    assert len(rig.read(rig.topics.dead)) == 1


def test_worker_carries_on_from_a_backfill_and_takes_up_incidence(
    rig, feed, dialysis_engine, tmp_path
):
    half = len(feed.visits) // 2
    type(feed)(feed.visits.head(half), feed.positives, feed.incidence).write(tmp_path)
    worker = rig.start(timeouts=SHORT_TIMEOUTS)
    backfill = rig.run("replay", tmp_path / "visits.csv", "--hazard", tmp_path / "hazard.csv")
    rig.wait(worker.is_ready)
    rig.run("hazard", tmp_path / "hazard.csv")
    rig.wait(lambda: "incidence" in worker.log)
    live = feed.visits.slice(half - 500)
    rig.publish(live)
    rig.drain()

    decisions, alerts, _ = undisturbed(dialysis_engine, feed.visits, Incidence(feed.incidence))
    assert audited(rig.url) == decisions
    # A backfilled alert is published only if its visit then comes live as well.
    backfilled = list(map(json.loads, backfill.stdout.splitlines()))
    never_live = {one["alert_id"] for one in backfilled if one["visit_id"] not in live["visit_id"]}
    sent = {json.loads(record.value)["alert_id"] for record in rig.read(rig.topics.alerts)}
    assert 0 < len(never_live) < len(backfilled)
    assert sent == set(alerts) - never_live


def test_audit_restored_from_an_older_backup_is_filled_from_kafka(
    rig, feed, dialysis_engine, postgres
):
    rig.publish(feed.visits.head(5000))
    worker = rig.start()
    rig.drain()
    assert worker.stop() == 0
    with servers.scratch_database(postgres) as rig.url:
        rig.env["CLINICWATCH_DATABASE"] = rig.url
        rig.init()
        worker = rig.start(timeouts=SHORT_TIMEOUTS)
        rig.drain()
        assert rig.count() == 5000
        assert worker.log.count("AUDIT WAS REWOUND") == 4
        rig.publish(feed.visits.slice(5000))
        rig.assert_undisturbed(dialysis_engine, feed.visits)


def test_log_that_another_worker_is_reading_again_is_not_taken_for_a_restore(rig, feed):
    rig.publish(feed.visits.head(5000))
    worker = rig.start()
    rig.drain()
    assert worker.stop() == 0
    rig.sql("""
        INSERT INTO audit.dead_letters (cause, detail, headers, kafka_partition, kafka_offset)
        SELECT 'rewound', '', '\\x90', partition, next_offset FROM audit.offsets WHERE partition > 0
    """)
    rig.sql("UPDATE audit.offsets SET next_offset = 250")  # The group's offsets stay as they are.
    worker = rig.start(timeouts=SHORT_TIMEOUTS)
    rig.drain()
    assert re.findall(r"AUDIT WAS REWOUND.*partition (\d)", worker.log) == ["0"]


def test_unexpected_error_ends_the_process_with_nothing_acknowledged(rig, feed):
    rig.publish(feed.visits)
    failure = {"BATCH_RECORDS": "250", "FAIL_AT": "decided", "FAIL_BY": "raising"}
    worker = rig.start(timeouts=SHORT_TIMEOUTS, env=failure)
    assert worker.process.wait(120) == 1
    assert "ZeroDivisionError" in worker.log
    assert not any(patient in worker.log for patient in set(feed.visits["patient_id"]))
    group = rig.admin(lambda admin: admin.list_consumer_group_offsets(rig.topics.group))
    group_offset = sum(max(committed.offset, 0) for committed in group.values())
    assert group_offset <= rig.count() < len(feed.visits)


def test_two_workers_cannot_share_a_directory(rig):
    worker = rig.start()
    rig.wait(worker.is_ready)
    assert "in use" in rig.run("worker", "--data-dir", worker.directory, status=2).stderr
