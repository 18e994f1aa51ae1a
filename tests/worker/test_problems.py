"""Each way in which a live feed can go wrong is reported, and a healthy feed has no problem."""

import json
import re
import time
from datetime import timedelta

import polars as pl
import pytest

from clinicwatch.audit.health.problems import OVERDUE_AFTER
from clinicwatch.audit.store.offsets import Position
from clinicwatch.console.access import Access
from clinicwatch.kafka.partition_reader import PartitionReader
from clinicwatch.messages import codec
from tests.console.client import running_console
from tests.kafka import wire
from tests.rig import SHORT_TIMEOUTS


def assert_problems(rig, worker, *kinds):
    """Wait until the gauge shows just these kinds, and check that `status` and the console agree.

    Return the texts of the problems.
    """

    def gauge():
        scrape = worker.get("/metrics")
        return set(re.findall(r'clinicwatch_problem{kind="(\w+)"} 1', scrape)) if scrape else None

    rig.wait(lambda: gauge() == set(rig.problems()) == set(kinds))
    status = rig.run("status", "--json", "--check", status=1 if kinds else 0)
    problems = {
        problem["kind"]: problem["text"] for problem in json.loads(status.stdout)["problems"]
    }
    assert set(problems) == set(kinds)
    with running_console(rig.url, Access.of("127.0.0.1")) as console:
        page = console.get()
    assert set(re.findall(r'data-problem="(\w+)"', page.html)) == set(kinds)
    counts = re.compile(r"[\d,]+")  # These may have grown in between.
    assert all(counts.sub("", text) in counts.sub("", page.words) for text in problems.values())
    return " ".join(problems.values())


def make_overdue(rig, table, column):
    """Move a column's times back, so that the test need not wait until they are overdue."""
    rig.sql(f"""
        SET session_replication_role = replica;  -- Otherwise triggers refuse the change.
        UPDATE audit.{table} SET {column} = {column} - interval '{OVERDUE_AFTER}'
    """)


def looks_truncated(rig, partition):
    """Return whether a worker would take the partition's log for a truncated one."""
    query = "SELECT next_offset, fingerprint FROM audit.offsets WHERE partition = %s"
    [(offset, fingerprint)] = rig.sql(query, partition)
    assert fingerprint, "without a fingerprint there is nothing to compare"

    def check_log(consumer):
        reader = PartitionReader(rig.kafka, consumer, timeout=60)
        return reader.check_log(partition, Position(offset, fingerprint))

    return rig.call(rig.kafka.consumer, check_log).truncated


@pytest.fixture
def worker(rig):
    worker = rig.start(timeouts=SHORT_TIMEOUTS)
    rig.wait(worker.is_ready)
    return worker


def test_open_transaction_is_named_and_its_lag_counted(rig, worker, feed):
    with rig.open_transaction(range(4)):
        rig.publish(feed.visits.head(900))
        rig.wait(lambda: worker.metric("clinicwatch_lag_records") == 904)
        make_overdue(rig, "offsets", "waiting_since")
        assert "partition 0, 1, 2, 3" in assert_problems(rig, worker, "open_transaction")
        assert (rig.count(), rig.status()["lag"]) == (0, 904)
        assert worker.metric("clinicwatch_lag_records") == 904
    assert_problems(rig, worker)
    assert rig.count() == 900


def test_refused_feed_is_named_with_its_format(rig, worker, feed):
    rig.publish(feed.visits)
    rig.drain()
    assert_problems(rig, worker)
    rig.produce([(b"p-%d" % n, b"MSH|^~\\&|LAB|||||ORU^R01|%d\r" % n) for n in range(1600)])
    assert "HL7 v2" in assert_problems(rig, worker, "refused")


def test_alerts_that_do_not_reach_their_topic_are_named_and_then_sent(
    rig, worker, feed, dialysis_engine
):
    rig.configure(rig.topics.alerts, {"max.message.bytes": "100"})
    rig.publish(feed.visits)
    rig.wait(lambda: rig.count() == len(feed.visits))
    rig.wait(lambda: re.search(f"not reaching {rig.topics.alerts}: .*TooLarge", worker.log))
    make_overdue(rig, "alerts", "raised_at")
    assert_problems(rig, worker, "alerts_unsent")
    rig.configure(rig.topics.alerts, {"max.message.bytes": "100000"})
    rig.assert_undisturbed(dialysis_engine, feed.visits)
    assert_problems(rig, worker)


