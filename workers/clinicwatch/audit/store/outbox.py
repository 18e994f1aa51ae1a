"""The transactional outbox: alerts, updates and dead letters that are not yet in Kafka.

Each kind is claimed separately, so that none waits for another. A claim is a lease and not a lock,
so that other workers take over what a frozen worker has claimed.
"""

from collections.abc import Sequence
from datetime import UTC
from typing import Any

import msgspec
from sqlalchemy import Connection, Row, text

from clinicwatch.domain.alert import Alert, Update
from clinicwatch.messages.codec import DeadLetter, Headers

LEASE_SECONDS = 10.0
MAX_RECORD_BYTES = 1_000_000  # what a broker takes by default, less room for framing
# This SQL expression turns a row of `audit.alerts` into the JSON that subscribers get.
ALERT_JSON = """(to_jsonb(alerts) || jsonb_build_object('screening', jsonb_build_object(
    'statistic', screening_statistic, 'p_value', screening_p_value)))::text"""

# This subquery gives the dead letters, with a null key, value and headers for any that is too large
# for Kafka. The content of such a one stays in the audit.
_DEAD_LETTERS = f"""(
    SELECT id, cause, detail, kafka_partition, kafka_offset, redriven_at,
           length(whole.value) AS bytes, content.*
    FROM audit.dead_letters AS whole LEFT JOIN LATERAL (
        SELECT key, value, headers
        WHERE coalesce(length(key), 0) + coalesce(length(value), 0) + length(headers)
            <= {MAX_RECORD_BYTES}
    ) AS content ON true
) AS letters"""


def claim_alerts(connection: Connection, lease_seconds: float = LEASE_SECONDS) -> dict[int, Alert]:
    """Lease unsent alerts, and return them by outbox id. Those never tried go first."""
    rows = _lease(
        connection,
        lease_seconds,
        "alert_id IS NOT NULL ORDER BY leased_until, id LIMIT 500",
        f"{ALERT_JSON} AS alert FROM leased JOIN audit.alerts USING (alert_id)",
    )
    return {row.lease: msgspec.json.decode(row.alert, type=Alert) for row in rows}


def claim_updates(
    connection: Connection, lease_seconds: float = LEASE_SECONDS
) -> dict[int, Update]:
    """Lease unsent retractions and staff's answers, and return them by outbox id."""
    rows = _lease(
        connection,
        lease_seconds,
        "update_of IS NOT NULL ORDER BY leased_until, id LIMIT 500",
        """
        update_of, patient_id, coalesce(acted_at, retracted_at) AS time,
        coalesce(action, 'retracted') AS status,
        coalesce(alert_actions.usual AND limits <> '{}', false) AS usual
        FROM leased JOIN audit.alerts ON alerts.alert_id = update_of
        LEFT JOIN audit.alert_actions ON alert_actions.id = action_id
        LEFT JOIN audit.retractions ON retractions.alert_id = update_of
        """,
    )
    return {
        row.lease: Update(
            row.update_of, row.patient_id, row.time.astimezone(UTC), row.status, row.usual
        )
        for row in rows
    }


def claim_dead_letters(
    connection: Connection, lease_seconds: float = LEASE_SECONDS
) -> dict[int, DeadLetter]:
    """Lease the oldest unsent dead letters, and return them by outbox id."""
    rows = _lease(
        connection,
        lease_seconds,
        "dead_letter_id IS NOT NULL ORDER BY id LIMIT 50",
        f"letters.* FROM leased JOIN {_DEAD_LETTERS} ON letters.id = dead_letter_id",
    )
    return {row.lease: _dead_letter(row) for row in rows}


def mark_sent(connection: Connection, ids: Sequence[int]) -> None:
    """Remove the entries with these outbox ids."""
    connection.execute(text("DELETE FROM audit.outbox WHERE id = ANY(:ids)"), {"ids": ids})


def dead_letters_to_redrive(
    connection: Connection, causes: Sequence[str], after_id: int, last_id: int
) -> dict[int, DeadLetter]:
    """Return the next page of dead letters that have a value and were not yet resent, by id."""
    rows = connection.execute(
        text(f"""
            SELECT * FROM {_DEAD_LETTERS}
            WHERE id > :after AND id <= :through AND redriven_at IS NULL
              AND bytes > 0 AND cause = ANY(:causes)
            ORDER BY id LIMIT 200
        """),
        {"after": after_id, "through": last_id, "causes": list(causes)},
    )
    return {row.id: _dead_letter(row) for row in rows}


def last_dead_letter_id(connection: Connection) -> int:
    return connection.scalar(text("SELECT max(id) FROM audit.dead_letters")) or 0


def mark_redriven(connection: Connection, ids: Sequence[int]) -> None:
    connection.execute(
        text("UPDATE audit.dead_letters SET redriven_at = now() WHERE id = ANY(:ids)"), {"ids": ids}
    )


def _lease(
    connection: Connection, seconds: float, selection: str, projection: str
) -> Sequence[Row[Any]]:
    """Lease entries that are free, and return a row for each, with its outbox id as `lease`.

    `selection` is an SQL condition on the outbox, with its ORDER BY and LIMIT. `projection` is a
    list of columns with a FROM clause, in which `leased` names the leased entries.
    """
    # A lease need not be durable: losing one only sends a message twice.
    connection.execute(text("SET LOCAL synchronous_commit = off; SET LOCAL TimeZone = 'UTC'"))
    query = f"""
        WITH leased AS (
            UPDATE audit.outbox SET leased_until = now() + interval '{seconds:g}s'
            WHERE id = ANY(ARRAY(
                SELECT id FROM audit.outbox WHERE leased_until < now() AND {selection}
                FOR UPDATE SKIP LOCKED
            ))
            RETURNING *
        )
        SELECT leased.id AS lease, {projection} ORDER BY lease
    """
    return connection.execute(text(query)).all()


def _dead_letter(row: Row[Any]) -> DeadLetter:
    letter = DeadLetter(row.cause, row.detail, row.kafka_partition, row.kafka_offset)
    if row.headers is None:
        return letter.without_content()
    headers = msgspec.msgpack.decode(row.headers, type=Headers)
    return letter._replace(key=row.key, value=row.value, headers=headers)
