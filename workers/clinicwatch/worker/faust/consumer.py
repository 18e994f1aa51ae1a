"""Our changes to Faust's consumer. They override private methods, hence the pinned versions.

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


class _Thread(driver.AIOKafkaConsumerThread):
    def _create_worker_consumer(self, transport: driver.Transport) -> Any:
        consumer = super()._create_worker_consumer(transport)
        # Faust asks for this only with exactly_once; without it aborted visits would be audited.
        consumer._isolation_level = "read_committed"
        # A busy partition waits out the long poll of the idle ones, which Faust fixes at 1.5 s.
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
    """The value of a source topic's event is the list of records fetched."""

    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)

    async def _getmany(self, active_partitions: set[TP] | None, timeout: float) -> Any:
        # A copy, since a rebalance empties the live set and aiokafka reads "none" as "all".
        fetched = await super()._getmany(set(active_partitions or ()), timeout)
        return {
            tp: records
            if self._is_changelog_tp(tp)
            else [replace(records[-1], key=None, value=records, headers=())]
            for tp, records in fetched.items()
            if records
        }

    def resume_partitions(self, tps: Iterable[TP]) -> None:
        # After recovering a table Faust resumes fetching, then seeks, then empties its queues.
        held = self.app.rebalancing
        super().resume_partitions({tp for tp in tps if not held or self._is_changelog_tp(tp)})

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Faust's look for a stall only logs, and crashes while an offset is being reset."""

    def on_buffer_full(self, tp: TP) -> None:
        """A full queue holds up the fetcher as it is. Faust would also pause this partition, and
        under steady load resume it only after many seconds, while the others keep the queue full.
        """

    async def perform_seek(self) -> None:
        await super().perform_seek()
        for tp in self._visits():
            self._app.audited[tp.partition] = self._committed_offset[tp] or 0
            # Faust drops what lies below the group's offset, but a log can shrink.
            self._read_offset[tp] = None

    def _filter_committable_offsets(self, tps: Iterable[TP]) -> dict[TP, int]:
        """The group's offset is the audit's, be it lower than before.

        Faust commits only across consecutive acknowledged offsets, and ours never are.
        """
        self._acked.clear()
        self._acked_index.clear()
        audited = {tp: self._app.audited.get(tp.partition) for tp in self._visits()}
        return {
            tp: offset
            for tp, offset in audited.items()
            if offset is not None and offset != (self._committed_offset[tp] or 0)
        }

    async def _add_gap(self, tp: TP, offset_from: int, offset_to: int) -> None:
        """Every event skips offsets, so there are no gaps to track."""

    @property
    def _app(self) -> "FetchApp":
        return cast(FetchApp, self.app)

    def _visits(self) -> list[TP]:
        return [tp for tp in self.assignment() if not self._is_changelog_tp(tp)]


class FetchApp(faust.App):
    @cached_property
    def audited(self) -> dict[int, int]:
        """Each partition's next offset: the group's when it is assigned, and then the audit's."""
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
