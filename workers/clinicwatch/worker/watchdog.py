"""A worker's rounds: it reports what it sees in Kafka, and audits what Faust will not deliver."""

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
from clinicwatch.kafka.partition_reader import Look
from clinicwatch.worker import metrics
from clinicwatch.worker.partition_processor import Fetch, PartitionProcessor
from clinicwatch.worker.retry import RestartError, retry_with_backoff

log = logging.getLogger(__name__)

PATROL_SECONDS = 2.0
STUCK_SECONDS = 6.0  # without progress, after which Faust is not going to deliver
INSPECTION_SECONDS = 10.0
WATCH_SECONDS = 5.0

UNREADABLE = Problem.of(
    "audit_unreadable", "Visits are not being checked.", "The worker cannot read the audit."
)


class _Waiting(NamedTuple):
    """The audit has stood at `offset` since this time, with records up to `stop` before it."""

    offset: int
    stop: int
    since: float


@dataclass
class Watchdog:
    kafka: Kafka
    admin: AIOKafkaAdminClient
    auditor: PartitionProcessor
    _findings: Sequence[Problem] = ()
    _waiting: dict[int, _Waiting] = field(default_factory=dict)
    _answered: float = -float("inf")

    def is_fresh(self) -> bool:
        """Both servers answered a moment ago, for every partition."""
        return monotonic() - self._answered < 5 * PATROL_SECONDS

    async def report(self) -> None:
        while True:
            await retry_with_backoff(self.auditor.check_topic)
            if self.auditor.owned() is not None:
                await retry_with_backoff(self._round)
            await asyncio.sleep(PATROL_SECONDS if self.is_fresh() else 0.2)

    async def inspect(self) -> None:
        """Faust waits in silence when a right is taken from it; the next start names the right."""
        while True:
            found = await retry_with_backoff(lambda: preflight.inspect(self.kafka, self.admin))
            if found.lacks(preflight.required_permissions(self.kafka.topics)):
                raise RestartError("a right in Kafka was taken away")
            self._findings = found.topic_problems() + found.worker_problems()
            await asyncio.sleep(INSPECTION_SECONDS)

    async def sweep(self) -> None:
        """Audit a transaction's closing marker, records behind the group's offset that a restored
        audit lacks, a fetch that was left for later, and a log that shrank.
        """
        while True:
            await asyncio.sleep(0.5)
            due = [
                Fetch(number, self._waiting.pop(number).stop)
                for number, waiting in list(self._waiting.items())
                if monotonic() - waiting.since > STUCK_SECONDS and not self.auditor.is_busy(number)
            ]
            if due:
                await self.auditor.audit(due)

    async def _round(self) -> None:
        auditor, pipeline = self.auditor, self.auditor.pipeline
        owned = auditor.owned() or ()
        audited = await pipeline.database.run(offsets.positions, auditor.topic_id)
        found = await asyncio.gather(*(self._look(number, audited[number]) for number in owned))
        ends = {number: look.ends for number, look in zip(owned, found, strict=True) if look}
        model = pipeline.engine.model.version
        await pipeline.database.run(
            offsets.write_heartbeat, auditor.topic_id, ends, model, self._findings
        )
        await asyncio.to_thread(pipeline.refresh_incidence)
        metrics.LAG.clear()
        for number, each in ends.items():
            metrics.LAG.labels(number).set(max(each.end - audited[number].offset, 0))
        if all(found):
            self._answered = monotonic()

    async def _look(self, number: int, audited: Position) -> Look | None:
        """None for a partition that does not answer. It goes unreported, and so unattended."""
        try:
            look = await self.auditor.visits.look(number, audited)
        except UnavailableError as error:
            log.warning("%s", error)
            await asyncio.sleep(PATROL_SECONDS)
            return None
        before = self._waiting.pop(number, None)
        if look.shrank or audited.offset < look.ends.stable:
            since = before.since if before and before.offset == audited.offset else monotonic()
            self._waiting[number] = _Waiting(audited.offset, look.ends.stable, since)
        return look


async def watch_problems(database: Database, is_ready: Callable[[], bool]) -> None:
    """Keep the gauge up to date, and log each kind of problem as it comes and goes."""
    kinds: set[str] = set()
    while True:
        try:
            problems = await database.run(read_problems)
        except UnavailableError:
            problems = [UNREADABLE]
        metrics.show(problems)
        if is_ready():  # until then, the problem is that this worker is not
            before, kinds = kinds, {problem.kind for problem in problems}
            for problem in problems:
                if problem.kind not in before:
                    log.warning("problem %s: %s", problem.kind, problem.text)
            for kind in before - kinds:
                log.info("problem %s is over", kind)
        await asyncio.sleep(WATCH_SECONDS)
