"""From the outbox to Kafka: at least once, with ids that let subscribers drop a repeat.

Each topic has a relay and a producer of its own. Whatever Kafka will not take stays in the outbox,
is logged, and is tried again when its lease ends: it stops nothing else.
"""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Self

import msgspec
from aiokafka import AIOKafkaProducer
from prometheus_client import Counter
from sqlalchemy import Connection

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.store import outbox
from clinicwatch.domain.alert import Alert, Update
from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.kafka.client import Kafka
from clinicwatch.messages.codec import DeadLetter, Headers
from clinicwatch.worker import metrics
from clinicwatch.worker.retry import retry_with_backoff

log = logging.getLogger(__name__)


class Relay(ABC):
    def __init__(self, kafka: Kafka, database: Database, producer: AIOKafkaProducer) -> None:
        self._kafka, self._database, self._producer = kafka, database, producer
        self._wake = asyncio.Event()

    def wake(self) -> None:
        self._wake.set()

    async def run(self) -> None:
        """Send when woken, and every second what other workers have left."""
        while True:
            self._wake.clear()
            if not await retry_with_backoff(self.send):
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._wake.wait(), 1)

    @abstractmethod
    async def send(self) -> int:
        """Send some of what is due, and return how many were sent."""

    async def _produce(
        self, topic: str, key: bytes | None, value: bytes | None, headers: Headers
    ) -> None:
        with self._kafka.explained(f"Write on topic {topic}"):
            await self._producer.send_and_wait(topic, value, key, headers=list(headers))


class EventRelay(Relay):
    """Waits for no event, so that a partition without a leader holds up only its own."""

    def __init__(
        self,
        kafka: Kafka,
        database: Database,
        producer: AIOKafkaProducer,
        topic: str,
        claim: Callable[[Connection], Mapping[int, Alert | Update]],
        counter: Counter,
    ) -> None:
        super().__init__(kafka, database, producer)
        self._topic, self._claim, self._counter = topic, claim, counter
        self._on_the_way: dict[int, asyncio.Task[str | None]] = {}

    @classmethod
    def of_alerts(cls, kafka: Kafka, database: Database, producer: AIOKafkaProducer) -> Self:
        lane = kafka.topics.alerts, outbox.claim_alerts, metrics.ALERTS_SENT
        return cls(kafka, database, producer, *lane)

    @classmethod
    def of_updates(cls, kafka: Kafka, database: Database, producer: AIOKafkaProducer) -> Self:
        lane = kafka.topics.updates, outbox.claim_updates, metrics.UPDATES_SENT
        return cls(kafka, database, producer, *lane)

    async def send(self) -> int:
        begun = {
            place: asyncio.create_task(self._send_event(event))
            for place, event in (await self._database.run(self._claim)).items()
            if place not in self._on_the_way
        }
        self._on_the_way |= begun
        if begun:
            await asyncio.wait(begun.values(), timeout=0.2)
        ended = [place for place, task in self._on_the_way.items() if task.done()]
        failures = {place: self._on_the_way.pop(place).result() for place in ended}
        for failure in set(failures.values()) - {None}:
            log.error("messages are not reaching %s: %s", self._topic, failure)
        if sent := [place for place in ended if not failures[place]]:
            self._counter.inc(len(sent))
            await self._database.run(outbox.mark_sent, sent)
        return len(sent)

    async def _send_event(self, event: Alert | Update) -> str | None:
        """Returns why it failed, if it did."""
        cloud_event = {
            "ce_specversion": "1.0",
            "ce_id": event.event_id,
            "ce_source": "/clinicwatch",
            "ce_type": event.EVENT_TYPE,
            "ce_time": msgspec.to_builtins(event.time),
            "content-type": "application/json",
        }
        headers = [(name, value.encode()) for name, value in cloud_event.items()]
        key, value = event.patient_id.encode(), msgspec.json.encode(event)
        try:
            await self._produce(self._topic, key, value, headers)
        except InputError as error:
            return str(error)
        return None


class DeadLetterRelay(Relay):
    """Sends one at a time, since Kafka refuses a whole batch for one record's sake."""

    async def send(self) -> int:
        sent = []
        try:
            for place, letter in (await self._database.run(outbox.claim_dead_letters)).items():
                await self._send_whole_or_in_part(letter)
                sent.append(place)
        except InputError as error:
            log.warning("dead letters are not reaching %s: %s", self._kafka.topics.dead, error)
            await asyncio.sleep(5)
        if sent:
            await self._database.run(outbox.mark_sent, sent)
        return len(sent)

    async def _send_whole_or_in_part(self, letter: DeadLetter) -> None:
        try:
            await self._send_dead_letter(letter)
        except UnavailableError:
            raise
        except InputError:  # too large for the topic, as a rule
            await self._send_dead_letter(letter.without_content())

    async def _send_dead_letter(self, letter: DeadLetter) -> None:
        topics = self._kafka.topics
        added = {
            "cause": letter.cause,
            "detail": letter.detail,
            "topic": topics.visits,
            "partition": letter.partition,
            "offset": letter.offset,
        }
        headers: Headers = [
            *letter.headers,
            *((f"clinicwatch.{name}", str(value).encode()) for name, value in added.items()),
        ]
        # aiokafka insists on a key or a value.
        key = b"" if letter.key is None and letter.value is None else letter.key
        await self._produce(topics.dead, key, letter.value, headers)
