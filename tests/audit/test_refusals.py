"""Where the problem `refused` begins and ends, on a feed with several partitions."""

from collections import defaultdict
from random import Random
from types import SimpleNamespace

import pytest
from sqlalchemy import text

from clinicwatch.audit.health.problems import read_problems
from clinicwatch.audit.store import offsets
from clinicwatch.audit.store.offsets import KeyingProblems, OffsetRange
from tests.log import visit

GOOD, BAD = visit(1), b"not a visit"


class Topic:
    """The `log` fixture with several partitions, over which messages are dealt in turn."""

    def __init__(self, log, partitions):
        self.log, self.partitions, self.sent = log, partitions, 0
        self.ends = dict.fromkeys(range(partitions), 0)
        self.database = log.pipeline.database
        with self.database.transaction() as connection:
            offsets.register(connection, log.topic_id, self.ends)

    def send(self, values, partitions=None, stride=1):
        """Audit the values as one batch. With a `stride` of 2, a marker follows each."""
        partitions = partitions or range(self.partitions)
        starts, records = dict(self.ends), defaultdict(list)
        for value in values:
            number = partitions[self.sent % len(partitions)]
            place = {"partition": number, "offset": self.ends[number]}
            records[number].append(SimpleNamespace(**place, key=b"p", value=value, headers=()))
            self.ends[number] += stride
            self.sent += 1
        ranges = [OffsetRange(self.log.topic_id, n, starts[n], self.ends[n]) for n in records]
        if BAD in values:
            batch = [record for part in records.values() for record in part]
            self.log.pipeline.consume(ranges, batch, self.log.store)
        else:  # Repeats of a visit only move the offsets.
            with self.database.transaction() as connection:
                offsets.advance(connection, ranges, KeyingProblems())

    def let_a_minute_pass(self):
        self.log.sql("""
            SET session_replication_role = replica;
            UPDATE audit.dead_letters SET received_at = received_at - interval '61 s'
        """)

    def is_refused(self):
        with self.database.transaction() as connection:
            connection.execute(text("UPDATE audit.offsets SET seen_at = now()"))
            problems = read_problems(connection, with_clinics=False)
        return "refused" in [problem.kind for problem in problems]


@pytest.mark.slow
@pytest.mark.parametrize("partitions", [1, 8, 64])
@pytest.mark.parametrize("arrival", ["singly", "in transactions", "behind a backlog"])
def test_run_of_refusals_is_a_problem_until_any_partition_recovers(log, partitions, arrival):
    topic = Topic(log, partitions)
    if arrival == "behind a backlog":
        topic.send([GOOD] * 1000 + [BAD] * 15)
    else:
        topic.send([GOOD] * 1000)
        for _ in range(15):
            topic.send([BAD], stride=2 if arrival == "in transactions" else 1)
    assert topic.is_refused()
    topic.let_a_minute_pass()
    assert topic.is_refused()
    topic.send([GOOD] * 30, partitions=[0])
    assert not topic.is_refused()


@pytest.mark.slow
def test_flood_ends_although_its_partitions_stay_quiet_and_one_bad_message_does_not_revive_it(log):
    topic = Topic(log, 8)
    topic.send([BAD] * 300, partitions=range(7))
    topic.let_a_minute_pass()
    assert topic.is_refused()
    topic.send([GOOD] * 30, partitions=[7])
    assert not topic.is_refused()
    topic.send([BAD], partitions=[6])
    assert not topic.is_refused()


@pytest.mark.slow
@pytest.mark.parametrize("partitions", [1, 8, 64])
def test_odd_bad_message_is_no_problem_but_one_in_four_is(log, partitions):
    topic, random = Topic(log, partitions), Random(1)

    def send(count, share):
        values = [BAD if random.random() < share else GOOD for _ in range(count)]
        topic.send(values, partitions=random.choices(range(partitions), k=count))

    for count in [10, 40, 100, 1000] * 4:
        send(count, 0.02)
        assert not topic.is_refused()
    for _ in range(4):
        send(150, 0.25)
    assert topic.is_refused()
