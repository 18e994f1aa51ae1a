"""How far each partition has been audited. This, not Kafka's group offset, is the truth."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple
from uuid import UUID

import msgspec
from sqlalchemy import Connection, text

from clinicwatch.audit.db.connection import ConflictError
from clinicwatch.domain.problem import Problem


class Position(NamedTuple):
    """Everything below `offset` is audited, and the last of it had this fingerprint."""

    offset: int
    fingerprint: bytes | None = None


class OffsetRange(NamedTuple):
    """A partition's offsets from `start` up to, but without, `stop`."""

    topic_id: UUID
    partition: int
    start: int
    stop: int
    fingerprint: bytes | None = None  # of the last of them


class LogBounds(NamedTuple):
    end: int
    stable: int  # short of the end while a transaction is open


class KeyFaults(NamedTuple):
    """What was amiss in how a batch's visits were spread over partitions."""

    unkeyed: bool = False
    split: bool = False


def register(connection: Connection, topic_id: UUID, earliest: Mapping[int, int]) -> None:
    """Start new partitions at their oldest record: from then on, one that expires unread shows."""
    connection.execute(
        text("""
            INSERT INTO audit.offsets (topic_id, partition, next_offset)
            VALUES (:topic_id, :number, :offset) ON CONFLICT DO NOTHING
        """),
        [{"topic_id": topic_id, "number": n, "offset": earliest[n]} for n in sorted(earliest)],
    )


def positions(connection: Connection, topic_id: UUID) -> dict[int, Position]:
    rows = connection.execute(
        text("SELECT partition, next_offset, fingerprint FROM audit.offsets WHERE topic_id = :id"),
        {"id": topic_id},
    )
    return {row.partition: Position(row.next_offset, row.fingerprint) for row in rows}


def was_rewound(connection: Connection, partition: int, offset: int) -> bool:
    """Whether a worker has lately lowered this offset itself, because Kafka's log shrank."""
    query = text("""
        SELECT EXISTS (
            SELECT FROM audit.dead_letters
            WHERE cause = 'rewound' AND kafka_partition = :partition AND kafka_offset >= :offset
                AND received_at > now() - interval '1 day'
        )
    """)
    return bool(connection.scalar(query, {"partition": partition, "offset": offset}))


def advance(connection: Connection, spans: Sequence[OffsetRange], keying: KeyFaults) -> None:
    """Compare and set, so that of two workers with the same records only one can commit them."""
    moved = connection.execute(
        text("""
            UPDATE audit.offsets
            SET next_offset = :stop, fingerprint = :fingerprint,
                advanced_at = now(), waiting_since = NULL,
                unkeyed_at = CASE WHEN :unkeyed THEN now() ELSE unkeyed_at END,
                split_at = CASE WHEN :split THEN now() ELSE split_at END
            WHERE topic_id = :topic_id AND partition = :partition AND next_offset = :start
        """),
        [span._asdict() | keying._asdict() for span in sorted(spans)],
    )
    if moved.rowcount != len(spans):
        raise ConflictError("another worker has audited these offsets")


def write_heartbeat(
    connection: Connection,
    topic_id: UUID,
    ends: Mapping[int, LogBounds],
    model_version: str,
    findings: Sequence[Problem],
) -> None:
    """Tell those who see only the database that a worker is alive, and what it sees in Kafka."""
    connection.execute(
        text("""
            UPDATE audit.offsets
            SET end_offset = ends.stop, stable_offset = ends.stable, model_version = :model,
                findings = CAST(:findings AS jsonb), seen_at = now(),
                waiting_since = CASE
                    WHEN ends.stop > next_offset THEN coalesce(waiting_since, now())
                END
            FROM unnest(
                CAST(:numbers AS int[]), CAST(:stops AS bigint[]), CAST(:stables AS bigint[])
            ) AS ends (number, stop, stable)
            WHERE topic_id = :topic_id AND partition = ends.number AND partition IN (
                SELECT partition FROM audit.offsets WHERE topic_id = :topic_id
                FOR UPDATE SKIP LOCKED
            )
        """),
        {
            "topic_id": topic_id,
            "numbers": [*ends],
            "stops": [each.end for each in ends.values()],
            "stables": [each.stable for each in ends.values()],
            "model": model_version,
            "findings": msgspec.json.encode(findings).decode(),
        },
    )
