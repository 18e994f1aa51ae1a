"""Store lab tests, and read the labels, visits and alerts that training and evaluation need."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from io import BytesIO
from itertools import islice
from typing import Any, NamedTuple

import msgspec
import polars as pl
from sqlalchemy import Connection, text

from clinicwatch.audit.db import json_arrays
from clinicwatch.audit.store import history
from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.visit import TIME

_BATCH_ROWS = 50_000

_VERSION_COLUMNS: history.Columns = {
    **history.CONTENT,
    "audited_risk": ("risk", pl.Float64),
    "audited_by": ("model_version", pl.String),
}
_POSITIVE_COLUMNS: history.Columns = {
    "patient_id": ("patient_id", pl.String),
    "time": ("time", TIME),
    "has_visits": ("has_visits", pl.Boolean),
}
# An alert is published when it is raised, or when its backfilled visit comes live, or never.
_SENT_AT = "CASE WHEN published THEN raised_at ELSE published_at END"
# If an alert of a live arrival was never published, it came too late or its visit was backfilled.
_TOO_LATE = f"""{_SENT_AT} IS NULL AND EXISTS (
    SELECT FROM audit.versions
    WHERE (patient_id, seq) = (alerts.patient_id, alerts.seq) AND kafka_partition IS NOT NULL
)"""
_AS_NOW_KNOWN = "coalesce(merged_into, patient_id)"
# A merge may have given an alert's visit another id, and its id may be that of another visit.
_VISIT_AS_NOW_KNOWN = """coalesce(CASE WHEN merged_into IS NOT NULL THEN (
    SELECT visit_id FROM audit.record WHERE (patient_id, time) = (merged_into, alerts.time)
    ORDER BY visit_id <> alerts.visit_id, visit_id LIMIT 1
) END, visit_id)"""
_ALERT_COLUMNS: history.Columns = {
    "patient_id": (_AS_NOW_KNOWN, pl.String),
    "visit_id": (_VISIT_AS_NOW_KNOWN, pl.String),
    "model_version": ("model_version", pl.String),
    "time": ("time", TIME),
    "clinic_id": ("clinic_id", pl.String),
    "mutes": ("mutes", pl.Boolean),
    "limits": ("array_to_string(limits, ',')", pl.String),
    "stands": (f"retracted_at IS NULL AND NOT ({_TOO_LATE})", pl.Boolean),
    # An alert from old visits that were backfilled or sent again was not raised in real time.
    "told": (f"CASE WHEN {_SENT_AT} <= window_end THEN {_SENT_AT} ELSE time END", TIME),
    "status": ("coalesce(answers.last, 'new')", pl.String),
    "seconds_to_answer": ("extract(epoch FROM answers.first_at - raised_at)", pl.Float64),
}
_NEWEST_TIME = "coalesce(newest_time, time)"
_LISTING_COLUMNS: history.Columns = {
    "patient_id": (_AS_NOW_KNOWN, pl.String),
    "time": (_NEWEST_TIME, TIME),
    "clinic_id": (
        "CASE WHEN in_order IS false THEN newest_clinic_id ELSE clinic_id END",
        pl.String,
    ),
    "model_version": ("model_version", pl.String),
    "told": (
        f"""CASE WHEN kafka_partition IS NOT NULL
                  AND decided_at <= {_NEWEST_TIME} + make_interval(secs => window_seconds)
            THEN decided_at ELSE {_NEWEST_TIME} END""",
        TIME,
    ),
}


class ImplausiblePositive(NamedTuple):
    """A positive that is dated long before its patient, as now known, first came."""

    patient_id: str
    time: datetime
    first_visit: datetime


def store_diagnoses(connection: Connection, diagnoses: Sequence[Diagnosis]) -> int:
    """Store versions of lab tests and diagnoses, and return how many were new."""
    if not diagnoses:
        return 0
    rows = [msgspec.structs.asdict(diagnosis) for diagnosis in diagnoses]
    columns = ", ".join(Diagnosis.__struct_fields__)
    inserted = connection.execute(
        text(f"""
            INSERT INTO audit.test_results ({columns}) SELECT {columns}
            FROM json_populate_recordset(NULL::audit.test_results, CAST(:rows AS json))
            ON CONFLICT DO NOTHING
        """),
        {"rows": msgspec.json.encode(rows).decode()},
    )
    return inserted.rowcount


def withdraw_positive(
    connection: Connection, patient_id: str, time: datetime, actor: str, *, signed_in: bool
) -> bool:
    """Withdraw a row of `audit.positives` for staff. Return False if there is no such row.

    It is withdrawn under the ids with which it was sent, so it stays so if a merge is undone.
    """
    # An odd revision is a table's negative, which outranks the same row's positive.
    inserted = connection.execute(
        text("""
            INSERT INTO audit.test_results
                (patient_id, time, positive, code, result_id, revision, corrects, actor, signed_in)
            SELECT patient_id, time, false, min(code), '',
                   coalesce(max(revision) FILTER (WHERE result_id = ''), 0) | 1,
                   false, :actor, :signed_in
            FROM audit.test_results
            WHERE time = :time AND patient_id = ANY(CAST(:patient AS text) || ARRAY(
                SELECT patient_id FROM audit.merged_ids WHERE merged_into = :patient
            )) AND EXISTS (SELECT FROM audit.positives WHERE (patient_id, time) = (:patient, :time))
            GROUP BY patient_id, time HAVING bool_or(positive)
            ON CONFLICT DO NOTHING
        """),
        {"patient": patient_id, "time": time, "actor": actor, "signed_in": signed_in},
    )
    return inserted.rowcount > 0


def implausible_positives(
    connection: Connection, patient_ids: Iterable[str]
) -> list[ImplausiblePositive]:
    """Return these patients' positives that are dated over a year before their first visit."""
    rows = connection.execute(
        text(f"""
            SELECT id AS patient_id, positive.time, first_visit FROM (
                SELECT DISTINCT coalesce(merged_into, patient_id) AS id
                FROM unnest({json_arrays.array("patients", "text")}) AS given (patient_id)
                LEFT JOIN audit.merged_ids USING (patient_id)
            ) AS patients, LATERAL (
                SELECT min(time) AS first_visit
                FROM (SELECT time FROM audit.record WHERE patient_id = id OFFSET 0) AS visits
            ) AS record, LATERAL (
                SELECT time FROM audit.positives WHERE patient_id = id OFFSET 0
            ) AS positive
            WHERE positive.time < first_visit - interval '1 year' ORDER BY 1, 2
        """),
        {"patients": json_arrays.as_json(set(patient_ids))},
    )
    return [ImplausiblePositive(*row) for row in rows]


