"""The partitions of the visits topic, as their workers last reported them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from uuid import UUID

from msgspec import Struct
from sqlalchemy import Connection, Row, text

from clinicwatch.domain.problem import Problem

WORKER_SILENCE = "30s"  # after which a partition counts as unattended


class BrokerSnapshot(NamedTuple):
    """What a reader has just seen in Kafka for itself. It overrules the workers' reports."""

    topic_id: UUID
    ends: Mapping[int, int]
    findings: Sequence[Problem]


class PartitionStatus(Struct):
    partition: int
    lag: int | None
    model_version: str | None
    attended: bool


def read_reports(connection: Connection, seen: BrokerSnapshot | None = None) -> Sequence[Row[Any]]:
    """The rows of `audit.offsets` for the topic in use."""
    return connection.execute(
        text(f"""
            SELECT *, coalesce(seen_at > now() - interval '{WORKER_SILENCE}', false) AS attended
            FROM audit.offsets WHERE topic_id = coalesce(:topic_id, (
                SELECT topic_id FROM audit.offsets ORDER BY seen_at DESC NULLS LAST LIMIT 1
            ))
            ORDER BY partition
        """),
        {"topic_id": seen and seen.topic_id},
    ).all()


def read_partitions(
    connection: Connection, seen: BrokerSnapshot | None = None
) -> list[PartitionStatus]:
    known = {row.partition: row for row in read_reports(connection, seen)}
    ends = seen.ends if seen else {number: row.end_offset for number, row in known.items()}
    partitions = []
    for number, end in sorted(ends.items()):
        row = known.get(number)
        lag = None if end is None else max(end - (row.next_offset if row else 0), 0)
        version, attended = (row.model_version, row.attended) if row else (None, False)
        partitions.append(PartitionStatus(number, lag, version, attended))
    return partitions


def model_in_use(connection: Connection) -> str | None:
    """That of the worker last heard from; without one, the newest."""
    version: str | None = connection.scalar(
        text("""
            SELECT coalesce(
                (SELECT model_version FROM audit.offsets ORDER BY seen_at DESC NULLS LAST LIMIT 1),
                (SELECT version FROM audit.models ORDER BY added_at DESC LIMIT 1)
            )
        """)
    )
    return version
