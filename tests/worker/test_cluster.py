"""Three brokers with Kafka's stock settings."""

import asyncio

import pytest

from clinicwatch.errors import UnavailableError
from clinicwatch.kafka import preflight, topics
from tests import servers
from tests.rig import SHORT_TIMEOUTS, deployment
from tests.worker import faults


def test_topics_are_replicated_and_survive_the_loss_of_a_broker(
    need_kafka, model_dir, feed, dialysis_engine, tmp_path
):
    """These checks share one test, since the cluster is slow to start."""
    cluster = need_kafka(servers.local_cluster())
    # On the shared Postgres, `init` would warn that its roles also reach other tests' databases.
    with (
        servers.local_postgres() as postgres,
        deployment(cluster.broker, postgres.get_uri(), model_dir, tmp_path, partitions=0) as rig,
    ):
        replicas_are_the_users_choice(rig)
        init_uses_every_broker(rig)
        trial = faults.Trial(rig, feed.visits, slices=7, kafka=cluster)
        faults.kill_one_broker(trial)
        trial.finish(dialysis_engine)
        deleted_topics_are_not_created_on_demand(rig)
    cluster.stop()


def replication(rig):
    """Return each topic's number of replicas and its min.insync.replicas."""
    inspection = asyncio.run(preflight.inspect_once(rig.kafka))
    return {
        name: (topic.replicas, inspection.settings[name]["min.insync.replicas"])
        for name, topic in inspection.cluster.topics.items()
    }


def replicas_are_the_users_choice(rig):
    assert "only 3 broker" in rig.run("init", "--replicas", 4, status=2).stderr
    assert "The cluster allows 3 replicas" in rig.run("init", "--replicas", 1).stderr
    assert replication(rig) == dict.fromkeys(rig.topics.all_names, (1, "1"))
    worker = rig.start(timeouts=SHORT_TIMEOUTS)
    rig.wait(lambda: worker.metric('clinicwatch_problem{kind="few_replicas"}'))
    assert f"{rig.topics.alerts} has 1" in rig.problems()["few_replicas"]
    assert worker.stop() == 0
    rig.delete_topics(*rig.topics.all_names)


def init_uses_every_broker(rig):
    assert "warning" not in rig.run("init", "--partitions", 4).stderr
    assert replication(rig) == dict.fromkeys(rig.topics.all_names, (3, "2"))


def deleted_topics_are_not_created_on_demand(rig):
    rig.delete_topics(*rig.topics.all_names)
    rig.wait(lambda: all("there is no topic" in worker.log for worker in rig.workers.values()))
    # A client that misses a topic keeps asking the brokers for it.
    with pytest.raises(UnavailableError):
        rig.call(
            rig.kafka.producer,
            lambda producer: asyncio.wait_for(producer.send(rig.topics.visits, b""), 2),
        )
    assert asyncio.run(topics.find(rig.kafka, rig.topics.visits)) is None
    assert not replication(rig)
