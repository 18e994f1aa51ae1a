"""Reading patients' versions back from the audit, in the form that the engine takes."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from uuid import UUID

import msgspec
import polars as pl
from sqlalchemy import Connection, Row, text

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.db.json_arrays import array, as_json
from clinicwatch.audit.store.models import stored_model
from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.visit import TIME
from clinicwatch.engine.batch import Alerts
from clinicwatch.engine.engine import Past
from clinicwatch.errors import InputError
from clinicwatch.messages.codec import from_micros, measurements_column, time_column
from clinicwatch.model.directory import TrainedModel

# The columns to read: each name, with its SQL expression and its type in a frame.
Columns = Mapping[str, tuple[str, Any]]

# What the source sent.
CONTENT: Columns = {
    **{name: (name, pl.String) for name in ("patient_id", "visit_id", "clinic_id", "region")},
    "time": ("time", TIME),
    "measurements": ("measurements::text", pl.Struct),
    "revision": ("revision", pl.Int64),
    "withdrawn": ("withdrawn", pl.Boolean),
}
# What the engine needs to rebuild a state or to score a history again.
INPUTS: Columns = {
    **CONTENT,
    "seq": ("seq", pl.Int64),
    "incidence": ("incidence", pl.Float64),
    "fixed_hazard": ("CASE WHEN method = 1 THEN hazard END", pl.Float64),
    "in_order": ("coalesce(in_order, false)", pl.Boolean),
    "muted_until": ("muted_until", TIME),
}
_ONLY_FOR_STATES = "region", "in_order", "muted_until"
# What the alert rules need to know of an earlier version.
PAST: Columns = {
    **{name: column for name, column in INPUTS.items() if name not in _ONLY_FOR_STATES},
    "live": ("kafka_partition IS NOT NULL", pl.Boolean),
    "presumed": ("coalesce(presumed, false)", pl.Boolean),
    "dismissed": ("array_to_string(dismissed, ',')", pl.String),
    "usual": ("array_to_string(usual, ',')", pl.String),
}
_decode_measurements = msgspec.json.Decoder(dict[str, float]).decode


class StaleState(NamedTuple):
    """A state that does not end at its patient's last audited version."""

    patient_id: str
    can_catch_up: bool  # it ends at an audited version, and all the later ones were in order
    versions: int  # how many the patient has


class Watermark(NamedTuple):
    """Where the audit stood before a batch read anything from it."""

    revision: int  # the id of the newest row of audit.revisions
    live_copy: int  # and of audit.live_copies
    erasures: int  # how many patients have been erased
    merged_id: int  # the id of the newest row of audit.merged_ids


class AuditReader:
    """Reads the past that the engine's steps need, each time in a transaction of its own."""

    def __init__(self, database: Database, model: TrainedModel) -> None:
        self._database, self._profile = database, model.profile
        self._models = {model.version: model}

    def read(self, starts: Mapping[str, int | None], alerts: Alerts) -> Past:
        if not starts:
            return Past(alerts)
        whole = [patient_id for patient_id, start in starts.items() if start is None]
        partial = {patient_id: start for patient_id, start in starts.items() if start is not None}
        with self._database.transaction() as connection:
            seqs = dict.fromkeys(whole, 0) | _last_seqs_before(connection, partial)
            versions = _versions_after(connection, seqs, PAST)
            copies = defaultdict(list)
            for copy in read_live_copies(connection, starts):
                copies[copy.patient_id].append(copy.visit_id)
            needed = {alert.model_version for name in whole for alert in alerts.get(name, ())}
            for version in needed - self._models.keys():
                # Without its model, an alert cannot be disproved, and stays.
                with suppress(InputError):
                    self._models[version] = stored_model(connection, version)
        return Past(alerts, starts, with_sent(versions, self._profile), copies, self._models)


def versions_after(
    connection: Connection, seqs: Mapping[str, int], vocabulary: Vocabulary
) -> pl.DataFrame:
    """Return the `INPUTS` of each patient's versions after a `seq`, in the order of arrival."""
    versions = _versions_after(connection, seqs, INPUTS)
    return versions.with_columns(as_measurements(versions["measurements"], vocabulary))


