"""Three brokers with Kafka's stock settings."""

import asyncio
import time

import pytest

from clinicwatch.errors import UnavailableError
from clinicwatch.kafka import preflight, topics
from tests import servers
from tests.rig import deployment
from tests.worker import faults


def test_three_brokers(need_kafka, empty_database_url, model_dir, feed, dialysis_engine, tmp_path):
    """One test, since the cluster is slow to start."""
    cluster = need_kafka(servers.local_cluster())
    with deployment(cluster.broker, empty_database_url, model_dir, tmp_path, partitions=0) as rig:
        replicas_are_the_users_choice(rig)
        init_uses_every_broker(rig)
        trial = faults.Trial(rig, feed.visits, slices=4, kafka=cluster)
        faults.kill_one_broker(trial)
        trial.finish(dialysis_engine)
        deleted_topics_are_not_created_on_demand(rig)
    cluster.stop()


def layouts(rig):
    found = asyncio.run(preflight.inspect_once(rig.kafka))
    return {
        name: (topic.replicas, found.settings[name]["min.insync.replicas"])
        for name, topic in found.cluster.topics.items()
    }


def delete(rig, *names):
    rig.admin(lambda admin: admin.delete_topics(list(names)))
    time.sleep(1)


def replicas_are_the_users_choice(rig):
    assert "only 3 broker" in rig.run("init", "--replicas", 4, status=2).stderr
    assert "The cluster allows 3 replicas" in rig.run("init", "--replicas", 1).stderr
    assert layouts(rig) == dict.fromkeys(rig.topics.every, (1, "1"))
    worker = rig.start()
    rig.wait(lambda: worker.metric('clinicwatch_problem{kind="few_replicas"}'), 60)
    assert f"{rig.topics.alerts} has 1" in rig.problems()["few_replicas"]
    assert worker.stop() == 0
    delete(rig, *rig.topics.every)


def init_uses_every_broker(rig):
    assert "warning" not in rig.run("init", "--partitions", 4).stderr
    assert layouts(rig) == dict.fromkeys(rig.topics.every, (3, "2"))


def deleted_topics_are_not_created_on_demand(rig):
    delete(rig, *rig.topics.every)
    rig.wait(lambda: all("there is no topic" in each.log for each in rig.workers.values()))
    with pytest.raises(
        UnavailableError
    ):  # a client that misses a topic asks for it again and again
        rig.call(rig.kafka.producer, lambda p: asyncio.wait_for(p.send(rig.topics.visits, b""), 2))
    assert asyncio.run(topics.find(rig.kafka, rig.topics.visits)) is None
    assert not layouts(rig)
