"""Plain producers and consumers: publishing visits, following alerts, resending dead letters."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Callable, Iterable, Sequence
from itertools import chain
from typing import TypeVar

import msgspec
import polars as pl
from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.store import outbox
from clinicwatch.domain.alert import Alert, Update
from clinicwatch.kafka import topics
from clinicwatch.kafka.client import Kafka
from clinicwatch.messages import codec

log = logging.getLogger(__name__)

Event = TypeVar("Event", Alert, Update)


async def publish(
    kafka: Kafka, batches: Iterable[pl.DataFrame], on_sent: Callable[[int], None]
) -> int:
    """Send visits in order, keyed by patient, and return their number once the broker has all.

    `on_sent` is called with the running total after each batch.
    """
    await topics.require(kafka, kafka.topics.visits, "Write")
    total = 0
    producer = kafka.producer(linger_ms=20, max_batch_size=256 << 10, compression_type="lz4")
    async with kafka.connected(producer):
        for visits in batches:
            deliveries = [
                await producer.send(kafka.topics.visits, value, key)
                for key, value in codec.encode(visits)
            ]
            await asyncio.gather(*deliveries)
            total += len(deliveries)
            on_sent(total)
    return total


async def read_events(
    kafka: Kafka, event_type: type[Event], *, new: bool, follow: bool
) -> AsyncGenerator[Event]:
    """Yield each alert or each update on its topic once, dropping repeats.

    With `new`, skip those already there. Without `follow`, stop at the topic's present end.
    """
    name = kafka.topics.alerts if event_type is Alert else kafka.topics.updates
    topic = await topics.require(kafka, name, "Read")
    consumer = kafka.consumer(auto_offset_reset="latest" if new else "earliest")
    seen_ids: set[str] = set()
    async with kafka.connected(consumer):
        partitions = range(topic.partitions)
        consumer.assign([TopicPartition(name, partition) for partition in partitions])
        end_offsets = await topics.end_offsets(consumer, name, partitions)
        while follow or not await _has_reached(consumer, name, end_offsets):
            fetched = await consumer.getmany(timeout_ms=500)
            for record in chain.from_iterable(fetched.values()):
                event = _decode_event(record, event_type)
                if event is not None and event.event_id not in seen_ids:
                    seen_ids.add(event.event_id)
                    yield event


async def _has_reached(consumer: AIOKafkaConsumer, name: str, offsets: dict[int, int]) -> bool:
    for partition, offset in offsets.items():
        if await consumer.position(TopicPartition(name, partition)) < offset:
            return False
    return True


def _decode_event(record: ConsumerRecord, event_type: type[Event]) -> Event | None:
    try:
        return msgspec.json.decode(record.value or b"", type=event_type)
    except (msgspec.DecodeError, UnicodeError):
        expected = event_type.__name__.lower()
        log.warning("offset %d of partition %d is no %s", record.offset, record.partition, expected)
        return None


async def redrive(kafka: Kafka, database: Database, causes: Sequence[str]) -> tuple[int, int]:
    """Send the dead letters with these causes to the visits topic again.

    Return how many were resent, and how many were left because they are too large for Kafka.
    """
    await topics.require(kafka, kafka.topics.visits, "Write")
    # Those that fail again become new dead letters, which this run must not pick up.
    last_id = await database.run(outbox.last_dead_letter_id)
    after_id = resent = too_large = 0
    async with kafka.connected(kafka.producer()) as producer:
        while page := await database.run(outbox.dead_letters_to_redrive, causes, after_id, last_id):
            sendable = {letter_id: letter for letter_id, letter in page.items() if letter.value}
            deliveries = [
                await producer.send(
                    kafka.topics.visits, letter.value, letter.key, headers=list(letter.headers)
                )
                for letter in sendable.values()
            ]
            await asyncio.gather(*deliveries)
            await database.run(outbox.mark_redriven, list(sendable))
            after_id = max(page)
            resent += len(sendable)
            too_large += len(page) - len(sendable)
    return resent, too_large
