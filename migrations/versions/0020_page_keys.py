"""A key that stands for a patient in the console's addresses, and indexes for its lists."""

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
CREATE INDEX roster_updates_not_active ON audit.roster_updates (patient_id)
WHERE status <> 'active';
CREATE INDEX alerts_clinic ON audit.alerts (coalesce(clinic_id, ''));
ANALYZE audit.alerts;
"""


def upgrade() -> None:
    op.execute(UPGRADE)
