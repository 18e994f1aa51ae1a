"""How far each partition has been audited. This, not Kafka's group offset, is the truth."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import Connection, text

from clinicwatch.audit.database import ConflictError


class Span(NamedTuple):
    """A partition's offsets from `start` up to, but without, `stop`."""

    topic_id: UUID
    partition: int
    start: int
    stop: int


def register(connection: Connection, topic_id: UUID, earliest: Mapping[int, int]) -> None:
    """Start new partitions at their oldest record: from then on, one that expires unread shows."""
    connection.execute(
        text("""
            INSERT INTO audit.offsets (topic_id, partition, next_offset)
            VALUES (:topic_id, :number, :offset) ON CONFLICT DO NOTHING
        """),
        [{"topic_id": topic_id, "number": n, "offset": earliest[n]} for n in sorted(earliest)],
    )


def next_offsets(connection: Connection, topic_id: UUID) -> dict[int, int]:
    query = text("SELECT partition, next_offset FROM audit.offsets WHERE topic_id = :topic_id")
    rows = connection.execute(query, {"topic_id": topic_id})
    return {row.partition: row.next_offset for row in rows}


def advance(connection: Connection, spans: Sequence[Span]) -> None:
    """Compare and set, so that of two workers with the same records only one can commit them."""
    moved = connection.execute(
        text("""
            UPDATE audit.offsets SET next_offset = :stop
            WHERE topic_id = :topic_id AND partition = :partition AND next_offset = :start
        """),
        [span._asdict() for span in sorted(spans)],
    )
    if moved.rowcount != len(spans):
        raise ConflictError("another worker has audited these offsets")


def report_ends(
    connection: Connection, topic_id: UUID, ends: Mapping[int, int], model_version: str
) -> None:
    """Let those who see only the database know the lag, and that a worker is alive."""
    connection.execute(
        text("""
            UPDATE audit.offsets SET end_offset = ends.stop, model_version = :model, seen_at = now()
            FROM unnest(CAST(:numbers AS int[]), CAST(:stops AS bigint[])) AS ends (number, stop)
            WHERE topic_id = :topic_id AND partition = ends.number AND partition IN (
                SELECT partition FROM audit.offsets WHERE topic_id = :topic_id
                FOR UPDATE SKIP LOCKED
            )
        """),
        {
            "topic_id": topic_id,
            "numbers": [*ends],
            "stops": [*ends.values()],
            "model": model_version,
        },
    )
