"""Finds in the audit what each route is owed, and keeps the queue equal to that.

Each event is one query over `route`, which lists this process's routes. A row that the query no
longer gives, such as the escalation of an alert that was answered, leaves the queue. No query reads
more than what is open, what is queued and what has happened since the route was last served.
`OFFSET 0` makes Postgres run a subquery by its index for each row, and not join the whole table.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import timedelta
from functools import partial
from typing import NamedTuple

import msgspec
from sqlalchemy import Connection, text

from clinicwatch.audit.health.problems import read_clinic_problems, read_problems
from clinicwatch.domain.alert import LIMIT
from clinicwatch.notify.routes import Route

# A row is stamped when its transaction begins, so it may appear later than its time says.
_COMMIT_MARGIN = timedelta(minutes=10)
_REPLACED_AFTER = timedelta(hours=1)
_PROBLEM_ENDS_AFTER = timedelta(minutes=5)  # One that returns sooner is not reported again.
_COLUMNS = """
    route_id, subject, event, alert_id, patient_id, clinic_id, problem, window_end,
    happened_at, data
"""

# An alert is told at its own clinic and at the one where its patient was last seen, whatever id the
# patient now has. A route that serves both is told once, and its message names the second.
_CLINICS_OF_ALERT = """
    SELECT alert.clinic_id, false AS is_newest UNION ALL
    SELECT clinic_id, true
    FROM audit.newest_visits WHERE time IS NOT NULL AND patient_id = coalesce(
        (SELECT merged_into FROM audit.merged_ids WHERE patient_id = alert.patient_id),
        alert.patient_id
    )
"""


class Query(NamedTuple):
    """Finds what is owed. Each row of `sql` has `_COLUMNS`, and then the route's delay.

    It may read `route`, the routes' notices of these events in `queued`, the feed's `:clock`, and
    `:since`, before which every route has been served.
    """

    events: Mapping[str, str]  # when each happens, by its name
    sql: str

    def lock(self, connection: Connection) -> None:
        lock(connection, next(iter(self.events)))


def _serves(clinic: str) -> str:
    """Return the SQL condition that the route is for this clinic."""
    return f"(route.clinics IS NULL OR coalesce({clinic}, '') = ANY(route.clinics))"


def _subject(event: str, columns: str) -> str:
    """Return the SQL for a subject that is short however long the columns' values are."""
    return f"'{event} ' || encode(sha256(convert_to(ROW({columns})::text, 'UTF8')), 'hex')"


# An attempt that failed may yet have arrived. So a retracted alert stays owed once it was tried,
# and its retraction follows it.
ALERTS = Query(
    {
        "urgent": "An alert for an urgent value is published, whether or not the model fired too.",
        "alert": "Any other alert is published.",
    },
    f"""
    WITH candidates AS (
        SELECT alert_id FROM audit.alerts WHERE raised_at >= :since
        UNION SELECT alert_id FROM audit.publications WHERE published_at >= :since
        UNION SELECT alert_id FROM audit.alerts WHERE window_end >= :clock
        UNION SELECT alert_id FROM queued
    ), alert AS MATERIALIZED (
        SELECT found.* FROM candidates, LATERAL (
            SELECT alert_id, patient_id, clinic_id, window_end, status,
                   CASE rule WHEN '{LIMIT}' THEN 'urgent' ELSE 'alert' END AS event,
                   coalesce(published_at, raised_at) AS published_at
            FROM audit.alert_status LEFT JOIN audit.publications USING (alert_id)
            WHERE alert_id = candidates.alert_id AND published OFFSET 0
        ) AS found
    )
    SELECT DISTINCT ON (1, 2) route.route_id, alert.alert_id, alert.event,
           alert.alert_id, alert.patient_id, clinic.clinic_id, NULL, NULL::timestamptz,
           published_at, NULL::jsonb, delay
    FROM alert CROSS JOIN LATERAL ({_CLINICS_OF_ALERT}) AS clinic
    JOIN route ON {_serves("clinic.clinic_id")}
    LEFT JOIN queued ON (queued.route_id, queued.subject) = (route.route_id, alert.alert_id)
    WHERE alert.event = ANY(events)
      AND (
          published_at >= route.since OR queued.subject IS NOT NULL
          OR status IN ('new', 'acknowledged') AND alert.window_end >= :clock
      )
      AND CASE WHEN delay > '0' THEN status = 'new'
               ELSE status <> 'retracted' OR queued.attempts > 0 END
    ORDER BY 1, 2, is_newest DESC
    """,
)

