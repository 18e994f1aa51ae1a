"""The Faust app: one topic, one table, one agent."""

from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import Any

import faust
import mode

from clinicwatch.kafka.client import Kafka
from clinicwatch.worker.faust.consumer import FetchApp
from clinicwatch.worker.faust.state_store import PatientTable
from clinicwatch.worker.partition_processor import BATCH_RECORDS, Fetch

SESSION_SECONDS = 10.0  # how long a dead worker's partitions go unattended
# Below this many records a batch's fixed cost dominates, so fetches that are waiting join it.
SMALL_BATCH = 200


def build_app(kafka: Kafka, directory: Path) -> FetchApp:
    return FetchApp(
        kafka.topics.group,
        broker=[f"kafka://{server}" for server in kafka.servers],
        broker_credentials=_credentials(kafka),
        broker_client_id="clinicwatch",
        broker_session_timeout=SESSION_SECONDS,
        broker_heartbeat_interval=1.0,
        broker_rebalance_timeout=30.0,
        broker_request_timeout=40.0,
        broker_max_poll_records=BATCH_RECORDS,
        consumer_max_fetch_size=2 << 20,
        consumer_auto_offset_reset="earliest",
        producer_linger=0.1,  # it writes only the changelog
        producer_max_batch_size=256 << 10,
        datadir=directory,
        stream_buffer_maxsize=8,
        stream_recovery_delay=0.0,
        table_standby_replicas=0,  # a standby can have holes
        topic_allow_declare=False,
        topic_disable_leader=True,
        web_enabled=False,  # it would serve the table to anyone who asks
        Table=PatientTable,
    )


def add_table(app: FetchApp, kafka: Kafka, partitions: int) -> PatientTable:
    raw: dict[str, Any] = {"key_serializer": "raw", "value_serializer": "raw"}
    changelog = app.topic(
        kafka.topics.changelog,
        acks=False,
        allow_empty=True,
        maxsize=4096,
        partitions=partitions,
        **raw,
    )
    table = app.Table(
        "patients",
        key_type=bytes,
        value_type=bytes,
        partitions=partitions,
        changelog_topic=changelog,
    )
    assert isinstance(table, PatientTable)
    # With more than this waiting, Faust warns and sleeps. Its default is less than one batch sends.
    app.producer.buffer.max_messages = BATCH_RECORDS
    return table


def add_agent(
    app: FetchApp, kafka: Kafka, audit: Callable[[Sequence[Fetch]], Awaitable[None]]
) -> None:
    # Raw and unacknowledged: Faust stalls on what it cannot decode, and acknowledges on an error.
    visits = app.topic(kafka.topics.visits, schema=_Untouched())

    # Two batches at a time, so that Python works on one while Postgres works on the other.
    @app.agent(visits, name="audit", concurrency=2, supervisor_strategy=mode.CrashingSupervisor)
    async def agent(stream: Any) -> None:
        waiting = stream.channel.queue
        async for first in stream.noack().events():
            events = [first]
            while waiting.qsize() and sum(len(e.message.value) for e in events) < SMALL_BATCH:
                events.append(waiting.get_nowait())
            messages = [event.message for event in events]
            await audit([Fetch(each.partition, each.offset + 1, each.value) for each in messages])
            for event in events:
                event.ack()


class _Untouched(faust.Schema[Any, Any]):
    def loads_value(self, app: Any, message: Any, **_: Any) -> None:
        return None


def _credentials(kafka: Kafka) -> faust.SASLCredentials | faust.SSLCredentials | None:
    if kafka.protocol.startswith("SASL"):
        # Without a context of its own, this object sends the password in clear.
        return faust.SASLCredentials(
            username=kafka.username,
            password=kafka.password,
            mechanism=kafka.mechanism,
            ssl_context=kafka.tls,
        )
    return faust.SSLCredentials(kafka.tls) if kafka.tls else None
