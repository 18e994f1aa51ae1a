"""The table `audit.offsets`: how far each partition has been audited, and the workers' heartbeats.

These offsets decide where a worker resumes. The consumer group's offsets only follow them.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple
from uuid import UUID

import msgspec
from sqlalchemy import Connection, text

from clinicwatch.audit.db.connection import ConflictError
from clinicwatch.domain.problem import Problem


class Position(NamedTuple):
    """A partition's next offset, with the fingerprint of the record just before it."""

    offset: int
    fingerprint: bytes | None = None


class OffsetRange(NamedTuple):
    """A partition's offsets from `start` up to, but not including, `stop`."""

    topic_id: UUID
    partition: int
    start: int
    stop: int
    fingerprint: bytes | None = None  # of the record just before `stop`


class LogBounds(NamedTuple):
    """Where a partition's log ends."""

    end: int  # the high watermark
    stable: int  # the last stable offset, which is below `end` while a transaction is open


class KeyingProblems(NamedTuple):
    """What was wrong with the way a batch's visits were spread over partitions."""

    unkeyed: bool = False  # A message had no key.
    split: bool = False  # A patient's visits came on several partitions.


def register(connection: Connection, topic_id: UUID, earliest: Mapping[int, int]) -> None:
    """Add partitions at their earliest offsets, so that a record that expires unread is noticed."""
    connection.execute(
        text("""
            INSERT INTO audit.offsets (topic_id, partition, next_offset)
            VALUES (:topic_id, :partition, :offset) ON CONFLICT DO NOTHING
        """),
        [
            {"topic_id": topic_id, "partition": partition, "offset": offset}
            for partition, offset in sorted(earliest.items())
        ],
    )


def positions(connection: Connection, topic_id: UUID) -> dict[int, Position]:
    """Return the audited position of each partition of a topic."""
    rows = connection.execute(
        text("SELECT partition, next_offset, fingerprint FROM audit.offsets WHERE topic_id = :id"),
        {"id": topic_id},
    )
    return {row.partition: Position(row.next_offset, row.fingerprint) for row in rows}


def was_rewound(connection: Connection, partition: int, offset: int) -> bool:
    """Return whether a worker rewound from this offset in the last day, for a truncated log."""
    query = text("""
        SELECT EXISTS (
            SELECT FROM audit.dead_letters
            WHERE cause = 'rewound' AND kafka_partition = :partition AND kafka_offset >= :offset
                AND received_at > now() - interval '1 day'
        )
    """)
    return bool(connection.scalar(query, {"partition": partition, "offset": offset}))


def advance(
    connection: Connection,
    spans: Sequence[OffsetRange],
    keying: KeyingProblems,
    *,
    is_all_ignored: bool = False,
) -> None:
    """Move each partition's offset from its range's `start` to its `stop`.

    Raise `ConflictError` if an offset is not at `start`. Because of this compare-and-set, only one
    of two workers with the same records can commit them.
    """
    updated = connection.execute(
        text("""
            UPDATE audit.offsets
            SET next_offset = :stop, fingerprint = :fingerprint,
                advanced_at = now(), waiting_since = NULL,
                ignored_since = CASE WHEN :ignored THEN coalesce(ignored_since, advanced_at) END,
                unkeyed_at = CASE WHEN :unkeyed THEN now() ELSE unkeyed_at END,
                split_at = CASE WHEN :split THEN now() ELSE split_at END
            WHERE topic_id = :topic_id AND partition = :partition AND next_offset = :start
        """),
        [span._asdict() | keying._asdict() | {"ignored": is_all_ignored} for span in sorted(spans)],
    )
    if updated.rowcount != len(spans):
        raise ConflictError("another worker has audited these offsets")


def write_heartbeat(
    connection: Connection,
    topic_id: UUID,
    bounds: Mapping[int, LogBounds],
    model_version: str,
    kafka_problems: Sequence[Problem],
) -> None:
    """Record that a worker is alive, with its partitions' ends and the problems it sees in Kafka.

    Readers that have only the database, such as the console, learn about Kafka from this.
    """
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
            "numbers": list(bounds),
            "stops": [log.end for log in bounds.values()],
            "stables": [log.stable for log in bounds.values()],
            "model": model_version,
            "findings": msgspec.json.encode(kafka_problems).decode(),
        },
    )
