"""The audit in a few numbers."""

from datetime import datetime
from uuid import UUID

from msgspec import Struct
from sqlalchemy import Connection, text

WORKER_SILENCE = "30s"  # after which a partition counts as unattended


class PartitionStatus(Struct):
    partition: int
    lag: int | None
    model_version: str | None
    attended: bool


class Status(Struct):
    lag: int
    partitions: list[PartitionStatus]
    model_version: str | None
    decisions: int
    outcomes: dict[str, int]
    alerts: int
    open_alerts: int
    dead_letters: dict[str, int]
    unsent: int
    newest_visit: datetime | None


def read_partitions(
    connection: Connection, topic_id: UUID | None = None, ends: dict[int, int] | None = None
) -> list[PartitionStatus]:
    """The lag is against `ends` where given, else against the ends that the workers last saw."""
    rows = connection.execute(
        text(f"""
            SELECT *, coalesce(seen_at > now() - interval '{WORKER_SILENCE}', false) AS attended
            FROM audit.offsets WHERE topic_id = coalesce(:topic_id, (
                SELECT topic_id FROM audit.offsets ORDER BY seen_at DESC NULLS LAST LIMIT 1
            ))
        """),
        {"topic_id": topic_id},
    )
    known = {row.partition: row for row in rows}
    partitions = []
    for number in sorted(ends or known):
        row = known.get(number)
        end = ends[number] if ends else known[number].end_offset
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


def read_status(
    connection: Connection, topic_id: UUID | None = None, ends: dict[int, int] | None = None
) -> Status:
    def counts(query: str) -> dict[str, int]:
        return {row[0]: row[1] for row in connection.execute(text(query))}

    partitions = read_partitions(connection, topic_id, ends)
    totals = connection.execute(
        text("""
            SELECT (SELECT count(*) FROM audit.alerts) AS alerts,
                   (SELECT count(*) FROM audit.open_alerts) AS open_alerts,
                   (SELECT count(*) FROM audit.outbox) AS unsent,
                   (SELECT max(time) FROM audit.decisions) AS newest_visit
        """)
    ).one()
    outcomes = counts("SELECT outcome, count(*) FROM audit.decisions GROUP BY 1 ORDER BY 1")
    return Status(
        lag=sum(partition.lag or 0 for partition in partitions),
        partitions=partitions,
        model_version=model_in_use(connection),
        decisions=sum(outcomes.values()),
        outcomes=outcomes,
        dead_letters=counts("SELECT cause, count(*) FROM audit.dead_letters GROUP BY 1 ORDER BY 1"),
        **totals._asdict(),
    )
