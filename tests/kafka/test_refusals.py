"""A broker that refuses topic settings or compression."""

import asyncio
from dataclasses import replace
from uuid import uuid4

import pytest

from clinicwatch.errors import InputError
from clinicwatch.kafka import commands, preflight, topics
from clinicwatch.kafka.client import Kafka, Topics
from clinicwatch.kafka.metadata import Cluster, Topic
from clinicwatch.messages import codec
from tests.rig import SHORT_TIMEOUTS, deployment


def under_policy(hosted, policy):
    """Return settings with new topics, which RefusingPolicy.java treats as `policy`."""
    return replace(Kafka.at(hosted.plain), topics=Topics(f"{policy}-{uuid4().hex[:8]}"))


def test_only_the_refused_settings_are_left_out(hosted, caplog):
    kafka = under_policy(hosted, "serverless")
    names = kafka.topics
    asyncio.run(topics.create_topics(kafka, 1))
    inspection = asyncio.run(preflight.inspect_once(kafka))
    assert inspection.settings[names.visits]["message.timestamp.type"] == "LogAppendTime"
    assert inspection.settings[names.changelog]["cleanup.policy"] == "compact"
    assert inspection.topic_problems() == []
    assert f"{names.changelog} is created without segment.bytes" in caplog.text
    assert caplog.text.count("without min.insync.replicas=1") == len(names.all_names)
    assert caplog.text.count("is created without") == len(names.all_names) + 1


def test_refusal_that_is_not_about_a_setting_is_an_error(hosted):
    with pytest.raises(InputError, match=r"cannot create .* no more topics"):
        asyncio.run(topics.create_topics(under_policy(hosted, "closed"), 1))


def test_worker_warns_once_of_refused_settings_and_raises_no_problem(
    hosted, empty_database_url, model_dir, feed, tmp_path
):
    with deployment(hosted.plain, empty_database_url, model_dir, tmp_path, partitions=0) as rig:
        rig.kafka = under_policy(hosted, "strict")
        rig.topics = names = rig.kafka.topics
        rig.env["CLINICWATCH_TOPIC_PREFIX"] = names.prefix
        expiry_warning = "has message.timestamp.type=CreateTime, and the broker refuses"
        assert expiry_warning in rig.run("init", "--partitions", 1).stderr

        rig.delete_topics(names.changelog)
        worker = rig.start(timeouts=SHORT_TIMEOUTS)
        rig.publish(feed.visits.head(100))
        rig.drain()
        rig.wait(worker.is_ready)
        assert f"{names.changelog} is created without cleanup.policy=compact" in worker.log
        assert worker.log.count(expiry_warning) == 1
        assert "uncompacted_changelog" not in rig.problems()
        assert not any(name.endswith(".check") for name in rig.admin(lambda a: a.list_topics()))


def test_setting_that_the_broker_would_take_is_still_a_problem(
    hosted, empty_database_url, model_dir, tmp_path
):
    with deployment(hosted.plain, empty_database_url, model_dir, tmp_path, partitions=1) as rig:
        rig.configure(rig.topics.changelog, {"cleanup.policy": "delete"})
        [problem] = asyncio.run(preflight.inspect_once(rig.kafka)).topic_problems()
        assert problem.kind == "uncompacted_changelog"


def test_refusal_excuses_few_in_sync_replicas_but_never_compacted_visits():
    kafka = Kafka.at("127.0.0.1:9092")
    visits = kafka.topics.visits
    cluster = Cluster(3, dict.fromkeys(kafka.topics.all_names, Topic(uuid4(), 1, 3, -1)), set())
    settings = {visits: {"cleanup.policy": "compact", "min.insync.replicas": "1"}}

    def problem_kinds(refused):
        inspection = preflight.KafkaInspection(kafka, cluster, settings, True, {visits: refused})
        return [problem.kind for problem in inspection.topic_problems()]

    assert problem_kinds(set()) == ["compacted_visits", "few_replicas"]
    assert problem_kinds(set(settings[visits])) == ["compacted_visits"]


@pytest.mark.parametrize(
    "error_code", [43, 76], ids=["UNSUPPORTED_FOR_MESSAGE_FORMAT", "UNSUPPORTED_COMPRESSION_TYPE"]
)
def test_publish_goes_on_without_a_refused_compression(
    hosted, empty_database_url, model_dir, feed, tmp_path, caplog, error_code
):
    hosted.proxy.error_code = error_code
    visits = feed.visits.head(3000)
    with deployment(hosted.plain, empty_database_url, model_dir, tmp_path, partitions=1) as rig:
        proxied = replace(rig.kafka, servers=(hosted.proxy.address,))
        batches = visits.iter_slices(1000)
        assert asyncio.run(commands.publish(proxied, batches, lambda sent: None)) == len(visits)
        stored = [(record.key, record.value) for record in rig.read(rig.topics.visits)]
    assert stored == list(codec.encode(visits))
    assert caplog.text.count("sending them uncompressed") == 1
