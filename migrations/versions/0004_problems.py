"""What it takes to notice a log that was rewritten, and to list the feed's problems cheaply."""

from alembic import op

revision = "0004"
down_revision = "0003"

COLUMNS = {
    "fingerprint bytea": "Of the record before next_offset, to tell whether Kafka still has it.",
    "stable_offset bigint": "Where the oldest open transaction began; else the end.",
    "findings jsonb": "The problems that its worker last found in Kafka.",
    "registered_at timestamptz NOT NULL DEFAULT now()": "When the partition became known.",
    "advanced_at timestamptz NOT NULL DEFAULT now()": "When next_offset last moved.",
    "waiting_since timestamptz": "Since when records have waited without next_offset moving.",
    "unkeyed_at timestamptz": "When a visit last came without a key.",
    "split_at timestamptz": "When a visit last came for a patient of another partition.",
}

INDEXES = """
CREATE INDEX decisions_clinic ON audit.decisions (coalesce(clinic_id, ''), time);
CREATE INDEX decisions_implausible ON audit.decisions (time) WHERE out_of_range IS NOT NULL;
CREATE INDEX dead_letters_position ON audit.dead_letters (kafka_partition, kafka_offset);
CREATE INDEX dead_letters_losses ON audit.dead_letters (received_at)
    WHERE cause IN ('expired', 'rewound');
CREATE INDEX outbox_alerts ON audit.outbox (leased_until, id) WHERE alert_id IS NOT NULL;
"""


def upgrade() -> None:
    for column, comment in COLUMNS.items():
        op.execute(f"ALTER TABLE audit.offsets ADD {column}")
        op.execute(f"COMMENT ON COLUMN audit.offsets.{column.split()[0]} IS '{comment}'")
    op.execute(INDEXES)
    op.execute("ANALYZE audit.decisions")  # an index on an expression has statistics of its own
