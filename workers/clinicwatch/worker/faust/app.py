"""The Faust app: one topic, one table, one agent."""

from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import faust
import mode

from clinicwatch.kafka.client import Kafka
from clinicwatch.messages.codec import KafkaRecord
from clinicwatch.worker.faust.consumer import FetchApp
from clinicwatch.worker.faust.state_store import PatientTable

BATCH_RECORDS = 4000  # the most records in one fetch
# Below this many records a batch's fixed cost dominates, so fetches that are waiting join it.
SMALL_BATCH = 200


class Fetch(NamedTuple):
    """A request to process a partition up to offset `stop`.

    `records` are the last records before `stop`. Any others that the audit lacks are read from
    the log.
    """

    partition: int
    stop: int
    records: Sequence[KafkaRecord] = ()


def build_app(
    kafka: Kafka,
    directory: Path,
    *,
    session_timeout: float,
    heartbeat_interval: float,
    batch_records: int = BATCH_RECORDS,
) -> FetchApp:
    """Return the app, without its table and agent. The times are the group's, in seconds."""
    return FetchApp(
        kafka.topics.group,
        broker=[f"kafka://{server}" for server in kafka.servers],
        broker_credentials=_credentials(kafka),
        broker_client_id="clinicwatch",
        broker_session_timeout=session_timeout,
        broker_heartbeat_interval=heartbeat_interval,
        broker_rebalance_timeout=30.0,
        broker_request_timeout=40.0,
        broker_max_poll_records=batch_records,
        consumer_max_fetch_size=2 << 20,
        consumer_auto_offset_reset="earliest",
        producer_linger=0.1,  # Faust's producer writes only the changelog.
        producer_max_batch_size=256 << 10,
        datadir=directory,
        stream_buffer_maxsize=8,
        stream_recovery_delay=0.0,
        table_standby_replicas=0,  # A standby can miss updates.
        topic_allow_declare=False,
        topic_disable_leader=True,
        web_enabled=False,  # It would serve the table without authentication.
        Table=PatientTable,
    )


def add_table(app: FetchApp, kafka: Kafka, partitions: int) -> PatientTable:
    """Add the table of patients' states to the app, and return it."""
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
    # Faust warns and sleeps when more messages than this wait to be sent, and one batch can send
    # more than its default.
    app.producer.buffer.max_messages = BATCH_RECORDS
    return table


def add_agent(
    app: FetchApp, kafka: Kafka, process: Callable[[Sequence[Fetch]], Awaitable[None]]
) -> None:
    """Add the agent, which calls `process` with fetches and acknowledges them when it returns."""
    # Faust must neither decode nor acknowledge by itself: it stalls on a message that it cannot
    # decode, and it acknowledges even when the agent raises.
    visits = app.topic(kafka.topics.visits, schema=_NoDecoding())

    # Two batches run at a time, so that Python works on one while Postgres works on the other.
    @app.agent(visits, name="audit", concurrency=2, supervisor_strategy=mode.CrashingSupervisor)
    async def agent(stream: Any) -> None:
        queue = stream.channel.queue
        async for first_event in stream.noack().events():
            events = [first_event]
            while queue.qsize() and sum(len(event.message.value) for event in events) < SMALL_BATCH:
                events.append(queue.get_nowait())
            messages = [event.message for event in events]
            await process(
                [
                    Fetch(message.partition, message.offset + 1, message.value)
                    for message in messages
                ]
            )
            for event in events:
                event.ack()


class _NoDecoding(faust.Schema[Any, Any]):
    def loads_value(self, app: Any, message: Any, **_: Any) -> None:
        return None


def _credentials(kafka: Kafka) -> faust.auth.Credentials | None:
    if kafka.tokens:
        return faust.OAuthCredentials(oauth_cb=kafka.tokens, ssl_context=kafka.tls)
    if kafka.protocol.startswith("SASL"):
        # Unless the credentials themselves have the TLS context, the password is sent in clear.
        return faust.SASLCredentials(
            username=kafka.username,
            password=kafka.password,
            mechanism=kafka.mechanism,
            ssl_context=kafka.tls,
        )
    return faust.SSLCredentials(kafka.tls) if kafka.tls else None
