"""Faults to inject into two workers that have a backlog. None may change the decisions."""

import asyncio
import random
import shutil
import signal
import time
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import get_args

import psutil
import psycopg
from aiokafka.admin import NewPartitions

from clinicwatch.fault_points import FaultPoint
from clinicwatch.kafka import topics
from clinicwatch.kafka.preflight import min_in_sync
from tests.kafka import wire
from tests.rig import SHORT_TIMEOUTS, wait_until
from tests.servers import sql

# Dead workers and frozen backends are given up sooner. A broker allows no shorter session.
TIMEOUTS = replace(SHORT_TIMEOUTS, group_session=6.0, statement=8)


class Trial:
    """A feed that is published slice by slice to workers `a` and `b`.

    `outage` is the time in seconds for which a server stays down. Faults that stop a server need
    it as `kafka` or `postgres`.
    """

    def __init__(self, rig, visits, *, slices, seed=0, outage=0, kafka=None, postgres=None):
        self.rig = rig
        self.visits = visits
        self.random = random.Random(seed)
        self.outage = outage
        self.kafka = kafka
        self.postgres = postgres
        self.published = 0
        self._slice_size = len(visits) // slices
        self._slow_file = rig.directory / "slow"
        self.start("a")
        self.start("b")
        self.settle()

    def start(self, name, **failure):
        env = {"SLOW_FILE": str(self._slow_file), "BATCH_RECORDS": "250", **failure}
        return self.rig.start(name, timeouts=TIMEOUTS, env=env)

    def settle(self):
        """Wait until every worker is ready and has partitions."""

        def is_settled(worker):
            return worker.is_ready() and "clinicwatch_lag_records{" in worker.get("/metrics")

        self.rig.wait(lambda: all(map(is_settled, self.rig.workers.values())))

    def freeze_workers(self):
        for worker in self.rig.workers.values():
            worker.process.send_signal(signal.SIGSTOP)
        wait_until(lambda: all(map(is_frozen, self.rig.workers.values())))

    def resume_workers(self):
        for worker in self.rig.workers.values():
            worker.process.send_signal(signal.SIGCONT)

    def logged(self, words):
        """Return how often the workers have logged these words."""
        return sum(worker.log.count(words) for worker in self.rig.workers.values())

    def next_slice(self):
        part = self.visits.slice(self.published, self._slice_size)
        assert len(part), "the feed is too short for these faults"
        self.published += len(part)
        return part

    @contextmanager
    def backlog(self):
        """Publish a slice, and run the block while the slowed workers are partway through it."""
        self._slow_file.touch()
        before = self.rig.count()
        self.rig.publish(self.next_slice())
        self.rig.wait(lambda: self.rig.count() > before)
        assert self.rig.count() < self.published
        yield
        self._slow_file.unlink()

    def drain(self):
        """Within `backlog`, let the workers finish at full speed, and then slow them again."""
        self._slow_file.unlink(missing_ok=True)
        self.rig.drain()
        self._slow_file.touch()

    def finish(self, engine):
        """Publish a last slice, and check that all decisions equal a replay's."""
        self.rig.drain()
        self.settle()
        self.rig.publish(self.next_slice())
        self.rig.assert_undisturbed(engine, self.visits.head(self.published))
        assert all(worker.is_running() for worker in self.rig.workers.values())


def is_frozen(worker):
    return psutil.Process(worker.process.pid).status() == psutil.STATUS_STOPPED


def kill(trial):
    with trial.backlog():
        time.sleep(trial.random.random())  # so that the kill lands anywhere in a batch
        name = trial.random.choice("ab")
        trial.rig.workers[name].kill()
        trial.start(name)


def terminate(trial):
    with trial.backlog():
        assert trial.rig.workers["a"].stop() == 0
        trial.start("a")


def join_and_leave(trial):
    with trial.backlog():
        trial.rig.wait(trial.start("c").is_ready)
    with trial.backlog():
        assert trial.rig.workers.pop("c").stop() == 0


def fail_at(point, trial, how="SIGKILL"):
    """Replace worker `a` with one that fails at this fault point, and feed it until it has."""
    trial.rig.workers["a"].stop()
    worker = trial.start("a", FAIL_AT=point, FAIL_BY=how)

    def failed():
        return not worker.is_running() or is_frozen(worker)

    trial.rig.wait(lambda: failed() or (worker.metric("process_cpu") and worker.is_ready()))
    while not failed():
        trial.rig.publish(trial.next_slice())
        trial.rig.wait(lambda: failed() or trial.rig.lag() == trial.rig.count("outbox") == 0)
    return worker


def crash_at(point, trial):
    assert fail_at(point, trial).process.wait() == -signal.SIGKILL
    trial.start("a")


def freeze(trial):
    with trial.backlog():
        trial.rig.workers["a"].process.send_signal(signal.SIGSTOP)
        trial.drain()  # This ends only once the group has evicted `a`.
    with trial.backlog():
        trial.rig.workers["a"].process.send_signal(signal.SIGCONT)


