"""Reads the visits topic by explicit offset, avoiding a consumer's silent offset resets.

A broker that comes back with a truncated log gives the same offsets to other records. To detect
that, the audit keeps a fingerprint of the last record beside each partition's offset.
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
from clinicwatch.kafka.record_batches import BatchReader

_PAGE_BYTES = 1 << 20


class LogCheck(NamedTuple):
    """The result of comparing a partition's log with the audit's position in it."""

    bounds: LogBounds
    truncated: bool  # The log no longer holds the records that were audited.


class Page(NamedTuple):
    """The committed records from some offset on, and the position after them."""

    records: Sequence[ConsumerRecord]
    end: Position


class _FetchReply(NamedTuple):
    bounds: LogBounds
    aborted_transactions: Any
    data: bytes


def position_after(record: Any) -> Position:
    """Return the position just after a record or a transaction marker.

    Its fingerprint is 8 bytes of the record's offset, and then 8 bytes of a hash of its content.
    """
    content = b"%r %r " % (record.timestamp, record.key) + (record.value or b"")
    fingerprint = _fingerprint_prefix(record.offset) + blake2b(content).digest()[:8]
    return Position(record.offset + 1, fingerprint)


class PartitionReader:
    """Sends its own fetch requests through a consumer's connections.

    It raises `UnavailableError` when a partition does not answer a fetch in `timeout` seconds.
    """

    def __init__(self, kafka: Kafka, consumer: AIOKafkaConsumer, timeout: float) -> None:
        self._kafka = kafka
        self._consumer = consumer
        self._timeout = timeout
        self._topic = kafka.topics.visits

    async def earliest_offset(self, partition: int) -> int:
        with self._kafka.explained():
            offsets = await topics.beginning_offsets(self._consumer, self._topic, [partition])
        return offsets[partition]

    async def check_log(self, partition: int, audited: Position) -> LogCheck:
        """Return where a partition ends, and whether it still leads up to the audited position."""
        last_offset = audited.offset - 1
        reply = await self._fetch(partition, last_offset) if last_offset >= 0 else None
        if reply and reply.data:
            return LogCheck(reply.bounds, truncated=_last_record_differs(reply.data, audited))
        # There is no such record: none has come, or it expired, or the log has become shorter.
        if reply := await self._fetch(partition, audited.offset):
            return LogCheck(reply.bounds, truncated=False)
        earliest = await self.earliest_offset(partition)
        if reply := await self._fetch(partition, earliest):
            return LogCheck(reply.bounds, truncated=earliest < audited.offset)
        raise self._unavailable_error(partition)

    async def read(self, partition: int, start: int, max_records: int) -> Page | None:
        """Return the committed records from offset `start` on, or None if it is out of range."""
        reply = await self._fetch(partition, start, _PAGE_BYTES, READ_COMMITTED)
        if not reply:
            return None
        committed = PartitionRecords(
            TopicPartition(self._topic, partition),
            BatchReader(reply.data),
            reply.aborted_transactions,
            start,
            key_deserializer=None,
            value_deserializer=None,
            check_crcs=True,
            isolation_level=READ_COMMITTED,
        )
        with self._kafka.explained():
            records = list(islice(committed, max_records))
        return Page(records, _position_after_offset(reply.data, committed.next_fetch_offset - 1))

    async def _fetch(
        self, partition: int, offset: int, max_bytes: int = 1, isolation: int = READ_UNCOMMITTED
    ) -> _FetchReply | None:
        """Fetch at least the batch that holds `offset`. Return None if it is out of range."""
        client = self._consumer._client
        wanted = [(self._topic, [(partition, offset, max_bytes)])]
        request = FetchRequest(0, 1, max_bytes, isolation, wanted)
        try:
            with self._kafka.explained(f"Read on topic {self._topic}"):
                async with asyncio.timeout(self._timeout):
                    await client._wait_on_metadata(self._topic)
                    topic_partition = TopicPartition(self._topic, partition)
                    leader = client.cluster.leader_for_partition(topic_partition)
                    if leader in (None, -1):
                        raise errors.LeaderNotAvailableError
                    response = await client.send(leader, request)
                [(_, [answer])] = response.topics
                _, error_code, end, stable, _, aborted_transactions, *_, data = answer
                if error_code == errors.OffsetOutOfRangeError.errno:
                    return None
                if error_code:
                    raise errors.for_code(error_code)
        except UnavailableError:
            client.force_metadata_update()
            raise self._unavailable_error(partition) from None
        return _FetchReply(LogBounds(end, stable), aborted_transactions, data or b"")

    def _unavailable_error(self, partition: int) -> UnavailableError:
        symptom = f"partition {partition} of {self._topic} does not answer"
        return self._kafka.unavailable_error(symptom)


def _fingerprint_prefix(offset: int) -> bytes:
    return offset.to_bytes(8)


def _last_record_differs(data: bytes, audited: Position) -> bool:
    """Return whether `data` holds another record at the offset that was audited last."""
    last_offset = audited.offset - 1
    # A worker of an earlier release moves the offset and leaves an older record's fingerprint.
    if not (audited.fingerprint or b"").startswith(_fingerprint_prefix(last_offset)):
        return False
    fingerprint = _position_after_offset(data, last_offset).fingerprint
    return fingerprint not in (None, audited.fingerprint)


def _position_after_offset(data: bytes, offset: int) -> Position:
    """Return the position after `offset`, with a fingerprint if `data` has a record there."""
    batches = BatchReader(data)
    while batches.has_next():
        for record in batches.next_batch():
            if record.offset == offset:
                return position_after(record)
    return Position(offset + 1)
