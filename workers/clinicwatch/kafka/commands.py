"""Plain producers and consumers: publishing visits, following alerts, resending dead letters."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Callable, Iterable, Sequence
from itertools import chain
from typing import TypeVar

import msgspec
import polars as pl
from aiokafka import TopicPartition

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
    """Send visits in order, keyed by patient. Returns once the broker has them all."""
    await topics.require(kafka, kafka.topics.visits, "Write")
    total = 0
    producer = kafka.producer(linger_ms=20, max_batch_size=256 << 10, compression_type="lz4")
    async with kafka.connected(producer):
        for visits in batches:
            sent = [
                await producer.send(kafka.topics.visits, value, key)
                for key, value in codec.encode(visits)
            ]
            await asyncio.gather(*sent)
            total += len(sent)
            on_sent(total)
    return total


async def read_events(
    kafka: Kafka, kind: type[Event], *, new: bool, follow: bool
) -> AsyncGenerator[Event]:
    """Alerts or updates without their repeats; unless `follow`, only those that are there now."""
    name = kafka.topics.alerts if kind is Alert else kafka.topics.updates
    numbers = range((await topics.require(kafka, name, "Read")).partitions)
    consumer = kafka.consumer(auto_offset_reset="latest" if new else "earliest")
    seen: set[str] = set()
    async with kafka.connected(consumer):
        consumer.assign([TopicPartition(name, number) for number in numbers])
        ends = await topics.ends(consumer, name, numbers)
        while follow or any(
            [await consumer.position(TopicPartition(name, n)) < ends[n] for n in numbers]
        ):
            for record in chain(*(await consumer.getmany(timeout_ms=500)).values()):
                try:
                    event = msgspec.json.decode(record.value or b"", type=kind)
                except (msgspec.DecodeError, UnicodeError):
                    place = record.offset, record.partition
                    log.warning("offset %d of partition %d is no %s", *place, kind.__name__.lower())
                    continue
                if event.event_id not in seen:
                    seen.add(event.event_id)
                    yield event


async def redrive(kafka: Kafka, database: Database, causes: Sequence[str]) -> tuple[int, int]:
    """Send dead letters to the visits topic again. Returns how many went, and were too large."""
    await topics.require(kafka, kafka.topics.visits, "Write")
    # Those that fail again become new dead letters, which this run must not pick up.
    through = await database.run(outbox.last_dead_letter)
    after = resent = too_large = 0
    async with kafka.connected(kafka.producer()) as producer:
        while page := await database.run(outbox.to_redrive, causes, after, through):
            sendable = {number: letter for number, letter in page.items() if letter.value}
            sent = [
                await producer.send(
                    kafka.topics.visits, letter.value, letter.key, headers=list(letter.headers)
                )
                for letter in sendable.values()
            ]
            await asyncio.gather(*sent)
            await database.run(outbox.mark_redriven, list(sendable))
            after = max(page)
            resent += len(sendable)
            too_large += len(page) - len(sendable)
    return resent, too_large
