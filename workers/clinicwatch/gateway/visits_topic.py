"""Writes the gateway's records to the visits topic in order, and tracks whether Kafka is there."""

import asyncio
import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NoReturn

from aiokafka import AIOKafkaProducer, errors

from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.gateway import metrics
from clinicwatch.gateway.translation import OutgoingRecord
from clinicwatch.kafka import topics
from clinicwatch.kafka.client import Kafka
from clinicwatch.messages.codec import REFUSED_HEADER

log = logging.getLogger(__name__)

KAFKA_TIMEOUT_SECONDS = 5.0  # Senders commonly give up after ten.
BATCH_BYTES = 256 << 10
_RECORD_OVERHEAD_BYTES = 128  # This is more than Kafka adds to a record, or to a batch.


class _InvalidRecordError(errors.BrokerResponseError):  # type: ignore[misc]
    """Kafka's INVALID_RECORD, which aiokafka would not tell apart from a broker's own failure."""

    errno = 87
    message = "INVALID_RECORD"


errors.kafka_errors.setdefault(_InvalidRecordError.errno, _InvalidRecordError)

# After these errors the same batch would fail again. After any other, the fault is Kafka's or its
# settings', and the batch is worth keeping.
_REFUSALS = {
    errors.MessageSizeTooLargeError: "it is over the max.message.bytes of Kafka's topic",
    errors.RecordListTooLargeError: "it is over the segment.bytes of Kafka's topic",
    _InvalidRecordError: "Kafka's topic rejects it as an invalid record",
}

# Why Kafka refused each record, by the record's position among those that were written together.
Refusals = dict[int, str]


class VisitsTopic:
    """The gateway's connection to Kafka. Each write to a broker may take `timeout_seconds`."""

    def __init__(self, kafka: Kafka, timeout_seconds: float = KAFKA_TIMEOUT_SECONDS) -> None:
        self._kafka = kafka
        self._timeout_seconds = timeout_seconds
        self._producer: AIOKafkaProducer | None = None
        self._unready_reason: str | None = "Kafka has not answered yet"
        metrics.KAFKA_UP.set_function(self.is_ready)

    def is_ready(self) -> bool:
        return self._unready_reason is None

    async def check(self) -> None:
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

    async def run(self) -> NoReturn:
        """Keep the readiness up to date, checking more often while Kafka is unavailable."""
        while True:
            await asyncio.sleep(2 if self.is_ready() else 0.5)
            with suppress(InputError):
                await self.check()

    async def close(self) -> None:
        """Stop the producer, waiting at most a second for it."""
        if self._producer:
            await _stop(self._producer)

    async def write(self, records: Sequence[OutgoingRecord]) -> Refusals:
        """Wait until Kafka holds each record, or a dead letter for one that it will never take.

        Raise `InputError` if the records should be written again later.
        """
        if self._unready_reason or not self._producer:
            raise UnavailableError(self._unready_reason)
        refusals: Refusals = {}
        with self._kafka.explained(f"Write on topic {self._kafka.topics.visits}"):
            for batch in _batches(records):
                if suspects := await self._send(self._producer, batch):
                    # Kafka refuses a whole batch, which other senders' records may have shared.
                    # A producer of their own shows which of these records are at fault.
                    async with asyncio.timeout(self._timeout_seconds):
                        producer = await self._connect()
                    try:
                        refusals |= await self._bisect(producer, {i: batch[i] for i in suspects})
                    finally:
                        await _stop(producer)
        return refusals

    async def _bisect(
        self, producer: AIOKafkaProducer, batch: dict[int, OutgoingRecord]
    ) -> Refusals:
        """Write a batch in ever smaller parts, until each record is taken or is refused alone."""
        refused = await self._send(producer, batch)
        if refused and len(batch) == 1:
            [(position, reason)] = refused.items()
            metrics.REFUSED_BY_KAFKA.inc()
            log.error("a record cannot be written: %s", reason)
            await self._write_dead_letter(producer, batch[position], reason)
            return refused
        suspects = [(position, batch[position]) for position in refused]
        middle = len(suspects) // 2
        refusals: Refusals = {}
        for half in filter(None, (suspects[:middle], suspects[middle:])):
            refusals |= await self._bisect(producer, dict(half))
        return refusals

    async def _write_dead_letter(
        self, producer: AIOKafkaProducer, record: OutgoingRecord, reason: str
    ) -> None:
        """Write as much of a refused record as Kafka takes, so that the audit shows the refusal."""
        earlier_fault = dict(record.headers).get(REFUSED_HEADER)
        detail = earlier_fault[:200] + b"; " if earlier_fault else b""
        detail += reason.encode()
        value = record.value
        note = b""
        # The key is never None, because a compacted topic refuses such a record.
        while await self._send(
            producer,
            {0: OutgoingRecord(record.key or b"", value, [(REFUSED_HEADER, detail + note)])},
        ):
            if not value:
                log.error("Kafka refuses even an empty dead letter for that record")
                return
            value = value[: len(value) // 2]
            note = b"; only its first %d bytes are kept" % len(value)

    async def _send(self, producer: AIOKafkaProducer, batch: dict[int, OutgoingRecord]) -> Refusals:
        """Send records at once, and wait until each has been either stored or refused."""
        topic = self._kafka.topics.visits
        deliveries = []
        async with asyncio.timeout(self._timeout_seconds):
            for key, value, headers in batch.values():
                try:
                    deliveries.append(await producer.send(topic, value, key, headers=list(headers)))
                except errors.MessageSizeTooLargeError:
                    # The client has a limit too. A record of that size is alone in its batch.
                    return dict.fromkeys(batch, "it is over the 1 MiB that a record may have")
            outcomes = await asyncio.gather(*deliveries, return_exceptions=True)
        refusals = {}
        for position, outcome in zip(batch, outcomes, strict=True):
            if reason := _REFUSALS.get(type(outcome)):
                refusals[position] = reason
            elif isinstance(outcome, BaseException):
                raise outcome
        return refusals

    async def _connect(self) -> AIOKafkaProducer:
        # The producer is not idempotent. A duplicate does no harm, whereas an idempotent producer
        # would fail every later write once the broker's log had been truncated.
        producer = self._kafka.producer(idempotent=False, max_batch_size=BATCH_BYTES)
        try:
            await producer.start()
        except BaseException:
            await producer.stop()
            raise
        return producer

    def _set_readiness(self, unready_reason: str | None) -> None:
        if unready_reason != self._unready_reason:
            log.warning("%s", unready_reason or "Kafka takes results")
        self._unready_reason = unready_reason


def _batches(records: Sequence[OutgoingRecord]) -> Iterator[dict[int, OutgoingRecord]]:
    """Yield runs of records, by position, that each fit in one of the producer's batches.

    A partition takes all of a batch or none of it. So while only one is under way, no record can
    overtake an earlier one that has failed.
    """
    batch: dict[int, OutgoingRecord] = {}
    batch_bytes = 0
    for position, record in enumerate(records):
        size = len(record.key or b"") + len(record.value) + _RECORD_OVERHEAD_BYTES
        size += sum(len(name) + len(value or b"") for name, value in record.headers)
        if batch and batch_bytes + size > BATCH_BYTES:
            yield batch
            batch, batch_bytes = {}, 0
        batch[position] = record
        batch_bytes += size
    if batch:
        yield batch


async def _stop(producer: AIOKafkaProducer) -> None:
    await asyncio.wait([asyncio.create_task(producer.stop())], timeout=1)
