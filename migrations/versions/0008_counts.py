"""Running counts and two small indexes, so that no page reads more as the audit grows."""

from alembic import op

revision = "0008"
down_revision = "0007"

TABLE = """
CREATE TABLE audit.counts (
    what text COLLATE "C" NOT NULL,
    since timestamptz NOT NULL,
    kafka_partition integer NOT NULL,
    count bigint NOT NULL,
    PRIMARY KEY (since, what, kafka_partition)
) WITH (fillfactor = 70)
"""

COMMENTS = {
    "TABLE audit.counts": "Internal: running counts of audit.decisions, kept by triggers.",
    "COLUMN audit.counts.what": "An outcome; or checked, which goes by when it was decided.",
    "COLUMN audit.counts.since": "The hour; five minutes for checked; -infinity for all time.",
    "COLUMN audit.counts.kafka_partition": "So that no worker waits for another; -1 in a backfill.",
    "COLUMN audit.counts.count": "Decisions.",
}

# In the order of the key, so that two backfills cannot lock each other out.
ADD = """
WITH grouped AS (
    SELECT outcome, date_bin('1 hour', time, 'epoch') AS hour,
           date_bin('5 minutes', decided_at, 'epoch') AS decided,
           coalesce(kafka_partition, -1) AS part, count(*) AS rows
    FROM {rows} GROUP BY 1, 2, 3, 4
)
INSERT INTO audit.counts AS own
SELECT what, since, part, {sign} * sum(rows)
FROM grouped, LATERAL (
    VALUES (outcome, '-infinity'), (outcome, hour), ('checked', decided)
) AS kinds (what, since)
GROUP BY 2, 1, 3 ORDER BY 2, 1, 3
ON CONFLICT (since, what, kafka_partition) DO UPDATE SET count = own.count + excluded.count
"""

TRIGGERS = f"""
CREATE FUNCTION audit.count_decisions() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = '' AS $$
BEGIN
    {ADD.format(rows="changed", sign="TG_ARGV[0]::int")};
    RETURN NULL;
END $$;
REVOKE ALL ON FUNCTION audit.count_decisions FROM PUBLIC;
CREATE TRIGGER count_added AFTER INSERT ON audit.decisions REFERENCING NEW TABLE AS changed
FOR EACH STATEMENT EXECUTE FUNCTION audit.count_decisions('1');
CREATE TRIGGER count_erased AFTER DELETE ON audit.decisions REFERENCING OLD TABLE AS changed
FOR EACH STATEMENT EXECUTE FUNCTION audit.count_decisions('-1');
"""

# Each holds a few rows in a hundred: those of one patient in 32, and those with a raised risk.
INDEXES = """
CREATE INDEX decisions_sample ON audit.decisions (time) WHERE md5(patient_id) < '08';
CREATE INDEX decisions_at_risk ON audit.decisions (coalesce(newest_time, time))
    INCLUDE (patient_id, time, risk, newest_time, newest_risk)
    WHERE coalesce(newest_risk, risk) >= 0.02;
CREATE INDEX revisions_at_risk ON audit.revisions (coalesce(newest_time, time))
    WHERE coalesce(newest_risk, risk) >= 0.02;
ANALYZE audit.decisions, audit.revisions, audit.counts;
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
        EXECUTE 'GRANT SELECT ON audit.counts TO ' || role;
    END LOOP;
END $$
"""


def upgrade() -> None:
    op.execute(TABLE)
    for subject, words in COMMENTS.items():
        op.execute(f"COMMENT ON {subject} IS '{words}'")
    op.execute(TRIGGERS)  # first, since its lock keeps out any row that both would miss
    op.execute(ADD.format(rows="audit.decisions", sign=1))
    op.execute(INDEXES)
    op.execute(GRANTS)
