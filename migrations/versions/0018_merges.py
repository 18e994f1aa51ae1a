"""Merges of duplicate ids, and what is needed to undo them."""

from alembic import op

revision = "0018"
down_revision = "0017"

TABLES = """
CREATE TABLE audit.merges (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    patient_id text COLLATE "C" NOT NULL,
    merged_into text COLLATE "C",
    time timestamptz NOT NULL,
    actor text,
    signed_in boolean NOT NULL DEFAULT false,
    received_at timestamptz NOT NULL DEFAULT now(),
    UNIQUE NULLS NOT DISTINCT (patient_id, time, merged_into)
);
CREATE INDEX merges_merged_into ON audit.merges (merged_into);

CREATE TABLE audit.merged_ids (
    patient_id text COLLATE "C" PRIMARY KEY,
    merged_into text COLLATE "C",
    merge_id bigint NOT NULL
);
CREATE INDEX merged_ids_merged_into ON audit.merged_ids (merged_into);
CREATE INDEX merged_ids_merge_id ON audit.merged_ids (merge_id);

CREATE TABLE audit.sent_versions (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    patient_id text COLLATE "C" NOT NULL,
    visit_id text COLLATE "C" NOT NULL,
    revision bigint NOT NULL,
    withdrawn boolean NOT NULL,
    time timestamptz NOT NULL,
    clinic_id text COLLATE "C",
    region text COLLATE "C",
    measurements jsonb NOT NULL,
    unreadable jsonb,
    source_revision bigint,
    source_position text,
    presumed boolean NOT NULL,
    belongs_to text COLLATE "C" NOT NULL,
    kafka_partition integer,
    kafka_offset bigint,
    received_at timestamptz NOT NULL DEFAULT now(),
    UNIQUE (patient_id, visit_id, revision)
);
CREATE INDEX sent_versions_belongs_to ON audit.sent_versions (belongs_to);

CREATE TABLE audit.version_sources (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    patient_id text COLLATE "C" NOT NULL,
    seq integer NOT NULL,
    sent_as text COLLATE "C" NOT NULL,
    sent_visit_id text COLLATE "C" NOT NULL
);
CREATE INDEX version_sources_version ON audit.version_sources (patient_id, seq);

ALTER TABLE audit.retractions ADD merged_into text COLLATE "C";
ALTER TABLE audit.publications ADD merged_into text COLLATE "C";
CREATE INDEX retractions_merged ON audit.retractions (merged_into) WHERE merged_into IS NOT NULL;
CREATE INDEX publications_merged ON audit.publications (merged_into) WHERE merged_into IS NOT NULL;
"""
APPEND_ONLY = "merges", "sent_versions", "version_sources"

# These go into both audit.decisions and audit.revisions. They are null in an ordinary version.
VERSION_COLUMNS = {
    "derived_by text": "For an id in audit.merged_ids, what made the version: merge or message.",
    "came_live boolean": "If derived: its visit had come through Kafka, under any id.",
    "carried_alerts jsonb": "Internal: in the last version of a merge, the alerts of all the ids.",
}
VERSION = """
    patient_id, visit_id, seq, time, clinic_id, region, measurements, out_of_range, outcome, risk,
    hazard, onset, change_probability, baseline_risk, screening_statistic, screening_p_value,
    muted_until, rule, model_version, kafka_partition, kafka_offset, decided_at, method, revision,
    withdrawn, unreadable, session, incidence, dismissed, in_order, newest_time, newest_clinic_id,
    newest_risk, usual, erasures, source_revision, presumed, source_position,
    derived_by, came_live, carried_alerts
"""

# `tests` is a union, so that a condition on the patient reaches the indexes.
VIEWS = f"""
CREATE OR REPLACE VIEW audit.versions AS
SELECT {VERSION} FROM audit.decisions UNION ALL SELECT {VERSION} FROM audit.revisions;

CREATE OR REPLACE VIEW audit.positives AS
WITH tests AS NOT MATERIALIZED (
    SELECT patient_id AS patient, own.* FROM audit.test_results AS own WHERE NOT EXISTS (
        SELECT FROM audit.merged_ids WHERE patient_id = own.patient_id AND merged_into IS NOT NULL
    )
    UNION ALL
    SELECT merged_into, own.* FROM audit.test_results AS own
    JOIN audit.merged_ids USING (patient_id) WHERE merged_into IS NOT NULL
), standing AS NOT MATERIALIZED (
    SELECT * FROM tests AS own WHERE NOT EXISTS (
        SELECT FROM tests AS newer
        WHERE (newer.patient, newer.result_id) = (own.patient, own.result_id)
          AND (newer.revision, newer.id) > (own.revision, own.id)
          AND (newer.time = own.time OR newer.corrects)
          -- A source may move a test, by withdrawing it under the old id and sending it again.
          AND (newer.patient_id = own.patient_id OR own.patient_id <> own.patient OR NOT EXISTS (
              SELECT FROM audit.test_results
              WHERE (patient_id, result_id) = (newer.patient_id, newer.result_id)
                AND positive AND NOT newer.positive
          ))
    )
)
SELECT patient AS patient_id, time, min(code) AS code, min(received_at) AS received_at,
       EXISTS (SELECT FROM audit.decisions WHERE patient_id = own.patient) AS has_visits
FROM standing AS own
WHERE positive AND NOT EXISTS (
    SELECT FROM standing
    WHERE (patient, result_id, time) = (own.patient, '', own.time) AND NOT positive
      AND (patient_id IN (own.patient_id, own.patient) OR own.patient_id <> own.patient)
)
GROUP BY patient, time;
"""

