"""Reading back what was audited, in the form that the monitor takes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple
from uuid import UUID

import msgspec
import polars as pl
from sqlalchemy import Connection, text

from clinicwatch.events.message import as_frame, time_column
from clinicwatch.events.visit import Visit
from clinicwatch.events.vocabulary import Vocabulary

VISIT = "visit_id, patient_id, time, measurements::text, clinic_id, region"
_decode_measurements = msgspec.json.Decoder(dict[str, float]).decode


class Mismatch(NamedTuple):
    """A state that does not end at its patient's last audited visit."""

    row: int
    behind: bool  # it is a true prefix of the audit; otherwise it is of no use


def audited_visits(
    connection: Connection, patients: Sequence[str], visits: Sequence[str], vocabulary: Vocabulary
) -> pl.DataFrame | None:
    """The audited content of those of these visits that are known, if any are."""
    rows = connection.execute(
        text(f"""
            SELECT known.*
            FROM unnest({_array("patients", "text")}, {_array("visits", "text")}) AS given (p, v),
            LATERAL (
                SELECT {VISIT} FROM audit.decisions WHERE patient_id = p AND visit_id = v LIMIT 1
            ) AS known
        """),
        {"patients": _literal(patients), "visits": _literal(visits)},
    ).all()
    return visits_frame(rows, vocabulary) if rows else None


def mismatches(
    connection: Connection, patients: Iterable[str], seqs: Sequence[int], stamps: Sequence[int]
) -> list[Mismatch]:
    """Check each state against the audit: one index probe for a state that is current."""
    rows = connection.execute(
        text(f"""
            SELECT n - 1, EXISTS (
                SELECT FROM audit.decisions
                WHERE patient_id = p AND seq = state_seq AND decided_at = stamp
            )
            FROM unnest(
                {_array("patients", "text")}, {_array("seqs", "int")}, {_array("stamps", "bigint")}
            ) WITH ORDINALITY AS state (p, state_seq, micros, n)
            CROSS JOIN LATERAL (SELECT 'epoch'::timestamptz + micros * interval '1 us') AS t (stamp)
            LEFT JOIN LATERAL (
                SELECT seq, decided_at FROM audit.decisions
                WHERE patient_id = p AND seq >= state_seq ORDER BY seq DESC LIMIT 1
            ) AS last ON true
            WHERE (coalesce(last.seq, 0), coalesce(last.decided_at, 'epoch')) <> (state_seq, stamp)
        """),
        {"patients": _literal(patients), "seqs": _literal(seqs), "stamps": _literal(stamps)},
    )
    return [Mismatch(*row) for row in rows]


def came_elsewhere(connection: Connection, topic_id: UUID, partitions: Mapping[str, int]) -> bool:
    """Whether any of these patients' last visits came on another partition than the one given.

    A new topic or new partitions move patients once, which is nobody's fault.
    """
    query = text(f"""
        SELECT EXISTS (
            SELECT
            FROM unnest({_array("patients", "text")}, {_array("numbers", "int")}) AS given (p, n),
            LATERAL (
                SELECT kafka_partition, decided_at FROM audit.decisions
                WHERE patient_id = p ORDER BY seq DESC LIMIT 1
            ) AS last
            WHERE kafka_partition <> n
              AND decided_at > (SELECT max(registered_at) FROM audit.offsets WHERE topic_id = :id)
        )
    """)
    given = {"patients": _literal(partitions), "numbers": _literal(partitions.values())}
    return bool(connection.scalar(query, given | {"id": topic_id}))


def visits_after(
    connection: Connection, patients: Sequence[str], seqs: Sequence[int], vocabulary: Vocabulary
) -> pl.DataFrame:
    """Each patient's audited visits after a `seq`, in order, with their hazards and mutes."""
    rows = connection.execute(
        text(f"""
            SELECT later.*
            FROM unnest({_array("patients", "text")}, {_array("seqs", "int")}) AS state (p, after),
            LATERAL (
                SELECT {VISIT}, hazard, muted_until, seq FROM audit.decisions
                WHERE patient_id = p AND seq > after ORDER BY seq
            ) AS later
        """),
        {"patients": _literal(patients), "seqs": _literal(seqs)},
    ).all()
    return visits_frame(rows, vocabulary).with_columns(
        pl.Series("hazard", [row[6] for row in rows], pl.Float64),
        time_column("muted_until", [row[7] for row in rows]),
    )


def visits_frame(rows: Sequence[Sequence[Any]], vocabulary: Vocabulary) -> pl.DataFrame:
    """Rows that begin with the fields of `Visit`, the measurements as JSON text, as a batch."""
    visits = [
        Visit(row[0], row[1], row[2], _decode_measurements(row[3]), row[4], row[5])  # type: ignore[arg-type]
        for row in rows
    ]
    return as_frame(visits, vocabulary)


def _array(name: str, kind: str) -> str:
    return f"CAST(:{name} AS {kind}[])"


def _literal(values: Iterable[str] | Iterable[int]) -> str:
    """An array as one parameter. The driver's own adapter takes a microsecond an element."""
    joined = "\0".join(map(str, values))  # no identifier holds NUL
    escaped = joined.replace("\\", "\\\\").replace('"', '\\"').replace("\0", '","')
    return f'{{"{escaped}"}}' if escaped else "{}"
