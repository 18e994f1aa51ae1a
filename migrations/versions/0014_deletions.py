"""Deletions of FHIR resources, which name no patient."""

from alembic import op

revision = "0014"
down_revision = "0013"

# No row names a patient, so erasure leaves the table alone. What a deletion withdraws is sealed in
# audit.results and audit.test_results.
TABLE = """
CREATE TABLE audit.deletions (
    result_id text COLLATE "C" NOT NULL,
    revision bigint NOT NULL,
    sender text NOT NULL,
    accepted_at bigint NOT NULL,
    kafka_partition integer NOT NULL,
    kafka_offset bigint NOT NULL,
    PRIMARY KEY (result_id, accepted_at, kafka_partition, kafka_offset)
);
CREATE INDEX deletions_position ON audit.deletions (kafka_partition, kafka_offset);
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit.deletions
FOR EACH STATEMENT EXECUTE FUNCTION audit.refuse_change();
"""

SENDER = "The name or address of the FHIR server that sent it to the gateway."
ACCEPTED_AT = "Internal: when the gateway accepted it from that server, in epoch microseconds."
COMMENTS = {
    "TABLE audit.deletions": "Each deletion of a FHIR resource, whether or not it was one of ours.",
    "COLUMN audit.deletions.result_id": "As in audit.results or audit.test_results.",
    "COLUMN audit.deletions.revision": "The highest revision that it can withdraw.",
    "COLUMN audit.deletions.kafka_partition": "The partition of its record.",
    "COLUMN audit.deletions.kafka_offset": "The offset of its record.",
}

# Whoever could read or add decisions, our roles or a site's own, can do so with the new table.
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
        EXECUTE format('GRANT %s ON audit.deletions TO %s', held.privilege, held.role);
    END LOOP;
END $$
"""


def upgrade() -> None:
    op.execute(TABLE)
    for table in ("results", "test_results"):
        op.execute(f"ALTER TABLE audit.{table} ADD sender text, ADD accepted_at bigint")
        op.execute(f"CREATE INDEX {table}_result_id ON audit.{table} (result_id)")
    comments = dict(COMMENTS)
    for table in ("results", "test_results", "deletions"):
        comments[f"COLUMN audit.{table}.sender"] = SENDER
        comments[f"COLUMN audit.{table}.accepted_at"] = ACCEPTED_AT
    for subject, words in comments.items():
        op.execute(f"COMMENT ON {subject} IS '{words}'")
    op.execute(GRANTS)
