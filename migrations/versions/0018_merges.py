"""Merges of duplicate ids, and what is needed to undo them."""

from alembic import op

revision = "0018"
down_revision = "0017"

TABLES = """
CREATE TABLE audit.merges (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    patient_id text COLLATE "C" NOT NULL,
    merged_into text COLLATE "C",
    time timestamptz NOT NULL,
    actor text,
    received_at timestamptz NOT NULL DEFAULT now(),
    UNIQUE NULLS NOT DISTINCT (patient_id, time, merged_into)
);
CREATE INDEX merges_merged_into ON audit.merges (merged_into);

CREATE TABLE audit.merged_ids (
    id bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
    patient_id text COLLATE "C" PRIMARY KEY,
    merged_into text COLLATE "C",
    changes bigint NOT NULL DEFAULT 0
) WITH (fillfactor = 50);
CREATE INDEX merged_ids_merged_into ON audit.merged_ids (merged_into);

CREATE TABLE audit.sent_versions (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    patient_id text COLLATE "C" NOT NULL,
    visit_id text COLLATE "C" NOT NULL,
    revision bigint NOT NULL,
    withdrawn boolean NOT NULL,
    time timestamptz NOT NULL,
    clinic_id text COLLATE "C",
    region text COLLATE "C",
    measurements jsonb NOT NULL,
    unreadable jsonb,
    source_revision bigint,
    source_position text,
    presumed boolean NOT NULL,
    kafka_partition integer,
    kafka_offset bigint,
    received_at timestamptz NOT NULL DEFAULT now(),
    UNIQUE (patient_id, visit_id, revision)
);

CREATE TABLE audit.carried_alerts (
    patient_id text COLLATE "C" NOT NULL,
    seq integer NOT NULL,
    alerts jsonb NOT NULL,
    PRIMARY KEY (patient_id, seq)
);

ALTER TABLE audit.retractions ADD merged_as bigint, ADD merged_seq integer;
ALTER TABLE audit.publications ADD merged_as bigint, ADD merged_seq integer;
"""
APPEND_ONLY = "merges", "sent_versions", "carried_alerts"

# These go into both audit.decisions and audit.revisions. They are null in an ordinary version.
VERSION_COLUMNS = {
    "derived_by text": "If it was not sent as it is here: merge, or a message under a merged id.",
    "sent_as bigint": "If derived: the `id` in audit.merged_ids under which its visit was sent.",
    'sent_visit_id text COLLATE "C"': "If derived: the visit id with which it was sent.",
}
VERSION = """
    patient_id, visit_id, seq, time, clinic_id, region, measurements, out_of_range, outcome, risk,
    hazard, onset, change_probability, baseline_risk, screening_statistic, screening_p_value,
    muted_until, rule, model_version, kafka_partition, kafka_offset, decided_at, method, revision,
    withdrawn, unreadable, session, incidence, dismissed, in_order, newest_time, newest_clinic_id,
    newest_risk, usual, erasures, source_revision, presumed, source_position,
    derived_by, sent_as, sent_visit_id
"""

# `tests` is a union, so that a condition on the patient reaches the indexes.
VIEWS = f"""
CREATE OR REPLACE VIEW audit.versions AS
SELECT {VERSION} FROM audit.decisions UNION ALL SELECT {VERSION} FROM audit.revisions;

CREATE OR REPLACE VIEW audit.positives AS
WITH tests AS NOT MATERIALIZED (
    SELECT patient_id AS patient, own.* FROM audit.test_results AS own WHERE NOT EXISTS (
        SELECT FROM audit.merged_ids WHERE patient_id = own.patient_id AND merged_into IS NOT NULL
    )
    UNION ALL
    SELECT merged_into, own.* FROM audit.test_results AS own
    JOIN audit.merged_ids USING (patient_id) WHERE merged_into IS NOT NULL
), standing AS NOT MATERIALIZED (
    SELECT * FROM tests AS own WHERE NOT EXISTS (
        SELECT FROM tests AS newer
        WHERE (newer.patient, newer.result_id) = (own.patient, own.result_id)
          AND (newer.revision, newer.id) > (own.revision, own.id)
          AND (newer.time = own.time OR newer.corrects)
          -- A source may move a test, by withdrawing it under the old id and sending it again.
          AND (newer.patient_id = own.patient_id OR own.patient_id <> own.patient OR NOT EXISTS (
              SELECT FROM audit.test_results
              WHERE (patient_id, result_id) = (newer.patient_id, newer.result_id)
                AND positive AND NOT newer.positive
          ))
    )
)
SELECT patient AS patient_id, time, min(code) AS code, min(received_at) AS received_at,
       EXISTS (SELECT FROM audit.decisions WHERE patient_id = own.patient) AS has_visits
FROM standing AS own
WHERE positive AND NOT EXISTS (
    SELECT FROM standing
    WHERE (patient, result_id, time) = (own.patient, '', own.time) AND NOT positive
      AND (patient_id IN (own.patient_id, own.patient) OR own.patient_id <> own.patient)
)
GROUP BY patient, time;
"""

