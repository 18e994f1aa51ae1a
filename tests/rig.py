"""A whole deployment under test: its own topics, audit and worker processes."""

import asyncio
import json
import os
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager
from dataclasses import replace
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
from clinicwatch.local.kafka import free_port
from clinicwatch.messages import codec
from clinicwatch.offline.cohort.replay import replay
from tests.engine.examples import decide_all
from tests.servers import sql

ROOT = Path(__file__).parents[1]
DECIDED = (
    *("patient_id", "seq", "visit_id", "time", "outcome", "risk", "hazard", "onset"),
    *("change_probability", "baseline_risk", "screening_statistic", "screening_p_value"),
    "muted_until",
)


def run(*arguments, env=None, status=0):
    """The command line, in a process of its own."""
    command = [sys.executable, "-m", "clinicwatch", *map(str, arguments)]
    env = os.environ | (env or {})
    done = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
    assert done.returncode == status, done.stderr
    return done


def undisturbed(engine, versions, incidence=None):
    """The decisions, alerts and retractions of one step, without Kafka or Postgres."""
    result = decide_all(engine, versions, incidence)
    alerts = {
        alert.alert_id: json.loads(msgspec.json.encode(alert))
        for alert, entry in zip(result.alerts, result.alert_records, strict=True)
        if entry.published
    }
    retracted = {entry.alert_id for entry, _ in result.retractions if entry.published}
    return sorted(result.decisions.select(DECIDED).rows()), alerts, retracted


def latest_risks(engine, versions):
    """What `audit.patients` must hold: from a replay of the tidy record."""
    [result] = replay(engine, [current_versions(versions).sort("time", "visit_id")])
    last = result.decisions.unique("patient_id", keep="last")
    return sorted(last.select("patient_id", "clinic_id", "time", "risk").rows())


def audited(url):
    return sorted(sql(url, f"SELECT {', '.join(DECIDED)} FROM audit.versions"))


