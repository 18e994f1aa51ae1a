"""A whole deployment under test, with its own topics, audit database and worker processes."""

import asyncio
import json
import os
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from uuid import uuid4

import msgspec
import polars as pl
from aiokafka import TopicPartition
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.protocol.produce import ProduceRequest

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.db.migrations import migrate
from clinicwatch.audit.health.problems import read_problems
from clinicwatch.domain.visit import current_versions
from clinicwatch.kafka import commands, topics
from clinicwatch.kafka.client import Kafka, Topics
from clinicwatch.kafka.metadata import describe
from clinicwatch.local.kafka import free_port
from clinicwatch.messages import codec
from clinicwatch.offline.cohort.replay import replay
from clinicwatch.worker.timeouts import Timeouts
from tests.engine.examples import decide_all
from tests.servers import sql

ROOT = Path(__file__).parents[1]
DECISION_COLUMNS = (
    "patient_id",
    "seq",
    "visit_id",
    "time",
    "outcome",
    "risk",
    "hazard",
    "onset",
    "change_probability",
    "baseline_risk",
    "screening_statistic",
    "screening_p_value",
    "muted_until",
)
# These shorten only pauses and intervals, so a busy machine cannot make a worker give up early.
SHORT_TIMEOUTS = Timeouts(
    group_heartbeat_interval=0.3,
    max_retry_pause=1.0,
    heartbeat_interval=0.5,
    stalled_partition=2.0,
    preflight_interval=1.0,
    problems_interval=0.5,
    outbox_lease=2.0,
    outbox_poll_interval=0.5,
    dead_letter_pause=0.5,
    restart_pause=0.1,
)


def wait_until(condition, seconds=120):
    """Poll until the condition holds. The limit is there only to end a test that has failed."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


def run(*arguments, env=None, status=0):
    """Run the command line in a process of its own, and check its exit status."""
    command = [sys.executable, "-m", "clinicwatch", *map(str, arguments)]
    env = os.environ | (env or {})
    completed = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
    assert completed.returncode == status, completed.stderr
    return completed


def undisturbed(engine, versions, incidence=None):
    """Return the decisions, published alerts and retracted ids that the engine alone gives."""
    result = decide_all(engine, versions, incidence)
    published_later = {entry.alert_id for entry, _ in result.publications}
    alerts = {
        alert.alert_id: json.loads(msgspec.json.encode(alert))
        for alert, entry in zip(result.alerts, result.alert_records, strict=True)
        if entry.published or entry.alert_id in published_later
    }
    retracted = {entry.alert_id for entry, _ in result.retractions if entry.published}
    return sorted(result.decisions.select(DECISION_COLUMNS).rows()), alerts, retracted


def latest_risks(engine, versions):
    """Return what `audit.patients` must hold, from a replay of the current versions in order."""
    [result] = replay(engine, [current_versions(versions).sort("time", "visit_id")])
    last = result.decisions.unique("patient_id", keep="last")
    return sorted(last.select("patient_id", "clinic_id", "time", "risk").rows())


def audited(url):
    """Return the audit's decisions, in the same form as `undisturbed`."""
    return sorted(sql(url, f"SELECT {', '.join(DECISION_COLUMNS)} FROM audit.versions"))


