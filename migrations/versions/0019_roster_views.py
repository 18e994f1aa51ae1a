"""Three views: who each patient is, who has missed a visit, and who is on the watch list."""

from alembic import op

revision = "0019"
down_revision = "0018"

# The fragments below are about one patient, `known.patient_id`, whose newest visit is `visit`.
IDS = """CAST(known.patient_id || ARRAY(
    SELECT patient_id FROM audit.merged_ids WHERE merged_into = known.patient_id
) AS text[])"""
UPDATES = f"audit.roster_updates WHERE patient_id = ANY({IDS})"
NO_NEWER_VISIT = "coalesce(feed_time, time) >= coalesce(visit.time, '-infinity')"


def latest(field: str, columns: str) -> str:
    """Return a query for the update that gives a field. No tie is left to the order of arrival."""
    return f"""
        SELECT {columns} FROM {UPDATES} AND {field} IS NOT NULL
        ORDER BY patient_id <> known.patient_id, basis = 'result', time DESC, {field} LIMIT 1
    """


def holding_status(column: str) -> str:
    """Return a query for a column of the update whose status holds. It may find none.

    A death outlasts the other statuses. That a duplicate id has "left" is not passed on, since
    sources close the duplicate's record when they merge it.
    """
    return f"""
        SELECT {column} FROM (
            SELECT * FROM (
                SELECT * FROM {UPDATES} AND (status = 'deceased' OR alive)
                ORDER BY time DESC, alive, basis LIMIT 1
            ) AS death WHERE NOT alive
            UNION ALL (
                SELECT * FROM {UPDATES} AND status <> 'deceased'
                  AND (status <> 'left' OR patient_id = known.patient_id)
                ORDER BY time DESC, status, basis LIMIT 1
            )
        ) AS stated
        WHERE {NO_NEWER_VISIT} ORDER BY status <> 'deceased' LIMIT 1
    """


STATUS = f"coalesce(({holding_status('status')}), 'active')"
CLINIC = f"""coalesce((
    SELECT clinic_id FROM ({latest("clinic_id", "clinic_id, time, feed_time")}) AS stated
    WHERE visit.names_clinic IS NOT true OR {NO_NEWER_VISIT}
), visit.clinic_id)"""

# Each column is a subquery, so that a query pays only for the columns that it reads.
ROSTER = f"""
CREATE VIEW audit.roster AS
SELECT known.patient_id,
       ({latest("name", "name")}) AS name,
       ({latest("birth_date", "birth_date")}) AS birth_date,
       {CLINIC} AS clinic_id,
       {STATUS} AS status,
       (SELECT merged_into FROM audit.merged_ids WHERE patient_id = known.patient_id)
           AS merged_into,
       ({holding_status("id")}) AS status_update_id
FROM (
    SELECT patient_id FROM audit.newest_visits
    UNION SELECT patient_id FROM audit.roster_updates
    UNION SELECT patient_id FROM audit.merged_ids
) AS known
LEFT JOIN audit.newest_visits AS visit USING (patient_id)
"""

# The seconds after which a patient is overdue, as a JSON object by model, which a query computes
# only once. They are read from the manifest, where earlier releases' dialysis models have none.
GAPS = """(
    SELECT jsonb_object_agg(version, coalesce(
        CAST(keys ->> 'overdue' AS float8)
            * extract(epoch FROM CAST('1 ' || (keys ->> 'time_unit') AS interval)),
        CASE profile WHEN 'dialysis' THEN 3.5 * 86400 END
    ))
    FROM audit.models JOIN audit.model_files USING (version), LATERAL (
        SELECT CAST(convert_from(content, 'UTF8') AS json) #> '{settings,profile}' AS keys OFFSET 0
    ) AS manifest
    WHERE name = 'model.json'
)"""
CLOCK = "least((SELECT time FROM audit.record ORDER BY time DESC LIMIT 1), now())"
DUE_AT = f"visit.time + make_interval(secs => CAST({GAPS} ->> model_version AS float8))"

# A query for the highest risks walks the index by risk. The planner would not choose that if the
# view had a WITH, or said `= 'active'`, from which it expects very few rows.
OVERDUE = f"""
CREATE VIEW audit.overdue AS
SELECT known.patient_id, visit.clinic_id, visit.time, visit.risk, {DUE_AT} AS due_at,
       EXISTS (
           SELECT FROM audit.models WHERE version = model_version AND visit.risk >= watch_limit
       ) AS on_watch_list,
       (SELECT alert_id FROM (
            SELECT alert_id, time, window_end FROM audit.alerts WHERE patient_id = ANY({IDS})
              AND NOT EXISTS (SELECT FROM audit.retractions WHERE alert_id = alerts.alert_id)
            OFFSET 0
        ) AS standing WHERE window_end >= visit.time ORDER BY time DESC, alert_id LIMIT 1
       ) AS alert_id,
       {CLINIC} AS roster_clinic_id,
       model_version, seq, risk_percent
FROM audit.newest_visits AS visit, LATERAL (SELECT visit.patient_id) AS known
WHERE {DUE_AT} < {CLOCK}
  AND {STATUS} NOT IN ('away', 'left', 'deceased')
"""

