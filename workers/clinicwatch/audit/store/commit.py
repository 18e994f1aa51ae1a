"""The transaction that writes a batch to the audit. What it commits is what has happened."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from itertools import chain
from typing import NamedTuple

import msgspec
import polars as pl
from sqlalchemy import Connection, text

from clinicwatch import fault_points
from clinicwatch.audit.db.connection import BlockedError, ConflictError, Database
from clinicwatch.audit.store import merges, offsets
from clinicwatch.audit.store.deletions import DeletionCheck, store_deletions
from clinicwatch.audit.store.history import Watermark
from clinicwatch.audit.store.labels import store_diagnoses
from clinicwatch.audit.store.roster import store_roster_updates
from clinicwatch.audit.store.sources import Traffic, store_traffic
from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.domain.observation import ObservationVersion
from clinicwatch.domain.roster import RosterUpdate
from clinicwatch.domain.visit import TIME
from clinicwatch.engine.merging.ids import MergedIds
from clinicwatch.engine.output import METHOD, AlertEvent, StepResult
from clinicwatch.engine.versions.arrivals import LiveCopy
from clinicwatch.messages.codec import LOSSES, DeadLetter, measurements_json

COLUMNS = (
    *("patient_id", "visit_id", "seq", "time", "clinic_id", "region", "measurements"),
    *("out_of_range", "outcome", "risk", "hazard", "onset", "change_probability", "baseline_risk"),
    *("screening_statistic", "screening_p_value", "muted_until", "rule", "model_version"),
    *("kafka_partition", "kafka_offset", "decided_at"),
    *("method", "revision", "withdrawn", "unreadable", "session", "incidence", "dismissed"),
    *("in_order", "newest_time", "newest_clinic_id", "newest_risk"),
    *("usual", "erasures", "source_revision", "presumed", "source_position"),
)
_DERIVED_COLUMNS = "derived_by", "sent_as", "sent_visit_id"  # most batches lack them
_SET_ASIDE_COLUMNS = (
    *("patient_id", "visit_id", "revision", "withdrawn", "time", "clinic_id", "region"),
    *("measurements", "unreadable", "source_revision", "source_position", "presumed"),
    *("kafka_partition", "kafka_offset"),
)
# The values of `seq`, `merged_as` and `merged_seq` when a patient's version changes an alert. If
# the alert is another id's, `seq` stays within that id's own history.
_CAUSE = """
    CASE WHEN patient_id = :patient THEN :seq ELSE (
        SELECT max(seq) FROM audit.versions WHERE patient_id = alerts.patient_id
    ) END,
    (SELECT id FROM audit.merged_ids WHERE patient_id = :patient AND alerts.patient_id <> :patient),
    CASE WHEN patient_id <> :patient THEN :seq END
    FROM audit.alerts WHERE alert_id = :alert
