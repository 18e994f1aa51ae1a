"""The one transaction that decides what happened."""

from collections.abc import Sequence
from datetime import datetime
from io import BytesIO
from typing import NamedTuple

import msgspec
import polars as pl
from sqlalchemy import Connection, text

from clinicwatch.audit import offsets
from clinicwatch.audit.database import BlockedError, Database
from clinicwatch.events.alert import Alert
from clinicwatch.events.message import LOSSES, DeadLetter, measurements_json, ticks
from clinicwatch.events.visit import TIME

COLUMNS = (
    *("patient_id", "visit_id", "seq", "time", "clinic_id", "region", "measurements"),
    *("out_of_range", "outcome", "risk", "hazard", "onset", "change_probability", "baseline_risk"),
    *("screening_statistic", "screening_p_value", "muted_until", "rule", "model_version"),
    *("kafka_partition", "kafka_offset", "decided_at"),
)
PATIENCE = "5s"  # for a lock; a healthy writer holds its locks for a fraction of a second


class Batch(NamedTuple):
    decisions: pl.DataFrame
    alerts: Sequence[Alert]
    dead_letters: Sequence[DeadLetter]
    decided_at: datetime
    spans: Sequence[offsets.Span] = ()  # none in a backfill, whose alerts go to no topic
    keying: offsets.Keying = offsets.Keying()


def commit(database: Database, batch: Batch) -> None:
    """Write all of it or none of it. Raises `ConflictError` if another writer came first."""
    rows = BytesIO()
    as_rows(batch).write_csv(rows, include_header=False)
    try:
        with database.transaction() as connection:
            connection.execute(text(f"SET LOCAL lock_timeout = '{PATIENCE}'"))
            if batch.spans:
                offsets.advance(connection, batch.spans, batch.keying)
            statement = f"COPY audit.decisions ({', '.join(COLUMNS)}) FROM STDIN (FORMAT csv)"
            with connection.connection.cursor().copy(statement) as copy:
                copy.write(rows.getbuffer())
            _insert_dead_letters(connection, batch.dead_letters)
            _insert_alerts(connection, batch.alerts, publish=bool(batch.spans))
    except BlockedError:
        _end_frozen_writers(database)
        raise


def as_rows(batch: Batch) -> pl.DataFrame:
    """The decisions as `audit.decisions` holds them."""
    derived = {
        "measurements": measurements_json(),
        "out_of_range": "{" + pl.col("out_of_range") + "}",
        "decided_at": pl.lit(ticks(batch.decided_at)).cast(TIME),
    }
    if not batch.spans:
        derived |= dict.fromkeys(("kafka_partition", "kafka_offset"), pl.lit(None, pl.Int64))
    return batch.decisions.select(derived.get(name, pl.col(name)).alias(name) for name in COLUMNS)


def _insert_alerts(connection: Connection, alerts: Sequence[Alert], *, publish: bool) -> None:
    if not alerts:
        return
    connection.execute(
        text("""
            WITH raised AS (
                INSERT INTO audit.alerts
                SELECT row.* FROM jsonb_array_elements(CAST(:alerts AS jsonb)) AS alert,
                jsonb_populate_record(NULL::audit.alerts, alert || jsonb_build_object(
                    'screening_statistic', alert #> '{screening,statistic}',
                    'screening_p_value', alert #> '{screening,p_value}',
                    'raised_at', now()
                )) AS row
                RETURNING alert_id
            )
            INSERT INTO audit.outbox (alert_id) SELECT alert_id FROM raised WHERE :publish
        """),
        {"alerts": msgspec.json.encode(alerts).decode(), "publish": publish},
    )


def _insert_dead_letters(connection: Connection, letters: Sequence[DeadLetter]) -> None:
    """A message that is read again, after Kafka's log shrank, is not kept again."""
    if not letters:
        return
    connection.execute(
        text(f"""
            WITH refused AS (
                INSERT INTO audit.dead_letters
                    (cause, detail, key, value, headers, kafka_partition, kafka_offset)
                SELECT :cause, :detail, :key, :value, :headers, :partition, :offset
                WHERE NOT EXISTS (
                    SELECT FROM audit.dead_letters
                    WHERE (kafka_partition, kafka_offset, cause) = (:partition, :offset, :cause)
                      AND value IS NOT DISTINCT FROM :value AND cause NOT IN {LOSSES}
                )
                RETURNING id
            )
            INSERT INTO audit.outbox (dead_letter_id) SELECT id FROM refused
        """),
        [
            letter._asdict() | {"headers": msgspec.msgpack.encode(letter.headers)}
            for letter in letters
        ],
    )


def _end_frozen_writers(database: Database) -> None:
    """A worker frozen in mid-commit would hold its partition's lock for as long as it sleeps.

    Postgres's own timeouts do not cover a client that stalls in the middle of a COPY.
    """
    with database.transaction() as connection:
        connection.execute(
            text(f"""
                SELECT pg_terminate_backend(pid) FROM pg_stat_activity
                WHERE datname = current_database() AND usename = current_user
                  AND application_name = current_setting('application_name')
                  AND wait_event = 'ClientRead' AND backend_xid IS NOT NULL
                  AND xact_start < now() - interval '{PATIENCE}'
            """)
        )
