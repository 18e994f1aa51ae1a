"""Who was told of what, the queue behind that, and a list of the columns that erasure follows."""

from alembic import op

revision = "0016"
down_revision = "0015"

TABLES = """
CREATE TABLE audit.routes (
    route_id text COLLATE "C" PRIMARY KEY,
    route text NOT NULL,
    added_at timestamptz NOT NULL DEFAULT now(),
    seen_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE audit.deliveries (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    route_id text COLLATE "C" NOT NULL,
    route text NOT NULL,
    subject text COLLATE "C" NOT NULL,
    event text NOT NULL,
    alert_id text COLLATE "C" REFERENCES audit.alerts,
    patient_id text COLLATE "C",
    clinic_id text COLLATE "C",
    problem text,
    window_end timestamptz,
    escalated boolean NOT NULL DEFAULT false,
    in_summary boolean NOT NULL DEFAULT false,
    delivered_at timestamptz NOT NULL DEFAULT now(),
    UNIQUE (route_id, subject)
);
CREATE INDEX deliveries_alert ON audit.deliveries (alert_id);
CREATE INDEX deliveries_patient ON audit.deliveries (patient_id);
CREATE INDEX deliveries_time ON audit.deliveries (delivered_at);
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit.deliveries
FOR EACH STATEMENT EXECUTE FUNCTION audit.refuse_change();

CREATE TABLE audit.pending_deliveries (
    route_id text COLLATE "C" NOT NULL REFERENCES audit.routes ON DELETE CASCADE,
    subject text COLLATE "C" NOT NULL,
    event text NOT NULL,
    alert_id text COLLATE "C",
    patient_id text COLLATE "C",
    clinic_id text COLLATE "C",
    problem text,
    window_end timestamptz,
    happened_at timestamptz NOT NULL,
    data jsonb,
    due_at timestamptz NOT NULL,
    attempts integer NOT NULL DEFAULT 0,
    first_tried_at timestamptz,
    failure text,
    PRIMARY KEY (route_id, subject)
);

CREATE TABLE audit.ongoing_problems (
    problem text NOT NULL,
    about text COLLATE "C" NOT NULL,
    clinic_id text COLLATE "C",
    text text NOT NULL,
    began_at timestamptz NOT NULL DEFAULT now(),
    seen_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (problem, about)
);

CREATE TABLE audit.patient_columns (
    table_name text NOT NULL,
    column_name text NOT NULL,
    PRIMARY KEY (table_name, column_name)
);

CREATE INDEX alerts_raised_at ON audit.alerts (raised_at);
CREATE INDEX publications_time ON audit.publications (published_at);
CREATE INDEX retractions_time ON audit.retractions (retracted_at);
"""

ROUTE_ID = "Internal: a hash that identifies one address of a route, and holds no secret."
ROUTE = "The name of the route."
NOTICE = {
    "route_id": ROUTE_ID,
    "subject": "Internal: identifies what is told. A route is told of each subject once.",
    "event": "urgent, alert, retraction, watch, overdue or problem.",
    "alert_id": "The alert, for the events urgent, alert and retraction.",
    "patient_id": "The patient; null for a problem.",
    "clinic_id": "The clinic, if there is one.",
    "problem": "The kind of problem, for that event.",
    "window_end": "For the event watch: until when the patient is not reported again.",
}
COMMENTS = {
    "routes": (
        "Each address that `notify` sends to, until it is retired.",
        {
            "route_id": ROUTE_ID,
            "route": ROUTE,
            "added_at": "When `notify` first had it.",
            "seen_at": "When a `notify` last looked for its messages.",
        },
    ),
    "deliveries": (
        "Who was told of what: one row for each event and each address that accepted it.",
        {
            "id": "Row number.",
            "route": ROUTE,
            **NOTICE,
            "escalated": "The route has `after_minutes`, and nobody had answered by then.",
            "in_summary": "It was told as one of many, in a summary.",
            "delivered_at": "When the receiver accepted it.",
        },
    ),
    "pending_deliveries": (
        "Internal: what `notify` has yet to deliver.",
        {
            **NOTICE,
            "happened_at": "When the event happened.",
            "data": "What a webhook is told of it, unless it has an alert.",
            "due_at": "When to try next. While it is being sent, when that attempt expires.",
            "attempts": "How often it was tried.",
            "first_tried_at": "When it was first tried.",
            "failure": "Why the last attempt failed.",
        },
    ),
    "ongoing_problems": (
        "Internal: the problems that `notify` has lately seen, so that it reports each once.",
        {
            "problem": "Its kind.",
            "about": "What tells it from others of its kind, such as the clinic.",
            "clinic_id": "The clinic that has it, if only one does.",
            "text": "Its text.",
            "began_at": "When it was first seen.",
            "seen_at": "When it was last seen.",
        },
    ),
    "patient_columns": (
        "Internal: the columns by which `erase_patient` finds the rows of a patient.",
        {
            "table_name": "A table of the audit.",
            "column_name": "It holds the id of a patient or, if named alert_id, of an alert.",
        },
    ),
}

