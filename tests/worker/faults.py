"""What can befall two workers with a backlog. After any of it, the decisions must be unchanged."""

import asyncio
import random
import shutil
import signal
import time
from contextlib import contextmanager
from functools import partial

import psutil
import psycopg
from aiokafka.admin import NewPartitions

from clinicwatch.kafka import topics
from clinicwatch.kafka.preflight import quorum
from tests.kafka import wire
from tests.servers import sql
from tests.worker.faulty_worker import STEPS


class Trial:
    """A feed that is published slice by slice to workers `a` and `b`."""

    def __init__(self, rig, visits, *, slices, seed=0, outage=0, kafka=None, postgres=None):
        self.rig, self.visits, self.random = rig, visits, random.Random(seed)
        self.outage, self.kafka, self.postgres = outage, kafka, postgres
        self.published, self._slice = 0, len(visits) // slices
        self._slow = rig.directory / "slow"
        self.start("a")
        self.start("b")
        self.settle()

    def start(self, name, **failure):
        env = {"SLOW": str(self._slow), **failure}
        return self.rig.start(name, module="tests.worker.faulty_worker", env=env)

    def settle(self):
        """Until every worker is ready and has partitions."""

        def settled():
            workers = self.rig.workers.values()
            lags = [each.get("/metrics").count("clinicwatch_lag_records{") for each in workers]
            return all(each.is_ready() for each in workers) and all(lags)

        self.rig.wait(settled)

    def signal(self, number):
        for worker in self.rig.workers.values():
            worker.process.send_signal(number)

    def logged(self, words):
        return sum(worker.log.count(words) for worker in self.rig.workers.values())

    def take(self):
        part = self.visits.slice(self.published, self._slice)
        assert len(part), "the feed is too short for these faults"
        self.published += len(part)
        return part

    @contextmanager
    def backlog(self):
        """The workers are partway through a backlog when the block begins."""
        self._slow.touch()
        before = self.rig.count()
        self.rig.publish(self.take())
        self.rig.wait(lambda: self.rig.count() > before)
        assert self.rig.count() < self.published
        yield
        self._slow.unlink()

    def drain(self):
        self._slow.unlink(missing_ok=True)
        self.rig.drain()
        self._slow.touch()

    def finish(self, engine):
        self.rig.drain()
        self.settle()
        self.rig.publish(self.take())
        self.rig.assert_undisturbed(engine, self.visits.head(self.published))
        assert all(each.process.poll() is None for each in self.rig.workers.values())


def kill(trial):
    with trial.backlog():
        time.sleep(trial.random.random())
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


def fail_after(step, trial, how="SIGKILL"):
    """Replace worker `a` with one that fails after this step, and feed it until it has."""
    trial.rig.workers["a"].stop()
    worker = trial.start("a", FAIL_AFTER=step, FAIL_BY=how)
    status = psutil.Process(worker.process.pid).status

    def failed():
        return worker.process.poll() is not None or status() == psutil.STATUS_STOPPED

    trial.rig.wait(lambda: failed() or (worker.metric("process_cpu") and worker.is_ready()))
    while not failed():
        trial.rig.publish(trial.take())
        trial.rig.wait(lambda: failed() or trial.rig.lag() == trial.rig.count("outbox") == 0)
    return worker


def crash_after(step, trial):
    assert fail_after(step, trial).process.wait() == -signal.SIGKILL
    trial.start("a")


def freeze(trial):
    with trial.backlog():
        trial.rig.workers["a"].process.send_signal(signal.SIGSTOP)
        trial.drain()  # which needs `a` evicted
    with trial.backlog():
        trial.rig.workers["a"].process.send_signal(signal.SIGCONT)


