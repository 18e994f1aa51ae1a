"""A worker's life: wait for the servers, run, and stop or ask to be started over."""

import asyncio
import logging
import warnings
from collections.abc import Coroutine, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, NoReturn

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient
from faust.exceptions import ConsistencyError, PartitionsMismatch

from clinicwatch.audit.db import migrations
from clinicwatch.engine.engine import Engine
from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.kafka import preflight, topics
from clinicwatch.kafka.client import Kafka
from clinicwatch.kafka.metadata import Topic, describe
from clinicwatch.kafka.partition_reader import PartitionReader
from clinicwatch.pipeline import BatchResult, Pipeline
from clinicwatch.worker import metrics
from clinicwatch.worker.faust.app import add_agent, add_table, build_app
from clinicwatch.worker.faust.consumer import FetchApp
from clinicwatch.worker.faust.state_store import CorruptStateError, DataDirectory
from clinicwatch.worker.outbox_relay import DeadLetterRelay, EventRelay
from clinicwatch.worker.partition_processor import Fetch, PartitionProcessor
from clinicwatch.worker.retry import RestartError, retry_with_backoff
from clinicwatch.worker.watchdog import UNREADABLE, Watchdog, watch_problems

log = logging.getLogger(__name__)

STOP_SECONDS = 15.0


class TopicPair(NamedTuple):
    """What a worker depends on. When it changes, the worker starts over."""

    visits: Topic
    changelog: Topic