def with_sent(
    versions: pl.DataFrame, vocabulary: Vocabulary, *, aliases: bool = True
) -> pl.DataFrame:
    """Turn the JSON in `measurements` into a vocabulary's numbers, and keep it as `sent`."""
    sent = versions["measurements"]
    return versions.with_columns(as_measurements(sent, vocabulary, aliases=aliases), sent=sent)


def _versions_after(
    connection: Connection, seqs: Mapping[str, int], columns: Columns
) -> pl.DataFrame:
    query = text(f"""
        SELECT later.*
        FROM unnest(CAST(:patients AS text[]), CAST(:seqs AS int[])) AS state (patient, after),
        LATERAL (
            SELECT {selection(columns)}, true FROM audit.decisions
            WHERE patient_id = patient AND seq > after
            UNION ALL
            SELECT {selection(columns)}, false FROM audit.revisions
            WHERE patient_id = patient AND seq > after
            ORDER BY seq
        ) AS later
    """)
    rows = connection.execute(query, {"patients": list(seqs), "seqs": list(seqs.values())}).all()
    return versions_frame(rows, {**columns, "is_first": ("", pl.Boolean)})


def _last_seqs_before(connection: Connection, starts: Mapping[str, int]) -> dict[str, int]:
    """Return, for each patient, the last `seq` after which no visit was at or after a time.

    So every visit from that time on has its current version after that `seq`. The search goes
    backwards from the newest version, and does not depend on the length of the history.
    """
    if not starts:
        return {}
    query = text("""
        SELECT patient, coalesce((
            SELECT seq FROM audit.versions
            WHERE patient_id = patient AND (method, outcome) <> (1, 'late')
              AND coalesce(CASE WHEN in_order IS false THEN newest_time ELSE time END < start, true)
            ORDER BY seq DESC LIMIT 1
        ), 0) AS seq
        FROM unnest(CAST(:patients AS text[]), CAST(:starts AS timestamptz[])) AS s (patient, start)
    """)
    values = {"patients": list(starts), "starts": list(map(from_micros, starts.values()))}
    return {row.patient: row.seq for row in connection.execute(query, values)}


def read_live_copies(connection: Connection, patients: Iterable[str]) -> Sequence[Row[Any]]:
    """Return these patients' rows of audit.live_copies, in the order of their arrival."""
    query = text("""
        SELECT * FROM audit.live_copies
        WHERE patient_id = ANY(CAST(:patients AS text[])) ORDER BY id
    """)
    return connection.execute(query, {"patients": list(patients)}).all()


def last_seqs(connection: Connection, patients: Iterable[str]) -> dict[str, int]:
    """Return the `seq` of each patient's last version, or 0."""
    query = text("""
        SELECT patient,
               coalesce((SELECT max(seq) FROM audit.versions WHERE patient_id = patient), 0)
        FROM unnest(CAST(:patients AS text[])) AS patient
    """)
    return {row[0]: row[1] for row in connection.execute(query, {"patients": list(patients)})}


def read_watermark(connection: Connection) -> Watermark:
    query = text("""
        SELECT (SELECT coalesce(max(id), 0) FROM audit.revisions),
               (SELECT coalesce(max(id), 0) FROM audit.live_copies),
               (SELECT count(*) FROM audit.erasures WHERE decisions > 0),
               (SELECT coalesce(max(id), 0) FROM audit.merged_ids)
    """)
    return Watermark(*connection.execute(query).one())


def erasures_before(connection: Connection, patients: Iterable[str], total: int) -> dict[str, int]:
    """Return how many erasures came before each patient's first version, where any did."""
    if not total:
        return {}
    query = text(f"""
        SELECT patient, CASE WHEN seq IS NULL THEN :total ELSE erasures END
        FROM unnest({array("patients", "text")}) AS patient
        LEFT JOIN audit.decisions ON (patient_id, seq) = (patient, 1)
    """)
    rows = connection.execute(query, {"patients": as_json(patients), "total": total})
    return {patient_id: erasures for patient_id, erasures in rows if erasures}


