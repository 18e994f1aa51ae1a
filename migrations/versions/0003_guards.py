"""Append-only tables, the one lawful way around that, and the roles."""

from alembic import op

revision = "0003"
down_revision = "0002"

APPEND_ONLY = ("decisions", "alerts", "alert_actions", "models", "model_files", "erasures")

REFUSE = """
CREATE FUNCTION audit.refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'audit.% is append-only', TG_TABLE_NAME USING ERRCODE = 'restrict_violation';
END $$
"""

# Only the tables' owner can switch a trigger off, and no other session sees it off.
ERASE = """
CREATE FUNCTION audit.erase_patient(patient text, reason text) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE erased bigint;
BEGIN
    ALTER TABLE audit.decisions DISABLE TRIGGER append_only;
    ALTER TABLE audit.alerts DISABLE TRIGGER append_only;
    ALTER TABLE audit.alert_actions DISABLE TRIGGER append_only;

    DELETE FROM audit.alert_actions
    WHERE alert_id IN (SELECT alert_id FROM audit.alerts WHERE patient_id = patient);
    WITH gone AS (DELETE FROM audit.alerts WHERE patient_id = patient RETURNING alert_id)
    DELETE FROM audit.outbox USING gone WHERE outbox.alert_id = gone.alert_id;
    WITH gone AS (
        DELETE FROM audit.dead_letters
        WHERE key = convert_to(patient, 'UTF8') OR substring(
            encode(value, 'escape') FROM '"patient_id"\\s*:\\s*"([^"]*)"'
        ) = encode(convert_to(patient, 'UTF8'), 'escape')
        RETURNING id
    )
    DELETE FROM audit.outbox USING gone WHERE outbox.dead_letter_id = gone.id;
    DELETE FROM audit.decisions WHERE patient_id = patient;
    GET DIAGNOSTICS erased = ROW_COUNT;
    INSERT INTO audit.erasures (reason, decisions) VALUES (erase_patient.reason, erased);

    ALTER TABLE audit.decisions ENABLE TRIGGER append_only;
    ALTER TABLE audit.alerts ENABLE TRIGGER append_only;
    ALTER TABLE audit.alert_actions ENABLE TRIGGER append_only;
    RETURN erased;
END $$;
COMMENT ON FUNCTION audit.erase_patient IS 'Removes a patient and returns the number of decisions.';
REVOKE ALL ON FUNCTION audit.erase_patient FROM PUBLIC;
"""

# Roles belong to the server, not the database: they may exist, or be beyond this user's rights.
ROLE = """
DO $$
BEGIN
    IF to_regrole('{name}') IS NULL THEN
        BEGIN
            CREATE ROLE {name} NOLOGIN;
        EXCEPTION WHEN duplicate_object OR unique_violation THEN
        END;
    END IF;
    GRANT USAGE ON SCHEMA audit TO {name};
    GRANT SELECT ON ALL TABLES IN SCHEMA audit TO {name};
    {more}
EXCEPTION WHEN insufficient_privilege THEN
    RAISE WARNING 'this user may not create the role {name}; docs/audit.md says how to add it';
END $$
"""

WRITE = """
GRANT INSERT ON audit.decisions, audit.alerts, audit.alert_actions, audit.models,
    audit.model_files, audit.dead_letters TO clinicwatch_writer;
GRANT UPDATE (redriven_at) ON audit.dead_letters TO clinicwatch_writer;
GRANT INSERT, UPDATE, DELETE ON audit.outbox, audit.offsets, audit.incidence TO clinicwatch_writer;
"""


def upgrade() -> None:
    op.execute(REFUSE)
    for table in APPEND_ONLY:
        op.execute(
            f"CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit.{table} "
            "FOR EACH STATEMENT EXECUTE FUNCTION audit.refuse_change()"
        )
    op.execute(ERASE)
    op.execute(ROLE.format(name="clinicwatch_auditor", more=""))
    op.execute(ROLE.format(name="clinicwatch_writer", more=WRITE))
