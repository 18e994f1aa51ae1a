"""The worker service: it waits for the servers, wires its parts together, runs them and stops."""

import asyncio
import logging
import warnings
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, NoReturn

from aiokafka import AIOKafkaProducer, errors
from aiokafka.admin import AIOKafkaAdminClient
from faust.exceptions import ConsistencyError, PartitionsMismatch

from clinicwatch.audit.db import migrations
from clinicwatch.audit.db.connection import Database
from clinicwatch.engine.engine import Engine
from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.kafka import preflight, topics
from clinicwatch.kafka.client import Kafka
from clinicwatch.kafka.metadata import Topic, describe
from clinicwatch.kafka.partition_reader import PartitionReader
from clinicwatch.messages.rows import RowFormat
from clinicwatch.pipeline import BatchResult, Pipeline
from clinicwatch.worker import metrics
from clinicwatch.worker.faust.app import BATCH_RECORDS, Fetch, add_agent, add_table, build_app
from clinicwatch.worker.faust.consumer import FetchApp
from clinicwatch.worker.faust.state_store import CorruptStateError, DataDirectory
from clinicwatch.worker.outbox_relay import DeadLetterRelay, EventRelay
from clinicwatch.worker.partition_processor import PartitionProcessor
from clinicwatch.worker.retry import RestartError, retry_with_backoff
from clinicwatch.worker.schema_registry import SchemaRegistry
from clinicwatch.worker.timeouts import Timeouts
from clinicwatch.worker.warm_up import warm_up
from clinicwatch.worker.watchdog import AUDIT_UNREADABLE, Watchdog, watch_problems

log = logging.getLogger(__name__)


class TopicPair(NamedTuple):
    """The two topics that Faust reads. The worker restarts when either changes."""

    visits: Topic
    changelog: Topic


class _Relays(NamedTuple):
    alerts: EventRelay
    updates: EventRelay
    dead_letters: DeadLetterRelay

    def wake_for(self, result: BatchResult) -> None:
        """Wake the relays for which this batch has put something in the outbox."""
        decided, has_merged = result.batch.result, result.merged.changed
        if decided.alerts or decided.publications or has_merged:
            self.alerts.wake()
        if decided.retractions or decided.publications or has_merged:
            self.updates.wake()
        if result.batch.dead_letters:
            self.dead_letters.wake()


