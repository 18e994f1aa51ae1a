"""Creating the topics, and seeing where their partitions begin and end."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from aiokafka import AIOKafkaConsumer, TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.store import offsets
from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.kafka.client import Kafka
from clinicwatch.kafka.metadata import Topic, describe
from clinicwatch.kafka.preflight import quorum

DEFAULT_PARTITIONS = 8
_COMPACTED = {"cleanup.policy": "compact", "segment.bytes": str(128 << 20)}


@dataclass(frozen=True)
class TopicAdmin:
    """Creates the topics that are missing. One that exists keeps its settings."""

    kafka: Kafka
    admin: AIOKafkaAdminClient
    replicas: int | None = None  # or else as many as the cluster allows, up to three

    async def visits(self, partitions: int) -> Topic:
        # By a producer's own timestamps, a backlog of old visits would expire as it arrived.
        by_arrival = {"message.timestamp.type": "LogAppendTime"}
        return await self._ensure(self.kafka.topics.visits, partitions, by_arrival)

    async def outputs(self, partitions: int) -> None:
        await self._ensure(self.kafka.topics.alerts, partitions)
        await self._ensure(self.kafka.topics.dead, 1)
        await self._ensure(self.kafka.topics.updates, partitions)

    async def changelog(self, partitions: int) -> Topic:
        """Faust idles in silence unless the changelog has as many partitions as its source."""
        name = self.kafka.topics.changelog
        while (found := await self._ensure(name, partitions, _COMPACTED)).partitions != partitions:
            if found.partitions < partitions:
                another_came_first = suppress(errors.InvalidPartitionsError)
                with self.kafka.explained(f"Alter on topic {name}"), another_came_first:
                    await self.admin.create_partitions({name: NewPartitions(partitions)})
            else:  # it holds nothing that the audit lacks
                [(_, code)] = (await self.admin.delete_topics([name])).topic_error_codes
                with self.kafka.explained(f"Delete on topic {name}"):
                    if code not in (0, errors.UnknownTopicOrPartitionError.errno):
                        raise errors.for_code(code)(f"cannot delete {name}")
            await asyncio.sleep(0.5)
        return found

    async def _ensure(
        self, name: str, partitions: int, settings: dict[str, str] | None = None
    ) -> Topic:
        for _ in range(200):
            cluster = await describe(self.admin, name, self.kafka.topics.visits)
            if name in cluster.hidden:
                raise self.kafka.denial(f"Describe on topic {name}")
            if topic := cluster.topics.get(name):
                return topic
            # The visits topic remembers the brokers that are away just now.
            replicas = self.replicas or max(
                [cluster.replicas, *(each.replicas for each in cluster.topics.values())]
            )
            usual = {"cleanup.policy": "delete", "min.insync.replicas": str(quorum(replicas))}
            wanted = NewTopic(name, partitions, replicas, topic_configs=usual | (settings or {}))
            [(_, code, reason)] = (await self.admin.create_topics([wanted])).topic_errors
            with self.kafka.explained(f"Create on topic {name}"):
                if code not in (0, errors.TopicAlreadyExistsError.errno):
                    raise errors.for_code(code)(f"cannot create {name}: {reason}")
            await asyncio.sleep(0.1)
        raise UnavailableError(f"{self.kafka} has created {name}, but does not show it")


async def create_topics(
    kafka: Kafka, partitions: int | None = None, replicas: int | None = None
) -> Topic:
    """Create what is missing, and return the visits topic."""
    async with kafka.connected(kafka.admin()) as admin:
        maker = TopicAdmin(kafka, admin, replicas)
        visits = await maker.visits(partitions or DEFAULT_PARTITIONS)
        await maker.outputs(visits.partitions)
        await maker.changelog(visits.partitions)
    return visits


async def register(kafka: Kafka, visits: Topic, database: Database) -> None:
    """Tell the audit of partitions that it has not seen."""
    known = await database.run(offsets.positions, visits.id)
    if new := [number for number in range(visits.partitions) if number not in known]:
        async with kafka.connected(kafka.consumer()) as consumer:
            earliest = await starts(consumer, kafka.topics.visits, new)
        await database.run(offsets.register, visits.id, earliest)


async def find(kafka: Kafka, name: str, operation: str = "Describe") -> Topic | None:
    """The topic, if it exists. aiokafka would wait in silence for a right that we lack."""
    async with kafka.connected(kafka.admin()) as admin:
        cluster = await describe(admin, name)
    if not cluster.allows(operation, name):
        raise kafka.denial(f"{operation} on topic {name}")
    return cluster.topics.get(name)


async def require(kafka: Kafka, name: str, operation: str = "Describe") -> Topic:
    if topic := await find(kafka, name, operation):
        return topic
    raise InputError(f"there is no topic {name}: run `clinicwatch init`")


async def starts(consumer: AIOKafkaConsumer, name: str, numbers: Iterable[int]) -> dict[int, int]:
    found = await consumer.beginning_offsets([TopicPartition(name, n) for n in numbers])
    return {partition.partition: offset for partition, offset in found.items()}


async def ends(consumer: AIOKafkaConsumer, name: str, numbers: Iterable[int]) -> dict[int, int]:
    """Short of any transaction that is still open, unless the consumer reads uncommitted."""
    found = await consumer.end_offsets([TopicPartition(name, n) for n in numbers])
    return {partition.partition: offset for partition, offset in found.items()}
