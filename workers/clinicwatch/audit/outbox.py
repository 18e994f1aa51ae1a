"""Alerts and dead letters on their way from the audit to Kafka."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import Connection, Row, text

from clinicwatch.events.alert import Alert
from clinicwatch.events.message import DeadLetter, Headers

# A lease rather than a lock: what a frozen worker has claimed falls to the others.
LEASE = "10s"
# An alert's row as the record that subscribers get.
ALERT_JSON = """(to_jsonb(alerts) || jsonb_build_object('screening', jsonb_build_object(
    'statistic', screening_statistic, 'p_value', screening_p_value)))::text"""


class Claim(NamedTuple):
    ids: list[int]
    alerts: list[Alert]
    dead_letters: list[DeadLetter]


def claim(connection: Connection, limit: int = 500) -> Claim:
    """Lease the oldest unsent messages."""
    connection.execute(text("SET LOCAL synchronous_commit = off; SET LOCAL TimeZone = 'UTC'"))
    rows = connection.execute(
        text(f"""
            WITH leased AS (
                UPDATE audit.outbox SET leased_until = now() + interval '{LEASE}'
                WHERE id IN (
                    SELECT id FROM audit.outbox WHERE leased_until < now()
                    ORDER BY id LIMIT :limit FOR UPDATE SKIP LOCKED
                )
                RETURNING *
            )
            SELECT leased.id AS lease, {ALERT_JSON} AS alert, dead_letters.*
            FROM leased
            LEFT JOIN audit.alerts USING (alert_id)
            LEFT JOIN audit.dead_letters ON dead_letters.id = dead_letter_id
            ORDER BY lease
        """),
        {"limit": limit},
    ).all()
    return Claim(
        [row.lease for row in rows],
        [msgspec.json.decode(row.alert, type=Alert) for row in rows if row.alert],
        [_letter(row) for row in rows if row.cause],
    )


def mark_sent(connection: Connection, ids: Sequence[int]) -> None:
    connection.execute(text("DELETE FROM audit.outbox WHERE id = ANY(:ids)"), {"ids": ids})


def to_redrive(
    connection: Connection, causes: Sequence[str], after: int, through: int
) -> dict[int, DeadLetter]:
    """By id, the next page of dead letters that have a value and were not sent again."""
    rows = connection.execute(
        text("""
            SELECT * FROM audit.dead_letters
            WHERE id > :after AND id <= :through AND redriven_at IS NULL
              AND length(value) > 0 AND cause = ANY(:causes)
            ORDER BY id LIMIT 200
        """),
        {"after": after, "through": through, "causes": list(causes)},
    )
    return {row.id: _letter(row) for row in rows}


def last_dead_letter(connection: Connection) -> int:
    return connection.scalar(text("SELECT max(id) FROM audit.dead_letters")) or 0


def mark_redriven(connection: Connection, ids: Sequence[int]) -> None:
    connection.execute(
        text("UPDATE audit.dead_letters SET redriven_at = now() WHERE id = ANY(:ids)"), {"ids": ids}
    )


def _letter(row: Row[Any]) -> DeadLetter:
    content = row.key, row.value, msgspec.msgpack.decode(row.headers, type=Headers)
    return DeadLetter(row.cause, row.detail, row.kafka_partition, row.kafka_offset, *content)
