"""A key by which an address can lead to a patient without naming them."""

from alembic import op

revision = "0020"
down_revision = "0019"

# The key is random, so that it tells nothing of the id and cannot come to stand for another.
UPGRADE = """
ALTER TABLE audit.newest_visits ADD page_key uuid NOT NULL DEFAULT gen_random_uuid() UNIQUE;
COMMENT ON COLUMN audit.newest_visits.page_key IS
    'Stands for the patient in the addresses of the console.';
COMMENT ON COLUMN audit.access.page IS
    'patient; or a list: alerts, watch, overdue, risk, search or outcomes.';
CREATE INDEX roster_updates_clinic ON audit.roster_updates (clinic_id);
"""


def upgrade() -> None:
    op.execute(UPGRADE)
