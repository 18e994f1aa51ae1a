"""What it takes to learn from the audit: who fell ill, the record, and the alerts as raised."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from io import BytesIO
from itertools import islice

import msgspec
import polars as pl
from sqlalchemy import Connection, text

from clinicwatch.audit.store import history
from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.visit import TIME

_ROWS = 50_000  # at a time

_VERSIONS: history.Columns = {
    **history.CONTENT,
    "audited_risk": ("risk", pl.Float64),
    "audited_by": ("model_version", pl.String),
}
_POSITIVES: history.Columns = {
    "patient_id": ("patient_id", pl.String),
    "time": ("time", TIME),
    "has_visits": ("has_visits", pl.Boolean),
}
# An alert that came through Kafka and was not published came after its window had ended.
_TOO_LATE = """NOT published AND EXISTS (
    SELECT FROM audit.versions
    WHERE (patient_id, seq) = (alerts.patient_id, alerts.seq) AND kafka_partition IS NOT NULL
)"""
_ALERTS: history.Columns = {
    **{name: (name, pl.String) for name in ("patient_id", "visit_id", "model_version")},
    "time": ("time", TIME),
    "clinic_id": ("clinic_id", pl.String),
    "mutes": ("mutes", pl.Boolean),
    "limits": ("array_to_string(limits, ',')", pl.String),
    "stands": (f"retracted_at IS NULL AND NOT ({_TOO_LATE})", pl.Boolean),
    # Old visits that are run through again have no time of their own at which staff were told.
    "told": ("CASE WHEN published AND raised_at <= window_end THEN raised_at ELSE time END", TIME),
    "status": ("coalesce(answers.last, 'new')", pl.String),
    "seconds_to_answer": ("extract(epoch FROM answers.first_at - raised_at)", pl.Float64),
}


def store_diagnoses(connection: Connection, diagnoses: Sequence[Diagnosis]) -> int:
    """Returns how many were new."""
    if not diagnoses:
        return 0
    rows = [msgspec.structs.asdict(each) for each in diagnoses]
    columns = ", ".join(Diagnosis.__struct_fields__)
    added = connection.execute(
        text(f"""
            INSERT INTO audit.test_results ({columns}) SELECT {columns}
            FROM json_populate_recordset(NULL::audit.test_results, CAST(:rows AS json))
            ON CONFLICT DO NOTHING
        """),
        {"rows": msgspec.json.encode(rows).decode()},
    )
    return added.rowcount


def stored_positives(connection: Connection) -> pl.DataFrame:
    return pl.concat(_read(connection, _POSITIVES, "audit.positives")).sort("time", "patient_id")


def known_until(connection: Connection) -> datetime | None:
    """The audit knows nothing after its newest visit, or after it last heard of a test."""
    newest, heard = connection.execute(
        text("""
            SELECT (SELECT max(time) FROM audit.decisions),
                   (SELECT received_at FROM audit.test_results ORDER BY id DESC LIMIT 1)
        """)
    ).one()
    return min(newest, heard) if newest and heard else None


def all_versions(connection: Connection, vocabulary: Vocabulary | None) -> Iterator[pl.DataFrame]:
    """In one pass, and so in no order. Without a vocabulary, the measurements are not read."""
    columns = {name: c for name, c in _VERSIONS.items() if vocabulary or name != "measurements"}
    for rows in _read(connection, columns, "audit.versions"):
        if vocabulary:
            yield rows.with_columns(history.as_measurements(rows["measurements"], vocabulary))
        else:
            yield rows


def all_alerts(connection: Connection) -> pl.DataFrame:
    source = """
        audit.alerts LEFT JOIN (SELECT alert_id, retracted_at FROM audit.retractions) AS r
            USING (alert_id)
        LEFT JOIN (
            SELECT alert_id, min(acted_at) AS first_at,
                   (array_agg(action ORDER BY id DESC))[1] AS last
            FROM audit.alert_actions GROUP BY 1
        ) AS answers USING (alert_id)
    """
    limits = pl.col("limits").str.split(",").list.filter(pl.element() != "")
    return pl.concat(_read(connection, _ALERTS, source)).with_columns(limits)


def _read(connection: Connection, columns: history.Columns, source: str) -> Iterator[pl.DataFrame]:
    """At least one batch. As CSV, which is several times quicker than rows of Python objects."""
    sent = {
        TIME: ("(extract(epoch FROM {}) * 1000000)::bigint", pl.Int64),
        pl.Boolean: ("({})::text", pl.Boolean),
        pl.Struct: ("{}", pl.String),
    }
    forms = {name: sent.get(kind, ("{}", kind)) for name, (_, kind) in columns.items()}
    listed = ", ".join(forms[name][0].format(column) for name, (column, _) in columns.items())
    schema = pl.Schema({name: kind for name, (_, kind) in forms.items()})
    times = pl.col([name for name, (_, kind) in columns.items() if kind == TIME]).cast(TIME)
    yield schema.to_frame().with_columns(times)
    statement = f"COPY (SELECT {listed} FROM {source}) TO STDOUT (FORMAT csv)"
    with connection.connection.cursor().copy(statement) as copy:
        rows = iter(copy)
        while content := b"".join(islice(rows, _ROWS)):
            # The header keeps a first id that begins with a byte-order mark whole.
            table = BytesIO(",".join(schema).encode() + b"\n" + content)
            yield pl.read_csv(table, schema=schema).with_columns(times)
