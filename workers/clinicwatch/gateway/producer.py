"""Handing messages to Kafka, and knowing whether it has them."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from enum import StrEnum
from typing import NamedTuple, NoReturn

from aiokafka import AIOKafkaProducer

from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.gateway import metrics
from clinicwatch.gateway.translation import Outgoing, Reading
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.kafka import topics
from clinicwatch.kafka.client import Kafka

log = logging.getLogger(__name__)

PATIENCE = 5.0  # seconds for Kafka; senders commonly give up after ten
SMALL = 1 << 15  # bytes; a larger message is read in a thread, so that it holds up no other
_NOTES = 200  # a feed of ever new codes must fill neither the log nor the memory


class AckStatus(StrEnum):
    STORED = "stored"
    UNUSABLE = "unusable"  # in whole or in part, and kept as a dead letter
    TRY_AGAIN = "try_again"


class Reply(NamedTuple):
    outcome: AckStatus
    text: str = ""


class Producer:
    def __init__(self, kafka: Kafka) -> None:
        self._kafka = kafka
        self._producer: AIOKafkaProducer | None = None
        self._trouble: str | None = "starting"
        self._noted: set[str] = set()

    def is_ready(self) -> bool:
        return self._trouble is None

    async def check(self) -> None:
        """Look whether Kafka could take results. Raises `InputError` if it could not."""
        kafka = self._kafka
        try:
            with kafka.explained():
                async with asyncio.timeout(PATIENCE):
                    await topics.require(kafka, kafka.topics.visits, "Write")
                    self._producer = self._producer or await self._connect()
        except InputError as error:
            self._become(str(error))
            raise
        self._become(None)

    async def watch(self) -> NoReturn:
        while True:
            await asyncio.sleep(2 if self.is_ready() else 0.5)
            with suppress(InputError):
                await self.check()

    async def close(self) -> None:
        if self._producer:
            await asyncio.wait([asyncio.create_task(self._producer.stop())], timeout=1)

    async def take(self, door: str, content: bytes, read: Callable[[bytes], Reading]) -> Reply:
        """Answers only once Kafka holds all that the message came to."""
        reading = read(content) if len(content) < SMALL else await asyncio.to_thread(read, content)
        try:
            await self._send(reading.records)
        except InputError as error:
            self._note(f"answering 'try again': {error}")
            answer = Reply(AckStatus.TRY_AGAIN, "it cannot be stored just now; send it again")
        else:
            outcome = AckStatus.UNUSABLE if reading.fault else AckStatus.STORED
            answer = Reply(outcome, reading.fault or "")
            if reading.report:
                self._account(reading.report)
        metrics.MESSAGES.labels(door, answer.outcome).inc()
        return answer

    async def _connect(self) -> AIOKafkaProducer:
        # Not idempotent: a repeat does no harm, and a log that shrank would fail all that follow.
        producer = self._kafka.producer(idempotent=False, max_batch_size=256 << 10)
        try:
            await producer.start()
        except BaseException:
            await producer.stop()
            raise
        return producer

    async def _send(self, records: list[Outgoing]) -> None:
        if self._trouble or not self._producer:
            raise UnavailableError(self._trouble)
        topic = self._kafka.topics.visits
        with self._kafka.explained(f"Write on topic {topic}"):
            async with asyncio.timeout(PATIENCE):
                sent = [
                    await self._producer.send(topic, value, key, headers=list(headers))
                    for key, value, headers in records
                ]
                await asyncio.gather(*sent)

    def _become(self, trouble: str | None) -> None:
        if bool(trouble) != bool(self._trouble):
            log.warning("%s", trouble or "Kafka takes results")
        self._trouble = trouble
        metrics.READY.set(trouble is None)

    def _account(self, report: Diagnostics) -> None:
        metrics.RESULTS.labels("used").inc(report.used)
        metrics.RESULTS.labels("left_out").inc(report.left_out.total())
        for code in report.unknown_codes:
            self._note(f"code {code!r} is not in the profile or the feed, and is ignored")
        for warning, _ in report.warnings:
            self._note(warning)

    def _note(self, text: str) -> None:
        if text not in self._noted and len(self._noted) < _NOTES:
            self._noted.add(text)
            log.warning("%s", text)
