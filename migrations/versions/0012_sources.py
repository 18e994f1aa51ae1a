"""What the health checks need to find unreadable values, empty visits and unmatched sources."""

from alembic import op

revision = "0012"
down_revision = "0011"

TABLES = """
CREATE TABLE audit.sources (
    source text PRIMARY KEY,
    matched_at timestamptz,
    ignored bigint NOT NULL,
    ignored_since timestamptz,
    seen_at timestamptz NOT NULL,
    sends_results boolean NOT NULL
) WITH (fillfactor = 70);
ALTER TABLE audit.offsets ADD ignored_since timestamptz;
"""

COMMENTS = {
    "TABLE audit.sources": "Internal: what each source has sent lately, for the health checks.",
    "COLUMN audit.sources.source": "Its name, such as the application and facility in HL7.",
    "COLUMN audit.sources.matched_at": "When it last sent a visit or a test.",
    "COLUMN audit.sources.ignored": "Its messages since then, which held nothing to store.",
    "COLUMN audit.sources.ignored_since": "When the first of those came.",
    "COLUMN audit.sources.seen_at": "When it last sent anything.",
    "COLUMN audit.sources.sends_results": "It has sent results whose codes were unknown.",
    "COLUMN audit.offsets.ignored_since": "If only ignored records have come for a while: since.",
}

# In a healthy feed these hold next to no rows.
INDEXES = """
CREATE INDEX {table}_unreadable ON audit.{table} (time) WHERE unreadable IS NOT NULL;
CREATE INDEX {table}_empty ON audit.{table} (time)
    WHERE measurements = '{{}}' AND unreadable IS NULL AND NOT withdrawn;
"""

# Each role gets the rights that it has on audit.offsets.
GRANTS = """
DO $$
DECLARE granted record;
BEGIN
    FOR granted IN
        SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role,
               privilege_type
        FROM pg_class, aclexplode(relacl) WHERE oid = 'audit.offsets'::regclass
    LOOP
        EXECUTE 'GRANT ' || granted.privilege_type || ' ON audit.sources TO ' || granted.role;
    END LOOP;
END $$
"""


def upgrade() -> None:
    op.execute(TABLES)
    for subject, words in COMMENTS.items():
        op.execute(f"COMMENT ON {subject} IS '{words}'")
    for table in ("decisions", "revisions"):
        op.execute(INDEXES.format(table=table))
    op.execute(GRANTS)
