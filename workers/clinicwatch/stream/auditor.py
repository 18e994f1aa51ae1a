"""Takes each partition through the pipeline in order and without a gap, whatever Faust delivers."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from uuid import UUID

from aiokafka import TopicPartition, errors

from clinicwatch.audit import offsets
from clinicwatch.audit.database import ConflictError
from clinicwatch.audit.offsets import Partition, Span
from clinicwatch.errors import AwayError, InputError
from clinicwatch.events.message import Record
from clinicwatch.pipeline import Pipeline, Report
from clinicwatch.stream import metrics, topics
from clinicwatch.stream.kafka import Kafka
from clinicwatch.stream.patience import patiently
from clinicwatch.stream.table import PartitionStore, PatientTable

log = logging.getLogger(__name__)

BATCH_RECORDS = 4000
_NAMES_WARNED = 100  # a feed of ever new names must fill neither the log nor the memory


@dataclass
class Auditor:
    kafka: Kafka
    topic_id: UUID
    pipeline: Pipeline
    table: PatientTable
    skip_expired: bool
    on_commit: Callable[[], None]
    owns: Callable[[int], bool]  # whether a partition is still ours to work on
    # Called between fetch and commit: an offset means nothing in a topic that was made anew.
    check_topic: Callable[[], Awaitable[None]]
    _locks: defaultdict[int, asyncio.Lock] = field(
        default_factory=lambda: defaultdict(asyncio.Lock)
    )
    _warned: set[str] = field(default_factory=set)

    async def audit(self, number: int, stop: int, records: Sequence[Record] = ()) -> None:
        """Return once the partition is audited up to `stop`, or is no longer ours.

        `records` are the last ones before `stop`. Any that are missing before them are fetched.
        """
        async with self._locks[number]:
            while await patiently(lambda: self._advance(number, stop, records)):
                pass

    def is_busy(self, number: int) -> bool:
        return self._locks[number].locked()

    async def _advance(self, number: int, stop: int, records: Sequence[Record]) -> bool:
        """Commit one batch, and say whether there is more to do."""
        if not self.owns(number):
            return False
        start = (await self.pipeline.database.run(offsets.next_offsets, self.topic_id))[number]
        if start >= stop:
            return False
        span = Span(Partition(self.topic_id, number), start, stop)
        try:
            first = records[0].offset if records else stop
            if first > start:
                # Transaction markers, or records that we never saw: only the log can tell.
                span, records = await self._read(span._replace(stop=first))
            elif first < start:
                records = [record for record in records if record.offset >= start]
            await self.check_topic()
            store = PartitionStore(self.table, number)
            with metrics.BATCH_SECONDS.time():
                report = await asyncio.to_thread(self.pipeline.consume, span, records, store)
        except ConflictError:
            metrics.RETRIES.labels("conflict").inc()
            return True
        self._announce(report)
        store.send_changelog()
        return span.stop < stop

    async def _read(self, span: Span) -> tuple[Span, Sequence[Record]]:
        """The start of a span and its records, through a consumer of our own."""
        name, number = self.kafka.topics.visits, span.partition.number
        partition = TopicPartition(name, number)
        reader = self.kafka.consumer(auto_offset_reset="none", fetch_max_wait_ms=10)
        async with self.kafka.connected(reader):
            reader.assign([partition])
            reader.seek(partition, span.start)
            try:
                async with asyncio.timeout(30):
                    records: list[Record] = []
                    while not records and await reader.position(partition) < span.stop:
                        fetched = await reader.getmany(timeout_ms=20, max_records=BATCH_RECORDS)
                        records = [r for r in fetched.get(partition, []) if r.offset < span.stop]
                    stop = min(await reader.position(partition), span.stop)
            except TimeoutError:
                raise AwayError(f"partition {number} of {name} does not answer") from None
            except errors.OffsetOutOfRangeError:
                earliest = (await topics.starts(reader, name, [number]))[number]
                await self._expired(span._replace(stop=earliest))
                raise ConflictError("the offset has moved") from None
        metrics.REREAD.inc(len(records))
        return span._replace(stop=stop), records

    async def _expired(self, span: Span) -> None:
        if span.stop <= span.start:
            raise AwayError(f"{self.kafka.topics.visits} has been cut short or made anew")
        loss = (
            f"VISITS WERE LOST: offsets {span.start} to {span.stop - 1} of partition "
            f"{span.partition.number} expired in Kafka before they were audited."
        )
        if not self.skip_expired:
            raise InputError(
                f"{loss} Backfill them with `replay --database` if their source still has them, "
                "then start the worker with --skip-expired."
            )
        await asyncio.to_thread(self.pipeline.record_loss, span)
        metrics.DEAD_LETTERS.labels("expired").inc()
        log.error("%s Going on without them.", loss)

    def _announce(self, report: Report) -> None:
        if report.batch.alerts or report.batch.dead_letters:
            self.on_commit()
        metrics.count(report)
        for name in report.unknown:
            if name[:64] not in self._warned and len(self._warned) < _NAMES_WARNED:
                self._warned.add(name[:64])
                log.warning("the profile has no measurement %r; it is ignored", name[:64])