ROW = "Row number."
AS_IN_DECISIONS = (
    *("visit_id", "revision", "withdrawn", "time", "clinic_id", "region", "measurements"),
    *("unreadable", "source_revision", "source_position", "presumed"),
    *("kafka_partition", "kafka_offset"),
)
COMMENTS = {
    "merges": (
        "Each statement that an id is a duplicate of another, or is one no longer.",
        {
            "id": ROW,
            "patient_id": "The duplicate id.",
            "merged_into": "The id that takes its place; null if this undoes a merge.",
            "time": "As of when it holds. The latest counts, unless it would close a cycle.",
            "actor": "Who made it or loaded its file; null if it came through Kafka.",
            "received_at": "When it was audited.",
        },
    ),
    "merged_ids": (
        "Each id that a merge has named, as things now stand.",
        {
            "id": "Row number. It stands for the id in the rows of other patients.",
            "patient_id": "The id.",
            "merged_into": "The id by which the patient is now known; null if it is this one.",
            "changes": "Internal: counts the writers that have had the id, so that none cross.",
        },
    ),
    "sent_versions": (
        "Each version that a merge kept from joining a history as it was sent.",
        {
            "id": ROW,
            "patient_id": "The id under which it was sent.",
            **dict.fromkeys(AS_IN_DECISIONS, "As in audit.decisions."),
            "received_at": "When it was audited.",
        },
    ),
    "carried_alerts": (
        "Internal: the alerts, from all its ids, with which a history went on after a merge.",
        {
            "patient_id": "The patient.",
            "seq": "The last version that the merge or its undoing made.",
            "alerts": "The alerts, as the rules need them.",
        },
    ),
}
OTHER_COMMENTS = {
    "positives.patient_id": "The patient, as now known.",
    **{
        f"{relation}.kafka_partition": "Where it was read; null if backfilled; -1 if moved live."
        for relation in ("decisions", "revisions", "versions")
    },
    **{
        f"{table}.{column}": words
        for table in ("retractions", "publications")
        for column, words in {
            "merged_as": "If a version of a surviving id did it: its `id` in audit.merged_ids.",
            "merged_seq": "That version. `seq` is then the last under the id of the alert.",
        }.items()
    },
}

PATIENT_COLUMNS = """
INSERT INTO audit.patient_columns
SELECT unnest('{roster_updates, merges, merged_ids, sent_versions, carried_alerts}'::text[]),
       'patient_id'
UNION ALL SELECT 'merges', 'merged_into'
"""

# This is the function of 0016, once for each of a patient's ids. An erasure is recorded for each,
# since a seal lets one erasure excuse one history. The names in `removed` are the keys of a seal.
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
    own_id text;
    own_alerts text[];
    removed text[];
    relation regclass;
    listed record;
    erased bigint;
    looks bigint;
    total bigint := 0;
