"""Publishes the outbox to Kafka, at least once. Each message has an id by which to drop repeats.

Each topic has its own relay and producer. A message that Kafka refuses is logged, stays in the
outbox and is tried again when its lease ends. It holds up no other topic.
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

from clinicwatch import fault_points
from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.store import outbox
from clinicwatch.domain.alert import Alert, Update
from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.kafka.client import Kafka
from clinicwatch.messages.codec import DeadLetter, Headers
from clinicwatch.worker import metrics
from clinicwatch.worker.retry import retry_with_backoff
from clinicwatch.worker.timeouts import Timeouts

log = logging.getLogger(__name__)


class Relay(ABC):
    """Moves one kind of outbox entry to its topic."""

    def __init__(
        self, kafka: Kafka, database: Database, producer: AIOKafkaProducer, timeouts: Timeouts
    ) -> None:
        self._kafka = kafka
        self._database = database
        self._producer = producer
        self._timeouts = timeouts
        self._woken = asyncio.Event()

    def wake(self) -> None:
        """Have the relay look at the outbox at once."""
        self._woken.set()

    async def run(self) -> None:
        """Send whenever woken, and also poll for entries that other processes have left."""
        while True:
            self._woken.clear()
            sent = await retry_with_backoff(self.send_pending, self._timeouts)
            if not sent:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._woken.wait(), self._timeouts.outbox_poll_interval)

    @abstractmethod
    async def send_pending(self) -> int:
        """Send some of the entries that are waiting, and return how many were sent."""

    async def _produce(
        self, topic: str, key: bytes | None, value: bytes | None, headers: Headers
    ) -> None:
        with self._kafka.explained(f"Write on topic {topic}"):
            await self._producer.send_and_wait(topic, value, key, headers=list(headers))


class EventRelay(Relay):
    """Sends alerts or updates as CloudEvents.

    Each event is sent by its own task, so that a partition without a leader delays only the events
    that belong on it.
    """

    def __init__(
        self,
        kafka: Kafka,
        database: Database,
        producer: AIOKafkaProducer,
        timeouts: Timeouts,
        *,
        topic: str,
        claim: Callable[[Connection, float], Mapping[int, Alert | Update]],
        sent_counter: Counter,
    ) -> None:
        super().__init__(kafka, database, producer, timeouts)
        self._topic = topic
        self._claim = claim
        self._sent_counter = sent_counter
        self._in_flight: dict[int, asyncio.Task[str | None]] = {}  # by outbox id

    @classmethod
    def for_alerts(
        cls, kafka: Kafka, database: Database, producer: AIOKafkaProducer, timeouts: Timeouts
    ) -> Self:
        return cls(
            kafka,
            database,
            producer,
            timeouts,
            topic=kafka.topics.alerts,
            claim=outbox.claim_alerts,
            sent_counter=metrics.ALERTS_SENT,
        )

    @classmethod
    def for_updates(
        cls, kafka: Kafka, database: Database, producer: AIOKafkaProducer, timeouts: Timeouts
    ) -> Self:
        return cls(
            kafka,
            database,
            producer,
            timeouts,
            topic=kafka.topics.updates,
            claim=outbox.claim_updates,
            sent_counter=metrics.UPDATES_SENT,
        )

    async def send_pending(self) -> int:
        claimed = await self._database.run(self._claim, self._timeouts.outbox_lease)
        started = {
            outbox_id: asyncio.create_task(self._send_event(event))
            for outbox_id, event in claimed.items()
            if outbox_id not in self._in_flight
        }
        self._in_flight |= started
        if started:
            fault_points.reached("leased")
            # A later call collects the tasks that take longer.
            await asyncio.wait(started.values(), timeout=0.2)

        finished = [outbox_id for outbox_id, task in self._in_flight.items() if task.done()]
        failures = {outbox_id: self._in_flight.pop(outbox_id).result() for outbox_id in finished}
        for failure in set(failures.values()) - {None}:
            log.error("messages are not reaching %s: %s", self._topic, failure)
        sent_ids = [outbox_id for outbox_id in finished if not failures[outbox_id]]
        if sent_ids:
            fault_points.reached("published")
            self._sent_counter.inc(len(sent_ids))
            await self._database.run(outbox.mark_sent, sent_ids)
        return len(sent_ids)

    async def _send_event(self, event: Alert | Update) -> str | None:
        """Send one event. Return None if Kafka took it, and otherwise the reason why not."""
        cloud_event = {
            "ce_specversion": "1.0",
            "ce_id": event.event_id,
            "ce_source": "/clinicwatch",
            "ce_type": event.EVENT_TYPE,
            "ce_time": msgspec.to_builtins(event.time),
            "content-type": "application/json",
        }
        headers = [(name, value.encode()) for name, value in cloud_event.items()]
        key = event.patient_id.encode()
        value = msgspec.json.encode(event)
        try:
            await self._produce(self._topic, key, value, headers)
        except InputError as error:
            return str(error)
        return None


class DeadLetterRelay(Relay):
    """Sends dead letters one at a time, since one bad record makes Kafka refuse a whole batch."""

    async def send_pending(self) -> int:
        sent_ids = []
        try:
            lease = self._timeouts.outbox_lease
            claimed = await self._database.run(outbox.claim_dead_letters, lease)
            for outbox_id, letter in claimed.items():
                await self._send_with_content_if_possible(letter)
                sent_ids.append(outbox_id)
        except InputError as error:
            log.warning("dead letters are not reaching %s: %s", self._kafka.topics.dead, error)
            await asyncio.sleep(self._timeouts.dead_letter_pause)
        if sent_ids:
            await self._database.run(outbox.mark_sent, sent_ids)
        return len(sent_ids)

    async def _send_with_content_if_possible(self, letter: DeadLetter) -> None:
        try:
            await self._send_dead_letter(letter)
        except UnavailableError:
            raise
        except InputError:  # Usually it is too large for the topic.
            await self._send_dead_letter(letter.without_content())

    async def _send_dead_letter(self, letter: DeadLetter) -> None:
        topics = self._kafka.topics
        origin = {
            "cause": letter.cause,
            "detail": letter.detail,
            "topic": topics.visits,
            "partition": letter.partition,
            "offset": letter.offset,
        }
        headers: Headers = [
            *letter.headers,
            *((f"clinicwatch.{name}", str(value).encode()) for name, value in origin.items()),
        ]
        # aiokafka insists on a key or a value.
        key = b"" if letter.key is None and letter.value is None else letter.key
        await self._produce(topics.dead, key, letter.value, headers)