def stale_states(
    connection: Connection, patients: Iterable[str], seqs: Sequence[int], stamps: Sequence[int]
) -> list[StaleState]:
    """Check each state's `seq` and stamp against the audit. A current one takes two probes."""
    query = text(f"""
        SELECT patient, EXISTS (
            SELECT FROM audit.versions
            WHERE patient_id = patient AND seq = state_seq AND decided_at = stamp
        ) AND NOT EXISTS (
            SELECT FROM audit.versions
            WHERE patient_id = patient AND seq > state_seq AND in_order IS NOT true
        ), coalesce(last.seq, state_seq)
        FROM unnest(
            {array("patients", "text")}, {array("seqs", "int")}, {array("stamps", "timestamptz")}
        ) AS state (patient, state_seq, stamp)
        LEFT JOIN LATERAL (
            SELECT seq, decided_at FROM audit.versions
            WHERE patient_id = patient AND seq >= state_seq ORDER BY seq DESC LIMIT 1
        ) AS last ON true
        WHERE (coalesce(last.seq, 0), coalesce(last.decided_at, 'epoch')) <> (state_seq, stamp)
    """)
    states = {
        "patients": as_json(patients),
        "seqs": as_json(seqs),
        "stamps": as_json(map(from_micros, stamps)),
    }
    return [StaleState(*row) for row in connection.execute(query, states)]


def came_on_other_partition(
    connection: Connection, topic_id: UUID, partitions: Mapping[str, int]
) -> bool:
    """Return whether any patient's last version came on another partition than the one given.

    A new topic or new partitions move patients once, so versions from before that do not count.
    Nor do those that a deletion or a merge made, since neither need be keyed by its patient.
    """
    query = text("""
        SELECT EXISTS (
            SELECT
            FROM unnest(CAST(:patients AS text[]), CAST(:numbers AS int[])) AS new (patient, part),
            LATERAL (
                SELECT kafka_partition, decided_at FROM audit.versions
                WHERE patient_id = patient AND derived_by IS NULL AND NOT EXISTS (
                    SELECT FROM audit.deletions
                    WHERE (kafka_partition, kafka_offset)
                        = (versions.kafka_partition, versions.kafka_offset)
                    OFFSET 0
                )
                ORDER BY seq DESC LIMIT 1
            ) AS last
            WHERE kafka_partition <> part
              AND decided_at > (SELECT max(registered_at) FROM audit.offsets WHERE topic_id = :id)
        )
    """)
    values = {"patients": list(partitions), "numbers": list(partitions.values()), "id": topic_id}
    return bool(connection.scalar(query, values))


def selection(columns: Columns) -> str:
    """Return the list of expressions for a SELECT."""
    return ", ".join(f"{expression} AS {name}" for name, (expression, _) in columns.items())


def versions_frame(
    rows: Sequence[Sequence[Any]], columns: Columns, vocabulary: Vocabulary | None = None
) -> pl.DataFrame:
    """Return a query's rows as a frame. Without a vocabulary, the measurements stay JSON text."""

    def series(name: str, values: Sequence[Any]) -> pl.Series:
        _, dtype = columns[name]
        if dtype is TIME:
            return time_column(name, values)
        if dtype is not pl.Struct:
            return pl.Series(name, values, dtype)
        if vocabulary:
            return as_measurements(values, vocabulary)
        return pl.Series(name, values, pl.String)

    by_column = zip(*rows, strict=True) if rows else [()] * len(columns)
    return pl.DataFrame(list(map(series, columns, by_column)))


def as_measurements(
    texts: Iterable[str], vocabulary: Vocabulary, *, aliases: bool = True
) -> pl.Series:
    """Return JSON objects of numbers as a column of this vocabulary's measurements."""
    return measurements_column(list(map(_decode_measurements, texts)), vocabulary, aliases=aliases)
