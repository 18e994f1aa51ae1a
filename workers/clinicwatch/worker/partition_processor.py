"""Takes each partition through the pipeline in order and without gaps, whatever Faust delivers.

The audit's offset decides what comes next. Fetched records below it are dropped, and records
between it and a fetch are read from the log.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from random import random
from typing import NoReturn
from uuid import UUID

from clinicwatch.audit.db.connection import ConflictError
from clinicwatch.audit.store import offsets
from clinicwatch.audit.store.offsets import OffsetRange, Position
from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.kafka.partition_reader import Page, PartitionReader, position_after
from clinicwatch.messages import avro, codec, foreign_fields
from clinicwatch.messages.codec import Cause, KafkaRecord
from clinicwatch.messages.rows import RowFormat
from clinicwatch.pipeline import BatchResult, Pipeline
from clinicwatch.worker import metrics
from clinicwatch.worker.faust.app import Fetch
from clinicwatch.worker.faust.state_store import PatientTable, TableStore
from clinicwatch.worker.retry import RestartError, retry_with_backoff
from clinicwatch.worker.schema_registry import SchemaRegistry
from clinicwatch.worker.timeouts import Timeouts

log = logging.getLogger(__name__)

# A feed with ever new measurement names must fill neither the log nor the memory.
_MAX_WARNED_NAMES = 100
_MAX_NAME_LENGTH = 64


@dataclass
class PartitionProcessor:
    """Turns fetches into committed batches. Batches may overlap if their partitions differ."""

    reader: PartitionReader
    topic_id: UUID
    pipeline: Pipeline
    table: PatientTable
    timeouts: Timeouts
    batch_records: int
    skip_expired: bool
    on_commit: Callable[[BatchResult], None]
    assigned_partitions: Callable[[], Collection[int] | None]  # gives None during a rebalance
    # This raises `RestartError` if the topics have changed. It is called between fetch and commit,
    # because an offset means nothing in a topic that was recreated.
    check_topics: Callable[[], Awaitable[None]]
    audited_offsets: dict[int, int]  # each partition's next offset, for Faust to commit
    registry: SchemaRegistry | None = None
    row_format: RowFormat | None = None
    _busy_partitions: set[int] = field(default_factory=set)
    _queue_lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    _partitions_released: asyncio.Event = field(default_factory=asyncio.Event)
    _warned_names: set[str] = field(default_factory=set)

    async def process(self, fetches: Sequence[Fetch]) -> None:
        """Audit each partition up to its fetch's `stop`.

        A partition is left unfinished if it is no longer assigned to us, if it does not answer,
        or if it needs a schema that the registry does not give.
        """
        partitions = {fetch.partition for fetch in fetches}
        # The lock serves callers in order of arrival, which keeps each partition in order.
        async with self._queue_lock:
            while self._busy_partitions & partitions:
                self._partitions_released.clear()
                await self._partitions_released.wait()
            self._busy_partitions |= partitions
        try:
            while await retry_with_backoff(lambda: self._process_batch(fetches), self.timeouts):
                pass
        finally:
            self._busy_partitions -= partitions
            self._partitions_released.set()

    def is_busy(self, partition: int) -> bool:
        return partition in self._busy_partitions

    async def _process_batch(self, fetches: Sequence[Fetch]) -> bool:
        """Commit one batch, and return whether there is more to do."""
        assigned = self.assigned_partitions() or ()
        fetches = [fetch for fetch in fetches if fetch.partition in assigned]
        positions = await self._read_positions({fetch.partition for fetch in fetches})
        ranges: list[OffsetRange] = []
        records: list[KafkaRecord] = []
        schemas: avro.Schemas = {}
        try:
            for fetch in fetches:
                start = positions[fetch.partition]
                page = await self._next_page(fetch, start, schemas)
                if page and page.end.offset > start.offset:
                    stop, fingerprint = page.end
                    ranges.append(
                        OffsetRange(self.topic_id, fetch.partition, start.offset, stop, fingerprint)
                    )
                    records += page.records
                    positions[fetch.partition] = page.end
                if len(records) >= self.batch_records:
                    break
            if ranges:
                await self._commit(ranges, records, schemas)
        except ConflictError as conflict:
            metrics.RETRIES.labels("conflict").inc()
            log.info("%s; reading again", conflict)
            await asyncio.sleep(random() / 10)  # The jitter keeps two workers from colliding again.
            return True
        is_unfinished = any(positions[fetch.partition].offset < fetch.stop for fetch in fetches)
        return bool(ranges) and is_unfinished

    async def _read_positions(self, partitions: Collection[int]) -> dict[int, Position]:
        """Return the audit's positions, and warn if one of these partitions has gone backwards."""
        database = self.pipeline.database
        positions = await database.run(offsets.positions, self.topic_id)
        for partition in partitions:
            offset = positions[partition].offset
            expected = self.audited_offsets.get(partition, 0)
            if offset < expected and not await database.run(
                offsets.was_rewound, partition, expected
            ):
                log.warning(
                    "THE AUDIT WAS REWOUND, as by a restore or a failover: partition %d is back at "
                    "offset %d from %d. Reading the difference from Kafka again.",
                    partition,
                    offset,
                    expected,
                )
            self.audited_offsets[partition] = offset
        return positions

    async def _next_page(
        self, fetch: Fetch, audited: Position, schemas: avro.Schemas
    ) -> Page | None:
        """Return the records that follow the audited position, or None if none can be read now.

        Their schemas are added to `schemas`.
        """
        partition = fetch.partition
        page: Page | None
        try:
            if fetch.records and fetch.records[0].offset <= audited.offset:
                unread = [record for record in fetch.records if record.offset >= audited.offset]
                page = Page(unread, position_after(fetch.records[-1]))
            else:
                # Only the log can tell whether the gap holds transaction markers or missed records.
                page = await self.reader.read(partition, audited.offset, self.batch_records)
                metrics.REREAD.inc(len(page.records) if page else 0)
            # The check must follow the read, to prove that the page is from the audited log.
            log_check = await self.reader.check_log(partition, audited)
            if log_check.truncated:
                await self._rewind_truncated_partitions()
            if not page:
                await self._handle_expired(partition, audited.offset)
            elif self.registry:
                count = await asyncio.to_thread(self.registry.add_schemas, page.records, schemas)
                if count < len(page.records):
                    page = Page(page.records[:count], position_after(page.records[count - 1]))
        except UnavailableError as error:
            # One partition must not hold up the others. The watchdog comes back to it.
            metrics.RETRIES.labels("away").inc()
            log.warning("%s; leaving it for later", error)
            return None
        return page

    async def _commit(
        self, ranges: Sequence[OffsetRange], records: Sequence[KafkaRecord], schemas: avro.Schemas
    ) -> None:
        await self.check_topics()
        json_of = partial(avro.as_json, schemas)
        decode = partial(codec.decode, json_of=json_of, row_format=self.row_format)
        store = TableStore(self.table, (offset_range.partition for offset_range in ranges))
        with metrics.BATCH_SECONDS.time():
            result = await asyncio.to_thread(self.pipeline.consume, ranges, records, store, decode)
        self._after_commit(result)
        store.send_changelog()

    async def _rewind_truncated_partitions(self) -> NoReturn:
        """Move each truncated partition back to its earliest offset, and restart the worker.

        The whole log is read again, because nothing says where it began to differ.
        """
        positions = await self.pipeline.database.run(offsets.positions, self.topic_id)
        for partition in self.assigned_partitions() or ():
            log_check = await self.reader.check_log(partition, positions[partition])
            if not log_check.truncated:
                continue
            offset = positions[partition].offset
            earliest = await self.reader.earliest_offset(partition)
            loss = f"the log no longer held the records that were audited before offset {offset}"
            rewind = OffsetRange(self.topic_id, partition, offset, earliest)
            # This comes first, since a restart can cancel the task just after the commit.
            log.error(
                "KAFKA'S LOG SHRANK: in partition %d, %s. Reading it again from offset %d. "
                "Have the sources resend their recent visits, since some may be lost.",
                partition,
                loss,
                earliest,
            )
            await self._record_loss(rewind, "rewound", loss)
        raise RestartError("what Faust has fetched may be from a log that is gone")

    async def _handle_expired(self, partition: int, start: int) -> None:
        """If the records at `start` have expired, stop the worker, or skip them when told to."""
        earliest = await self.reader.earliest_offset(partition)
        if earliest <= start:
            return
        lost = f"offsets {start} to {earliest - 1}"
        loss = (
            f"VISITS WERE LOST: {lost} of partition {partition} expired before they were audited."
        )
        if not self.skip_expired:
            await self.check_topics()
            raise InputError(
                f"{loss} Backfill them with `replay --database` if their source still has them, "
                "then start the worker with --skip-expired."
            )
        expired = OffsetRange(self.topic_id, partition, start, earliest)
        await self._record_loss(expired, "expired", f"{lost} expired before they were read")
        log.error("%s Going on without them.", loss)
        raise ConflictError("the offset has moved")  # The batch starts again from the new offset.

    async def _record_loss(self, offset_range: OffsetRange, cause: Cause, detail: str) -> None:
        await self.check_topics()
        result = await asyncio.to_thread(self.pipeline.record_loss, offset_range, cause, detail)
        self._after_commit(result)

    def _after_commit(self, result: BatchResult) -> None:
        for offset_range in result.batch.ranges:
            self.audited_offsets[offset_range.partition] = offset_range.stop
        self.on_commit(result)
        metrics.count_batch(result)
        for name in result.unknown:
            self._warn_of_ignored(name[:_MAX_NAME_LENGTH])

    def _warn_of_ignored(self, name: str) -> None:
        """Log an unknown measurement, or a field with a foreign value, the first time it comes."""
        if name in self._warned_names:
            return
        if name in foreign_fields.WARNINGS:
            self._warned_names.add(name)
            log.warning("%s", foreign_fields.WARNINGS[name])
        elif len(self._warned_names) < _MAX_WARNED_NAMES:
            self._warned_names.add(name)
            log.warning("the profile has no measurement %r; it is ignored", name)
