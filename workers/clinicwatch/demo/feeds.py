"""The two ways in which the demo's live visits reach the pipeline: through Kafka, or without it."""

import asyncio
from pathlib import Path
from typing import NamedTuple, Protocol
from uuid import uuid4

import polars as pl

from clinicwatch.audit.store import offsets, outbox
from clinicwatch.audit.store.offsets import LogBounds, OffsetRange
from clinicwatch.demo.processes import Processes
from clinicwatch.kafka import commands, topics
from clinicwatch.kafka.client import Kafka
from clinicwatch.messages import codec
from clinicwatch.model.directory import TrainedModel
from clinicwatch.pipeline import Pipeline, Store


class Feed(Protocol):
    def send(self, visits: pl.DataFrame) -> None:
        """Send visits, which may be audited later."""

    def attend(self) -> None:
        """Do the feed's periodic work. The caller must call this every few seconds."""


class _Record(NamedTuple):
    offset: int
    key: bytes
    value: bytes
    partition: int = 0
    headers: codec.Headers = ()


class InProcessFeed:
    """Takes the place of Kafka and of the worker around the pipeline, with one partition."""

    def __init__(self, pipeline: Pipeline, store: Store) -> None:
        self._pipeline = pipeline
        self._store = store
        self._topic_id = uuid4()
        self._offset = 0
        with pipeline.database.transaction() as connection:
            offsets.register(connection, self._topic_id, {0: 0})

    def send(self, visits: pl.DataFrame) -> None:
        messages = enumerate(codec.encode(visits), self._offset)
        records = [_Record(offset, key, value) for offset, (key, value) in messages]
        span = OffsetRange(self._topic_id, 0, self._offset, self._offset + len(records))
        self._pipeline.consume([span], records, self._store)
        self._offset = span.stop

    def attend(self) -> None:
        """Write the heartbeat, and empty the outbox, since there is no topic to subscribe to."""
        bounds = {0: LogBounds(self._offset, self._offset)}
        model_version = self._pipeline.engine.model.version
        with self._pipeline.database.transaction() as connection:
            offsets.write_heartbeat(connection, self._topic_id, bounds, model_version, ())
            entries = [*outbox.claim_alerts(connection), *outbox.claim_updates(connection)]
            outbox.mark_sent(connection, entries)


class KafkaFeed:
    """Creates the topics, starts a real worker, and publishes to it."""

    def __init__(
        self, kafka: Kafka, model: TrainedModel, url: str, scratch: Path, processes: Processes
    ) -> None:
        self._kafka = kafka
        model.save(scratch / "model")
        asyncio.run(topics.create_topics(kafka))
        processes.start(
            "worker",
            model=scratch / "model",
            broker=",".join(kafka.servers),
            database=url,
            data_dir=scratch / "worker",
            topic_prefix=kafka.topics.prefix,
            kafka_protocol=kafka.protocol,
        )

    def send(self, visits: pl.DataFrame) -> None:
        asyncio.run(commands.publish(self._kafka, [visits], lambda sent: None))

    def attend(self) -> None:
        """Do nothing, since the worker has its own heartbeat and relays."""
