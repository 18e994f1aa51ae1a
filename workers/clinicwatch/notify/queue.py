"""Takes messages from the queue in the audit, and records what became of them.

A claim is a lease and not a lock, so another process sends what a killed one had claimed.
"""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import Connection, Row, text

from clinicwatch.audit.store.outbox import ALERT_JSON
from clinicwatch.domain.alert import Alert
from clinicwatch.notify.events import lock, lock_all
from clinicwatch.notify.notice import Notice
from clinicwatch.notify.routes import Route

# More notices than this within the period, of one event and one source, are a flood.
FLOOD_SIZE = 10
FLOOD_PERIOD = timedelta(minutes=10)
MAX_SUMMARY_PAUSE = 5  # minutes

# The source is a kind of problem, or else a clinic. For an urgent alert it includes the urgent
# measurements, so that a flood from one wrong unit holds up no other urgent value.
_SOURCE = """
    coalesce(problem, clinic_id, '') || ARRAY(
        SELECT unnest(limits) FROM audit.alerts WHERE alert_id = own.alert_id AND event = 'urgent'
    )
"""

# New messages go before retries, so one that is always refused delays no other.
_NEXT_ALONE = """
    SELECT ARRAY[subject] FROM audit.pending_deliveries WHERE route_id = :route AND due_at <= now()
    ORDER BY attempts > 0, event <> 'urgent', due_at, subject LIMIT 1
"""

# The first summary of a flood goes at once. Each further message waits a minute longer.
_NEXT_OR_SUMMARY = f"""
    WITH waiting AS (
        SELECT event, {_SOURCE} AS source, count(*) AS notices,
               array_agg(subject ORDER BY due_at > now(), attempts > 0, due_at) AS subjects,
               bool_or(due_at > now() AND failure IS NULL) AS is_being_sent,
               bool_or(attempts = 0) AS has_new, min(due_at) AS due_at
        FROM audit.pending_deliveries AS own
        WHERE route_id = :route AND (due_at <= now() OR attempts > 0) GROUP BY 1, 2
    ), told AS (
        SELECT event, {_SOURCE} AS source, count(*) AS notices,
               max(delivered_at) + interval '1 minute' * least({MAX_SUMMARY_PAUSE}, greatest(
                   count(DISTINCT delivered_at) FILTER (WHERE in_summary),
                   count(DISTINCT delivered_at) - {FLOOD_SIZE}
               )) AS paused_until
        FROM audit.deliveries AS own
        WHERE route_id = :route AND delivered_at > now() - :period GROUP BY 1, 2
    )
    SELECT CASE WHEN is_flood THEN subjects ELSE ARRAY[subjects[1]] END
    FROM waiting LEFT JOIN told USING (event, source), LATERAL (
        SELECT waiting.notices + coalesce(told.notices, 0) > {FLOOD_SIZE} AS is_flood
    ) AS flood
    WHERE due_at <= now()
      AND NOT (is_flood AND (is_being_sent OR coalesce(paused_until > now(), false)))
    ORDER BY NOT has_new, event <> 'urgent', due_at LIMIT 1
"""

# A correction often retracts an alert and raises another, so a retraction is not an all-clear.
_ANOTHER_STANDS = """
    event = 'retraction' AND EXISTS (
        SELECT FROM audit.alert_status
        WHERE patient_id = ANY(own.patient_id || ARRAY(
            SELECT merged_into FROM audit.merged_ids WHERE patient_id = own.patient_id
        )) AND published AND status NOT IN ('dismissed', 'retracted')
          AND window_end >= (SELECT time FROM audit.alerts WHERE alert_id = own.alert_id)
        OFFSET 0
    )
"""


class Backlog(NamedTuple):
    """What waits for a route, apart from escalations whose time has not come."""

    notices: int
    oldest_seconds: float
    is_due: bool


def read_backlogs(connection: Connection, routes: Sequence[Route]) -> dict[str, Backlog]:
    """Return the backlog of each route that has one, by the route's id."""
    rows = connection.execute(
        text("""
            SELECT route_id, count(*),
                   extract(epoch FROM now() - min(coalesce(first_tried_at, due_at)))::float8,
                   bool_or(due_at <= now())
            FROM audit.pending_deliveries
            WHERE route_id = ANY(:routes) AND (due_at <= now() OR attempts > 0) GROUP BY 1
        """),
        {"routes": [route.route_id for route in routes]},
    )
    return {route_id: Backlog(*figures) for route_id, *figures in rows}