RETRACTIONS = Query(
    {"retraction": "An alert is retracted. Every route that was told of it gets this, unasked."},
    """
    SELECT route_id, 'retraction ' || alert_id, 'retraction', alert_id, patient_id, clinic_id,
           NULL, NULL::timestamptz, retracted_at, NULL::jsonb, interval '0'
    FROM (
        SELECT alert_id FROM audit.retractions WHERE retracted_at >= :since
        UNION SELECT alert_id FROM audit.deliveries WHERE delivered_at >= :since
        UNION SELECT alert_id FROM queued
    ) AS candidates, LATERAL (
        SELECT route_id, patient_id, clinic_id, retracted_at
        FROM audit.retractions JOIN audit.deliveries USING (alert_id)
        WHERE alert_id = candidates.alert_id AND event <> 'retraction' OFFSET 0
    ) AS told
    JOIN route USING (route_id)
    """,
)

# Each reading renews a patient's row in the list. What is queued keeps the subject of the first.
WATCH = Query(
    {"watch": "A live visit puts a patient on the watch list. It is sent once an alert window."},
    f"""
    SELECT route.route_id,
           coalesce(queued.subject, {_subject("watch", "listed.patient_id, listed.time")}),
           'watch', NULL, listed.patient_id, listed.clinic_id, NULL, listed.window_end, decided_at,
           jsonb_build_object(
               'patient_id', listed.patient_id, 'clinic_id', listed.clinic_id, 'visit_id', visit_id,
               'time', listed.time, 'risk', risk, 'window_end', listed.window_end
           ),
           delay
    FROM audit.watch_list AS listed
    JOIN route ON 'watch' = ANY(events) AND {_serves("listed.clinic_id")}
    LEFT JOIN queued ON (queued.route_id, queued.patient_id) = (route.route_id, listed.patient_id)
    WHERE live AND NOT EXISTS (
        SELECT FROM audit.deliveries AS told
        WHERE told.route_id = route.route_id AND told.patient_id = ANY(listed.patient_id || ARRAY(
            SELECT patient_id FROM audit.merged_ids WHERE merged_into = listed.patient_id
        )) AND told.event = 'watch' AND told.window_end > listed.time
        OFFSET 0
    )
    """,
)

# A missed visit is told once, if the last visit gave cause for concern. A patient stays overdue for
# good, so a new route hears only of the last week. A patient who was only backfilled is left out.
# After a transfer, both clinics are told.
OVERDUE = Query(
    {
        "overdue": "A patient who had an alert or was on the watch list at the last visit has "
        "become overdue in the past week. After a transfer, both clinics are told."
    },
    f"""
    SELECT DISTINCT ON (1, 2) route_id, {_subject("overdue", "patient_id, time")}, 'overdue', NULL,
           patient_id, clinic, NULL, NULL::timestamptz, now(),
           jsonb_build_object(
               'patient_id', patient_id, 'clinic_id', clinic, 'time', time, 'risk', risk
           ),
           delay
    FROM audit.overdue
    CROSS JOIN unnest(ARRAY[clinic_id, roster_clinic_id]) WITH ORDINALITY AS clinics (clinic, place)
    JOIN route ON 'overdue' = ANY(events) AND {_serves("clinic")}
    WHERE (on_watch_list OR alert_id IS NOT NULL)
      AND due_at >= CAST(:clock AS timestamptz) - interval '7 days'
      AND (
          EXISTS (
              SELECT FROM audit.versions
              WHERE patient_id = overdue.patient_id AND kafka_partition IS NOT NULL OFFSET 0
          ) OR EXISTS (SELECT FROM audit.live_copies WHERE patient_id = overdue.patient_id OFFSET 0)
      )
    ORDER BY 1, 2, place
    """,
)

