"""The place of a database's change in its log, which orders the changes of one transaction."""

from alembic import op

revision = "0013"
down_revision = "0012"

VERSION = """
    patient_id, visit_id, seq, time, clinic_id, region, measurements, out_of_range, outcome, risk,
    hazard, onset, change_probability, baseline_risk, screening_statistic, screening_p_value,
    muted_until, rule, model_version, kafka_partition, kafka_offset, decided_at, method, revision,
    withdrawn, unreadable, session, incidence, dismissed, in_order, newest_time, newest_clinic_id,
    newest_risk, usual, erasures, source_revision, presumed, source_position
"""
COMMENT = "For a change in a database, its place in the log of that database."


def upgrade() -> None:
    op.execute("ALTER TABLE audit.decisions ADD source_position text")
    op.execute("ALTER TABLE audit.revisions ADD source_position text")
    op.execute(f"""
        CREATE OR REPLACE VIEW audit.versions AS
        SELECT {VERSION} FROM audit.decisions UNION ALL SELECT {VERSION} FROM audit.revisions
    """)
    for relation in ("decisions", "revisions", "versions"):
        op.execute(f"COMMENT ON COLUMN audit.{relation}.source_position IS '{COMMENT}'")
