"""A test may be inconclusive, which is neither positive nor negative."""

from alembic import op

revision = "0010"
down_revision = "0009"

# The table's unique constraint takes no two nulls as equal, so a resent test needs this index.
STATEMENTS = """
ALTER TABLE audit.test_results ALTER positive DROP NOT NULL;
CREATE UNIQUE INDEX inconclusive_test_once
    ON audit.test_results (patient_id, result_id, revision, time) WHERE positive IS NULL;
COMMENT ON COLUMN audit.test_results.positive IS
    'False if it is negative or withdrawn; null if it is inconclusive.';
"""


def upgrade() -> None:
    op.execute(STATEMENTS)
