"""A test may be inconclusive, which is neither positive nor negative."""

from alembic import op

revision = "0011"
down_revision = "0010"

STATEMENTS = """
ALTER TABLE audit.test_results ADD inconclusive boolean NOT NULL DEFAULT false;
COMMENT ON COLUMN audit.test_results.inconclusive IS
    'The test says that it has no answer, so it is not positive and not negative either.';
"""


def upgrade() -> None:
    op.execute(STATEMENTS)
