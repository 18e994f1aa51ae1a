"""Plain producers and consumers: publishing visits, following alerts, resending dead letters."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Callable, Iterable, Sequence
from contextlib import AsyncExitStack
from functools import partial
from itertools import chain
from typing import TypeVar

import msgspec
import polars as pl
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, ConsumerRecord, TopicPartition, errors

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.store import outbox
from clinicwatch.domain.alert import Alert, Update
from clinicwatch.kafka import topics
from clinicwatch.kafka.client import Kafka
from clinicwatch.messages import codec

log = logging.getLogger(__name__)

Event = TypeVar("Event", Alert, Update)
# How brokers refuse a compression. aiokafka knows UNSUPPORTED_COMPRESSION_TYPE only as unknown.
_COMPRESSION_REFUSALS = (errors.UnsupportedForMessageFormatError, errors.UnknownError)


async def publish(
    kafka: Kafka, batches: Iterable[pl.DataFrame], on_sent: Callable[[int], None]
) -> int:
    """Send visits in order, keyed by patient, and return their number once the broker has all.

    `on_sent` is called with the running total after each batch. If the broker refuses the
    compression, the batch is sent again without it, and so are all later ones.
    """
    await topics.require(kafka, kafka.topics.visits, "Write")
    total = 0
    new_producer = partial(kafka.producer, linger_ms=20, max_batch_size=256 << 10)
    async with AsyncExitStack() as clients:
        compressing = new_producer(compression_type="lz4")
        producer = await clients.enter_async_context(kafka.connected(compressing))
        for visits in batches:
            try:
                await _send_visits(producer, kafka.topics.visits, visits)
            except _COMPRESSION_REFUSALS as error:
                if producer is not compressing:
                    raise
                log.warning("%s refused lz4 batches (%s); sending them uncompressed", kafka, error)
                producer = await clients.enter_async_context(kafka.connected(new_producer()))
                await _send_visits(producer, kafka.topics.visits, visits)
            total += len(visits)
            on_sent(total)
    return total


async def _send_visits(producer: AIOKafkaProducer, topic: str, visits: pl.DataFrame) -> None:
    """Send visits, wait until none is under way, and raise the first failure if there is one."""
    deliveries = [await producer.send(topic, value, key) for key, value in codec.encode(visits)]
    for outcome in await asyncio.gather(*deliveries, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome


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
