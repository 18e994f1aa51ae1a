"""Reading back what was audited, in the form that the engine takes."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from uuid import UUID

import msgspec
import polars as pl
from sqlalchemy import Connection, text

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.db.parameters import array, instant, literal
from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.visit import TIME
from clinicwatch.engine.alerting.suppression import AlertRecord
from clinicwatch.messages.codec import measurements_column, time_column, to_micros

# Each column to read, with its expression and its type. `versions_frame` makes a batch of them.
Columns = Mapping[str, tuple[str, Any]]
CONTENT: Columns = {
    **{name: (name, pl.String) for name in ("patient_id", "visit_id", "clinic_id", "region")},
    "time": ("time", TIME),
    "measurements": ("measurements::text", pl.Struct),
    "revision": ("revision", pl.Int64),
    "withdrawn": ("withdrawn", pl.Boolean),
}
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
    """A state that does not end at its patient's last audited visit."""

    row: int
    behind: bool  # it is a true prefix of the audit; otherwise it is of no use


@dataclass(frozen=True)
class AuditArchive:
    """The past, as the engine asks for it."""

    database: Database
    vocabulary: Vocabulary

    def versions(self, patients: Collection[str]) -> pl.DataFrame:
        with self.database.transaction() as connection:
            return versions_after(connection, dict.fromkeys(patients, 0), self.vocabulary)

    def alerts(self, patients: Collection[str]) -> Iterable[AlertRecord]:
        with self.database.transaction() as connection:
            return read_entries(connection, patients)


def known_versions(
    connection: Connection, patients: Sequence[str], visits: Sequence[str], vocabulary: Vocabulary
) -> pl.DataFrame | None:
    """Every version of those of these visits that are known, if any are."""
    given = {"patients": literal(patients), "visits": literal(visits)}
    # A visit's first version is a decision, so a new visit takes one index probe.
    rows = connection.execute(
        text(f"""
            SELECT known.*
            FROM unnest({array("patients", "text")}, {array("visits", "text")}) AS given (p, v),
            LATERAL (
                SELECT * FROM audit.decisions WHERE patient_id = p AND visit_id = v LIMIT 1
            ) AS first,
            LATERAL (
                SELECT {selection(CONTENT)} UNION ALL
                SELECT {selection(CONTENT)} FROM audit.revisions
                WHERE (patient_id, visit_id) = (first.patient_id, first.visit_id)
            ) AS known
        """),
        given,
    ).all()
    return versions_frame(rows, CONTENT, vocabulary) if rows else None


def read_entries(connection: Connection, patients: Collection[str]) -> list[AlertRecord]:
    rows = connection.execute(
        text(f"""
            SELECT alert_id, patient_id, visit_id, seq, time, window_end, risk, model_version,
                   mutes, limits, published,
                   EXISTS (SELECT FROM audit.retractions WHERE alert_id = alerts.alert_id)
                       AS retracted,
                   coalesce((
                       SELECT action = 'dismissed' FROM audit.alert_actions
                       WHERE alert_id = alerts.alert_id ORDER BY id DESC LIMIT 1
                   ), false) AS dismissed
            FROM audit.alerts WHERE patient_id = ANY({array("patients", "text")})
            ORDER BY seq, time, visit_id
        """),
        {"patients": literal(patients)},
    )
    return [
        replace(AlertRecord(*row), time=to_micros(row.time), window_end=to_micros(row.window_end))
        for row in rows
    ]


def last_revision(connection: Connection) -> int:
    return connection.scalar(text("SELECT max(id) FROM audit.revisions")) or 0


def stale_states(
    connection: Connection, patients: Iterable[str], seqs: Sequence[int], stamps: Sequence[int]
) -> list[StaleState]:
    """Check each state against the audit: two index probes for a state that is current."""
    rows = connection.execute(
        text(f"""
            SELECT n - 1, EXISTS (
                SELECT FROM audit.versions
                WHERE patient_id = p AND seq = state_seq AND decided_at = stamp
            )
            FROM unnest(
                {array("patients", "text")}, {array("seqs", "int")}, {array("stamps", "bigint")}
            ) WITH ORDINALITY AS state (p, state_seq, micros, n)
            CROSS JOIN LATERAL (SELECT {instant("micros")}) AS t (stamp)
            LEFT JOIN LATERAL (
                SELECT seq, decided_at FROM audit.versions
                WHERE patient_id = p AND seq >= state_seq ORDER BY seq DESC LIMIT 1
            ) AS last ON true
            WHERE (coalesce(last.seq, 0), coalesce(last.decided_at, 'epoch')) <> (state_seq, stamp)
        """),
        {"patients": literal(patients), "seqs": literal(seqs), "stamps": literal(stamps)},
    )
    return [StaleState(*row) for row in rows]


def came_on_other_partition(
    connection: Connection, topic_id: UUID, partitions: Mapping[str, int]
) -> bool:
    """Whether any of these patients' last visits came on another partition than the one given.

    A new topic or new partitions move patients once, which is nobody's fault.
    """
    query = text(f"""
        SELECT EXISTS (
            SELECT
            FROM unnest({array("patients", "text")}, {array("numbers", "int")}) AS given (p, n),
            LATERAL (
                SELECT kafka_partition, decided_at FROM audit.versions
                WHERE patient_id = p ORDER BY seq DESC LIMIT 1
            ) AS last
            WHERE kafka_partition <> n
              AND decided_at > (SELECT max(registered_at) FROM audit.offsets WHERE topic_id = :id)
        )
    """)
    given = {"patients": literal(partitions), "numbers": literal(partitions.values())}
    return bool(connection.scalar(query, given | {"id": topic_id}))


def versions_after(
    connection: Connection, seqs: Mapping[str, int], vocabulary: Vocabulary
) -> pl.DataFrame:
    """Each patient's arrivals after a `seq`, in order, with what their decisions took and left."""
    rows = connection.execute(
        text(f"""
            SELECT later.*
            FROM unnest({array("patients", "text")}, {array("seqs", "int")}) AS state (p, after),
            LATERAL (
                SELECT {selection(INPUTS)} FROM audit.versions
                WHERE patient_id = p AND seq > after ORDER BY seq
            ) AS later
        """),
        {"patients": literal(seqs), "seqs": literal(seqs.values())},
    ).all()
    return versions_frame(rows, INPUTS, vocabulary)


def selection(columns: Columns) -> str:
    return ", ".join(f"{expression} AS {name}" for name, (expression, _) in columns.items())


def versions_frame(
    rows: Sequence[Sequence[Any]], columns: Columns, vocabulary: Vocabulary | None = None
) -> pl.DataFrame:
    """Without a vocabulary, the measurements stay JSON."""

    def series(name: str, values: Sequence[Any]) -> pl.Series:
        if (kind := columns[name][1]) is pl.Struct:
            texts = pl.Series(name, values, pl.String)
            return as_measurements(values, vocabulary) if vocabulary else texts
        return time_column(name, values) if kind is TIME else pl.Series(name, values, kind)

    each = zip(*rows, strict=True) if rows else [()] * len(columns)
    return pl.DataFrame(list(map(series, columns, each)))


def as_measurements(
    texts: Iterable[str], vocabulary: Vocabulary, *, aliases: bool = True
) -> pl.Series:
    return measurements_column(list(map(_decode_measurements, texts)), vocabulary, aliases=aliases)