# A risk is compared with the limit of the model that computed it. The condition on `risk_percent`
# only lets the query use that index.
WATCH_LIST = f"""
CREATE VIEW audit.watch_list AS
SELECT known.patient_id, visit.clinic_id, newest.visit_id, visit.time, visit.risk, watch_limit,
       visit.time + make_interval(secs => window_seconds) AS window_end,
       EXISTS (
           SELECT FROM audit.versions AS own
           WHERE (own.patient_id, own.visit_id) = (visit.patient_id, newest.visit_id)
             AND kafka_partition IS NOT NULL
       ) OR EXISTS (
           SELECT FROM audit.live_copies AS own
           WHERE (own.patient_id, own.visit_id) = (visit.patient_id, newest.visit_id)
           OFFSET 0
       ) AS live,
       visit.model_version, visit.seq, last.decided_at
FROM (
    SELECT newest_visits.*, watch_limit, window_seconds
    FROM audit.newest_visits JOIN audit.models ON version = model_version
    WHERE risk_percent >= (SELECT CAST(floor(100 * min(watch_limit)) AS int) FROM audit.models)
      AND risk_percent <= 100 AND risk >= watch_limit
      AND time + make_interval(secs => window_seconds) >= {CLOCK}
) AS visit, LATERAL (SELECT visit.patient_id) AS known, LATERAL (
    SELECT visit_id, in_order, decided_at FROM audit.versions
    WHERE (patient_id, seq) = (visit.patient_id, visit.seq) LIMIT 1
) AS last, LATERAL (
    SELECT CASE WHEN last.in_order THEN last.visit_id ELSE (
        SELECT max(visit_id) FROM (
            SELECT visit_id, time FROM audit.record WHERE patient_id = visit.patient_id OFFSET 0
        ) AS own WHERE time = visit.time
    ) END AS visit_id
) AS newest
WHERE {STATUS} NOT IN ('away', 'left', 'deceased')
"""

COMMENTS = {
    "roster": (
        "Each patient id that has a visit, a roster update or a merge, as things now stand.",
        {
            "patient_id": "The patient.",
            "name": "The latest name, if the feed file keeps names.",
            "birth_date": "The date of birth, if the feed file keeps names.",
            "clinic_id": "Where the patient was last seen, unless a later update gave a clinic.",
            "status": "active, away, left or deceased. A newer visit makes it active again.",
            "merged_into": "If this id is a duplicate: the id by which the patient is now known.",
            "status_update_id": "The row of audit.roster_updates that gave the status, if any.",
        },
    ),
    "overdue": (
        "The active patients who have missed a visit, by the time of the newest visit of anyone.",
        {
            "patient_id": "The patient.",
            "clinic_id": "The clinic at which the patient was last seen.",
            "time": "When the last visit took place.",
            "risk": "Calibrated probability of illness at that visit.",
            "due_at": "When the patient became overdue.",
            "on_watch_list": "That risk reached the watch limit of its model.",
            "alert_id": "The latest alert whose window was open at that visit, unless retracted.",
            "roster_clinic_id": "As in audit.roster. It differs after a transfer.",
            "model_version": "The model that computed the risk.",
            "seq": "The last version of the patient.",
            "risk_percent": "The risk in percent, rounded down. Sorting by it first is quicker.",
        },
    ),
    "watch_list": (
        "The active patients whose risk at the newest visit reaches the watch limit.",
        {
            "patient_id": "The patient.",
            "clinic_id": "The clinic at which the patient was last seen.",
            "visit_id": "The newest visit, as the record now stands.",
            "time": "When it took place.",
            "risk": "Calibrated probability of illness at that visit.",
            "watch_limit": "The limit of the model that computed the risk.",
            "window_end": "The patient leaves the list when the feed passes this time.",
            "live": "The visit has come through Kafka, and not only in a backfill.",
            "model_version": "The model that computed the risk.",
            "seq": "The last version of the patient, on whose arrival it was computed.",
            "decided_at": "When that version arrived.",
        },
    ),
}

# Whoever can read decisions can read the views. Names are only for those who can also add them.
GRANTS = """
DO $$
DECLARE held record;
BEGIN
    FOR held IN
        SELECT privilege_type AS privilege,
               CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role
        FROM pg_class, aclexplode(relacl)
        WHERE oid = 'audit.decisions'::regclass AND privilege_type IN ('SELECT', 'INSERT')
    LOOP
        EXECUTE 'GRANT SELECT ON audit.overdue, audit.watch_list TO ' || held.role;
        EXECUTE format(
            'GRANT SELECT %s ON audit.roster TO %s',
            CASE held.privilege
                WHEN 'SELECT' THEN '(patient_id, clinic_id, status, merged_into, status_update_id)'
            END,
            held.role
        );
    END LOOP;
END $$
"""


def upgrade() -> None:
    op.execute(ROSTER)
    op.execute(OVERDUE)
    op.execute(WATCH_LIST)
    for view, (purpose, columns) in COMMENTS.items():
        op.execute(f"COMMENT ON VIEW audit.{view} IS '{purpose}'")
        for column, words in columns.items():
            op.execute(f"COMMENT ON COLUMN audit.{view}.{column} IS '{words}'")
    op.execute(GRANTS)
