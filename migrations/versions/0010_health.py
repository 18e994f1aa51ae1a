"""What the health checks need to read current versions, and to follow refusals over partitions."""

from alembic import op

revision = "0010"
down_revision = "0009"

# audit.decisions has the same four, so that audit.record can be read in their order.
INDEXES = """
CREATE INDEX revisions_time ON audit.revisions (time);
CREATE INDEX revisions_clinic ON audit.revisions (coalesce(clinic_id, ''), time);
CREATE INDEX revisions_implausible ON audit.revisions (time) WHERE out_of_range IS NOT NULL;
CREATE INDEX revisions_sample ON audit.revisions (time) WHERE md5(patient_id) < '08';
ANALYZE audit.revisions;
"""

OTHER_OFFSETS = """
ALTER TABLE audit.dead_letters ADD other_offsets bigint;
COMMENT ON COLUMN audit.dead_letters.other_offsets IS
    'Internal: the sum of the next offsets of the other partitions, when it was refused.';

CREATE FUNCTION audit.note_other_offsets() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = '' AS $$
BEGIN
    SELECT coalesce(sum(next_offset), 0) INTO NEW.other_offsets
    FROM audit.offsets WHERE partition <> NEW.kafka_partition;
    RETURN NEW;
END $$;
REVOKE ALL ON FUNCTION audit.note_other_offsets FROM PUBLIC;
CREATE TRIGGER note_other_offsets BEFORE INSERT ON audit.dead_letters
FOR EACH ROW EXECUTE FUNCTION audit.note_other_offsets();
"""


def upgrade() -> None:
    op.execute(INDEXES)
    op.execute(OTHER_OFFSETS)
