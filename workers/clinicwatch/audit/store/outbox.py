"""Alerts, updates and dead letters on their way to Kafka. No kind waits for another."""

from collections.abc import Sequence
from datetime import UTC
from typing import Any

import msgspec
from sqlalchemy import Connection, Row, text

from clinicwatch.domain.alert import Alert, Update
from clinicwatch.messages.codec import DeadLetter, Headers

# A lease rather than a lock: what a frozen worker has claimed falls to the others.
LEASE = "10s"
MAX_RECORD_BYTES = 1_000_000  # what a broker takes by default, less room for framing
# An alert's row as the record that subscribers get.
ALERT_JSON = """(to_jsonb(alerts) || jsonb_build_object('screening', jsonb_build_object(
    'statistic', screening_statistic, 'p_value', screening_p_value)))::text"""

# The content of a dead letter that is too large for Kafka stays where it is.
_LETTERS = f"""(
    SELECT id, cause, detail, kafka_partition, kafka_offset, redriven_at,
           length(whole.value) AS bytes, content.*
    FROM audit.dead_letters AS whole LEFT JOIN LATERAL (
        SELECT key, value, headers
        WHERE coalesce(length(key), 0) + coalesce(length(value), 0) + length(headers)
            <= {MAX_RECORD_BYTES}
    ) AS content ON true
) AS letters"""


def claim_alerts(connection: Connection) -> dict[int, Alert]:
    """Lease unsent alerts, by their place in the outbox. Those never tried go first."""
    rows = _lease(
        connection,
        "alert_id IS NOT NULL ORDER BY leased_until, id LIMIT 500",
        f"{ALERT_JSON} AS alert FROM leased JOIN audit.alerts USING (alert_id)",
    )
    return {row.lease: msgspec.json.decode(row.alert, type=Alert) for row in rows}


def claim_updates(connection: Connection) -> dict[int, Update]:
    rows = _lease(
        connection,
        "update_of IS NOT NULL ORDER BY leased_until, id LIMIT 500",
        """
        update_of, patient_id, coalesce(acted_at, retracted_at) AS time,
        coalesce(action, 'retracted') AS status
        FROM leased JOIN audit.alerts ON alerts.alert_id = update_of
        LEFT JOIN audit.alert_actions ON alert_actions.id = action_id
        LEFT JOIN audit.retractions ON retractions.alert_id = update_of
        """,
    )
    return {
        row.lease: Update(row.update_of, row.patient_id, row.time.astimezone(UTC), row.status)
        for row in rows
    }


def claim_dead_letters(connection: Connection) -> dict[int, DeadLetter]:
    rows = _lease(
        connection,
        "dead_letter_id IS NOT NULL ORDER BY id LIMIT 50",
        f"letters.* FROM leased JOIN {_LETTERS} ON letters.id = dead_letter_id",
    )
    return {row.lease: _letter(row) for row in rows}


def mark_sent(connection: Connection, ids: Sequence[int]) -> None:
    connection.execute(text("DELETE FROM audit.outbox WHERE id = ANY(:ids)"), {"ids": ids})


def to_redrive(
    connection: Connection, causes: Sequence[str], after: int, through: int
) -> dict[int, DeadLetter]:
    """By id, the next page of dead letters that had a value and were not sent again."""
    rows = connection.execute(
        text(f"""
            SELECT * FROM {_LETTERS}
            WHERE id > :after AND id <= :through AND redriven_at IS NULL
              AND bytes > 0 AND cause = ANY(:causes)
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


def _lease(connection: Connection, which: str, content: str) -> Sequence[Row[Any]]:
    connection.execute(text("SET LOCAL synchronous_commit = off; SET LOCAL TimeZone = 'UTC'"))
    query = f"""
        WITH leased AS (
            UPDATE audit.outbox SET leased_until = now() + interval '{LEASE}'
            WHERE id = ANY(ARRAY(
                SELECT id FROM audit.outbox WHERE leased_until < now() AND {which}
                FOR UPDATE SKIP LOCKED
            ))
            RETURNING *
        )
        SELECT leased.id AS lease, {content} ORDER BY lease
    """
    return connection.execute(text(query)).all()


def _letter(row: Row[Any]) -> DeadLetter:
    letter = DeadLetter(row.cause, row.detail, row.kafka_partition, row.kafka_offset)
    if row.headers is None:
        return letter.without_content()
    headers = msgspec.msgpack.decode(row.headers, type=Headers)
    return letter._replace(key=row.key, value=row.value, headers=headers)