"""
LOCK_TIMEOUT = "5s"  # a healthy writer holds its locks for a fraction of a second


class Batch(NamedTuple):
    """Everything that one transaction writes."""

    result: StepResult
    observations: Sequence[ObservationVersion]
    dead_letters: Sequence[DeadLetter]
    watermark: Watermark
    ranges: Sequence[offsets.OffsetRange] = ()  # a backfill has none
    keying_problems: offsets.KeyingProblems = offsets.KeyingProblems()
    diagnoses: Sequence[Diagnosis] = ()
    traffic: Traffic = Traffic()
    deletions: DeletionCheck | None = None
    roster_updates: Sequence[RosterUpdate] = ()
    merged_ids: MergedIds | None = None  # those of its patients, as they were read
    set_aside: pl.DataFrame | None = None  # the versions that were sent, and that merges replace
    merging: merges.Merging | None = None


def commit(database: Database, batch: Batch) -> None:
    """Write all of it or none of it. Raises `ConflictError` if another writer came first."""
    decisions = batch.result.decisions
    columns = (*COLUMNS, *_DERIVED_COLUMNS) if "derived_by" in decisions else COLUMNS
    rows, is_first = as_rows(decisions, columns), decisions["is_first"]
    first_versions = _as_csv(rows.filter(is_first))
    revisions = _as_csv(rows.filter(~is_first))
    with _writing(database) as connection:
        if batch.ranges:
            offsets.advance(
                connection,
                batch.ranges,
                batch.keying_problems,
                is_all_ignored=batch.traffic.is_all_ignored,
            )
        if batch.merged_ids:
            merges.claim_ids(connection, batch.merged_ids)
        if batch.merging:
            merges.store_merging(connection, batch.merging)
        if batch.deletions:
            store_deletions(connection, batch.deletions)
        _copy(connection, "decisions", first_versions, rows.columns)
        _insert_set_aside(connection, batch.set_aside)
        _insert_observations(connection, batch.observations)
        store_diagnoses(connection, batch.diagnoses)
        store_roster_updates(connection, batch.roster_updates)
        _insert_dead_letters(connection, batch.dead_letters)
        _insert_alerts(connection, batch.result)
        _insert_publications(connection, batch.result)
        _insert_retractions(connection, batch.result)
        _lock_histories(connection, exclusive=bool(revisions or batch.result.live_copies))
        _check_not_merged(connection, batch)
        _insert_revisions(connection, revisions, rows.columns, batch.watermark)
        _insert_live_copies(connection, batch.result, batch.watermark)
        store_traffic(connection, batch.traffic)  # Workers share these rows, so it comes last.
        fault_points.reached("written")


def register_merged_ids(database: Database, patient_ids: Collection[str]) -> None:
    """Note the ids that a merge is about to name. From then on, every writer must claim them."""
    with _writing(database) as connection:
        _lock_histories(connection, exclusive=True)
        merges.register_ids(connection, patient_ids)


def as_rows(decisions: pl.DataFrame, columns: Sequence[str] = COLUMNS) -> pl.DataFrame:
    """Return the decisions in the columns and types of the audit."""
    derived = {
        "measurements": measurements_json(),
        **{name: "{" + pl.col(name) + "}" for name in ("out_of_range", "dismissed", "usual")},
    }
    if "kafka_partition" not in decisions:
        derived |= dict.fromkeys(("kafka_partition", "kafka_offset"), pl.lit(None, pl.Int64))
    return decisions.select(derived.get(name, pl.col(name)).alias(name) for name in columns)


@contextmanager
def _writing(database: Database) -> Iterator[Connection]:
    """Open a transaction that waits only briefly for locks."""
    try:
        with database.transaction() as connection:
            connection.execute(text(f"SET LOCAL lock_timeout = '{LOCK_TIMEOUT}'"))
            yield connection
    except BlockedError:
        _end_frozen_writers(database)
        raise


def _as_csv(rows: pl.DataFrame) -> memoryview:
    rows.write_csv(content := BytesIO(), include_header=False)
    return content.getbuffer()


def _copy(connection: Connection, table: str, rows: memoryview, columns: Sequence[str]) -> None:
    statement = f"COPY audit.{table} ({', '.join(columns)}) FROM STDIN (FORMAT csv)"
    with connection.connection.cursor().copy(statement) as copy:
        copy.write(rows)


def _lock_histories(connection: Connection, *, exclusive: bool) -> None:
    """Wait for any writer of revisions or live copies, and keep others out while writing those.

    No unique key can span two tables, so queries look for a rival writer instead. Under this lock
    the ids of those rows are in the order of their commits, and only the new ones need checking.
    It is taken late, so that it is held as briefly as possible.
    """
    lock = "pg_advisory_xact_lock" if exclusive else "pg_advisory_xact_lock_shared"
    connection.execute(text(f"SELECT {lock}(hashtext('clinicwatch revisions'))"))


def _check_not_merged(connection: Connection, batch: Batch) -> None:
    """Check that no merge has first named one of the batch's patients since they were read."""
    named = merges.newly_named(connection, batch.watermark.merged_id) - set(batch.merged_ids or ())
    patient_ids = chain(
        batch.result.decisions["patient_id"],
        (copy.patient_id for copy in batch.result.live_copies),
        (observation.patient_id for observation in batch.observations),
    )
    if named and not named.isdisjoint(patient_ids):
        raise ConflictError("a merge has named one of the patients")


def _insert_set_aside(connection: Connection, versions: pl.DataFrame | None) -> None:
    if versions is not None:
        rows = _as_csv(as_rows(versions, _SET_ASIDE_COLUMNS))
        _copy(connection, "sent_versions", rows, _SET_ASIDE_COLUMNS)


def _insert_revisions(
    connection: Connection, rows: memoryview, columns: Sequence[str], watermark: Watermark
) -> None:
    """Write the revisions, and check that no `seq` is in audit.decisions as well."""
    if rows:
        _copy(connection, "revisions", rows, columns)
    clash = text("""
        SELECT true FROM audit.revisions, LATERAL (
            SELECT FROM audit.decisions
            WHERE (patient_id, seq) = (revisions.patient_id, revisions.seq) LIMIT 1
        ) AS other
        WHERE id > :last_seen
    """)
    if connection.scalar(clash, {"last_seen": watermark.revision}):
        raise ConflictError("another writer has added to a patient's history")