class Worker:
    """A worker process. With `timeouts` it is tests/worker/faulty_worker.py, else the command."""

    def __init__(self, rig, name, *flags, timeouts=None, env=None):
        self.directory = rig.directory / name
        self.log_file = rig.directory / f"{name}.log"
        self.port = free_port()
        module = "tests.worker.faulty_worker" if timeouts else "clinicwatch"
        command = [sys.executable, "-m", module, "worker", "--data-dir", self.directory, *flags]
        env = os.environ | rig.env | {"CLINICWATCH_METRICS_PORT": str(self.port)} | (env or {})
        if timeouts:
            env["TIMEOUTS"] = json.dumps(asdict(timeouts))
        with self.log_file.open("ab") as log:
            self.process = subprocess.Popen(command, env=env, cwd=ROOT, stdout=log, stderr=log)

    @property
    def log(self):
        return self.log_file.read_text()

    def get(self, path):
        """Return the body of one of its HTTP endpoints, or "" if that gives an error."""
        try:
            with urllib.request.urlopen(f"http://127.0.0.1:{self.port}{path}", timeout=5) as reply:
                return reply.read().decode()
        except OSError:
            return ""

    def metric(self, name):
        """Return the sum of the samples whose lines begin with this name."""
        lines = self.get("/metrics").splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(name))

    def is_ready(self):
        return bool(self.get("/readyz"))

    def is_running(self):
        return self.process.poll() is None

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Rig:
    """Drives one deployment from outside. Its topics have a prefix of their own."""

    def __init__(self, broker, url, model_dir, directory):
        self.url = url
        self.directory = Path(directory)
        self.workers = {}
        self.kafka = replace(Kafka.at(broker), topics=Topics(f"test-{uuid4().hex[:12]}"))
        self.topics = self.kafka.topics
        self.env = {
            "CLINICWATCH_BROKER": broker,
            "CLINICWATCH_DATABASE": url,
            "CLINICWATCH_MODEL": str(model_dir),
            "CLINICWATCH_TOPIC_PREFIX": self.topics.prefix,
        }

    def init(self, partitions=4):
        database = migrate(self.url)
        visits = asyncio.run(topics.create_topics(self.kafka, partitions))
        asyncio.run(topics.register(self.kafka, visits, database))
        database.engine.dispose()

    def run(self, *arguments, status=0):
        return run(*arguments, env=self.env, status=status)

    def status(self):
        return json.loads(self.run("status", "--json").stdout)

    def problems(self):
        """Return the text of each current problem, by kind."""
        database = Database(self.url)
        with database.transaction() as connection:
            texts = {problem.kind: problem.text for problem in read_problems(connection)}
        database.engine.dispose()
        return texts

    def start(self, name="a", *flags, **options):
        self.workers[name] = Worker(self, name, *flags, **options)
        return self.workers[name]

    def sql(self, query, *parameters):
        return sql(self.url, query, *parameters)

    def count(self, table="versions"):
        return self.sql(f"SELECT count(*) FROM audit.{table}")[0][0]

    def call(self, new_client, work):
        """Return `await work(client)`, for a Kafka client that is made for the call."""

        async def connected():
            async with self.kafka.connected(new_client()) as client:
                return await work(client)

        return asyncio.run(connected())

    def admin(self, work):
        return self.call(self.kafka.admin, work)

    def publish(self, visits):
        asyncio.run(commands.publish(self.kafka, [visits], lambda sent: None))

    def produce(self, messages, *, partition=None, headers=None, abort=False, **options):
        """Send visits, or pairs of key and value, as another program would."""
        pairs = codec.encode(messages) if isinstance(messages, pl.DataFrame) else messages

        transactional = "transactional_id" in options

        async def send(producer):
            if transactional:
                await producer.begin_transaction()
            sent = [
                await producer.send(self.topics.visits, value, key, partition, headers=headers)
                for key, value in pairs
            ]
            await asyncio.gather(*sent)
            if transactional:
                await (producer.abort_transaction() if abort else producer.commit_transaction())

        self.call(lambda: self.kafka.producer(linger_ms=5, **options), send)

    def produce_raw(self, partition, *batches):
        """Send record batches exactly as they are. See tests/kafka/wire.py."""

        async def send(producer):
            client = producer.client
            name = self.topics.visits
            await producer.partitions_for(name)
            leader = client.cluster.leader_for_partition(TopicPartition(name, partition))
            for batch in batches:
                request = ProduceRequest(None, -1, 20_000, [(name, [(partition, batch)])])
                [(_, [answer])] = (await client.send(leader, request)).topics
                assert answer[1] == 0, f"Kafka refused the batch: {answer}"

        self.call(self.kafka.producer, send)

    @contextmanager
    def open_transaction(self, partitions):
        """Keep a producer's transaction open on these partitions, and abort it after the block."""
        with asyncio.Runner() as runner:

            async def begin():
                options = {"transactional_id": uuid4().hex, "transaction_timeout_ms": 600_000}
                producer = self.kafka.producer(**options)
                await producer.start()
                await producer.begin_transaction()
                for partition in partitions:
                    await producer.send_and_wait(self.topics.visits, b"never", b"k", partition)
                return producer

            producer = runner.run(begin())
            try:
                yield
                runner.run(producer.abort_transaction())
            finally:
                runner.run(producer.stop())

    def configure(self, topic, settings):
        """Replace the topic's own settings, and wait until the broker shows them."""
        resource = ConfigResource(ConfigResourceType.TOPIC, topic, settings)
        [response] = self.admin(lambda admin: admin.alter_configs([resource]))
        assert response.resources[0][0] == 0, response

        def is_configured():
            [described] = self.admin(lambda admin: admin.describe_configs([resource]))
            [(*_, entries)] = described.resources
            return {name: value for name, value, *_ in entries} == settings

        wait_until(is_configured)

    def delete_topics(self, *names):
        """Delete topics, and wait until they are gone. A worker may create new ones at once."""

        def topic_ids():
            cluster = self.admin(lambda admin: describe(admin, *names))
            return {topic.id for topic in cluster.topics.values()}

        old_ids = topic_ids()
        self.admin(lambda admin: admin.delete_topics(list(names)))
        wait_until(lambda: not topic_ids() & old_ids)

    def read(self, topic):
        """Return every record that is on a topic."""
        partitions = range(asyncio.run(topics.require(self.kafka, topic)).partitions)

        async def read(consumer):
            consumer.assign([TopicPartition(topic, partition) for partition in partitions])
            end_offsets = await topics.end_offsets(consumer, topic, partitions)
            records = []
            while len(records) < sum(end_offsets.values()):
                for part in (await consumer.getmany(timeout_ms=100)).values():
                    records += part
            return records

        return self.call(lambda: self.kafka.consumer(auto_offset_reset="earliest"), read)

    def wait(self, condition, seconds=120):
        """Poll until the condition holds. Fail with the workers' logs if they all end first."""
        deadline = time.monotonic() + seconds
        while not condition():
            is_any_running = any(worker.is_running() for worker in self.workers.values())
            if not is_any_running or time.monotonic() > deadline:
                logs = [
                    f"--- {name}\n{worker.log[-4000:]}" for name, worker in self.workers.items()
                ]
                raise AssertionError("\n".join(["gave up waiting", *logs]))
            time.sleep(0.2)

    def visits_topic(self):
        return asyncio.run(topics.require(self.kafka, self.topics.visits))

    def lag(self):
        """Return how many offsets of the visits topic are not yet audited."""
        visits = self.visits_topic()
        partitions = range(visits.partitions)
        ends = self.call(
            self.kafka.consumer,
            lambda consumer: topics.end_offsets(consumer, self.topics.visits, partitions),
        )
        query = "SELECT coalesce(sum(next_offset), 0) FROM audit.offsets WHERE topic_id = %s"
        return sum(ends.values()) - self.sql(query, visits.id)[0][0]

    def drain(self, seconds=120):
        """Wait until every visit is audited and the outbox is empty."""
        self.wait(lambda: self.lag() == 0 and self.count("outbox") == 0, seconds)

    def assert_undisturbed(self, engine, visits, seconds=120):
        """Check that decisions and alerts equal a replay's, and that each alert is on the topic."""
        self.drain(seconds)
        decisions, alerts, retracted = undisturbed(engine, visits)
        assert alerts, "a feed without alerts would prove little"
        assert audited(self.url) == decisions
        assert sorted(self.sql("SELECT * FROM audit.patients")) == latest_risks(engine, visits)
        published = self.sql("""
            SELECT alert_id FROM audit.alerts WHERE published
            UNION SELECT alert_id FROM audit.publications
        """)
        assert {alert_id for (alert_id,) in published} == set(alerts)
        updates = [json.loads(record.value) for record in self.read(self.topics.updates)]
        assert {update["alert_id"] for update in updates} == retracted
        sent = [json.loads(record.value) for record in self.read(self.topics.alerts)]
        assert {alert["alert_id"] for alert in sent} == set(alerts)
        assert all(alert == alerts[alert["alert_id"]] for alert in sent)


@contextmanager
def deployment(broker, url, model_dir, directory, partitions=4):
    """Give a rig, and remove its workers and topics after. With no partitions, skip `init`."""
    rig = Rig(broker, url, model_dir, directory)
    if partitions:
        rig.init(partitions)
    try:
        yield rig
    finally:
        for worker in rig.workers.values():
            worker.kill()
        rig.admin(lambda admin: admin.delete_topics(list(rig.topics.all_names)))