def stored_positives(connection: Connection) -> pl.DataFrame:
    """Return the current positives in time order, as `patient_id`, `time` and `has_visits`."""
    batches = _read(connection, _POSITIVE_COLUMNS, "audit.positives")
    return pl.concat(batches).sort("time", "patient_id")


def known_until(connection: Connection) -> datetime | None:
    """Return the time up to which the audit has both visits and labels, or None if it lacks either.

    That is the earlier of the newest visit's time and the arrival of the last lab test.
    """
    newest_visit, last_test = connection.execute(
        text("""
            SELECT (SELECT max(time) FROM audit.decisions),
                   (SELECT received_at FROM audit.test_results ORDER BY id DESC LIMIT 1)
        """)
    ).one()
    return min(newest_visit, last_test) if newest_visit and last_test else None


def all_versions(connection: Connection, vocabulary: Vocabulary | None) -> Iterator[pl.DataFrame]:
    """Yield every version of every visit, in batches and in no particular order.

    Beside its content, each has the `audited_risk` that the model `audited_by` gave it. Without a
    vocabulary, the measurements are not read.
    """
    columns = dict(_VERSION_COLUMNS)
    if not vocabulary:
        del columns["measurements"]
    for batch in _read(connection, columns, "audit.versions"):
        if vocabulary:
            yield batch.with_columns(history.as_measurements(batch["measurements"], vocabulary))
        else:
            yield batch


def all_alerts(connection: Connection) -> pl.DataFrame:
    """Return every alert. Beside columns of `audit.alerts`, each has:

    - `stands`: it is not retracted, and did not come too late to be published;
    - `told`: when it was published, if that was within its window, or else its visit's time;
    - `status`: staff's latest answer, or "new";
    - `seconds_to_answer`: the time from raising it to the first answer, or null.
    """
    source = """
        audit.alerts LEFT JOIN (SELECT alert_id, retracted_at FROM audit.retractions) AS r
            USING (alert_id)
        LEFT JOIN (SELECT alert_id, published_at FROM audit.publications) AS p USING (alert_id)
        LEFT JOIN (
            SELECT alert_id, min(acted_at) AS first_at,
                   (array_agg(action ORDER BY id DESC))[1] AS last
            FROM audit.alert_actions GROUP BY 1
        ) AS answers USING (alert_id)
        LEFT JOIN audit.merged_ids USING (patient_id)
    """
    limits = pl.col("limits").str.split(",").list.filter(pl.element() != "")
    return pl.concat(_read(connection, _ALERT_COLUMNS, source)).with_columns(limits)


def watch_listings(connection: Connection) -> pl.DataFrame:
    """Return a row for each version whose arrival left its patient on the watch list.

    `time` and `clinic_id` are those of the patient's newest visit then. `told` is as for alerts.
    A row stays if a correction later lowers the risk, since staff were shown it.
    """
    source = """
        audit.versions JOIN audit.models ON version = model_version
        LEFT JOIN audit.merged_ids USING (patient_id)
        WHERE watch_limit <= CASE WHEN in_order IS false THEN newest_risk ELSE risk END
    """
    return pl.concat(_read(connection, _LISTING_COLUMNS, source))


def _read(connection: Connection, columns: history.Columns, source: str) -> Iterator[pl.DataFrame]:
    """Yield these columns of `source` in batches. The first is empty, so there is always one.

    The rows are copied as CSV, which is several times quicker than making Python objects of them.
    """
    expressions = []
    schema = pl.Schema()
    for name, (expression, dtype) in columns.items():
        csv_expression, csv_dtype = _csv_form(expression, dtype)
        expressions.append(csv_expression)
        schema[name] = csv_dtype
    times = pl.col([name for name, (_, dtype) in columns.items() if dtype == TIME]).cast(TIME)
    yield schema.to_frame().with_columns(times)

    statement = f"COPY (SELECT {', '.join(expressions)} FROM {source}) TO STDOUT (FORMAT csv)"
    with connection.connection.cursor().copy(statement) as copy:
        lines = iter(copy)
        while content := b"".join(islice(lines, _BATCH_ROWS)):
            # Without a header, polars would strip a byte-order mark from the start of the first id.
            table = BytesIO(",".join(schema).encode() + b"\n" + content)
            yield pl.read_csv(table, schema=schema).with_columns(times)


def _csv_form(expression: str, dtype: Any) -> tuple[str, Any]:
    """Return the SQL that writes a column as CSV, and the type as which polars reads it."""
    if dtype == TIME:
        return f"(extract(epoch FROM {expression}) * 1000000)::bigint", pl.Int64
    if dtype == pl.Boolean:
        return f"({expression})::text", pl.Boolean  # COPY itself would write "t" and "f".
    if dtype == pl.Struct:
        return expression, pl.String
    return expression, dtype