def test_alerts_overtake_dead_letters_that_cannot_be_sent(rig, worker, feed):
    rig.delete_topics(rig.topics.dead)
    rig.produce([(b"%d" % number, b"garbage") for number in range(600)])
    rig.publish(feed.visits)
    rig.wait(lambda: rig.count() == len(feed.visits))
    rig.wait(lambda: len(rig.read(rig.topics.alerts)) == rig.count("alerts") > 0)
    assert rig.count("outbox WHERE dead_letter_id IS NOT NULL") == 600
    make_overdue(rig, "dead_letters", "received_at")
    rig.wait(lambda: {"dead_letters_unsent", "missing_topic"} <= set(rig.problems()))
    rig.run("init")
    rig.drain()
    assert len(rig.read(rig.topics.dead)) == 600


def test_clinic_in_fahrenheit_and_a_quiet_one_are_named(rig, worker, feed):
    lately = pl.col("time") > pl.max("time") - timedelta(days=10)
    fahrenheit = pl.col("measurements").struct.with_fields(pl.field("temperature") * 1.8 + 32)
    changed = pl.when(lately & (pl.col("clinic_id") == "c-001")).then(fahrenheit)
    visits = feed.visits.with_columns(changed.otherwise("measurements").alias("measurements"))
    rig.publish(visits.filter(~lately | (pl.col("clinic_id") != "c-002")))
    rig.drain()
    text = assert_problems(rig, worker, "implausible_values", "quiet_clinic")
    assert "are temperature from clinic 'c-001'." in text
    assert "No visits come from clinic 'c-002'," in text


def test_messages_without_a_key_are_named(rig, worker, feed):
    rig.produce([(None, value) for _, value in codec.encode(feed.visits.head(20))], partition=0)
    assert_problems(rig, worker, "unkeyed")
    rig.produce(feed.visits.head(1).with_columns(visit_id=pl.lit("strayed")), partition=1)
    assert_problems(rig, worker, "unkeyed", "split_patients")


def test_compacted_visits_topic_is_named_and_then_refused(rig, worker):
    rig.configure(rig.topics.visits, {"cleanup.policy": "compact,delete"})
    rig.configure(rig.topics.changelog, {"cleanup.policy": "delete"})
    assert_problems(rig, worker, "compacted_visits", "uncompacted_changelog")
    assert "is compacted" in rig.run("init", status=2).stderr
    second = rig.start("b")
    assert second.process.wait(120) == 2
    assert "Set its cleanup.policy to delete" in second.log


def test_nothing_that_a_producer_can_write_stops_the_visits_behind_it(rig, feed, dialysis_engine):
    odd_headers = [(b"\xff", b"\xfe"), (b"", None)]
    [(partition, [first])] = wire.by_partition(feed.visits.head(1), 4).items()
    bomb = wire.batch([(b"k", bytes(40 << 20), [])], "gzip")
    rig.configure(rig.topics.dead, {"max.message.bytes": "50000"})
    # Replacing its settings also makes the topic keep the producer's own timestamps.
    rig.configure(rig.topics.visits, {"retention.ms": "-1"})
    rig.produce_raw(
        partition,
        wire.batch([(*first, odd_headers), (b"k", b"garbage", odd_headers)], timestamp=-1),
        wire.batch([(b"k", b"x" * 60_000, []), (None, None, [(b"h", None)] * 100_000)]),
        wire.batch([(bytes(2 << 20), b"{}", [])], "gzip", timestamp=0),
        bomb,
    )
    worker = rig.start()
    rig.drain()
    assert rig.count() == 1  # An odd header does not spoil a visit.
    # The watchdog keeps comparing the last audited record with the log. Here that is the bomb.
    assert not looks_truncated(rig, partition)
    rig.publish(feed.visits)
    rig.assert_undisturbed(dialysis_engine, feed.visits)

    letters = rig.sql("SELECT detail, value FROM audit.dead_letters ORDER BY id")
    assert [value for _, value in letters[:4]] == [b"garbage", b"x" * 60_000, None, b"{}"]
    assert "a whole Kafka batch" in letters[4][0]
    assert letters[4][1][17:] == bomb[17:]  # the broker sets the offset and the epoch
    whole, *parts, _ = rig.read(rig.topics.dead)
    assert whole.headers[:2] == (("\\xff", b"\xfe"), ("", None))
    assert [b"only audit" in dict(part.headers)["clinicwatch.detail"] for part in parts] == [
        True
    ] * 3
    assert "starting over" not in worker.log


def test_old_timestamps_do_not_make_visits_expire_early(rig):
    rig.produce_raw(0, wire.batch([(b"k", b"{}", [])], timestamp=0))
    [record] = rig.read(rig.topics.visits)
    assert record.timestamp / 1000 == pytest.approx(time.time(), abs=600)
