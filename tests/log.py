"""The pipeline on real Postgres, with the test in the place of Kafka."""

import json
from types import SimpleNamespace
from uuid import uuid4

import polars as pl

from clinicwatch.audit.integrity.verify import verify
from clinicwatch.audit.store import offsets
from clinicwatch.audit.store.offsets import OffsetRange
from clinicwatch.messages import codec
from clinicwatch.pipeline import MemoryStore, Pipeline
from tests.servers import sql


class Log:
    """One partition, and a worker that reads it."""

    def __init__(self, engine, database, url, **options):
        self.pipeline = Pipeline(engine, database, **options)
        self.store, self.url, self.topic_id, self.offset = MemoryStore(), url, uuid4(), 0
        with database.transaction() as connection:
            offsets.register(connection, self.topic_id, {0: 0})

    def send(self, values):
        """Audit a frame of visits, or a list of messages, as the partition's next batch."""
        records = self._records(values)
        offset_range = OffsetRange(self.topic_id, 0, self.offset, self.offset + len(records))
        result = self.pipeline.consume([offset_range], records, self.store)
        self.offset = offset_range.stop
        return result

    def backfill(self, values):
        visits = codec.decode(self._records(values), self.pipeline.engine.model.profile).visits
        return self.pipeline.backfill(visits.drop("kafka_partition", "kafka_offset"), self.store)

    def _records(self, values):
        if isinstance(values, pl.DataFrame):
            values = [value for _, value in codec.encode(values)]
        return [
            SimpleNamespace(partition=0, offset=offset, key=None, value=value, headers=())
            for offset, value in enumerate(values, self.offset)
        ]

    def sql(self, query, *parameters):
        return sql(self.url, query, *parameters)

    def column(self, name, table="decisions", order="kafka_offset"):
        return [
            value for (value,) in self.sql(f"SELECT {name} FROM audit.{table} ORDER BY {order}")
        ]


def visit(day, visit_id=None, patient="p", more=None, **measurements):
    """Return the message for a visit on a day of January 2021. `more` adds keys to it."""
    fields = {
        "visit_id": visit_id or f"v{day}",
        "patient_id": patient,
        "time": f"2021-01-{day:02}T08:00:00Z",
        "measurements": measurements or {"temperature": 36.5},
    }
    return json.dumps(fields | (more or {})).encode()


def differences(database):
    """Return what `verify` finds."""
    return list(verify(database, lambda checked: None))
