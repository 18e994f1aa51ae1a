"""Our changes to Faust's consumer. They override private methods, so its version is pinned.

Faust spends far longer on an event than we do on a visit, so here an event is a whole fetch from
one partition. The other changes close ways in which Faust drops records or misreports its offset.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import faust
from faust.transport.drivers import aiokafka as driver
from faust.types import TP


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    def _create_worker_consumer(self, transport: driver.Transport) -> Any:
        consumer = super()._create_worker_consumer(transport)
        # Faust sets this only with exactly_once. Without it, aborted visits would be audited.
        consumer._isolation_level = "read_committed"
        # A busy partition has to wait for the long poll of idle ones, which Faust fixes at 1.5 s.
        consumer._fetch_max_wait_ms = 50
        return consumer

    async def _fetch_records(self, consumer: Any, *args: Any, **kwargs: Any) -> Any:
        fetched = await super()._fetch_records(consumer, *args, **kwargs)
        # Let partitions take turns: two batches can overlap only if their partitions differ.
        buffered = consumer._fetcher._records
        for tp in fetched.keys() & buffered.keys():
            buffered.move_to_end(tp)
        return fetched


class FetchConsumer(driver.Consumer):
    """A consumer that delivers a fetch from the visits topic as one event.

    The event's value is the list of records, and its offset is that of the last one.
    """

    def _new_consumer_thread(self) -> _ConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    async def _getmany(self, active_partitions: set[TP] | None, timeout: float) -> Any:
        # The set is copied, since a rebalance empties it and aiokafka reads an empty set as "all".
        fetched = await super()._getmany(set(active_partitions or ()), timeout)
        return {
            tp: records
            if self._is_changelog_tp(tp)
            else [replace(records[-1], key=None, value=records, headers=())]
            for tp, records in fetched.items()
            if records
        }

    def resume_partitions(self, tps: Iterable[TP]) -> None:
        # After recovering a table Faust resumes fetching, then seeks, then empties its queues,
        # which loses records. So the visits stay paused until `FetchApp.on_rebalance_end`.
        if self.app.rebalancing:
            tps = filter(self._is_changelog_tp, tps)
        super().resume_partitions(set(tps))

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Do nothing. Faust's check for a stall only logs, and crashes during an offset reset."""

    def on_buffer_full(self, tp: TP) -> None:
        """Do nothing, since a full queue already blocks the fetcher.

        Faust would also pause this partition. Under steady load the other partitions keep the
        queue full, so it would resume this one only after many seconds.
        """

    async def perform_seek(self) -> None:
        await super().perform_seek()
        for tp in self._visit_partitions():
            self._app.audited_offsets[tp.partition] = self._committed_offset[tp] or 0
            # Faust drops what lies below the group's offset, but a log can be truncated.
            self._read_offset[tp] = None

    def _filter_committable_offsets(self, tps: Iterable[TP]) -> dict[TP, int]:
        """Return the audit's offsets as those to commit for the group, even if they went down.

        Faust itself commits only across consecutive acknowledged offsets, and ours never are.
        """
        self._acked.clear()
        self._acked_index.clear()
        audited = {
            tp: self._app.audited_offsets.get(tp.partition) for tp in self._visit_partitions()
        }
        return {
            tp: offset
            for tp, offset in audited.items()
            if offset is not None and offset != (self._committed_offset[tp] or 0)
        }

    async def _add_gap(self, tp: TP, offset_from: int, offset_to: int) -> None:
        """Do nothing. Every event skips offsets, and those are not gaps."""

    @property
    def _app(self) -> "FetchApp":
        return cast(FetchApp, self.app)

    def _visit_partitions(self) -> list[TP]:
        return [tp for tp in self.assignment() if not self._is_changelog_tp(tp)]


class FetchApp(faust.App):
    """A Faust app that uses `FetchConsumer`."""

    @cached_property
    def audited_offsets(self) -> dict[int, int]:
        """Each partition's next offset, which the consumer commits for the group.

        It starts as the group's offset when the partition is assigned. The partition processor
        then keeps it equal to the audit's.
        """
        return {}

    def _new_transport(self) -> Any:
        transport: Any = super()._new_transport()
        transport.Consumer = FetchConsumer
        return transport

    def on_rebalance_end(self) -> None:
        super().on_rebalance_end()
        changelogs = self.tables.changelog_topics
        self.consumer.resume_partitions(
            {tp for tp in self.consumer.assignment() if tp.topic not in changelogs}
        )