def _insert_live_copies(connection: Connection, result: StepResult, watermark: Watermark) -> None:
    """Write the live copies, which take no `seq`, and check that no other writer crossed them."""
    newer = text("SELECT patient_id FROM audit.live_copies WHERE id > :last_seen")
    last_seqs = {copy.patient_id: copy.seq for copy in result.live_copies}
    copied = set(connection.scalars(newer, {"last_seen": watermark.live_copy}))
    if copied and copied & {*last_seqs, *result.decisions["patient_id"]}:
        raise ConflictError("another writer has had a live copy of a patient's visit")
    if not result.live_copies:
        return
    last_seqs |= dict(result.decisions.select("patient_id", "seq").iter_rows())
    overtaken = text("""
        SELECT true
        FROM unnest(CAST(:patients AS text[]), CAST(:seqs AS int[])) AS s (patient, last)
        WHERE EXISTS (SELECT FROM audit.versions WHERE patient_id = patient AND seq > last)
    """)
    if connection.scalar(overtaken, {"patients": [*last_seqs], "seqs": [*last_seqs.values()]}):
        raise ConflictError("another writer has added to a patient's history")
    rows = pl.DataFrame(
        result.live_copies, LiveCopy._fields, orient="row", infer_schema_length=None
    )
    rows = rows.with_columns(method=METHOD)
    _copy(connection, "live_copies", _as_csv(rows), rows.columns)


def _insert_observations(
    connection: Connection, observations: Sequence[ObservationVersion]
) -> None:
    if not observations:
        return
    columns = dict(zip(ObservationVersion._fields, zip(*observations, strict=True), strict=True))
    as_json = [msgspec.json.encode(values).decode() for values in columns["measurements"]]
    types = {"time": TIME, "sender": pl.String(), "accepted_at": pl.Int64()}
    rows = pl.DataFrame(columns | {"measurements": as_json}, schema_overrides=types)
    _copy(connection, "results", _as_csv(rows), rows.columns)


def _insert_alerts(connection: Connection, result: StepResult) -> None:
    if not result.alerts:
        return
    rows = [
        msgspec.structs.asdict(alert)
        | {"screening_statistic": alert.screening.statistic}
        | {"screening_p_value": alert.screening.p_value}
        | {"seq": record.seq, "mutes": record.mutes, "published": record.published}
        for alert, record in zip(result.alerts, result.alert_records, strict=True)
    ]
    connection.execute(
        text("""
            WITH raised AS (
                INSERT INTO audit.alerts
                SELECT row.* FROM jsonb_array_elements(CAST(:alerts AS jsonb)) AS alert,
                jsonb_populate_record(
                    NULL::audit.alerts, alert || jsonb_build_object('raised_at', now())
                ) AS row
                RETURNING alert_id, published
            )
            INSERT INTO audit.outbox (alert_id) SELECT alert_id FROM raised WHERE published
        """),
        {"alerts": msgspec.json.encode(rows).decode()},
    )


def _insert_publications(connection: Connection, result: StepResult) -> None:
    """Send alerts that were raised earlier, each with the answer that it may have had meanwhile."""
    if not result.publications:
        return
    connection.execute(
        text(f"""
            WITH published AS (
                INSERT INTO audit.publications (alert_id, seq, merged_as, merged_seq)
                SELECT alert_id, {_CAUSE}
                RETURNING alert_id
            )
            INSERT INTO audit.outbox (alert_id, update_of, action_id)
            SELECT alert_id, NULL, NULL FROM published UNION ALL
            SELECT NULL, alert_id, max(id) FROM published JOIN audit.alert_actions USING (alert_id)
            GROUP BY alert_id
        """),
        list(map(_event_values, result.publications)),
    )


def _insert_retractions(connection: Connection, result: StepResult) -> None:
    """Write the retractions. That of a published alert is published, even by a backfill."""
    if not result.retractions:
        return
    connection.execute(
        text(f"""
            WITH retracted AS (
                INSERT INTO audit.retractions (alert_id, seq, merged_as, merged_seq)
                SELECT alert_id, {_CAUSE}
                RETURNING alert_id
            )
            INSERT INTO audit.outbox (update_of) SELECT alert_id FROM retracted WHERE :published
        """),
        list(map(_event_values, result.retractions)),
    )


def _event_values(event: AlertEvent) -> dict[str, object]:
    record = event.record
    return {
        "alert": record.alert_id,
        "patient": record.patient_id,
        "seq": event.seq,
        "published": record.published,
    }


def _insert_dead_letters(connection: Connection, letters: Sequence[DeadLetter]) -> None:
    """Write the dead letters, except those read a second time because Kafka's log shrank."""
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
    """End the sessions of workers that froze in mid-commit, and so still hold their locks.

    Postgres's own timeouts do not cover a client that stalls in the middle of a COPY.
    """
    with database.transaction() as connection:
        connection.execute(
            text(f"""
                SELECT pg_terminate_backend(pid) FROM pg_stat_activity
                WHERE datname = current_database() AND usename = current_user
                  AND application_name = current_setting('application_name')
                  AND wait_event = 'ClientRead' AND backend_xid IS NOT NULL
                  AND xact_start < now() - interval '{LOCK_TIMEOUT}'
            """)
        )
