"""A worker's periodic tasks: heartbeats, checks of Kafka, and recovery of stalled partitions."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from time import monotonic
from typing import NamedTuple

from aiokafka.admin import AIOKafkaAdminClient

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.health.problems import read_problems
from clinicwatch.audit.store import offsets
from clinicwatch.audit.store.offsets import Position
from clinicwatch.domain.problem import Problem
from clinicwatch.errors import UnavailableError
from clinicwatch.kafka import preflight
from clinicwatch.kafka.client import Kafka
from clinicwatch.kafka.partition_reader import LogCheck
from clinicwatch.worker import metrics
from clinicwatch.worker.faust.app import Fetch
from clinicwatch.worker.partition_processor import PartitionProcessor
from clinicwatch.worker.retry import RestartError, retry_with_backoff
from clinicwatch.worker.timeouts import Timeouts

log = logging.getLogger(__name__)

AUDIT_UNREADABLE = Problem.of(
    "audit_unreadable", "Visits are not being checked.", "The worker cannot read the audit."
)


class _Backlog(NamedTuple):
    """A partition's records from `offset` to `stop`, which are waiting to be audited."""

    offset: int
    stop: int
    since: float  # the monotonic time since which the audit has been at `offset`


@dataclass
class Watchdog:
    """Compares Kafka with the audit. Its three public coroutines run side by side, for ever."""

    kafka: Kafka
    admin: AIOKafkaAdminClient
    processor: PartitionProcessor
    timeouts: Timeouts
    _kafka_problems: Sequence[Problem] = ()
    _backlogs: dict[int, _Backlog] = field(default_factory=dict)
    _last_full_heartbeat: float = -float("inf")

    def is_healthy(self) -> bool:
        """Return whether Postgres and every assigned partition have answered recently."""
        return monotonic() - self._last_full_heartbeat < self.timeouts.readiness

    async def write_heartbeats(self) -> None:
        """Keep telling the audit that this worker is alive, and what it sees in Kafka."""
        while True:
            await retry_with_backoff(self.processor.check_topics, self.timeouts)
            if self.processor.assigned_partitions() is not None:
                await retry_with_backoff(self._write_heartbeat, self.timeouts)
            await asyncio.sleep(self.timeouts.heartbeat_interval if self.is_healthy() else 0.2)

    async def repeat_preflight(self) -> None:
        """Keep checking the topics' settings, and restart if a required permission is revoked.

        Faust would wait for the permission without saying so. The next start names it.
        """
        while True:
            inspection = await retry_with_backoff(
                lambda: preflight.inspect(self.kafka, self.admin), self.timeouts
            )
            if inspection.missing_permissions(preflight.required_permissions(self.kafka.topics)):
                raise RestartError("a right in Kafka was taken away")
            self._kafka_problems = inspection.topic_problems() + inspection.permission_problems()
            await asyncio.sleep(self.timeouts.preflight_interval)

    async def process_stalled_partitions(self) -> None:
        """Keep processing the partitions that have a backlog which Faust does not deliver.

        That happens with a transaction's closing marker, with records below the group's offset
        that a restored audit lacks, with a fetch that was left for later, and with a truncated log.
        """
        while True:
            await asyncio.sleep(0.5)
            stalled = [partition for partition in self._backlogs if self._is_stalled(partition)]
            if stalled:
                await self.processor.process(
                    [Fetch(partition, self._backlogs.pop(partition).stop) for partition in stalled]
                )

    def _is_stalled(self, partition: int) -> bool:
        waited = monotonic() - self._backlogs[partition].since
        return waited > self.timeouts.stalled_partition and not self.processor.is_busy(partition)

    async def _write_heartbeat(self) -> None:
        """Check each assigned partition, write the heartbeat, and refresh the incidence and lag."""
        pipeline = self.processor.pipeline
        topic_id = self.processor.topic_id
        partitions = self.processor.assigned_partitions() or ()
        positions = await pipeline.database.run(offsets.positions, topic_id)
        checks = await asyncio.gather(
            *(self._check_partition(partition, positions[partition]) for partition in partitions)
        )
        bounds = {
            partition: check.bounds
            for partition, check in zip(partitions, checks, strict=True)
            if check
        }
        model_version = pipeline.engine.model.version
        registry = self.processor.registry
        problems = [*self._kafka_problems, *(registry.problems() if registry else ())]
        await pipeline.database.run(
            offsets.write_heartbeat, topic_id, bounds, model_version, problems
        )
        await asyncio.to_thread(pipeline.refresh_incidence)
        metrics.LAG.clear()
        for partition, log_bounds in bounds.items():
            metrics.LAG.labels(partition).set(max(log_bounds.end - positions[partition].offset, 0))
        if all(checks):
            self._last_full_heartbeat = monotonic()

    async def _check_partition(self, partition: int, audited: Position) -> LogCheck | None:
        """Check a partition's log, and note its backlog.

        Return None if it does not answer. It then gets no heartbeat, and so becomes unattended.
        """
        try:
            check = await self.processor.reader.check_log(partition, audited)
        except UnavailableError as error:
            log.warning("%s", error)
            await asyncio.sleep(self.timeouts.heartbeat_interval)
            return None
        previous = self._backlogs.pop(partition, None)
        if check.truncated or audited.offset < check.bounds.stable:
            since = (
                previous.since if previous and previous.offset == audited.offset else monotonic()
            )
            self._backlogs[partition] = _Backlog(audited.offset, check.bounds.stable, since)
        return check


async def watch_problems(database: Database, is_ready: Callable[[], bool], interval: float) -> None:
    """Update the gauge of problems every `interval` seconds, and log each kind's start and end."""
    logged_kinds: set[str] = set()
    while True:
        try:
            problems = await database.run(read_problems)
        except UnavailableError:
            problems = [AUDIT_UNREADABLE]
        metrics.set_problems(problems)
        if is_ready():  # Before that, the log would only say that this worker has not yet started.
            kinds = {problem.kind for problem in problems}
            for problem in problems:
                if problem.kind not in logged_kinds:
                    log.warning("problem %s: %s", problem.kind, problem.text)
            for kind in logged_kinds - kinds:
                log.info("problem %s is over", kind)
            logged_kinds = kinds
        await asyncio.sleep(interval)