# As in the console, a route for some clinics gets only the first sentence of a problem of the whole
# deployment, since the rest concerns other clinics too.
PROBLEMS = Query(
    {
        "problem": "A problem begins. A route with `clinics` gets those clinics' problems, and "
        "the first sentence of the whole deployment's."
    },
    f"""
    SELECT route_id, concat_ws(' ', problem, extract(epoch FROM began_at), about), 'problem',
           NULL, NULL, clinic_id, problem, NULL::timestamptz, began_at,
           jsonb_build_object('kind', problem, 'clinic_id', clinic_id, 'text', CASE
               WHEN route.clinics IS NULL OR clinic_id IS NOT NULL THEN text
               ELSE split_part(text, '. ', 1) || '. Tell whoever runs clinicwatch.'
           END),
           delay
    FROM audit.ongoing_problems
    JOIN route ON 'problem' = ANY(events) AND (clinic_id IS NULL OR {_serves("clinic_id")})
    WHERE seen_at >= now()
    """,
)

QUERIES = (ALERTS, RETRACTIONS, WATCH, OVERDUE, PROBLEMS)


def queue_alerts(connection: Connection, routes: Sequence[Route]) -> None:
    """Queue alerts and retractions, and note that these routes are being served."""
    ALERTS.lock(connection)
    listed = {"routes": _as_json(routes)}
    connection.execute(
        text("""
            INSERT INTO audit.routes (route_id, route)
            SELECT * FROM jsonb_to_recordset(CAST(:routes AS jsonb)) AS (route_id text, name text)
            ON CONFLICT DO NOTHING
        """),
        listed,
    )
    _reconcile(connection, routes, ALERTS)
    _reconcile(connection, routes, RETRACTIONS)
    connection.execute(
        text("""
            UPDATE audit.routes SET seen_at = now(), route = own.name
            FROM jsonb_to_recordset(CAST(:routes AS jsonb)) AS own (route_id text, name text)
            WHERE routes.route_id = own.route_id AND seen_at < now() - interval '3 s'
        """),
        listed,
    )


def forget_replaced(connection: Connection, routes: Sequence[Route]) -> None:
    """Forget these routes' earlier addresses, or one that came back would be owed the past."""
    lock_all(connection)
    connection.execute(
        text("""
            DELETE FROM audit.routes AS old USING audit.routes AS new
            WHERE old.route = new.route AND old.route = ANY(:names)
              AND old.seen_at < new.seen_at - :replaced
        """),
        {"names": [route.name for route in routes], "replaced": _REPLACED_AFTER},
    )


def queue_event(query: Query, connection: Connection, routes: Sequence[Route]) -> None:
    query.lock(connection)
    _reconcile(connection, routes, query)


def queue_problems(connection: Connection, routes: Sequence[Route]) -> None:
    """Note when each present problem began, and queue it once for each time that it does."""
    problems = list(_present_problems(connection))
    PROBLEMS.lock(connection)
    if problems:
        connection.execute(
            text("""
                INSERT INTO audit.ongoing_problems (problem, about, clinic_id, text)
                VALUES (:kind, :about, :clinic, :text) ON CONFLICT (problem, about) DO UPDATE
                SET text = excluded.text, seen_at = greatest(ongoing_problems.seen_at, now())
            """),
            problems,
        )
    connection.execute(
        text("DELETE FROM audit.ongoing_problems WHERE seen_at < now() - :gone"),
        {"gone": _PROBLEM_ENDS_AFTER},
    )
    _reconcile(connection, routes, PROBLEMS)


# These events cost more to find, so they are looked for less often, and only if a route wants them.
SLOW: dict[str, Callable[[Connection, Sequence[Route]], None]] = {
    "watch": partial(queue_event, WATCH),
    "overdue": partial(queue_event, OVERDUE),
    "problem": queue_problems,
}


