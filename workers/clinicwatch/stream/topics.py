"""Creating the topics, and seeing where their partitions begin and end."""

import asyncio
from collections.abc import Iterable
from typing import NamedTuple

from aiokafka import AIOKafkaConsumer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic

from clinicwatch.audit import offsets
from clinicwatch.audit.database import Database
from clinicwatch.errors import AwayError, InputError
from clinicwatch.stream.kafka import Kafka, Topics
from clinicwatch.stream.metadata import Topic, describe

DEFAULT_PARTITIONS = 8


class Layout(NamedTuple):
    """What a worker depends on. When it changes, the worker starts over."""

    visits: Topic | None
    changelog: Topic | None


async def layout(admin: AIOKafkaAdminClient, topics: Topics) -> Layout:
    found = await describe(admin, topics.visits, topics.changelog)
    return Layout(found.get(topics.visits), found.get(topics.changelog))


async def create_topics(kafka: Kafka, partitions: int | None = None) -> Topic:
    """Create what is missing, and return the visits topic. One that exists keeps its partitions."""
    async with kafka.connected(kafka.admin()) as admin:
        await _ensure(admin, kafka.topics.visits, partitions or DEFAULT_PARTITIONS)
        return (await complete_topics(admin, kafka.topics))[0]


async def complete_topics(admin: AIOKafkaAdminClient, topics: Topics) -> tuple[Topic, Topic]:
    """Give the visits topic its companions, and return it and the changelog."""
    if (visits := (await layout(admin, topics)).visits) is None:
        raise AwayError(f"there is no topic {topics.visits}; `clinicwatch init` creates it")
    await _ensure(admin, topics.alerts, visits.partitions)
    await _ensure(admin, topics.dead, 1)
    changelog = await _ensure_changelog(admin, topics.changelog, visits.partitions)
    return visits, changelog


async def register(kafka: Kafka, visits: Topic, database: Database) -> None:
    """Tell the audit of partitions that it has not seen."""
    async with kafka.connected(kafka.consumer()) as consumer:
        earliest = await starts(consumer, kafka.topics.visits, range(visits.partitions))
    await database.run(offsets.register, visits.id, earliest)


async def find(kafka: Kafka, name: str) -> Topic | None:
    async with kafka.connected(kafka.admin()) as admin:
        return (await describe(admin, name)).get(name)


async def require(kafka: Kafka, name: str) -> Topic:
    if topic := await find(kafka, name):
        return topic
    raise InputError(f"there is no topic {name}: run `clinicwatch init`")


async def starts(consumer: AIOKafkaConsumer, name: str, numbers: Iterable[int]) -> dict[int, int]:
    found = await consumer.beginning_offsets([TopicPartition(name, n) for n in numbers])
    return {partition.partition: offset for partition, offset in found.items()}


async def ends(consumer: AIOKafkaConsumer, name: str, numbers: Iterable[int]) -> dict[int, int]:
    """Short of any transaction that is still open."""
    found = await consumer.end_offsets([TopicPartition(name, n) for n in numbers])
    return {partition.partition: offset for partition, offset in found.items()}


async def _ensure_changelog(admin: AIOKafkaAdminClient, name: str, partitions: int) -> Topic:
    """Faust idles in silence unless the changelog has as many partitions as its source."""
    compacted = {"cleanup.policy": "compact", "segment.bytes": str(128 << 20)}
    found = await _ensure(admin, name, partitions, compacted)
    if found.partitions == partitions:
        return found
    try:
        if found.partitions < partitions:
            await admin.create_partitions({name: NewPartitions(partitions)})
        else:
            await admin.delete_topics([name])  # it holds nothing that the audit lacks
    except errors.InvalidPartitionsError:
        pass  # another worker came first
    await asyncio.sleep(0.5)
    return await _ensure_changelog(admin, name, partitions)


async def _ensure(
    admin: AIOKafkaAdminClient, name: str, partitions: int, config: dict[str, str] | None = None
) -> Topic:
    while not (topic := (await describe(admin, name)).get(name)):
        wanted = NewTopic(name, partitions, 1, topic_configs=config)
        wanted.replication_factor = -1  # the broker's default, which NewTopic will not take
        [(_, code, reason)] = (await admin.create_topics([wanted])).topic_errors
        if code and code != errors.TopicAlreadyExistsError.errno:
            raise errors.for_code(code)(f"cannot create {name}: {reason}")
        await asyncio.sleep(0.05)
    return topic