def claim(connection: Connection, route: Route, lease: timedelta) -> list[Notice]:
    """Lease the notices of the route's next message. Return none if no message is due."""
    values = {"route": route.route_id, "period": FLOOD_PERIOD, "lease": lease}
    lock(connection, route.route_id)
    query = _NEXT_OR_SUMMARY if route.channel.summarises else _NEXT_ALONE
    subjects = connection.scalar(text(query), values)
    if not subjects:
        return []
    rows = connection.execute(
        text(f"""
            WITH leased AS (
                UPDATE audit.pending_deliveries
                SET due_at = now() + :lease, attempts = attempts + 1, failure = NULL,
                    first_tried_at = coalesce(first_tried_at, now())
                WHERE route_id = :route AND subject = ANY(:subjects) RETURNING *
            )
            SELECT *, now() - happened_at AS age, {_ANOTHER_STANDS} AS another_stands,
                   (SELECT {ALERT_JSON} AS alert FROM audit.alerts WHERE alert_id = own.alert_id),
                   (SELECT status FROM audit.alert_status WHERE alert_id = own.alert_id)
            FROM leased AS own
        """),
        values | {"subjects": subjects},
    )
    notices = [_notice(route, row) for row in rows]
    return [notice for notice in notices if _is_still_owed(notice)]


def record_delivery(connection: Connection, route: Route, notices: Sequence[Notice]) -> None:
    """Move the notices from the queue to audit.deliveries.

    One that left the queue while it was being sent is recorded too, unless its patient was erased.
    """
    rows = [
        {
            "subject": notice.subject,
            "event": notice.event,
            "alert_id": notice.alert and notice.alert.alert_id,
            "patient_id": notice.patient_id,
            "clinic_id": notice.clinic_id,
            "problem": notice.problem,
            "window_end": notice.window_end,
            "escalated": notice.escalated,
        }
        for notice in notices
    ]
    columns = ", ".join(rows[0])
    connection.execute(
        text(f"""
            WITH sent AS (
                SELECT * FROM jsonb_populate_recordset(NULL::audit.deliveries, CAST(:rows AS jsonb))
            ), recorded AS (
                INSERT INTO audit.deliveries (route_id, route, in_summary, {columns})
                SELECT :route, :name, :in_summary, {columns} FROM sent
                WHERE CASE
                    WHEN alert_id IS NOT NULL
                        THEN EXISTS (SELECT FROM audit.alerts WHERE alert_id = sent.alert_id)
                    WHEN patient_id IS NOT NULL
                        THEN EXISTS (SELECT FROM audit.decisions WHERE patient_id = sent.patient_id)
                    ELSE true
                END
                ON CONFLICT DO NOTHING
            )
            DELETE FROM audit.pending_deliveries
            WHERE route_id = :route AND subject IN (SELECT subject FROM sent)
        """),
        {
            "route": route.route_id,
            "name": route.name,
            "in_summary": len(notices) > 1,
            "rows": msgspec.json.encode(rows).decode(),
        },
    )


def record_failure(
    connection: Connection, notices: Sequence[Notice], failure: str, pause: timedelta
) -> None:
    """Have the notices tried again after the pause."""
    connection.execute(
        text("""
            UPDATE audit.pending_deliveries SET due_at = now() + :pause, failure = :failure
            WHERE route_id = :route AND subject = ANY(:subjects)
        """),
        {
            "route": notices[0].route_id,
            "subjects": [notice.subject for notice in notices],
            "failure": failure,
            "pause": pause,
        },
    )


def route_names(connection: Connection) -> list[str]:
    """Return the names of the routes that were ever served and are not retired."""
    return list(connection.scalars(text("SELECT DISTINCT route FROM audit.routes ORDER BY 1")))


def retire(connection: Connection, names: Sequence[str]) -> None:
    """Forget the routes with these names, and their queues. Their deliveries stay."""
    lock_all(connection)
    connection.execute(text("DELETE FROM audit.routes WHERE route = ANY(:names)"), {"names": names})


def _is_still_owed(notice: Notice) -> bool:
    """Say whether a notice has escaped an erasure, or an answer, since the queue was filled."""
    if notice.event not in ("urgent", "alert", "retraction"):
        return True
    return notice.alert is not None and (notice.status == "new" or not notice.escalated)


def _notice(route: Route, row: Row[Any]) -> Notice:
    return Notice(
        route_id=row.route_id,
        subject=row.subject,
        event=row.event,
        happened_at=row.happened_at,
        age=row.age,
        clinic_id=row.clinic_id,
        patient_id=row.patient_id,
        alert=row.alert and msgspec.json.decode(row.alert, type=Alert),
        status=row.status,
        another_stands=row.another_stands,
        problem=row.problem,
        window_end=row.window_end,
        data=row.data or {},
        escalated=bool(route.delay) and row.event != "retraction",
        attempts=row.attempts,
    )