BEGIN
    -- A worker claims merged ids before it writes anything.
    LOCK audit.merged_ids IN EXCLUSIVE MODE;
    FOREACH relation IN ARRAY guarded LOOP
        EXECUTE format('ALTER TABLE %s DISABLE TRIGGER append_only', relation);
    END LOOP;

    FOREACH own_id IN ARRAY ARRAY(
        SELECT patient COLLATE "C" UNION
        SELECT others.patient_id FROM audit.merged_ids AS own, audit.merged_ids AS others
        WHERE own.patient_id = patient AND coalesce(others.merged_into, others.patient_id)
            = coalesce(own.merged_into, own.patient_id)
    ) LOOP
        own_alerts := ARRAY(SELECT alert_id FROM audit.alerts WHERE patient_id = own_id);
        DELETE FROM audit.outbox WHERE update_of = ANY(own_alerts);
        removed := ARRAY(
            SELECT 'patient ' || left(encode(sha256(convert_to(concat_ws(
                ' ', patient_id, visit_id, extract(epoch FROM decided_at), measurements
            ), 'UTF8')), 'hex'), 32)
            FROM audit.decisions WHERE patient_id = own_id ORDER BY seq LIMIT 1
        );
        WITH gone AS (
            DELETE FROM audit.dead_letters
            WHERE key = convert_to(own_id, 'UTF8')
               OR encode(convert_to(own_id, 'UTF8'), 'escape') IN (
                   substring(encode(value, 'escape') FROM '"patient_id"\\s*:\\s*"([^"]*)"'),
                   substring(encode(value, 'escape') FROM '"merged_into"\\s*:\\s*"([^"]*)"')
               )
            RETURNING id
        ), unsent AS (DELETE FROM audit.outbox USING gone WHERE outbox.dead_letter_id = gone.id)
        SELECT removed || array_agg(key) INTO removed FROM (
            SELECT 'dead_letters ' || id FROM gone UNION ALL
            SELECT 'test_results ' || id FROM audit.test_results WHERE patient_id = own_id UNION ALL
            SELECT 'merges ' || id FROM audit.merges WHERE own_id IN (patient_id, merged_into)
            UNION ALL
            SELECT 'sent_versions ' || id FROM audit.sent_versions WHERE patient_id = own_id
            UNION ALL
            SELECT 'roster_updates ' || id FROM audit.roster_updates WHERE patient_id = own_id
        ) AS sealed (key);
        SELECT count(*) INTO looks FROM audit.access WHERE patient_id = own_id;
        SELECT count(*) INTO erased FROM audit.versions WHERE patient_id = own_id;
        INSERT INTO audit.erasures (reason, decisions, looks, removed)
        VALUES (erase_patient.reason, erased, looks, removed);
        total := total + erased;

        -- The rows that refer to an alert go before the alert, and decisions go last.
        FOR listed IN
            SELECT * FROM audit.patient_columns
            ORDER BY column_name <> 'alert_id', table_name = 'decisions', table_name
        LOOP
            EXECUTE format(
                'DELETE FROM audit.%I WHERE %I = ANY($1)', listed.table_name, listed.column_name
            ) USING CASE listed.column_name WHEN 'alert_id' THEN own_alerts ELSE ARRAY[own_id] END;
        END LOOP;
    END LOOP;

    FOREACH relation IN ARRAY guarded LOOP
        EXECUTE format('ALTER TABLE %s ENABLE TRIGGER append_only', relation);
    END LOOP;
    RETURN total;
END $$
"""

# A role that only reads the audit was not given it in order to read names.
HIDE_NAMES = """
DO $$
DECLARE
    role text;
    others text := (
        SELECT string_agg(attname, ', ') FROM pg_attribute
        WHERE attrelid = 'audit.roster_updates'::regclass AND attnum > 0
          AND attname NOT IN ('name', 'birth_date', 'search_name')
    );
BEGIN
    FOR role IN
        SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_class, aclexplode(relacl) WHERE oid = 'audit.roster_updates'::regclass
        GROUP BY grantee
        HAVING bool_or(privilege_type = 'SELECT') AND NOT bool_or(privilege_type = 'INSERT')
    LOOP
        EXECUTE 'REVOKE SELECT ON audit.roster_updates FROM ' || role;
        EXECUTE format('GRANT SELECT (%s) ON audit.roster_updates TO %s', others, role);
    END LOOP;
END $$
"""

# Whoever could read or add decisions, our roles or a site's own, can do so with the new tables.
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
        EXECUTE format(
            'GRANT %s ON audit.merges, audit.sent_versions, audit.carried_alerts TO %s',
            held.privilege, held.role
        );
        EXECUTE format(
            'GRANT %s ON audit.merged_ids TO %s',
            CASE held.privilege WHEN 'INSERT' THEN 'INSERT, UPDATE' ELSE 'SELECT' END,
            held.role
        );
    END LOOP;
END $$
"""


def upgrade() -> None:
    op.execute(TABLES)
    for table in APPEND_ONLY:
        op.execute(
            f"CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit.{table} "
            "FOR EACH STATEMENT EXECUTE FUNCTION audit.refuse_change()"
        )
    comments = dict(OTHER_COMMENTS)
    for column, words in VERSION_COLUMNS.items():
        op.execute(f"ALTER TABLE audit.decisions ADD {column}")
        op.execute(f"ALTER TABLE audit.revisions ADD {column}")
        for relation in ("decisions", "revisions", "versions"):
            comments[f"{relation}.{column.split()[0]}"] = words
    op.execute(VIEWS)
    for table, (purpose, columns) in COMMENTS.items():
        op.execute(f"COMMENT ON TABLE audit.{table} IS '{purpose}'")
        comments |= {f"{table}.{column}": words for column, words in columns.items()}
    for column, words in comments.items():
        op.execute(f"COMMENT ON COLUMN audit.{column} IS '{words}'")
    op.execute(PATIENT_COLUMNS)
    op.execute(ERASE)
    op.execute(GRANTS)
    op.execute(HIDE_NAMES)