def lock(connection: Connection, name: str) -> None:
    """Take turns with other processes. One that freezes meanwhile loses its connection."""
    connection.execute(
        text("SET LOCAL idle_in_transaction_session_timeout = '10s'; SET LOCAL TimeZone = 'UTC'")
    )
    connection.execute(
        text("SELECT pg_advisory_xact_lock(hashtext('clinicwatch notify ' || :name))"),
        {"name": name},
    )


def lock_all(connection: Connection) -> None:
    """Keep every process from queueing, until the transaction ends."""
    for query in QUERIES:
        query.lock(connection)


def _present_problems(connection: Connection) -> Iterator[dict[str, str | None]]:
    for problem in read_problems(connection, with_clinics=False):
        # The text of this kind names the routes, so one more that fails is a new problem.
        about = problem.text if problem.kind == "undelivered" else ""
        yield {"kind": problem.kind, "about": about, "clinic": None, "text": problem.text}
    for clinic, problem in read_clinic_problems(connection):
        yield {"kind": problem.kind, "about": clinic, "clinic": clinic, "text": problem.text}


def _reconcile(connection: Connection, routes: Sequence[Route], query: Query) -> None:
    """Make the routes' queues hold what the query gives and has not been delivered.

    A notice that waits, such as an escalation, follows changes of its clinic and data until it is
    tried. This is one statement, so a notice that is being recorded is either queued or delivered.
    """
    route = """
        SELECT own.*, greatest(added_at, seen_at - :margin) AS since
        FROM jsonb_to_recordset(CAST(:routes AS jsonb))
            AS own (route_id text COLLATE "C", clinics text[], events text[], delay interval)
        JOIN audit.routes USING (route_id)
    """
    values = {"routes": _as_json(routes), "margin": _COMMIT_MARGIN, "events": list(query.events)}
    # The planner uses the indexes only if it is given these two as values.
    bounds = connection.execute(
        text(f"""
            SELECT min(since) AS since,
                   (SELECT least(max(time), now()) FROM audit.decisions) AS clock
            FROM ({route}) AS route
        """),
        values,
    ).one()
    connection.execute(
        text(f"""
            WITH route AS MATERIALIZED ({route}), queued AS MATERIALIZED (
                SELECT route_id, subject, alert_id, patient_id, attempts
                FROM audit.pending_deliveries JOIN route USING (route_id) WHERE event = ANY(:events)
            ), owed AS MATERIALIZED (
                SELECT * FROM ({query.sql}) AS found ({_COLUMNS}, delay) WHERE NOT EXISTS (
                    SELECT FROM audit.deliveries
                    WHERE (route_id, subject) = (found.route_id, found.subject) OFFSET 0
                )
            ), dropped AS (
                DELETE FROM audit.pending_deliveries WHERE (route_id, subject) IN (
                    SELECT route_id, subject FROM queued EXCEPT SELECT route_id, subject FROM owed
                )
            ), renewed AS (
                UPDATE audit.pending_deliveries AS own
                SET clinic_id = owed.clinic_id, data = owed.data FROM owed
                WHERE (own.route_id, own.subject) = (owed.route_id, owed.subject) AND attempts = 0
                  AND (own.clinic_id, own.data) IS DISTINCT FROM (owed.clinic_id, owed.data)
            )
            INSERT INTO audit.pending_deliveries ({_COLUMNS}, due_at)
            SELECT {_COLUMNS}, happened_at + delay FROM owed
            WHERE (route_id, subject) NOT IN (SELECT route_id, subject FROM queued)
        """),
        values | bounds._asdict(),
    )


def _as_json(routes: Sequence[Route]) -> str:
    rows = [
        {
            "route_id": route.route_id,
            "name": route.name,
            "clinics": route.clinics,
            "events": route.events,
            "delay": route.delay,
        }
        for route in routes
    ]
    return msgspec.json.encode(rows).decode()
