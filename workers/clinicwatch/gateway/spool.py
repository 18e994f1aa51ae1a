"""The spool, which holds accepted records on disk and forwards them to Kafka in order."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NoReturn, TypeVar

from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.gateway import metrics
from clinicwatch.gateway.spool_file import SpoolFile
from clinicwatch.gateway.translation import OutgoingRecord
from clinicwatch.gateway.visits_topic import BATCH_BYTES, Refusals, VisitsTopic
from clinicwatch.kafka.client import Kafka
from clinicwatch.messages.codec import REFUSED_HEADER

log = logging.getLogger(__name__)

T = TypeVar("T")

DEFAULT_LIMIT_BYTES = 1 << 30
# This outlasts aiokafka's own retries. A batch that was given up sooner would stay in its queue,
# where the next attempt could be split across two batches and so lose its order.
_FORWARD_TIMEOUT_SECONDS = 90.0
_GATHER_SECONDS = 0.05  # Records are forwarded together, since each deletion costs a sync.
_RETRY_SECONDS = 0.5
_ERASE_SECONDS = 1.0


@dataclass
class _Commit:
    """The records of the messages that will share one sync of the disk."""

    records: list[OutgoingRecord] = field(default_factory=list)
    done: asyncio.Event = field(default_factory=asyncio.Event)
    error: str | None = None


class Spool:
    """Takes records whether or not Kafka is there. It works only while `run` is running."""

    def __init__(self, file: SpoolFile, kafka: Kafka) -> None:
        self._file = file
        self._topic = VisitsTopic(kafka, _FORWARD_TIMEOUT_SECONDS)
        self._thread = ThreadPoolExecutor(1, "spool")
        self._next_commit = _Commit()
        self._has_uncommitted = asyncio.Event()
        self._has_committed = asyncio.Event()
        metrics.SPOOL_RECORDS.set_function(lambda: file.waiting)
        metrics.SPOOL_AGE.set_function(self._age_seconds)
        metrics.SPOOL_BYTES.set_function(lambda: file.stored_bytes)
        metrics.SPOOL_LIMIT.set(file.limit_bytes)
        metrics.SPOOL_REFUSED.set_function(lambda: file.kept)

    def is_ready(self) -> bool:
        return not (self._file.fault or self._file.lack_of_room())

    async def write(self, records: Sequence[OutgoingRecord]) -> Refusals:
        """Wait until the disk has the records. Raise `UnavailableError` if it cannot take them."""
        commit = self._next_commit
        commit.records += records
        self._has_uncommitted.set()
        await commit.done.wait()
        if commit.error:
            raise UnavailableError(commit.error)
        return {}

    async def run(self) -> None:
        """Commit, forward and erase records, until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            for work in (self._commit, self._forward, self._erase, self._topic.run):
                tasks.create_task(work())

    async def close(self) -> None:
        await self._topic.close()
        await self._in_thread(self._file.close)
        self._thread.shutdown()
        if remaining := self._file.waiting + self._file.kept:
            log.warning("%d records stay in the spool until the gateway starts again", remaining)

    async def _commit(self) -> NoReturn:
        while True:
            await self._has_uncommitted.wait()
            self._has_uncommitted.clear()
            commit, self._next_commit = self._next_commit, _Commit()
            try:
                await self._in_thread(self._file.append, commit.records)
            except UnavailableError as error:
                commit.error = str(error)
            commit.done.set()
            self._has_committed.set()

    async def _forward(self) -> NoReturn:
        logged_error = None
        while True:
            if not self._file.waiting:
                await self._has_committed.wait()
                self._has_committed.clear()
            elif not self._topic.is_ready():
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                try:
                    await self._forward_oldest()
                    logged_error = None
                except InputError as error:
                    if str(error) != logged_error:
                        log.warning("forwarding from the spool: %s", error)
                    logged_error = str(error)
                    await asyncio.sleep(_RETRY_SECONDS)

    async def _forward_oldest(self) -> None:
        entries = await self._in_thread(self._file.oldest, BATCH_BYTES)
        refusals = await self._topic.write([entry.record for entry in entries])
        # The sender was told that these were stored, so this is the only whole copy. That is not
        # so of a dead letter, whose sender was told that it was unusable.
        refused = (entries[position] for position in refusals)
        kept_ids = {e.id for e in refused if REFUSED_HEADER not in dict(e.record.headers)}
        await self._in_thread(self._file.mark_forwarded, entries, kept_ids)
        if self._age_seconds() < _GATHER_SECONDS:  # There is no backlog.
            await asyncio.sleep(_GATHER_SECONDS)

    async def _erase(self) -> NoReturn:
        while True:
            await asyncio.sleep(_ERASE_SECONDS)
            with suppress(UnavailableError):  # The readiness shows it, and it is tried again.
                await self._in_thread(self._file.erase)

    def _age_seconds(self) -> float:
        accepted_at = self._file.oldest_accepted_at
        return 0.0 if accepted_at is None else max(0.0, time.time() - accepted_at)

    async def _in_thread(self, method: Callable[..., T], *arguments: Any) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, method, *arguments)
