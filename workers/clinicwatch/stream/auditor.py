"""Takes each partition through the pipeline in order and without a gap, whatever Faust delivers."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from random import random
from typing import NamedTuple
from uuid import UUID

from aiokafka import TopicPartition, errors

from clinicwatch.audit import offsets
from clinicwatch.audit.database import ConflictError
from clinicwatch.audit.offsets import Span
from clinicwatch.errors import AwayError, InputError
from clinicwatch.events.message import Record
from clinicwatch.pipeline import Pipeline, Report
from clinicwatch.stream import metrics, topics
from clinicwatch.stream.kafka import Kafka
from clinicwatch.stream.patience import patiently
from clinicwatch.stream.table import PatientTable, TableStore

log = logging.getLogger(__name__)

BATCH_RECORDS = 4000
_NAMES_WARNED = 100  # a feed of ever new names must fill neither the log nor the memory


class Fetch(NamedTuple):
    """A partition reaches to `stop`, and these are the last records before that."""

    partition: int
    stop: int
    records: Sequence[Record] = ()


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
    _busy: set[int] = field(default_factory=set)
    _turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    _freed: asyncio.Event = field(default_factory=asyncio.Event)
    _warned: set[str] = field(default_factory=set)

    async def audit(self, fetches: Sequence[Fetch]) -> None:
        """Return once each partition is audited up to its fetch's `stop`, or is no longer ours."""
        partitions = {fetch.partition for fetch in fetches}
        async with self._turn:  # first come, first served, which keeps each partition in order
            while self._busy & partitions:
                self._freed.clear()
                await self._freed.wait()
            self._busy |= partitions
        try:
            while await patiently(lambda: self._advance(fetches)):
                pass
        finally:
            self._busy -= partitions
            self._freed.set()

    def is_busy(self) -> bool:
        return bool(self._busy)

    async def _advance(self, fetches: Sequence[Fetch]) -> bool:
        """Commit one batch, and say whether there is more to do."""
        fetches = [fetch for fetch in fetches if self.owns(fetch.partition)]
        reached = await self.pipeline.database.run(offsets.next_offsets, self.topic_id)
        spans: list[Span] = []
        records: list[Record] = []
        try:
            for number, stop, fetched in fetches:
                span = Span(self.topic_id, number, reached[number], stop)
                first = fetched[0].offset if fetched else stop
                if first > span.start:
                    # Transaction markers, or records that we never saw: only the log can tell.
                    gap, missed = await self._read(span._replace(stop=first))
                    whole = gap.stop == first
                    span, fetched = (span, [*missed, *fetched]) if whole else (gap, missed)
                if span.start < span.stop:
                    spans.append(span)
                    records += (record for record in fetched if record.offset >= span.start)
                    reached[number] = span.stop
                if len(records) >= BATCH_RECORDS:
                    break
            if spans:
                await self._commit(spans, records)
        except ConflictError as conflict:
            metrics.RETRIES.labels("conflict").inc()
            log.info("%s; reading again", conflict)
            await asyncio.sleep(random() / 10)  # so that two workers do not collide in step
            return True
        return any(reached[fetch.partition] < fetch.stop for fetch in fetches)

    async def _commit(self, spans: Sequence[Span], records: Sequence[Record]) -> None:
        await self.check_topic()
        store = TableStore(self.table, (span.partition for span in spans))
        with metrics.BATCH_SECONDS.time():
            report = await asyncio.to_thread(self.pipeline.consume, spans, records, store)
        self._announce(report)
        store.send_changelog()

    async def _read(self, span: Span) -> tuple[Span, Sequence[Record]]:
        """The start of a span and its records, through a consumer of our own."""
        name, number = self.kafka.topics.visits, span.partition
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
            f"{span.partition} expired in Kafka before they were audited."
        )
        if not self.skip_expired:
            raise InputError(
                f"{loss} Backfill them with `replay --database` if their source still has them, "
                "then start the worker with --skip-expired."
            )
        self._announce(await asyncio.to_thread(self.pipeline.record_loss, span))
        log.error("%s Going on without them.", loss)

    def _announce(self, report: Report) -> None:
        if report.batch.alerts or report.batch.dead_letters:
            self.on_commit()
        metrics.count(report)
        for name in report.unknown:
            if name[:64] not in self._warned and len(self._warned) < _NAMES_WARNED:
                self._warned.add(name[:64])
                log.warning("the profile has no measurement %r; it is ignored", name[:64])
