"""A worker's life: wait for the servers, run, and stop or ask to be started over."""

import asyncio
import logging
from collections import deque
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import NoReturn

from aiokafka import AIOKafkaConsumer, errors
from aiokafka.admin import AIOKafkaAdminClient
from faust.exceptions import ConsistencyError, PartitionsMismatch

from clinicwatch.audit import offsets, schema
from clinicwatch.audit.offsets import Span
from clinicwatch.errors import AwayError
from clinicwatch.monitor.step import Monitor
from clinicwatch.pipeline import Pipeline
from clinicwatch.stream import metrics, topics
from clinicwatch.stream.app import add_agent, add_table, build_app
from clinicwatch.stream.auditor import Auditor, Fetch
from clinicwatch.stream.consumer import FetchApp
from clinicwatch.stream.kafka import Kafka
from clinicwatch.stream.patience import patiently
from clinicwatch.stream.relay import Relay
from clinicwatch.stream.table import CorruptStateError, DataDirectory

log = logging.getLogger(__name__)

PATROL_SECONDS = 2.0
STUCK_PATROLS = 4  # without progress, after which Faust is not going to deliver
STOP_SECONDS = 15.0


class RestartError(Exception):
    """Faust cannot go on in this process, but can in a new one."""


@dataclass
class Worker:
    monitor: Monitor
    kafka: Kafka
    database_url: str
    directory: DataDirectory
    skip_expired: bool = False
    _app: FetchApp | None = None
    _stopping: bool = False
    _patrolled: float = -float("inf")

    def is_ready(self) -> bool:
        """In the group, its table recovered, and both servers answered a moment ago."""
        return self._is_settled() and monotonic() - self._patrolled < 5 * PATROL_SECONDS

    async def run(self) -> NoReturn:
        """Work until cancelled. The process must end after this: Faust does not start twice."""
        try:
            async with AsyncExitStack() as stack:
                await self._run(stack)
        except (CorruptStateError, ConsistencyError) as error:
            self.directory.disown()
            raise RestartError(str(error)) from None
        except (errors.KafkaError, AwayError, TimeoutError, PartitionsMismatch) as error:
            # Faust gives up on a broker that stays away. A real refusal shows at the next start.
            raise RestartError(repr(error)) from None

    async def _run(self, stack: AsyncExitStack) -> NoReturn:
        kafka = self.kafka
        pipeline = await patiently(lambda: asyncio.to_thread(self._open_pipeline))
        layout = await patiently(lambda: self._prepare_topics(pipeline))
        assert layout.visits
        admin = await stack.enter_async_context(kafka.connected(kafka.admin()))
        consumer = await stack.enter_async_context(kafka.connected(kafka.consumer()))
        producer = await stack.enter_async_context(kafka.connected(kafka.producer()))

        self._app = app = build_app(kafka, self.directory.state)
        table = add_table(app, kafka, layout.visits.partitions)
        relay = Relay(kafka, pipeline.database, producer)
        check = partial(self._check_layout, admin, layout)
        auditor = Auditor(
            kafka,
            layout.visits.id,
            pipeline,
            table,
            self.skip_expired,
            relay.wake,
            self._owns,
            check,
        )
        add_agent(app, kafka, auditor.audit)
        metrics.MODEL.info({"version": self.monitor.model.version, "rule": self.monitor.rule_name})
        log.info("starting with model %s", self.monitor.model.version)

        tasks = [
            asyncio.create_task(work)
            for work in (self._run_faust(app), self._patrol(consumer, auditor), relay.run())
        ]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            app.conf.stream_wait_empty = False  # the batch in hand may never be acknowledged
            raise done.pop().exception() or RestartError("Faust stopped")
        finally:
            # Not `asyncio.timeout`: Faust swallows the cancellation.
            await asyncio.wait([asyncio.create_task(self._stop(app, relay))], timeout=STOP_SECONDS)
            for task in tasks:
                task.cancel()

    async def _stop(self, app: FetchApp, relay: Relay) -> None:
        """Finish the batch, leave the group so that others take over at once, send what is due."""
        self._stopping = True
        await app.stop()
        with suppress(AwayError):
            await relay.send()

    def _open_pipeline(self) -> Pipeline:
        pipeline = Pipeline(self.monitor, schema.connect(self.database_url))
        pipeline.refresh_incidence()
        return pipeline

    async def _prepare_topics(self, pipeline: Pipeline) -> topics.Layout:
        async with self.kafka.connected(self.kafka.admin()) as admin:
            visits, changelog = await topics.complete_topics(admin, self.kafka.topics)
        await topics.register(self.kafka, visits, pipeline.database)
        self.directory.bind(changelog.id)
        return topics.Layout(visits, changelog)

    async def _run_faust(self, app: FetchApp) -> None:
        app.finalize()
        starting = asyncio.create_task(app.start())
        while not (app.crashed or app.should_stop):
            if starting.done():
                starting.result()
            await asyncio.sleep(0.1)
        if app.crash_reason:
            raise app.crash_reason

    async def _check_layout(self, admin: AIOKafkaAdminClient, expected: topics.Layout) -> None:
        """Faust notices neither a topic that was made anew nor one that gained partitions."""
        with self.kafka.explained():
            if await topics.layout(admin, self.kafka.topics) != expected:
                raise RestartError("the visits topic or the changelog has changed")

    async def _patrol(self, consumer: AIOKafkaConsumer, auditor: Auditor) -> None:
        """Report the lag, take up new incidence, and audit what Faust is not going to deliver.

        That is a transaction's closing marker, or records behind the group's offset that the
        audit lacks because it was restored from a backup.
        """
        looks: deque[dict[int, Span]] = deque(maxlen=STUCK_PATROLS)
        while True:
            await asyncio.sleep(PATROL_SECONDS if looks else 0.2)
            await patiently(auditor.check_topic)
            if not self._is_settled():
                looks.clear()
                continue
            looks.append(await patiently(lambda: self._look(consumer, auditor)))
            if len(looks) == STUCK_PATROLS and not auditor.is_busy():
                then, now = looks[0], looks[-1]
                stuck = [then[n] for n in then.keys() & now.keys() if then[n].start == now[n].start]
                if stuck:
                    await auditor.audit([Fetch(span.partition, span.stop) for span in stuck])

    async def _look(self, consumer: AIOKafkaConsumer, auditor: Auditor) -> dict[int, Span]:
        """What waits to be audited in each of our partitions that has lag."""
        database, topic_id = auditor.pipeline.database, auditor.topic_id
        with self.kafka.explained():
            ends = await topics.ends(consumer, self.kafka.topics.visits, self._partitions())
        audited = await database.run(offsets.next_offsets, topic_id)
        await database.run(offsets.report_ends, topic_id, ends, self.monitor.model.version)
        await asyncio.to_thread(auditor.pipeline.refresh_incidence)
        metrics.LAG.clear()
        for number, end in ends.items():
            metrics.LAG.labels(number).set(max(end - audited[number], 0))
        self._patrolled = monotonic()
        return {
            n: Span(topic_id, n, audited[n], end) for n, end in ends.items() if audited[n] < end
        }

    def _is_settled(self) -> bool:
        app = self._app
        return bool(app and app.rebalancing_count and not app.rebalancing and not self._stopping)

    def _partitions(self) -> list[int]:
        assigned = self._app.consumer.assignment() if self._app else ()
        return [tp.partition for tp in assigned if tp.topic == self.kafka.topics.visits]

    def _owns(self, number: int) -> bool:
        return self._is_settled() and number in self._partitions()
