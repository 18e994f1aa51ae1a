"""Who looked at whom, and what a seal needs to know of an erasure."""

from alembic import op

revision = "0007"
down_revision = "0006"

TABLES = """
CREATE TABLE audit.access (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    actor text NOT NULL,
    signed_in boolean NOT NULL DEFAULT false,
    patient_id text COLLATE "C" NOT NULL,
    page text NOT NULL DEFAULT 'patient',
    time timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX access_patient ON audit.access (patient_id, time);
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit.access
FOR EACH STATEMENT EXECUTE FUNCTION audit.refuse_change();

ALTER TABLE audit.alert_actions ADD signed_in boolean NOT NULL DEFAULT false;
ALTER TABLE audit.erasures ADD looks bigint NOT NULL DEFAULT 0,
    ADD removed text[] NOT NULL DEFAULT '{}';
"""

SIGNED_IN = "A proxy vouched for the name. If false, it is as typed."
COMMENTS = {
    "TABLE audit.access": "Each look at a patient in the console.",
    "COLUMN audit.access.id": "Row number.",
    "COLUMN audit.access.actor": "Who looked.",
    "COLUMN audit.access.signed_in": SIGNED_IN,
    "COLUMN audit.access.patient_id": "The patient.",
    "COLUMN audit.access.page": "patient; or a list: alerts, risk, search or outcomes.",
    "COLUMN audit.access.time": "When the look began.",
    "COLUMN audit.alert_actions.actor": "Who acted.",
    "COLUMN audit.alert_actions.signed_in": SIGNED_IN,
    "COLUMN audit.erasures.looks": "How many rows of audit.access were removed.",
    "COLUMN audit.erasures.removed": "What was removed, by the names that a seal has for it.",
}

# Only the tables' owner can switch a trigger off, and no other session sees it off.
# The names in `removed` are those of clinicwatch/audit/seal.py.
ERASE = """
CREATE OR REPLACE FUNCTION audit.erase_patient(patient text, reason text) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    guarded text[] := '{
        decisions, results, test_results, alerts, retractions, alert_actions, revisions, access
    }';
    own_alerts text[];
    removed text[];
    name text;
    erased bigint;
    looks bigint;
BEGIN
    FOREACH name IN ARRAY guarded LOOP
        EXECUTE format('ALTER TABLE audit.%I DISABLE TRIGGER append_only', name);
    END LOOP;

    removed := ARRAY(
        SELECT 'patient ' || left(encode(sha256(convert_to(concat_ws(
            ' ', patient_id, visit_id, extract(epoch FROM decided_at), measurements
        ), 'UTF8')), 'hex'), 32)
        FROM audit.decisions WHERE patient_id = patient ORDER BY seq LIMIT 1
    );
    own_alerts := ARRAY(SELECT alert_id FROM audit.alerts WHERE patient_id = patient);
    DELETE FROM audit.outbox WHERE coalesce(alert_id, update_of) = ANY(own_alerts);
    DELETE FROM audit.alert_actions WHERE alert_id = ANY(own_alerts);
    DELETE FROM audit.retractions WHERE alert_id = ANY(own_alerts);
    DELETE FROM audit.alerts WHERE patient_id = patient;
    WITH gone AS (
        DELETE FROM audit.dead_letters
        WHERE key = convert_to(patient, 'UTF8') OR substring(
            encode(value, 'escape') FROM '"patient_id"\\s*:\\s*"([^"]*)"'
        ) = encode(convert_to(patient, 'UTF8'), 'escape')
        RETURNING id
    ), unsent AS (DELETE FROM audit.outbox USING gone WHERE outbox.dead_letter_id = gone.id)
    SELECT removed || array_agg('dead_letters ' || id) INTO removed FROM gone;
    WITH gone AS (DELETE FROM audit.test_results WHERE patient_id = patient RETURNING id)
    SELECT removed || array_agg('test_results ' || id) INTO removed FROM gone;
    DELETE FROM audit.access WHERE patient_id = patient;
    GET DIAGNOSTICS looks = ROW_COUNT;
    DELETE FROM audit.results WHERE patient_id = patient;
    SELECT count(*) INTO erased FROM audit.versions WHERE patient_id = patient;
    DELETE FROM audit.revisions WHERE patient_id = patient;
    DELETE FROM audit.decisions WHERE patient_id = patient;
    INSERT INTO audit.erasures (reason, decisions, looks, removed)
    VALUES (erase_patient.reason, erased, looks, removed);

    FOREACH name IN ARRAY guarded LOOP
        EXECUTE format('ALTER TABLE audit.%I ENABLE TRIGGER append_only', name);
    END LOOP;
    RETURN erased;
END $$
"""

# Whoever could read or add answers, our roles or a site's own, can do so with looks.
GRANTS = """
DO $$
DECLARE held record;
BEGIN
    FOR held IN
        SELECT privilege_type AS privilege,
               CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role
        FROM pg_class, aclexplode(relacl)
        WHERE oid = 'audit.alert_actions'::regclass AND privilege_type IN ('SELECT', 'INSERT')
    LOOP
        EXECUTE format('GRANT %s ON audit.access TO %s', held.privilege, held.role);
    END LOOP;
END $$
"""


def upgrade() -> None:
    op.execute(TABLES)
    for subject, words in COMMENTS.items():
        op.execute(f"COMMENT ON {subject} IS '{words}'")
    op.execute(ERASE)
    op.execute(GRANTS)
