"""The visits topic read by offset, without a consumer's position or its silent resets.

An offset names a record only while the log lasts. A broker that comes back with less than it had
gives the same offsets to other records, so the audit keeps a fingerprint beside each offset.
"""

import asyncio
from collections.abc import Sequence
from hashlib import blake2b
from itertools import islice
from typing import Any, NamedTuple

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition, errors
from aiokafka.consumer.fetcher import READ_COMMITTED, READ_UNCOMMITTED, PartitionRecords
from aiokafka.protocol.fetch import FetchRequest

from clinicwatch.audit.store.offsets import LogBounds, Position
from clinicwatch.errors import UnavailableError
from clinicwatch.kafka import topics
from clinicwatch.kafka.client import Kafka
from clinicwatch.kafka.record_batches import Batches

ANSWER_SECONDS = 5.0
_PAGE_BYTES = 1 << 20


class Look(NamedTuple):
    ends: LogBounds
    shrank: bool  # the log no longer holds what was audited


class Page(NamedTuple):
    """The committed records from a position on, and the position after them."""

    records: Sequence[ConsumerRecord]
    reached: Position


class _Reply(NamedTuple):
    ends: LogBounds
    aborted: Any
    data: bytes


def after(record: Any) -> Position:
    """The position just after a record, or after a transaction's marker."""
    content = b"%r %r " % (record.timestamp, record.key) + (record.value or b"")
    return Position(record.offset + 1, _label(record.offset) + blake2b(content).digest()[:8])


class PartitionReader:
    def __init__(self, kafka: Kafka, consumer: AIOKafkaConsumer) -> None:
        self._kafka, self._consumer, self._name = kafka, consumer, kafka.topics.visits

    async def earliest(self, number: int) -> int:
        with self._kafka.explained():
            return (await topics.starts(self._consumer, self._name, [number]))[number]

    async def look(self, number: int, audited: Position) -> Look:
        """Where a partition ends, and whether it still leads up to what was audited."""
        last = audited.offset - 1
        reply = await self._fetch(number, last) if last >= 0 else None
        if reply and reply.data:
            # A worker of an earlier release moves the offset and leaves the fingerprint.
            comparable = (audited.fingerprint or b"").startswith(_label(last))
            found = _after_offset(reply.data, last) if comparable else audited
            return Look(reply.ends, found.fingerprint not in (None, audited.fingerprint))
        # There is no such record: none has come, or it expired, or the log has become shorter.
        if reply := await self._fetch(number, audited.offset):
            return Look(reply.ends, shrank=False)
        earliest = await self.earliest(number)
        if reply := await self._fetch(number, earliest):
            return Look(reply.ends, shrank=earliest < audited.offset)
        raise self._away(number)

    async def read(self, number: int, start: int, most: int) -> Page | None:
        """None if the log does not reach back to `start`."""
        if not (reply := await self._fetch(number, start, _PAGE_BYTES, READ_COMMITTED)):
            return None
        committed = PartitionRecords(
            TopicPartition(self._name, number),
            Batches(reply.data),
            reply.aborted,
            start,
            key_deserializer=None,
            value_deserializer=None,
            check_crcs=True,
            isolation_level=READ_COMMITTED,
        )
        with self._kafka.explained():
            records = list(islice(committed, most))
        return Page(records, _after_offset(reply.data, committed.next_fetch_offset - 1))

    async def _fetch(
        self, number: int, offset: int, size: int = 1, isolation: int = READ_UNCOMMITTED
    ) -> _Reply | None:
        """At least the batch that holds the offset. None if the offset is out of range."""
        client = self._consumer._client
        request = FetchRequest(0, 1, size, isolation, [(self._name, [(number, offset, size)])])
        try:
            with self._kafka.explained(f"Read on topic {self._name}"):
                async with asyncio.timeout(ANSWER_SECONDS):
                    await client._wait_on_metadata(self._name)
                    leader = client.cluster.leader_for_partition(TopicPartition(self._name, number))
                    if leader in (None, -1):
                        raise errors.LeaderNotAvailableError
                    [(_, [answer])] = (await client.send(leader, request)).topics
                _, code, end, stable, _, aborted, *_, data = answer
                if code == errors.OffsetOutOfRangeError.errno:
                    return None
                if code:
                    raise errors.for_code(code)
        except UnavailableError:
            client.force_metadata_update()
            raise self._away(number) from None
        return _Reply(LogBounds(end, stable), aborted, data or b"")

    def _away(self, number: int) -> UnavailableError:
        return UnavailableError(f"partition {number} of {self._name} does not answer")


def _label(offset: int) -> bytes:
    return offset.to_bytes(8)


def _after_offset(data: bytes, offset: int) -> Position:
    """Without a fingerprint if there is no record at that offset."""
    batches = Batches(data)
    while batches.has_next():
        for record in batches.next_batch():
            if record.offset == offset:
                return after(record)
    return Position(offset + 1)