@dataclass
class Worker:
    """One member of the consumer group, with its Faust app, watchdog and outbox relays."""

    engine: Engine
    kafka: Kafka
    database_url: str
    directory: DataDirectory
    skip_expired: bool = False
    revise_on_conflict: bool = False
    registry: SchemaRegistry | None = None
    row_format: RowFormat | None = None
    timeouts: Timeouts = field(default_factory=Timeouts)
    batch_records: int = BATCH_RECORDS
    _app: FetchApp | None = None
    _watchdog: Watchdog | None = None
    _stopping: bool = False

    def is_ready(self) -> bool:
        """Return whether it is in the group, has recovered its table and reaches both servers."""
        if self._assigned_partitions() is None or self._watchdog is None:
            return False
        return self._watchdog.is_healthy()

    async def run(self) -> NoReturn:
        """Work until cancelled, or raise `RestartError` if a new process could go on.

        The process must end after this, because Faust cannot start twice.
        """
        async with AsyncExitStack() as clients:
            try:
                await self._run(clients)
            except (CorruptStateError, ConsistencyError) as error:
                self.directory.invalidate()
                raise RestartError(str(error)) from None
            except (errors.KafkaError, UnavailableError, TimeoutError, PartitionsMismatch) as error:
                # Faust gives up on a broker that stays down. If the broker refused us instead,
                # the next start says why.
                raise RestartError(repr(error)) from None

    async def _run(self, clients: AsyncExitStack) -> NoReturn:
        kafka = self.kafka
        timeouts = self.timeouts

        # 1. Wait for Postgres, and then for Kafka and the topics. Compile before joining.
        metrics.set_problems([AUDIT_UNREADABLE])
        pipeline = await retry_with_backoff(
            lambda: asyncio.to_thread(self._open_pipeline), timeouts
        )
        database = pipeline.database
        problem_watcher = asyncio.create_task(
            watch_problems(database, self.is_ready, timeouts.problems_interval)
        )
        topic_pair = await retry_with_backoff(lambda: self._prepare_topics(database), timeouts)
        await asyncio.to_thread(warm_up, self.engine)

        # 2. Connect the clients, and wire the parts together.
        admin = await clients.enter_async_context(kafka.connected(kafka.admin()))
        consumer = await clients.enter_async_context(kafka.connected(kafka.consumer()))
        relays = await self._connect_relays(clients, database)
        self._app = app = build_app(
            kafka,
            self.directory.state,
            session_timeout=timeouts.group_session,
            heartbeat_interval=timeouts.group_heartbeat_interval,
            batch_records=self.batch_records,
        )
        processor = PartitionProcessor(
            reader=PartitionReader(kafka, consumer, timeouts.partition_fetch),
            topic_id=topic_pair.visits.id,
            pipeline=pipeline,
            table=add_table(app, kafka, topic_pair.visits.partitions),
            timeouts=timeouts,
            batch_records=self.batch_records,
            skip_expired=self.skip_expired,
            on_commit=relays.wake_for,
            assigned_partitions=self._assigned_partitions,
            check_topics=partial(self._check_topics, admin, topic_pair),
            audited_offsets=app.audited_offsets,
            registry=self.registry,
            row_format=self.row_format,
        )
        restart_request: asyncio.Future[None] = asyncio.Future()
        add_agent(app, kafka, partial(self._process, processor, restart_request))
        self._watchdog = watchdog = Watchdog(kafka, admin, processor, timeouts)
        metrics.MODEL.info({"version": self.engine.model.version, "rule": self.engine.rule_name})
        log.info("starting with model %s", self.engine.model.version)

        # 3. Run every part until one of them ends, which only an error makes it do.
        tasks = [
            problem_watcher,
            restart_request,
            asyncio.create_task(self._run_faust(app)),
            asyncio.create_task(watchdog.repeat_preflight()),
            asyncio.create_task(watchdog.write_heartbeats()),
            asyncio.create_task(watchdog.process_stalled_partitions()),
            *(asyncio.create_task(relay.run()) for relay in relays),
        ]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            # Faust must not wait for the current batch, which may never be acknowledged. It warns
            # about any setting that changes after its start.
            with warnings.catch_warnings(action="ignore"):
                app.conf.stream_wait_empty = False
            raise done.pop().exception() or RestartError("Faust stopped")
        finally:
            # `asyncio.timeout` would not work here, because Faust swallows the cancellation.
            stopping = asyncio.create_task(self._stop(app, relays.alerts))
            await asyncio.wait([stopping], timeout=timeouts.shutdown)
            for task in tasks:
                task.cancel()

    def _open_pipeline(self) -> Pipeline:
        database = migrations.connect(self.database_url)
        database.statement_timeout = self.timeouts.statement
        pipeline = Pipeline(self.engine, database, revise_on_conflict=self.revise_on_conflict)
        pipeline.refresh_incidence()
        return pipeline

    async def _prepare_topics(self, database: Database) -> TopicPair:
        """Check the permissions, and create any missing topic other than the visits topic."""
        kafka = self.kafka
        async with kafka.connected(kafka.admin()) as admin:
            inspection = await preflight.inspect(kafka, admin)
            inspection.require(preflight.required_permissions(kafka.topics))
            visits = inspection.cluster.topics.get(kafka.topics.visits)
            if not visits:
                raise UnavailableError(
                    f"there is no topic {kafka.topics.visits}; `clinicwatch init` creates it"
                )
            topic_admin = topics.TopicAdmin(kafka, admin)
            changelog = await topic_admin.ensure_changelog(visits.partitions)
            try:
                await topic_admin.ensure_outputs(visits.partitions)
            except InputError as error:
                log.error("%s; going on, since the console shows alerts all the same", error)
        await topics.register(kafka, visits, database)
        self.directory.bind_to_changelog(changelog.id)
        return TopicPair(visits, changelog)

    async def _connect_relays(self, clients: AsyncExitStack, database: Database) -> _Relays:
        kafka = self.kafka

        async def new_producer() -> AIOKafkaProducer:
            # A repeated message does no harm. With an idempotent producer's sequence numbers, one
            # refused record or a truncated log would make all later records fail.
            producer = kafka.producer(idempotent=False)
            return await clients.enter_async_context(kafka.connected(producer))

        return _Relays(
            EventRelay.for_alerts(kafka, database, await new_producer(), self.timeouts),
            EventRelay.for_updates(kafka, database, await new_producer(), self.timeouts),
            DeadLetterRelay(kafka, database, await new_producer(), self.timeouts),
        )

    async def _run_faust(self, app: FetchApp) -> None:
        """Run the app until it stops, and raise the reason if it crashed."""
        app.finalize()
        starting = asyncio.create_task(app.start())
        while not (app.crashed or app.should_stop):
            if starting.done():
                starting.result()
            await asyncio.sleep(0.1)
        if app.crash_reason:
            raise app.crash_reason

    async def _process(
        self,
        processor: PartitionProcessor,
        restart_request: asyncio.Future[None],
        fetches: Sequence[Fetch],
    ) -> None:
        """Process the agent's fetches, passing a `RestartError` on through `restart_request`.

        Raised in the agent, it would crash Faust, which then would not leave the group in order.
        """
        try:
            await processor.process(fetches)
        except RestartError as reason:
            self._stopping = True
            if not restart_request.done():
                restart_request.set_exception(reason)

    async def _stop(self, app: FetchApp, alert_relay: EventRelay) -> None:
        """Finish the batch, leave the group so that others take over at once, and send alerts."""
        self._stopping = True
        await app.stop()
        with suppress(UnavailableError):
            await alert_relay.send_pending()

    async def _check_topics(self, admin: AIOKafkaAdminClient, expected: TopicPair) -> None:
        """Raise `RestartError` if a topic was recreated or gained partitions. Faust misses both."""
        names = self.kafka.topics.visits, self.kafka.topics.changelog
        with self.kafka.explained():
            cluster = await describe(admin, *names)
        if tuple(cluster.topics.get(name) for name in names) != expected:
            if self._app:
                # Otherwise Faust would commit the offsets of a topic that is gone.
                self._app.audited_offsets.clear()
            raise RestartError("the visits topic or the changelog has changed")

    def _assigned_partitions(self) -> list[int] | None:
        """Return our visits partitions, or None while joining, rebalancing or stopping."""
        app = self._app
        if not app or not app.rebalancing_count or app.rebalancing or self._stopping:
            return None
        return [
            tp.partition for tp in app.consumer.assignment() if tp.topic == self.kafka.topics.visits
        ]