def freeze_inside_the_transaction(trial):
    worker = fail_at("written", trial, "SIGSTOP")
    trial.drain()
    with trial.backlog():
        worker.process.send_signal(signal.SIGCONT)


def wipe_directory(trial):
    with trial.backlog():
        trial.rig.workers["a"].kill()
        shutil.rmtree(trial.rig.workers["a"].directory)
        trial.start("a")


def corrupt_directory(trial, files="*"):
    with trial.backlog():
        trial.drain()
        for worker in trial.rig.workers.values():
            worker.stop()  # so that RocksDB has written its files
        paths = [
            path
            for path in (trial.rig.workers["a"].directory / "state").rglob(files)
            if path.is_file()
        ]
        assert paths
        for path in paths:
            content = bytearray(path.read_bytes())
            content[: len(content) // 2] = trial.random.randbytes(len(content) // 2)
            path.write_bytes(content)
        trial.rig.publish(trial.next_slice())
        trial.rig.wait(trial.start("a").is_ready)
        trial.drain()
        trial.start("b")


def lose_changelog(trial):
    with trial.backlog():
        trial.rig.delete_topics(trial.rig.topics.changelog)


def resend_feed(trial):
    with trial.backlog():
        trial.rig.publish(trial.visits.head(trial.published))


def recreate_topic(trial):
    """The new topic outgrows the old offsets at once, so no offset is out of range."""
    with trial.backlog():
        trial.drain()
        trial.freeze_workers()
        trial.rig.delete_topics(trial.rig.topics.visits)
        trial.rig.init()
        for _ in range(2):
            trial.rig.publish(trial.next_slice())
        trial.resume_workers()


def add_partitions(trial):
    """The workers finish first, since a patient's visits in two partitions have no known order."""
    with trial.backlog():
        trial.drain()
        total = trial.rig.visits_topic().partitions + 1
        request = {trial.rig.topics.visits: NewPartitions(total)}
        trial.rig.admin(lambda admin: admin.create_partitions(request))
        wait_until(lambda: trial.rig.visits_topic().partitions == total)
        trial.rig.publish(trial.next_slice())


def produce_in_transactions(trial):
    with trial.backlog():
        for part in trial.next_slice().iter_slices(500):
            aborted = part.with_columns(visit_id="aborted-" + part["visit_id"])
            trial.rig.produce(aborted, transactional_id=trial.rig.topics.prefix, abort=True)
            trial.rig.produce(part, transactional_id=trial.rig.topics.prefix)
        trial.rig.produce(aborted, transactional_id=trial.rig.topics.prefix, abort=True)


def produce_compressed(trial):
    with trial.backlog():
        for codec in ("gzip", "lz4", "snappy", "zstd"):
            trial.rig.produce(trial.next_slice(), compression_type=codec)


def produce_odd_headers(trial):
    with trial.backlog():
        odd_headers = [(b"\xff\xfe", b"1")]
        part = trial.next_slice()
        by_partition = wire.by_partition(part, trial.rig.visits_topic().partitions)
        for partition, pairs in by_partition.items():
            records = [(key, value, odd_headers) for key, value in pairs]
            trial.rig.produce_raw(partition, wire.batch(records, "gzip"))


def flood_with_garbage(trial):
    """The messages are also too large for the dead-letter topic, whose limit is lowered."""
    rig = trial.rig
    with trial.backlog():
        in_sync = {"min.insync.replicas": str(min_in_sync(rig.visits_topic().replicas))}
        rig.configure(rig.topics.dead, in_sync | {"max.message.bytes": "2000"})
        rig.produce([(b"%d" % number, b"x" * 3000) for number in range(300)])
        trial.drain()
        rig.configure(rig.topics.dead, in_sync)


def hold_a_transaction_open(trial):
    with trial.rig.open_transaction([0]), trial.backlog():
        time.sleep(trial.outage)


def lose_alerts_topic(trial):
    """No client may recreate the topic. Its alerts are put in the outbox to be sent again."""
    rig = trial.rig
    rig.drain()
    rig.delete_topics(rig.topics.alerts)
    rig.sql("INSERT INTO audit.outbox (alert_id) SELECT alert_id FROM audit.alerts WHERE published")
    with trial.backlog():
        time.sleep(trial.outage)
        # By then a relay has tried to send each alert, and a worker has looked for the topic.
        untried = "outbox WHERE alert_id IS NOT NULL AND leased_until < now() - interval '1 hour'"
        rig.wait(lambda: rig.count(untried) == 0 and "missing_topic" in rig.problems())
        assert asyncio.run(topics.find(rig.kafka, rig.topics.alerts)) is None
        rig.init()


def restore_audit(trial):
    """The audit forgets how far it had come, as after a failover to a replica that lagged."""
    trial.rig.publish(trial.next_slice())
    trial.rig.drain()
    logged = trial.logged("AUDIT WAS REWOUND")
    trial.rig.sql("UPDATE audit.offsets SET next_offset = next_offset / 2, fingerprint = NULL")
    with trial.backlog():
        trial.drain()
    # For a day after a log was truncated, a worker takes that as the cause and does not warn.
    was_truncated = trial.rig.count("dead_letters WHERE cause = 'rewound'") > 0
    assert trial.logged("AUDIT WAS REWOUND") > logged or was_truncated


def truncate_log(trial, *, regrown, emptied=False):
    """The brokers come back with an old copy of the visits topic, or with none of it.

    With `regrown`, the log grows past its old end while the workers are frozen, so that no offset
    is out of range.
    """
    rig = trial.rig
    name = rig.topics.visits
    rig.drain()
    folders = [path for node in trial.kafka.nodes for path in node.directory.glob(f"data/{name}-*")]
    folders = [path for path in folders if not path.name.endswith("-delete")]
    for path in folders:
        shutil.copytree(path, path.parents[1] / "copy" / path.name)
    for _ in range(2):
        rig.publish(trial.next_slice())
    rig.drain()
    rewinds = rig.count("dead_letters WHERE cause = 'rewound'")

    trial.freeze_workers()
    trial.kafka.stop()
    for path in folders:
        shutil.rmtree(path)
        (path.parents[1] / "copy" / path.name).rename(path)
        if emptied:
            for file in set(path.iterdir()) - {path / "partition.metadata"}:
                file.unlink()
    trial.kafka.start()
    rig.publish(trial.next_slice())
    while regrown and rig.lag() < 1000:
        rig.publish(trial.next_slice())
    trial.resume_workers()
    rig.wait(lambda: rig.count() == trial.published, 300)
    assert rig.count("dead_letters WHERE cause = 'rewound'") > rewinds
    assert "visits_lost" in rig.problems()


def freeze_backends(trial):
    query = "SELECT pid FROM pg_stat_activity WHERE application_name = 'clinicwatch'"
    trial.rig.drain()
    logged = trial.logged("no answer within")
    # Only idle backends are frozen. One that held a lock would stop every writer, whatever we did.
    trial.freeze_workers()
    idle = [
        psutil.Process(pid)
        for (pid,) in sql(trial.postgres.get_uri(), f"{query} AND state = 'idle'")
    ]
    for backend in idle:
        backend.suspend()
    trial.resume_workers()
    try:
        trial.rig.publish(trial.next_slice())
        trial.rig.wait(lambda: trial.logged("no answer within") > logged)
    finally:
        for backend in idle:
            backend.resume()


def turn_read_only(trial):
    """As with a demoted primary, the open connections stay read-only and new ones are writable."""
    url = trial.postgres.get_uri()
    setting = "default_transaction_read_only"
    terminate_backends = (
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = %s"
    )
    logged = trial.logged("read-only")
    with trial.backlog(), psycopg.connect(url, autocommit=True) as admin:
        admin.execute(f"ALTER DATABASE postgres SET {setting} = on")
        admin.execute(terminate_backends, ["clinicwatch"])
        trial.rig.wait(lambda: trial.logged("read-only") > logged)
        admin.execute(f"ALTER DATABASE postgres RESET {setting}")


def kill_one_broker(trial):
    with trial.backlog():
        node = trial.random.choice(trial.kafka.nodes)
        node.stop()
        time.sleep(trial.outage)
        trial.drain()  # The other two brokers must be enough.
        node.start()


def restart_postgres(trial):
    with trial.backlog():
        trial.postgres.stop()
        time.sleep(trial.outage)
        trial.postgres.ensure_postgres_running()


def restart_broker(trial):
    with trial.backlog():
        trial.kafka.stop()
        time.sleep(trial.outage)
        trial.kafka.start()


CRASHES = {f"crash_when_{point}": partial(crash_at, point) for point in get_args(FaultPoint)}
OUTAGES = {
    fault.__name__: fault
    for fault in (restart_postgres, restart_broker, freeze_backends, turn_read_only)
}
TRUNCATIONS = {
    "restore_log": partial(truncate_log, regrown=False),
    "restore_log_and_regrow": partial(truncate_log, regrown=True),
    "empty_log": partial(truncate_log, regrown=False, emptied=True),
}
OTHERS = {
    fault.__name__: fault
    for fault in (
        kill,
        terminate,
        join_and_leave,
        freeze,
        freeze_inside_the_transaction,
        wipe_directory,
        corrupt_directory,
        lose_changelog,
        resend_feed,
        recreate_topic,
        add_partitions,
        produce_in_transactions,
        produce_compressed,
        produce_odd_headers,
        flood_with_garbage,
        hold_a_transaction_open,
        lose_alerts_topic,
        restore_audit,
    )
} | {"corrupt_data_blocks": partial(corrupt_directory, files="*.sst")}