ROW = "Row number."
AS_IN_DECISIONS = (
    *("visit_id", "revision", "withdrawn", "time", "clinic_id", "region", "measurements"),
    *("unreadable", "source_revision", "source_position", "presumed"),
    *("kafka_partition", "kafka_offset"),
)
COMMENTS = {
    "merges": (
        "Each statement that an id is a duplicate of another, or is one no longer.",
        {
            "id": ROW,
            "patient_id": "The duplicate id.",
            "merged_into": "The id that takes its place; null if this undoes a merge.",
            "time": "As of when it holds. The latest counts, unless it would close a cycle.",
            "actor": "Who made it or loaded its file; null if it came through Kafka.",
            "signed_in": "A proxy vouched for the actor. If false, it is as typed.",
            "received_at": "When it was audited.",
        },
    ),
    "merged_ids": (
        "Each id that has been part of a merge, as things now stand.",
        {
            "patient_id": "The id.",
            "merged_into": "The id by which the patient is now known; null if it is this one.",
            "merge_id": "Internal: the newest row of audit.merges when this row was written.",
        },
    ),
    "sent_versions": (
        "Each version that arrived under an id in audit.merged_ids, as it was sent.",
        {
            "id": ROW,
            "patient_id": "The id under which it was sent.",
            **dict.fromkeys(AS_IN_DECISIONS, "As in audit.decisions."),
            "belongs_to": "The same id, or the merged id whose visit it corrects or repeats.",
            "received_at": "When it was audited.",
        },
    ),
    "version_sources": (
        "The visits, as they were sent, from which each derived version was made.",
        {
            "id": ROW,
            "patient_id": "The patient of the derived version.",
            "seq": "Its number; see audit.versions.",
            "sent_as": "The id under which the visit was sent.",
            "sent_visit_id": "The visit id with which it was sent.",
        },
    ),
}
OTHER_COMMENTS = {
    "positives.patient_id": "The patient, as now known.",
    **{
        f"{table}.merged_into": "If the id of the alert was merged: the patient of that version."
        for table in ("retractions", "publications")
    },
}

# Whoever could read or add decisions, our roles or a site's own, can do so with the new tables.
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
        EXECUTE format(
            'GRANT %s ON audit.merges, audit.sent_versions, audit.version_sources TO %s',
            held.privilege, held.role
        );
        EXECUTE format(
            'GRANT %s ON audit.merged_ids TO %s',
            CASE held.privilege WHEN 'INSERT' THEN 'INSERT, UPDATE, DELETE' ELSE 'SELECT' END,
            held.role
        );
    END LOOP;
END $$
"""


def upgrade() -> None:
    op.execute(TABLES)
    for table in APPEND_ONLY:
        op.execute(
            f"CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit.{table} "
            "FOR EACH STATEMENT EXECUTE FUNCTION audit.refuse_change()"
        )
    comments = dict(OTHER_COMMENTS)
    for column, words in VERSION_COLUMNS.items():
        op.execute(f"ALTER TABLE audit.decisions ADD {column}")
        op.execute(f"ALTER TABLE audit.revisions ADD {column}")
        for relation in ("decisions", "revisions", "versions"):
            comments[f"{relation}.{column.split()[0]}"] = words
    op.execute(VIEWS)
    for table, (purpose, columns) in COMMENTS.items():
        op.execute(f"COMMENT ON TABLE audit.{table} IS '{purpose}'")
        comments |= {f"{table}.{column}": words for column, words in columns.items()}
    for column, words in comments.items():
        op.execute(f"COMMENT ON COLUMN audit.{column} IS '{words}'")
    op.execute(GRANTS)
