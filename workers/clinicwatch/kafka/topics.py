"""Creates and finds topics, and reads where their partitions begin and end."""

import asyncio
import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from aiokafka import AIOKafkaConsumer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.store import offsets
from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.kafka.client import Kafka
from clinicwatch.kafka.metadata import Topic, describe
from clinicwatch.kafka.topic_settings import create_topic, wanted_settings

log = logging.getLogger(__name__)

DEFAULT_PARTITIONS = 8


@dataclass(frozen=True)
class TopicAdmin:
    """Creates the topics that are missing. One that exists keeps its settings."""

    kafka: Kafka
    admin: AIOKafkaAdminClient
    replicas: int | None = None  # None means one for each broker, up to three.

    async def ensure_visits(self, partitions: int) -> Topic:
        return await self._ensure(self.kafka.topics.visits, partitions)

    async def ensure_outputs(self, partitions: int) -> None:
        await self._ensure(self.kafka.topics.alerts, partitions)
        await self._ensure(self.kafka.topics.dead, 1)
        await self._ensure(self.kafka.topics.updates, partitions)

    async def ensure_changelog(self, partitions: int) -> Topic:
        """Create, grow or recreate the changelog, so that it has exactly this many partitions.

        Faust stays idle without an error unless the changelog has as many as its source topic.
        """
        name = self.kafka.topics.changelog
        while True:
            changelog = await self._ensure(name, partitions)
            if changelog.partitions == partitions:
                return changelog
            if changelog.partitions < partitions:
                await self._add_partitions(name, partitions)
            else:
                await self._delete(name)  # The changelog holds nothing that the audit lacks.
            await asyncio.sleep(0.5)

    async def _ensure(self, name: str, partitions: int) -> Topic:
        """Create the topic if it is missing, and return it once the brokers show it."""
        for _ in range(200):
            cluster = await describe(self.admin, name, self.kafka.topics.visits)
            if name in cluster.hidden:
                raise self.kafka.permission_error(f"Describe on topic {name}")
            if topic := cluster.topics.get(name):
                return topic
            # The replicas of the visits topic also count the brokers that are down just now.
            existing = [topic.replicas for topic in cluster.topics.values()]
            replicas = self.replicas or max([cluster.recommended_replicas, *existing])
            await self._create(name, partitions, replicas)
            await asyncio.sleep(0.1)
        raise UnavailableError(f"{self.kafka} has created {name}, but does not show it")

    async def _create(self, name: str, partitions: int, replicas: int) -> None:
        """Create a topic, with a warning for each setting that the broker refuses."""
        settings = wanted_settings(self.kafka.topics, name, replicas)
        with (
            self.kafka.explained(f"Create on topic {name}"),
            suppress(errors.TopicAlreadyExistsError),  # Another worker has created it first.
        ):
            refusal = await create_topic(self.admin, name, partitions, replicas, settings)
            for setting in refusal.settings:
                log.warning(
                    "%s is created without %s, which the broker refuses. "
                    "If the broker's own value differs, %s.",
                    name,
                    setting,
                    setting.risk,
                )
            if refusal.settings:
                log.warning("the broker said of %s: %s", name, refusal.reason)

    async def _add_partitions(self, name: str, total: int) -> None:
        with (
            self.kafka.explained(f"Alter on topic {name}"),
            suppress(errors.InvalidPartitionsError),  # Another worker has added them first.
        ):
            await self.admin.create_partitions({name: NewPartitions(total)})

    async def _delete(self, name: str) -> None:
        response = await self.admin.delete_topics([name])
        [(_, error_code)] = response.topic_error_codes
        with self.kafka.explained(f"Delete on topic {name}"):
            if error_code not in (0, errors.UnknownTopicOrPartitionError.errno):
                raise errors.for_code(error_code)(f"cannot delete {name}")


async def create_topics(
    kafka: Kafka, partitions: int | None = None, replicas: int | None = None
) -> Topic:
    """Create the topics that are missing, and return the visits topic."""
    async with kafka.connected(kafka.admin()) as admin:
        topic_admin = TopicAdmin(kafka, admin, replicas)
        visits = await topic_admin.ensure_visits(partitions or DEFAULT_PARTITIONS)
        await topic_admin.ensure_outputs(visits.partitions)
        await topic_admin.ensure_changelog(visits.partitions)
    return visits


async def register(kafka: Kafka, visits: Topic, database: Database) -> None:
    """Add the partitions of the visits topic that the audit does not know to `audit.offsets`."""
    known = await database.run(offsets.positions, visits.id)
    new_partitions = [partition for partition in range(visits.partitions) if partition not in known]
    if new_partitions:
        async with kafka.connected(kafka.consumer()) as consumer:
            earliest = await beginning_offsets(consumer, kafka.topics.visits, new_partitions)
        await database.run(offsets.register, visits.id, earliest)


async def find(kafka: Kafka, name: str, operation: str = "Describe") -> Topic | None:
    """Return the topic, or None if it does not exist.

    Raise `InputError` unless we may do `operation` on it. aiokafka would wait for the permission
    without saying so.
    """
    async with kafka.connected(kafka.admin()) as admin:
        cluster = await describe(admin, name)
    if not cluster.allows(operation, name):
        raise kafka.permission_error(f"{operation} on topic {name}")
    return cluster.topics.get(name)


async def require(kafka: Kafka, name: str, operation: str = "Describe") -> Topic:
    """Return the topic as `find` does, and raise `InputError` if it does not exist."""
    if topic := await find(kafka, name, operation):
        return topic
    raise InputError(f"there is no topic {name}: run `clinicwatch init`")


async def beginning_offsets(
    consumer: AIOKafkaConsumer, name: str, partitions: Iterable[int]
) -> dict[int, int]:
    """Return the earliest offset of each of these partitions."""
    wanted = [TopicPartition(name, partition) for partition in partitions]
    earliest = await consumer.beginning_offsets(wanted)
    return {tp.partition: offset for tp, offset in earliest.items()}


async def end_offsets(
    consumer: AIOKafkaConsumer, name: str, partitions: Iterable[int]
) -> dict[int, int]:
    """Return the end offset of each of these partitions.

    For a `read_committed` consumer, a partition ends where its first open transaction begins.
    """
    wanted = [TopicPartition(name, partition) for partition in partitions]
    ends = await consumer.end_offsets(wanted)
    return {tp.partition: offset for tp, offset in ends.items()}
