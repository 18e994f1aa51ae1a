"""Who fell ill: tests and diagnoses, and the positives that stand."""

from alembic import op

revision = "0006"
down_revision = "0005"

TABLE = """
CREATE TABLE audit.test_results (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    patient_id text COLLATE "C" NOT NULL,
    time timestamptz NOT NULL,
    positive boolean NOT NULL,
    code text,
    result_id text COLLATE "C" NOT NULL,
    revision bigint NOT NULL,
    corrects boolean NOT NULL,
    received_at timestamptz NOT NULL DEFAULT now(),
    UNIQUE (patient_id, result_id, revision, time, positive)
);
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit.test_results
FOR EACH STATEMENT EXECUTE FUNCTION audit.refuse_change();

-- A table's row names no result, and so its withdrawal is of all that is positive at its time.
CREATE VIEW audit.positives AS
WITH standing AS NOT MATERIALIZED (
    SELECT * FROM audit.test_results AS own WHERE NOT EXISTS (
        SELECT FROM audit.test_results AS newer
        WHERE (newer.patient_id, newer.result_id) = (own.patient_id, own.result_id)
          AND (newer.revision, newer.id) > (own.revision, own.id)
          AND (newer.time = own.time OR newer.corrects)
    )
)
SELECT patient_id, time, min(code) AS code, min(received_at) AS received_at,
       EXISTS (SELECT FROM audit.decisions WHERE patient_id = own.patient_id) AS has_visits
FROM standing AS own
WHERE positive AND NOT EXISTS (
    SELECT FROM standing
    WHERE (patient_id, result_id, time) = (own.patient_id, '', own.time) AND NOT positive
)
GROUP BY patient_id, time;
"""

COMMENTS = {
    "TABLE audit.test_results": "Each version of a test or a diagnosis.",
    "COLUMN audit.test_results.id": "Row number.",
    "COLUMN audit.test_results.positive": "False if it is negative, unclear or withdrawn.",
    "COLUMN audit.test_results.result_id": "As its source names it; empty for the row of a table.",
    "COLUMN audit.test_results.revision": "Higher for a version that its source says is newer.",
    "COLUMN audit.test_results.corrects": "It replaces a lower revision at another time too.",
    "VIEW audit.positives": "The positive tests and diagnoses that stand, one a patient and time.",
    "COLUMN audit.positives.has_visits": "False if no audited visit names this patient.",
    **{
        f"COLUMN audit.{relation}.{column}": words
        for relation in ("test_results", "positives")
        for column, words in {
            "patient_id": "The patient.",
            "time": "When the sample was taken, or the diagnosis made.",
            "code": "The code or type, if the source gave one.",
            "received_at": "When it was audited.",
        }.items()
    },
}

# Only the tables' owner can switch a trigger off, and no other session sees it off.
ERASE = """
CREATE OR REPLACE FUNCTION audit.erase_patient(patient text, reason text) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    guarded text[] := '{
        decisions, results, test_results, alerts, retractions, alert_actions, revisions
    }';
    own_alerts text[];
    name text;
    erased bigint;
BEGIN
    FOREACH name IN ARRAY guarded LOOP
        EXECUTE format('ALTER TABLE audit.%I DISABLE TRIGGER append_only', name);
    END LOOP;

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
    )
    DELETE FROM audit.outbox USING gone WHERE outbox.dead_letter_id = gone.id;
    DELETE FROM audit.results WHERE patient_id = patient;
    DELETE FROM audit.test_results WHERE patient_id = patient;
    SELECT count(*) INTO erased FROM audit.versions WHERE patient_id = patient;
    DELETE FROM audit.revisions WHERE patient_id = patient;
    DELETE FROM audit.decisions WHERE patient_id = patient;
    INSERT INTO audit.erasures (reason, decisions) VALUES (erase_patient.reason, erased);

    FOREACH name IN ARRAY guarded LOOP
        EXECUTE format('ALTER TABLE audit.%I ENABLE TRIGGER append_only', name);
    END LOOP;
    RETURN erased;
END $$
"""

# Whoever could read or add decisions, our roles or a site's own, can do so with these.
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
        EXECUTE format('GRANT %s ON audit.test_results TO %s', held.privilege, held.role);
        IF held.privilege = 'SELECT' THEN
            EXECUTE 'GRANT SELECT ON audit.positives TO ' || held.role;
        END IF;
    END LOOP;
END $$
"""


def upgrade() -> None:
    op.execute(TABLE)
    for subject, words in COMMENTS.items():
        op.execute(f"COMMENT ON {subject} IS '{words}'")
    op.execute(ERASE)
    op.execute(GRANTS)