@dataclass
class Worker:
    engine: Engine
    kafka: Kafka
    database_url: str
    directory: DataDirectory
    skip_expired: bool = False
    revise_on_conflict: bool = False
    _app: FetchApp | None = None
    _patrol: Watchdog | None = None
    _stopping: bool = False

    def is_ready(self) -> bool:
        """In the group, its table recovered, and both servers answered a moment ago."""
        return self._owned() is not None and bool(self._patrol and self._patrol.is_fresh())

    async def run(self) -> NoReturn:
        """Work until cancelled. The process must end after this: Faust does not start twice."""
        async with AsyncExitStack() as stack:
            try:
                await self._run(stack)
            except (CorruptStateError, ConsistencyError) as error:
                self.directory.disown()
                raise RestartError(str(error)) from None
            except (errors.KafkaError, UnavailableError, TimeoutError, PartitionsMismatch) as error:
                # Faust gives up on a broker that stays away. A refusal shows at the next start.
                raise RestartError(repr(error)) from None

    async def _run(self, stack: AsyncExitStack) -> NoReturn:
        kafka = self.kafka
        metrics.show([UNREADABLE])
        pipeline = await retry_with_backoff(lambda: asyncio.to_thread(self._open_pipeline))
        watch = asyncio.create_task(watch_problems(pipeline.database, self.is_ready))
        layout = await retry_with_backoff(lambda: self._prepare_topics(pipeline))
        # The relays' producers are not idempotent: a repeat does no harm, and with sequence
        # numbers one record that is refused, or a log that shrinks, would fail all that follow.
        clients = (
            kafka.admin(),
            kafka.consumer(),
            *(kafka.producer(idempotent=False) for _ in range(3)),
        )
        admin, consumer, for_alerts, for_updates, for_letters = [
            await stack.enter_async_context(kafka.connected(client)) for client in clients
        ]
        alerts = EventRelay.of_alerts(kafka, pipeline.database, for_alerts)
        updates = EventRelay.of_updates(kafka, pipeline.database, for_updates)
        letters = DeadLetterRelay(kafka, pipeline.database, for_letters)

        def wake_relays(report: BatchResult) -> None:
            if report.batch.decided.alerts:
                alerts.wake()
            if report.batch.decided.retractions:
                updates.wake()
            if report.batch.dead_letters:
                letters.wake()

        self._app = app = build_app(kafka, self.directory.state)
        auditor = PartitionProcessor(
            visits=PartitionReader(kafka, consumer),
            topic_id=layout.visits.id,
            pipeline=pipeline,
            table=add_table(app, kafka, layout.visits.partitions),
            skip_expired=self.skip_expired,
            on_commit=wake_relays,
            owned=self._owned,
            check_topic=partial(self._check_layout, admin, layout),
            audited=app.audited,
        )
        restart: asyncio.Future[None] = asyncio.Future()
        add_agent(app, kafka, partial(self._audit, auditor, restart))
        self._patrol = patrol = Watchdog(kafka, admin, auditor)
        metrics.MODEL.info({"version": self.engine.model.version, "rule": self.engine.rule_name})
        log.info("starting with model %s", self.engine.model.version)

        duties: list[Coroutine[None, None, None]] = [self._run_faust(app)]
        duties += patrol.inspect(), patrol.report(), patrol.sweep()
        duties += alerts.run(), updates.run(), letters.run()
        tasks = [watch, restart, *map(asyncio.create_task, duties)]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            with warnings.catch_warnings(action="ignore"):  # that it is late to change a setting
                app.conf.stream_wait_empty = False  # the batch in hand may never be acknowledged
            raise done.pop().exception() or RestartError("Faust stopped")
        finally:
            # Not `asyncio.timeout`: Faust swallows the cancellation.
            await asyncio.wait([asyncio.create_task(self._stop(app, alerts))], timeout=STOP_SECONDS)
            for task in tasks:
                task.cancel()

    async def _audit(
        self, auditor: PartitionProcessor, restart: asyncio.Future[None], fetches: Sequence[Fetch]
    ) -> None:
        """A restart is no crash: Faust is left to stop in good order, and to leave the group."""
        try:
            await auditor.audit(fetches)
        except RestartError as reason:
            self._stopping = True
            if not restart.done():
                restart.set_exception(reason)

    async def _stop(self, app: FetchApp, alerts: EventRelay) -> None:
        """Finish the batch, leave the group so that others take over at once, send what is due."""
        self._stopping = True
        await app.stop()
        with suppress(UnavailableError):
            await alerts.send()

    def _open_pipeline(self) -> Pipeline:
        database = migrations.connect(self.database_url)
        pipeline = Pipeline(self.engine, database, revise_on_conflict=self.revise_on_conflict)
        pipeline.refresh_incidence()
        return pipeline

    async def _prepare_topics(self, pipeline: Pipeline) -> TopicPair:
        kafka, name = self.kafka, self.kafka.topics.visits
        async with kafka.connected(kafka.admin()) as admin:
            found = await preflight.inspect(kafka, admin)
            found.require(preflight.required_permissions(kafka.topics))
            if not (visits := found.cluster.topics.get(name)):
                raise UnavailableError(f"there is no topic {name}; `clinicwatch init` creates it")
            maker = topics.TopicAdmin(kafka, admin)
            changelog = await maker.changelog(visits.partitions)
            try:
                await maker.outputs(visits.partitions)
            except InputError as error:
                log.error("%s; going on, since the console shows alerts all the same", error)
        await topics.register(kafka, visits, pipeline.database)
        self.directory.bind(changelog.id)
        return TopicPair(visits, changelog)

    async def _run_faust(self, app: FetchApp) -> None:
        app.finalize()
        starting = asyncio.create_task(app.start())
        while not (app.crashed or app.should_stop):
            if starting.done():
                starting.result()
            await asyncio.sleep(0.1)
        if app.crash_reason:
            raise app.crash_reason

    async def _check_layout(self, admin: AIOKafkaAdminClient, expected: TopicPair) -> None:
        """Faust notices neither a topic that was made anew nor one that gained partitions."""
        names = self.kafka.topics.visits, self.kafka.topics.changelog
        with self.kafka.explained():
            found = (await describe(admin, *names)).topics
        if tuple(map(found.get, names)) != expected:
            if self._app:  # or the group would be left with the offsets of a topic that is gone
                self._app.audited.clear()
            raise RestartError("the visits topic or the changelog has changed")

    def _owned(self) -> list[int] | None:
        """Our partitions of the visits topic, or None outside a settled group."""
        app = self._app
        if not app or not app.rebalancing_count or app.rebalancing or self._stopping:
            return None
        return [
            tp.partition for tp in app.consumer.assignment() if tp.topic == self.kafka.topics.visits
        ]