# A later migration makes erasure cover a table by adding a row to audit.patient_columns.
PATIENT_COLUMNS = """
INSERT INTO audit.patient_columns
SELECT unnest('{outbox, alert_actions, retractions, publications, deliveries}'::text[]), 'alert_id'
UNION ALL
SELECT unnest('{
    decisions, revisions, results, test_results, live_copies, alerts, access, deliveries,
    pending_deliveries
}'::text[]), 'patient_id'
"""

# Only the tables' owner can switch a trigger off, and no other session sees it off.
# The names in `removed` are the keys of a seal.
ERASE = """
CREATE OR REPLACE FUNCTION audit.erase_patient(patient text, reason text) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    -- Decisions are locked first, as a worker locks them.
    guarded regclass[] := ARRAY(
        SELECT tgrelid FROM pg_trigger WHERE tgname = 'append_only' AND tgrelid IN (
            SELECT format('audit.%I', table_name)::regclass FROM audit.patient_columns
        )
        ORDER BY tgrelid <> 'audit.decisions'::regclass, tgrelid
    );
    own_alerts text[];
    removed text[];
    relation regclass;
    listed record;
    erased bigint;
    looks bigint;
BEGIN
    FOREACH relation IN ARRAY guarded LOOP
        EXECUTE format('ALTER TABLE %s DISABLE TRIGGER append_only', relation);
    END LOOP;

    own_alerts := ARRAY(SELECT alert_id FROM audit.alerts WHERE patient_id = patient);
    DELETE FROM audit.outbox WHERE update_of = ANY(own_alerts);
    removed := ARRAY(
        SELECT 'patient ' || left(encode(sha256(convert_to(concat_ws(
            ' ', patient_id, visit_id, extract(epoch FROM decided_at), measurements
        ), 'UTF8')), 'hex'), 32)
        FROM audit.decisions WHERE patient_id = patient ORDER BY seq LIMIT 1
    );
    WITH gone AS (
        DELETE FROM audit.dead_letters
        WHERE key = convert_to(patient, 'UTF8') OR substring(
            encode(value, 'escape') FROM '"patient_id"\\s*:\\s*"([^"]*)"'
        ) = encode(convert_to(patient, 'UTF8'), 'escape')
        RETURNING id
    ), unsent AS (DELETE FROM audit.outbox USING gone WHERE outbox.dead_letter_id = gone.id)
    SELECT removed || array_agg('dead_letters ' || id) INTO removed FROM gone;
    SELECT removed || array_agg('test_results ' || id) INTO removed
    FROM audit.test_results WHERE patient_id = patient;
    SELECT count(*) INTO looks FROM audit.access WHERE patient_id = patient;
    SELECT count(*) INTO erased FROM audit.versions WHERE patient_id = patient;
    INSERT INTO audit.erasures (reason, decisions, looks, removed)
    VALUES (erase_patient.reason, erased, looks, removed);

    -- The rows that refer to an alert go before the alert, and decisions go last.
    FOR listed IN
        SELECT * FROM audit.patient_columns
        ORDER BY column_name <> 'alert_id', table_name = 'decisions', table_name
    LOOP
        EXECUTE format(
            'DELETE FROM audit.%I WHERE %I = ANY($1)', listed.table_name, listed.column_name
        ) USING CASE listed.column_name WHEN 'alert_id' THEN own_alerts ELSE ARRAY[patient] END;
    END LOOP;

    FOREACH relation IN ARRAY guarded LOOP
        EXECUTE format('ALTER TABLE %s ENABLE TRIGGER append_only', relation);
    END LOOP;
    RETURN erased;
END $$
"""

# Whoever could read or add decisions, our roles or a site's own, can read or run `notify`.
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
        EXECUTE format('GRANT %s ON audit.deliveries TO %s', held.privilege, held.role);
        EXECUTE format(
            'GRANT %s ON audit.routes, audit.pending_deliveries, audit.ongoing_problems TO %s',
            CASE held.privilege WHEN 'INSERT' THEN 'INSERT, UPDATE, DELETE' ELSE 'SELECT' END,
            held.role
        );
        IF held.privilege = 'SELECT' THEN
            EXECUTE 'GRANT SELECT ON audit.patient_columns TO ' || held.role;
        END IF;
    END LOOP;
END $$
"""


def upgrade() -> None:
    op.execute(TABLES)
    for table, (purpose, columns) in COMMENTS.items():
        op.execute(f"COMMENT ON TABLE audit.{table} IS '{purpose}'")
        for column, words in columns.items():
            op.execute(f"COMMENT ON COLUMN audit.{table}.{column} IS '{words}'")
    op.execute(PATIENT_COLUMNS)
    op.execute(ERASE)
    op.execute(GRANTS)
