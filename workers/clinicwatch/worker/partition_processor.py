"""Takes each partition through the pipeline in order and without a gap, whatever Faust delivers."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import dataclass, field
from random import random
from typing import NamedTuple, NoReturn
from uuid import UUID

from clinicwatch.audit.db.connection import ConflictError
from clinicwatch.audit.store import offsets
from clinicwatch.audit.store.offsets import OffsetRange, Position
from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.kafka.partition_reader import Page, PartitionReader, after
from clinicwatch.messages.codec import Cause, KafkaRecord
from clinicwatch.pipeline import BatchResult, Pipeline
from clinicwatch.worker import metrics
from clinicwatch.worker.faust.state_store import PatientTable, TableStore
from clinicwatch.worker.retry import RestartError, retry_with_backoff

log = logging.getLogger(__name__)

BATCH_RECORDS = 4000
_NAMES_WARNED = 100  # a feed of ever new names must fill neither the log nor the memory


class Fetch(NamedTuple):
    """A partition reaches to `stop`, and these are the last records before that."""

    partition: int
    stop: int
    records: Sequence[KafkaRecord] = ()


@dataclass
class PartitionProcessor:
    visits: PartitionReader
    topic_id: UUID
    pipeline: Pipeline
    table: PatientTable
    skip_expired: bool
    on_commit: Callable[[BatchResult], None]
    owned: Callable[[], Collection[int] | None]  # our partitions; None during a rebalance
    # Called between fetch and commit: an offset means nothing in a topic that was made anew.
    check_topic: Callable[[], Awaitable[None]]
    audited: dict[int, int]  # each partition's next offset, which Faust commits for the group
    _busy: set[int] = field(default_factory=set)
    _turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    _freed: asyncio.Event = field(default_factory=asyncio.Event)
    _warned: set[str] = field(default_factory=set)

    async def audit(self, fetches: Sequence[Fetch]) -> None:
        """Audit each partition up to its fetch's `stop`, while it is ours and Kafka serves it."""
        partitions = {fetch.partition for fetch in fetches}
        async with self._turn:  # first come, first served, which keeps each partition in order
            while self._busy & partitions:
                self._freed.clear()
                await self._freed.wait()
            self._busy |= partitions
        try:
            while await retry_with_backoff(lambda: self._advance(fetches)):
                pass
        finally:
            self._busy -= partitions
            self._freed.set()

    def is_busy(self, partition: int) -> bool:
        return partition in self._busy

    async def _advance(self, fetches: Sequence[Fetch]) -> bool:
        """Commit one batch, and say whether there is more to do."""
        owned = self.owned() or ()
        fetches = [fetch for fetch in fetches if fetch.partition in owned]
        reached = await self._positions({fetch.partition for fetch in fetches})
        spans: list[OffsetRange] = []
        records: list[KafkaRecord] = []
        try:
            for fetch in fetches:
                number, start = fetch.partition, reached[fetch.partition].offset
                page = await self._next_page(fetch, reached[number])
                if page and page.reached.offset > start:
                    spans.append(OffsetRange(self.topic_id, number, start, *page.reached))
                    records += page.records
                    reached[number] = page.reached
                if len(records) >= BATCH_RECORDS:
                    break
            if spans:
                await self._commit(spans, records)
        except ConflictError as conflict:
            metrics.RETRIES.labels("conflict").inc()
            log.info("%s; reading again", conflict)
            await asyncio.sleep(random() / 10)  # so that two workers do not collide in step
            return True
        return bool(spans) and any(reached[each.partition].offset < each.stop for each in fetches)

    async def _positions(self, numbers: Collection[int]) -> dict[int, Position]:
        run = self.pipeline.database.run
        found = await run(offsets.positions, self.topic_id)
        for number in numbers:
            offset, known = found[number].offset, self.audited.get(number, 0)
            if offset < known and not await run(offsets.was_rewound, number, known):
                log.warning(
                    "THE AUDIT WAS REWOUND, as by a restore or a failover: partition %d is back at "
                    "offset %d from %d. Reading the difference from Kafka again.",
                    *(number, offset, known),
                )
            self.audited[number] = offset
        return found

    async def _next_page(self, fetch: Fetch, audited: Position) -> Page | None:
        """The records that follow a position: the fetch's own if they do, or else the log's."""
        number, fetched = fetch.partition, fetch.records
        try:
            if fetched and fetched[0].offset <= audited.offset:
                unread = [record for record in fetched if record.offset >= audited.offset]
                page: Page | None = Page(unread, after(fetched[-1]))
            else:
                # Transaction markers, or records that we never saw: only the log can tell.
                page = await self.visits.read(number, audited.offset, BATCH_RECORDS)
                metrics.REREAD.inc(len(page.records) if page else 0)
            # Only after the reading does this prove that both come from the same log.
            if (await self.visits.look(number, audited)).shrank:
                await self._rewind()
            if not page:
                await self._pass_expired(number, audited.offset)
        except UnavailableError as error:
            # One partition must not hold up the others. The patrol comes back to it.
            metrics.RETRIES.labels("away").inc()
            log.warning("%s; leaving it for later", error)
            return None
        return page

    async def _commit(self, spans: Sequence[OffsetRange], records: Sequence[KafkaRecord]) -> None:
        await self.check_topic()
        store = TableStore(self.table, (span.partition for span in spans))
        with metrics.BATCH_SECONDS.time():
            report = await asyncio.to_thread(self.pipeline.consume, spans, records, store)
        self._announce(report)
        store.send_changelog()

    async def _rewind(self) -> NoReturn:
        """Read each log that shrank from its start, since nothing says where it began to differ."""
        reached = await self.pipeline.database.run(offsets.positions, self.topic_id)
        for number in self.owned() or ():
            if (await self.visits.look(number, reached[number])).shrank:
                was, earliest = reached[number].offset, await self.visits.earliest(number)
                loss = f"the log no longer held the records that were audited before offset {was}"
                back = OffsetRange(self.topic_id, number, was, earliest)
                await self._record_loss(back, "rewound", loss)
                log.error(
                    "KAFKA'S LOG SHRANK: in partition %d, %s. Reading it again from offset %d. "
                    "Have the sources resend their recent visits, since some may be lost.",
                    *(number, loss, earliest),
                )
        raise RestartError("what Faust has fetched may be from a log that is gone")

    async def _pass_expired(self, number: int, start: int) -> None:
        if (earliest := await self.visits.earliest(number)) <= start:
            return
        lost = f"offsets {start} to {earliest - 1}"
        loss = f"VISITS WERE LOST: {lost} of partition {number} expired before they were audited."
        if not self.skip_expired:
            await self.check_topic()
            raise InputError(
                f"{loss} Backfill them with `replay --database` if their source still has them, "
                "then start the worker with --skip-expired."
            )
        span = OffsetRange(self.topic_id, number, start, earliest)
        await self._record_loss(span, "expired", f"{lost} expired before they were read")
        log.error("%s Going on without them.", loss)
        raise ConflictError("the offset has moved")

    async def _record_loss(self, span: OffsetRange, cause: Cause, detail: str) -> None:
        await self.check_topic()
        self._announce(await asyncio.to_thread(self.pipeline.record_loss, span, cause, detail))

    def _announce(self, report: BatchResult) -> None:
        self.audited.update({span.partition: span.stop for span in report.batch.spans})
        self.on_commit(report)
        metrics.count(report)
        for name in report.unknown:
            if name[:64] not in self._warned and len(self._warned) < _NAMES_WARNED:
                self._warned.add(name[:64])
                log.warning("the profile has no measurement %r; it is ignored", name[:64])
