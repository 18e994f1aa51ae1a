"""The gateway's Kafka producer, which decides how each message is acknowledged."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from enum import StrEnum
from typing import NamedTuple, NoReturn

from aiokafka import AIOKafkaProducer

from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.gateway import metrics
from clinicwatch.gateway.translation import OutgoingRecord, Translation
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.kafka import topics
from clinicwatch.kafka.client import Kafka

log = logging.getLogger(__name__)

KAFKA_TIMEOUT_SECONDS = 5.0  # Senders commonly give up after ten.
# A message of this size or more is parsed in a thread, so that it does not delay the others.
LARGE_MESSAGE_BYTES = 1 << 15
# A feed that keeps sending new codes must fill neither the log nor the memory.
_MAX_DISTINCT_WARNINGS = 200

Translate = Callable[[bytes], Translation]


class AckStatus(StrEnum):
    """What became of a message. The values appear in the metric label `answer`."""

    STORED = "stored"
    UNUSABLE = "unusable"  # All or part of it was stored as a dead letter.
    TRY_AGAIN = "try_again"


class Ack(NamedTuple):
    """The reply to a message, which each listener puts in its protocol's form."""

    status: AckStatus
    text: str = ""


class Producer:
    """Writes messages to the visits topic, and tracks whether Kafka is accepting them."""

    def __init__(self, kafka: Kafka) -> None:
        self._kafka = kafka
        self._producer: AIOKafkaProducer | None = None
        self._unready_reason: str | None = "starting"
        self._logged_warnings: set[str] = set()

    def is_ready(self) -> bool:
        return self._unready_reason is None

    async def check_kafka(self) -> None:
        """Update the readiness, and raise `InputError` if the topic cannot be written."""
        kafka = self._kafka
        try:
            with kafka.explained():
                async with asyncio.timeout(KAFKA_TIMEOUT_SECONDS):
                    await topics.require(kafka, kafka.topics.visits, "Write")
                    self._producer = self._producer or await self._connect()
        except InputError as error:
            self._set_readiness(str(error))
            raise
        self._set_readiness(None)

    async def monitor_kafka(self) -> NoReturn:
        """Keep the readiness up to date, checking more often while Kafka is unavailable."""
        while True:
            await asyncio.sleep(2 if self.is_ready() else 0.5)
            with suppress(InputError):
                await self.check_kafka()

    async def close(self) -> None:
        """Stop the producer, waiting at most a second for it."""
        if self._producer:
            await asyncio.wait([asyncio.create_task(self._producer.stop())], timeout=1)

    async def submit(self, endpoint: str, content: bytes, translate: Translate) -> Ack:
        """Translate a message, wait until Kafka holds all of its records, and return the reply.

        `endpoint` says where the message arrived, for the metrics.
        """
        if len(content) < LARGE_MESSAGE_BYTES:
            translation = translate(content)
        else:
            translation = await asyncio.to_thread(translate, content)
        try:
            await self._send(translation.records)
        except InputError as error:
            self._warn_once(f"answering 'try again': {error}")
            ack = Ack(AckStatus.TRY_AGAIN, "it cannot be stored just now; send it again")
        else:
            status = AckStatus.UNUSABLE if translation.fault else AckStatus.STORED
            ack = Ack(status, translation.fault or "")
            if translation.diagnostics:
                self._count_and_log(translation.diagnostics)
        metrics.MESSAGES.labels(endpoint, ack.status).inc()
        return ack

    async def _connect(self) -> AIOKafkaProducer:
        # The producer is not idempotent. A duplicate does no harm, whereas an idempotent producer
        # would fail every later write once the broker's log had been truncated.
        producer = self._kafka.producer(idempotent=False, max_batch_size=256 << 10)
        try:
            await producer.start()
        except BaseException:
            await producer.stop()
            raise
        return producer

    async def _send(self, records: list[OutgoingRecord]) -> None:
        if self._unready_reason or not self._producer:
            raise UnavailableError(self._unready_reason)
        topic = self._kafka.topics.visits
        with self._kafka.explained(f"Write on topic {topic}"):
            async with asyncio.timeout(KAFKA_TIMEOUT_SECONDS):
                deliveries = [
                    await self._producer.send(topic, value, key, headers=list(headers))
                    for key, value, headers in records
                ]
                await asyncio.gather(*deliveries)

    def _set_readiness(self, unready_reason: str | None) -> None:
        if bool(unready_reason) != bool(self._unready_reason):
            log.warning("%s", unready_reason or "Kafka takes results")
        self._unready_reason = unready_reason
        metrics.READY.set(unready_reason is None)

    def _count_and_log(self, diagnostics: Diagnostics) -> None:
        metrics.OBSERVATIONS.labels("used").inc(diagnostics.used)
        metrics.OBSERVATIONS.labels("left_out").inc(diagnostics.left_out.total())
        for code in diagnostics.unknown_codes:
            self._warn_once(f"code {code!r} is not in the profile or the feed, and is ignored")
        for warning, _ in diagnostics.warnings:
            self._warn_once(warning)

    def _warn_once(self, warning: str) -> None:
        logged = self._logged_warnings
        if warning not in logged and len(logged) < _MAX_DISTINCT_WARNINGS:
            logged.add(warning)
            log.warning("%s", warning)
