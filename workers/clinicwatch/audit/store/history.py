"""Reading patients' versions and alerts back from the audit, in the form that the engine takes."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from uuid import UUID

import msgspec
import polars as pl
from sqlalchemy import Connection, text

from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.visit import TIME
from clinicwatch.engine.alerting.suppression import AlertRecord
from clinicwatch.messages.codec import from_micros, measurements_column, time_column, to_micros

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
_decode_measurements = msgspec.json.Decoder(dict[str, float]).decode


class StaleState(NamedTuple):
    """A state that does not end at its patient's last audited version."""

    patient_id: str
    can_catch_up: bool  # it ends at an audited version, and all the later ones were in order


class PatientAlerts(NamedTuple):
    """Alerts by patient."""

    alerts: Mapping[str, Sequence[AlertRecord]]
    dismissed: Mapping[str, Collection[str]]  # the ids of those whose latest answer dismisses them


def read_versions(
    connection: Connection, patients: Collection[str], vocabulary: Vocabulary
) -> pl.DataFrame | None:
    """Return every version of these patients' visits, or None if there are no patients."""
    return versions_after(connection, dict.fromkeys(patients, 0), vocabulary) if patients else None


def versions_after(
    connection: Connection, seqs: Mapping[str, int], vocabulary: Vocabulary
) -> pl.DataFrame:
    """Return the `INPUTS` of each patient's versions after a `seq`, in the order of arrival."""
    query = text(f"""
        SELECT later.*
        FROM unnest(CAST(:patients AS text[]), CAST(:seqs AS int[])) AS state (patient, after),
        LATERAL (
            SELECT {selection(INPUTS)} FROM audit.versions
            WHERE patient_id = patient AND seq > after ORDER BY seq
        ) AS later
    """)
    rows = connection.execute(query, {"patients": list(seqs), "seqs": list(seqs.values())}).all()
    return versions_frame(rows, INPUTS, vocabulary)


def read_alerts(connection: Connection, patients: Iterable[str]) -> PatientAlerts:
    """Return these patients' alerts, in the order in which they were raised."""
    query = text("""
        SELECT alert_id, patient_id, visit_id, seq, time, window_end, risk, model_version,
               mutes, limits, published,
               EXISTS (SELECT FROM audit.retractions WHERE alert_id = alerts.alert_id),
               (
                   SELECT action = 'dismissed' FROM audit.alert_actions
                   WHERE alert_id = alerts.alert_id ORDER BY id DESC LIMIT 1
               )
        FROM audit.alerts WHERE patient_id = ANY(CAST(:patients AS text[]))
        ORDER BY seq, time, visit_id
    """)
    alerts, dismissed = defaultdict(list), defaultdict(list)
    for row in connection.execute(query, {"patients": list(patients)}):
        *fields, is_dismissed = row
        time, window_end = to_micros(row.time), to_micros(row.window_end)
        alert = replace(AlertRecord(*fields), time=time, window_end=window_end)
        alerts[alert.patient_id].append(alert)
        if is_dismissed:
            dismissed[alert.patient_id].append(alert.alert_id)
    return PatientAlerts(dict(alerts), dict(dismissed))


def last_revision(connection: Connection) -> int:
    """Return the id of the newest row of audit.revisions, or 0."""
    return connection.scalar(text("SELECT max(id) FROM audit.revisions")) or 0


def stale_states(
    connection: Connection, patients: Iterable[str], seqs: Sequence[int], stamps: Sequence[int]
) -> list[StaleState]:
    """Check each state's `seq` and stamp against the audit. A current one takes two probes."""
    query = text("""
        SELECT patient, EXISTS (
            SELECT FROM audit.versions
            WHERE patient_id = patient AND seq = state_seq AND decided_at = stamp
        ) AND NOT EXISTS (
            SELECT FROM audit.versions
            WHERE patient_id = patient AND seq > state_seq AND in_order IS NOT true
        )
        FROM unnest(
            CAST(:patients AS text[]), CAST(:seqs AS int[]), CAST(:stamps AS timestamptz[])
        ) AS state (patient, state_seq, stamp)
        LEFT JOIN LATERAL (
            SELECT seq, decided_at FROM audit.versions
            WHERE patient_id = patient AND seq >= state_seq ORDER BY seq DESC LIMIT 1
        ) AS last ON true
        WHERE (coalesce(last.seq, 0), coalesce(last.decided_at, 'epoch')) <> (state_seq, stamp)
    """)
    states = {"patients": list(patients), "seqs": seqs, "stamps": list(map(from_micros, stamps))}
    return [StaleState(*row) for row in connection.execute(query, states)]


def came_on_other_partition(
    connection: Connection, topic_id: UUID, partitions: Mapping[str, int]
) -> bool:
    """Return whether any patient's last version came on another partition than the one given.

    A new topic or new partitions move patients once, so versions from before that do not count.
    """
    query = text("""
        SELECT EXISTS (
            SELECT
            FROM unnest(CAST(:patients AS text[]), CAST(:numbers AS int[])) AS new (patient, part),
            LATERAL (
                SELECT kafka_partition, decided_at FROM audit.versions
                WHERE patient_id = patient ORDER BY seq DESC LIMIT 1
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