class Worker:
    def __init__(self, rig, name, *flags, module="clinicwatch", env=None):
        self.directory, self.log_file = rig.directory / name, rig.directory / f"{name}.log"
        self.port = free_port()
        command = [sys.executable, "-m", module, "worker", "--data-dir", self.directory, *flags]
        env = os.environ | rig.env | {"CLINICWATCH_METRICS_PORT": str(self.port)} | (env or {})
        with self.log_file.open("ab") as log:
            self.process = subprocess.Popen(command, env=env, cwd=ROOT, stdout=log, stderr=log)

    @property
    def log(self):
        return self.log_file.read_text()

    def get(self, path):
        try:
            with urllib.request.urlopen(f"http://127.0.0.1:{self.port}{path}", timeout=5) as reply:
                return reply.read().decode()
        except OSError:
            return ""

    def metric(self, name):
        lines = self.get("/metrics").splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(name))

    def is_ready(self):
        return bool(self.get("/readyz"))

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Rig:
    def __init__(self, broker, url, model_dir, directory):
        self.url, self.directory, self.workers = url, Path(directory), {}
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
        """Each kind with its text, as the audit has them."""
        with (database := Database(self.url)).transaction() as connection:
            found = {problem.kind: problem.text for problem in read_problems(connection)}
        database.engine.dispose()
        return found

    def start(self, name="a", *flags, **options):
        self.workers[name] = Worker(self, name, *flags, **options)
        return self.workers[name]

    def sql(self, query, *parameters):
        return sql(self.url, query, *parameters)

    def count(self, table="versions"):
        return self.sql(f"SELECT count(*) FROM audit.{table}")[0][0]

    def call(self, client, work):
        async def connected():
            async with self.kafka.connected(client()) as started:
                return await work(started)

        return asyncio.run(connected())

    def admin(self, work):
        return self.call(self.kafka.admin, work)

    def publish(self, visits):
        asyncio.run(commands.publish(self.kafka, [visits], lambda sent: None))

    def produce(self, messages, *, partition=None, headers=None, abort=False, **options):
        """Send visits, or pairs of key and value, as another program would."""
        pairs = codec.encode(messages) if isinstance(messages, pl.DataFrame) else messages

        async def send(producer):
            if transactional := "transactional_id" in options:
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
            client, name = producer.client, self.topics.visits
            await producer.partitions_for(name)
            leader = client.cluster.leader_for_partition(TopicPartition(name, partition))
            for batch in batches:
                request = ProduceRequest(None, -1, 20_000, [(name, [(partition, batch)])])
                [(_, [answer])] = (await client.send(leader, request)).topics
                assert answer[1] == 0, f"Kafka refused the batch: {answer}"

        self.call(self.kafka.producer, send)

    @contextmanager
    def open_transaction(self, partitions):
        """A producer writes to these partitions, and aborts only when the block ends."""
        with asyncio.Runner() as runner:

            async def begin():
                options = {"transactional_id": uuid4().hex, "transaction_timeout_ms": 600_000}
                await (producer := self.kafka.producer(**options)).start()
                await producer.begin_transaction()
                for number in partitions:
                    await producer.send_and_wait(self.topics.visits, b"never", b"k", number)
                return producer

            producer = runner.run(begin())
            try:
                yield
                runner.run(producer.abort_transaction())
            finally:
                runner.run(producer.stop())

    def configure(self, topic, settings):
        """Replace the topic's own settings."""
        resource = ConfigResource(ConfigResourceType.TOPIC, topic, settings)
        [response] = self.admin(lambda admin: admin.alter_configs([resource]))
        assert response.resources[0][0] == 0, response
        time.sleep(0.5)  # for the brokers to hear of it

    def read(self, topic):
        numbers = range(asyncio.run(topics.require(self.kafka, topic)).partitions)

        async def read(consumer):
            consumer.assign([TopicPartition(topic, number) for number in numbers])
            total, records = sum((await topics.ends(consumer, topic, numbers)).values()), []
            while len(records) < total:
                for part in (await consumer.getmany(timeout_ms=100)).values():
                    records += part
            return records

        return self.call(lambda: self.kafka.consumer(auto_offset_reset="earliest"), read)

    def wait(self, condition, seconds=120):
        deadline = time.monotonic() + seconds
        while not condition():
            logs = "\n".join(f"--- {name}\n{w.log[-4000:]}" for name, w in self.workers.items())
            running = [each for each in self.workers.values() if each.process.poll() is None]
            assert running and time.monotonic() < deadline, f"gave up waiting\n{logs}"  # noqa: PT018
            time.sleep(0.2)

    def visits_topic(self):
        return asyncio.run(topics.require(self.kafka, self.topics.visits))

    def lag(self):
        visits = self.visits_topic()
        numbers = range(visits.partitions)
        ends = self.call(self.kafka.consumer, lambda c: topics.ends(c, self.topics.visits, numbers))
        query = "SELECT coalesce(sum(next_offset), 0) FROM audit.offsets WHERE topic_id = %s"
        return sum(ends.values()) - self.sql(query, visits.id)[0][0]

    def drain(self, seconds=120):
        self.wait(lambda: self.lag() == 0 and self.count("outbox") == 0, seconds)

    def assert_undisturbed(self, engine, visits, seconds=120):
        """Every decision and alert is what a replay gives, and every alert is on the topic."""
        self.drain(seconds)
        decisions, alerts, retracted = undisturbed(engine, visits)
        assert alerts, "a feed without alerts would prove little"
        assert audited(self.url) == decisions
        assert sorted(self.sql("SELECT * FROM audit.patients")) == latest_risks(engine, visits)
        published = self.sql("SELECT alert_id FROM audit.alerts WHERE published")
        assert {each for (each,) in published} == set(alerts)
        updates = [json.loads(record.value) for record in self.read(self.topics.updates)]
        assert {update["alert_id"] for update in updates} == retracted
        sent = [json.loads(record.value) for record in self.read(self.topics.alerts)]
        assert {alert["alert_id"] for alert in sent} == set(alerts)
        assert all(alert == alerts[alert["alert_id"]] for alert in sent)


@contextmanager
def deployment(broker, url, model_dir, directory, partitions=4):
    rig = Rig(broker, url, model_dir, directory)
    if partitions:
        rig.init(partitions)
    try:
        yield rig
    finally:
        for worker in rig.workers.values():
            worker.kill()
        rig.admin(lambda admin: admin.delete_topics(list(rig.topics.every)))
