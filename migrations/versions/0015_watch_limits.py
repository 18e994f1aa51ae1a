"""Each model's watch limit, and the alerts that nobody has answered."""

from alembic import op

revision = "0015"
down_revision = "0014"

# The models that are there already were trained without a limit.
COLUMNS = "ALTER TABLE audit.models ADD watch_limit float8, ADD window_seconds float8"

COMMENTS = {
    "COLUMN audit.models.watch_limit": "The risk that puts a patient on the watch list, if any.",
    "COLUMN audit.models.window_seconds": "Its alert window; null if an earlier release added it.",
    "COLUMN audit.access.page": "patient; or a list: alerts, watch, risk, search or outcomes.",
}

# The console lists these however old they are, and must not read every alert to find them.
UNANSWERED = """
CREATE TABLE audit.unanswered (
    alert_id text COLLATE "C" PRIMARY KEY REFERENCES audit.alerts ON DELETE CASCADE
);
COMMENT ON TABLE audit.unanswered IS
    'Internal: the published alerts that have no answer or retraction, kept by triggers.';
COMMENT ON COLUMN audit.unanswered.alert_id IS 'The alert.';

CREATE FUNCTION audit.track_unanswered() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = '' AS $$
BEGIN
    DELETE FROM audit.unanswered WHERE alert_id = NEW.alert_id;
    INSERT INTO audit.unanswered
    SELECT alert_id FROM audit.alert_status
    WHERE alert_id = NEW.alert_id AND published AND status = 'new'
    ON CONFLICT DO NOTHING;
    RETURN NULL;
END $$;
REVOKE ALL ON FUNCTION audit.track_unanswered FROM PUBLIC;
CREATE TRIGGER track_unanswered AFTER INSERT ON audit.alerts
FOR EACH ROW WHEN (NEW.published) EXECUTE FUNCTION audit.track_unanswered();
CREATE TRIGGER track_unanswered AFTER INSERT ON audit.publications
FOR EACH ROW EXECUTE FUNCTION audit.track_unanswered();
CREATE TRIGGER track_unanswered AFTER INSERT ON audit.alert_actions
FOR EACH ROW EXECUTE FUNCTION audit.track_unanswered();
CREATE TRIGGER track_unanswered AFTER INSERT ON audit.retractions
FOR EACH ROW EXECUTE FUNCTION audit.track_unanswered();

INSERT INTO audit.unanswered
SELECT alert_id FROM audit.alert_status WHERE published AND status = 'new';
ANALYZE audit.unanswered;
"""

GRANTS = """
DO $$
DECLARE role text;
BEGIN
    FOR role IN
        SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_class, aclexplode(relacl)
        WHERE oid = 'audit.decisions'::regclass AND privilege_type = 'SELECT'
    LOOP
        EXECUTE 'GRANT SELECT ON audit.unanswered TO ' || role;
    END LOOP;
END $$
"""


def upgrade() -> None:
    op.execute(COLUMNS)
    for subject, words in COMMENTS.items():
        op.execute(f"COMMENT ON {subject} IS '{words}'")
    op.execute(UNANSWERED)
    op.execute(GRANTS)
