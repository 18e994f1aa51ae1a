"""The partitions of the visits topic, as their workers' last heartbeats describe them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from uuid import UUID

from msgspec import Struct
from sqlalchemy import Connection, Row, text

from clinicwatch.domain.problem import Problem

HEARTBEAT_TIMEOUT = "30 seconds"  # A partition without a heartbeat for this long is unattended.


class BrokerSnapshot(NamedTuple):
    """What a caller has just read from Kafka itself. It overrides the workers' heartbeats."""

    topic_id: UUID
    end_offsets: Mapping[int, int]
    problems: Sequence[Problem]


class PartitionStatus(Struct):
    """One partition in the JSON of `status`."""

    partition: int
    lag: int | None  # in offsets; None if the partition's end is not known
    model_version: str | None
    attended: bool  # A worker has written a heartbeat for it lately.


def read_heartbeats(
    connection: Connection, snapshot: BrokerSnapshot | None = None
) -> Sequence[Row[Any]]:
    """Return the rows of `audit.offsets` for the topic in use, with the column `attended`."""
    return connection.execute(
        text(f"""
            SELECT *, coalesce(seen_at > now() - interval '{HEARTBEAT_TIMEOUT}', false) AS attended
            FROM audit.offsets WHERE topic_id = coalesce(:topic_id, (
                SELECT topic_id FROM audit.offsets ORDER BY seen_at DESC NULLS LAST LIMIT 1
            ))
            ORDER BY partition
        """),
        {"topic_id": snapshot and snapshot.topic_id},
    ).all()


def read_partitions(
    connection: Connection, snapshot: BrokerSnapshot | None = None
) -> list[PartitionStatus]:
    """Return the status of each partition, in order."""
    rows = {row.partition: row for row in read_heartbeats(connection, snapshot)}
    if snapshot:
        end_offsets = snapshot.end_offsets
    else:
        end_offsets = {partition: row.end_offset for partition, row in rows.items()}
    statuses = []
    for partition, end in sorted(end_offsets.items()):
        row = rows.get(partition)
        next_offset = row.next_offset if row else 0
        statuses.append(
            PartitionStatus(
                partition,
                lag=None if end is None else max(end - next_offset, 0),
                model_version=row.model_version if row else None,
                attended=row.attended if row else False,
            )
        )
    return statuses


def model_in_use(connection: Connection) -> str | None:
    """Return the model version in the latest heartbeat, or else that of the newest model."""
    version: str | None = connection.scalar(
        text("""
            SELECT coalesce(
                (SELECT model_version FROM audit.offsets ORDER BY seen_at DESC NULLS LAST LIMIT 1),
                (SELECT version FROM audit.models ORDER BY added_at DESC LIMIT 1)
            )
        """)
    )
    return version