def freeze_inside_the_transaction(trial):
    worker = fail_after("writing", trial, "SIGSTOP")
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
        victims = [
            path
            for path in (trial.rig.workers["a"].directory / "state").rglob(files)
            if path.is_file()
        ]
        assert victims
        for path in victims:
            content = bytearray(path.read_bytes())
            content[: len(content) // 2] = trial.random.randbytes(len(content) // 2)
            path.write_bytes(content)
        trial.rig.publish(trial.take())
        trial.rig.wait(trial.start("a").is_ready)
        trial.drain()
        trial.start("b")


def lose_changelog(trial):
    with trial.backlog():
        trial.rig.admin(lambda admin: admin.delete_topics([trial.rig.topics.changelog]))


def resend_feed(trial):
    with trial.backlog():
        trial.rig.publish(trial.visits.head(trial.published))


def recreate_topic(trial):
    """The new topic outgrows the old offsets at once, so no offset is out of range."""
    with trial.backlog():
        trial.drain()
        trial.signal(signal.SIGSTOP)
        trial.rig.admin(lambda admin: admin.delete_topics([trial.rig.topics.visits]))
        time.sleep(0.5)
        trial.rig.init()
        for _ in range(2):
            trial.rig.publish(trial.take())
        trial.signal(signal.SIGCONT)


def add_partitions(trial):
    """Between two backlogs: a patient with visits waiting in two partitions has no known order."""
    with trial.backlog():
        trial.drain()
        more = {trial.rig.topics.visits: NewPartitions(trial.rig.visits_topic().partitions + 1)}
        trial.rig.admin(lambda admin: admin.create_partitions(more))
        time.sleep(0.5)
        trial.rig.publish(trial.take())


def produce_in_transactions(trial):
    with trial.backlog():
        for part in trial.take().iter_slices(500):
            never = part.with_columns(visit_id="aborted-" + part["visit_id"])
            trial.rig.produce(never, transactional_id=trial.rig.topics.prefix, abort=True)
            trial.rig.produce(part, transactional_id=trial.rig.topics.prefix)
        trial.rig.produce(never, transactional_id=trial.rig.topics.prefix, abort=True)


def produce_compressed(trial):
    with trial.backlog():
        for codec in ("gzip", "lz4", "snappy", "zstd"):
            trial.rig.produce(trial.take(), compression_type=codec)


def produce_odd_headers(trial):
    with trial.backlog():
        odd = [(b"\xff\xfe", b"1")]
        part = trial.take()
        for number, records in wire.by_partition(part, trial.rig.visits_topic().partitions).items():
            trial.rig.produce_raw(number, wire.batch([(*each, odd) for each in records], "gzip"))


def flood_with_garbage(trial):
    """Too large for the dead-letter topic, as it is set for the while."""
    rig = trial.rig
    with trial.backlog():
        in_sync = {"min.insync.replicas": str(quorum(rig.visits_topic().replicas))}
        rig.configure(rig.topics.dead, in_sync | {"max.message.bytes": "2000"})
        rig.produce([(b"%d" % number, b"x" * 3000) for number in range(300)])
        trial.drain()
        rig.configure(rig.topics.dead, in_sync)


def hold_a_transaction_open(trial):
    with trial.rig.open_transaction([0]), trial.backlog():
        time.sleep(trial.outage)


def lose_alerts_topic(trial):
    """Nothing may bring it back unasked. What it held is gone, so the audit sends that again."""
    rig = trial.rig
    rig.drain()
    rig.admin(lambda admin: admin.delete_topics([rig.topics.alerts]))
    rig.sql("INSERT INTO audit.outbox (alert_id) SELECT alert_id FROM audit.alerts WHERE published")
    with trial.backlog():
        time.sleep(max(trial.outage, 5))
        assert asyncio.run(topics.find(rig.kafka, rig.topics.alerts)) is None
        rig.init()


def restore_audit(trial):
    """The audit forgets how far it had come, as after a failover to a replica that lagged."""
    trial.rig.publish(trial.take())
    trial.rig.drain()
    logged = trial.logged("AUDIT WAS REWOUND")
    trial.rig.sql("UPDATE audit.offsets SET next_offset = next_offset / 2, fingerprint = NULL")
    with trial.backlog():
        trial.drain()
    assert trial.logged("AUDIT WAS REWOUND") > logged


def shrink_log(trial, *, regrown, emptied=False):
    """The brokers come back with an old copy of the visits topic, or with none of it.

    While the workers are frozen, the log may grow past its old end, so that no offset is out of
    range. Or it stays short of that.
    """
    rig, name = trial.rig, trial.rig.topics.visits
    rig.drain()
    folders = [path for node in trial.kafka.nodes for path in node.directory.glob(f"data/{name}-*")]
    folders = [path for path in folders if not path.name.endswith("-delete")]
    for path in folders:
        shutil.copytree(path, path.parents[1] / "copy" / path.name)
    for _ in range(2):
        rig.publish(trial.take())
    rig.drain()
    noted = rig.count("dead_letters WHERE cause = 'rewound'")

    trial.signal(signal.SIGSTOP)
    trial.kafka.stop()
    for path in folders:
        shutil.rmtree(path)
        (path.parents[1] / "copy" / path.name).rename(path)
        if emptied:
            for file in set(path.iterdir()) - {path / "partition.metadata"}:
                file.unlink()
    trial.kafka.start()
    rig.publish(trial.take())
    while regrown and rig.lag() < 1000:
        rig.publish(trial.take())
    trial.signal(signal.SIGCONT)
    rig.wait(lambda: rig.count() == trial.published, 300)
    assert rig.count("dead_letters WHERE cause = 'rewound'") > noted
    assert "visits_lost" in rig.problems()


def freeze_backends(trial):
    query = "SELECT pid FROM pg_stat_activity WHERE application_name = 'clinicwatch'"
    trial.rig.drain()
    logged = trial.logged("no answer within")
    # One that is frozen while it holds a lock would stop every writer, whatever we did.
    trial.signal(signal.SIGSTOP)
    time.sleep(0.5)
    idle = [
        psutil.Process(pid)
        for (pid,) in sql(trial.postgres.get_uri(), f"{query} AND state = 'idle'")
    ]
    for backend in idle:
        backend.suspend()
    trial.signal(signal.SIGCONT)
    try:
        trial.rig.publish(trial.take())
        trial.rig.wait(lambda: trial.logged("no answer within") > logged)
    finally:
        for backend in idle:
            backend.resume()


def turn_read_only(trial):
    """As connections find a primary that was demoted: they stay read-only, and new ones are not."""
    url, setting = trial.postgres.get_uri(), "default_transaction_read_only"
    ended = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = %s"
    logged = trial.logged("read-only")
    with trial.backlog(), psycopg.connect(url, autocommit=True) as admin:
        admin.execute(f"ALTER DATABASE postgres SET {setting} = on")
        admin.execute(ended, ["clinicwatch"])
        trial.rig.wait(lambda: trial.logged("read-only") > logged)
        admin.execute(f"ALTER DATABASE postgres RESET {setting}")


def kill_one_broker(trial):
    with trial.backlog():
        (node := trial.random.choice(trial.kafka.nodes)).stop()
        time.sleep(trial.outage)
        trial.drain()  # the other two must do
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


CRASHES = {f"crash_after_{step}": partial(crash_after, step) for step in STEPS}
OUTAGES = {
    fault.__name__: fault
    for fault in (restart_postgres, restart_broker, freeze_backends, turn_read_only)
}
SHRINKINGS = {
    "restore_log": partial(shrink_log, regrown=False),
    "restore_log_and_regrow": partial(shrink_log, regrown=True),
    "empty_log": partial(shrink_log, regrown=False, emptied=True),
}
OTHERS = {
    fault.__name__: fault
    for fault in (
        *(kill, terminate, join_and_leave, freeze, freeze_inside_the_transaction),
        *(wipe_directory, corrupt_directory, lose_changelog),
        *(resend_feed, recreate_topic, add_partitions, produce_in_transactions, produce_compressed),
        *(produce_odd_headers, flood_with_garbage, hold_a_transaction_open),
        *(lose_alerts_topic, restore_audit),
    )
} | {"corrupt_data_blocks": partial(corrupt_directory, files="*.sst")}
