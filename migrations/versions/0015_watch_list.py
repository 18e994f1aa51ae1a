"""Two lists: the patients who are over a watch limit, and the alerts that nobody has answered."""

from alembic import op

revision = "0015"
down_revision = "0014"

# The models that are there already were trained without a limit.
COLUMNS = "ALTER TABLE audit.models ADD watch_limit float8, ADD window_seconds float8"

# A patient's last version holds the risk at the newest visit, whichever visit it changed. That risk
# is compared with the limit of the model that computed it.
#
# The candidates come from the partial indexes `*_at_risk`, which hold the risks from 0.02 up. Only
# a lower limit makes a candidate of every patient who was seen in the window.
VIEW = """
CREATE VIEW audit.watch_list AS
WITH feed AS MATERIALIZED (
    SELECT clock, clock - make_interval(secs => longest) AS since, lowest
    FROM least((SELECT time FROM audit.record ORDER BY time DESC LIMIT 1), now()) AS clock, (
        SELECT max(window_seconds) AS longest, min(watch_limit) AS lowest
        FROM audit.models WHERE watch_limit IS NOT NULL
    ) AS limits
), candidates AS (
    SELECT patient_id FROM audit.versions
    WHERE (SELECT lowest FROM feed) >= 0.02
      AND coalesce(newest_time, time) BETWEEN (SELECT since FROM feed) AND 'infinity'
      AND coalesce(newest_risk, risk) >= 0.02
      AND coalesce(newest_risk, risk) >= (SELECT lowest FROM feed)
    UNION
    SELECT patient_id FROM audit.versions
    WHERE (SELECT lowest FROM feed) < 0.02
      AND time BETWEEN (SELECT since FROM feed) AND 'infinity'
)
SELECT patient_id, last.clinic_id, visit.visit_id, last.time, last.risk, watch_limit,
       last.time + make_interval(secs => window_seconds) AS window_end,
       EXISTS (
           SELECT FROM audit.versions AS own
           WHERE (own.patient_id, own.visit_id) = (candidates.patient_id, visit.visit_id)
             AND kafka_partition IS NOT NULL
       ) OR EXISTS (
           SELECT FROM audit.live_copies AS own
           WHERE (own.patient_id, own.visit_id) = (candidates.patient_id, visit.visit_id)
           OFFSET 0
       ) AS live,
       model_version, seq, decided_at
FROM candidates
CROSS JOIN LATERAL (
    SELECT CASE WHEN in_order THEN visit_id END AS visit_id,
           CASE WHEN in_order IS false THEN newest_clinic_id ELSE clinic_id END AS clinic_id,
           CASE WHEN in_order IS false THEN newest_time ELSE time END AS time,
           CASE WHEN in_order IS false THEN newest_risk ELSE risk END AS risk,
           model_version, seq, decided_at
    FROM audit.versions WHERE patient_id = candidates.patient_id ORDER BY seq DESC LIMIT 1
) AS last
JOIN audit.models ON version = model_version
CROSS JOIN LATERAL (
    SELECT coalesce(last.visit_id, (
        SELECT max(visit_id) FROM (
            SELECT visit_id, time FROM audit.record WHERE patient_id = candidates.patient_id
            OFFSET 0
        ) AS own WHERE time = last.time
    )) AS visit_id
) AS visit
WHERE last.risk >= watch_limit
  AND last.time + make_interval(secs => window_seconds) >= (SELECT clock FROM feed)
"""

COMMENTS = {
    "COLUMN audit.models.watch_limit": "The risk that puts a patient on the watch list, if any.",
    "COLUMN audit.models.window_seconds": "Its alert window; null if an earlier release added it.",
    "COLUMN audit.access.page": "patient; or a list: alerts, watch, risk, search or outcomes.",
    "VIEW audit.watch_list": "The patients whose risk at the newest visit reaches the watch limit.",
    **{
        f"COLUMN audit.watch_list.{column}": words
        for column, words in {
            "patient_id": "The patient.",
            "clinic_id": "The clinic of the newest visit.",
            "visit_id": "The newest visit, as the record now stands.",
            "time": "When it took place.",
            "risk": "Calibrated probability of illness at that visit.",
            "watch_limit": "The limit of the model that computed the risk.",
            "window_end": "The patient leaves the list when the feed passes this time.",
            "live": "The visit has come through Kafka, and not only in a backfill.",
            "model_version": "The model that computed the risk.",
            "seq": "The last version of the patient, on whose arrival it was computed.",
            "decided_at": "When that version arrived.",
        }.items()
    },
}

# The console lists these however old they are, and must not read every alert to find them.
UNANSWERED = """
CREATE TABLE audit.unanswered (
    alert_id text COLLATE "C" PRIMARY KEY REFERENCES audit.alerts ON DELETE CASCADE
);
COMMENT ON TABLE audit.unanswered IS
    'Internal: the published alerts that have no answer or retraction, kept by triggers.';
COMMENT ON COLUMN audit.unanswered.alert_id IS 'The alert.';

CREATE FUNCTION audit.track_unanswered() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = '' AS $$
BEGIN
    DELETE FROM audit.unanswered WHERE alert_id = NEW.alert_id;
    INSERT INTO audit.unanswered
    SELECT alert_id FROM audit.alert_status
    WHERE alert_id = NEW.alert_id AND published AND status = 'new'
    ON CONFLICT DO NOTHING;
    RETURN NULL;
END $$;
REVOKE ALL ON FUNCTION audit.track_unanswered FROM PUBLIC;
CREATE TRIGGER track_unanswered AFTER INSERT ON audit.alerts
FOR EACH ROW WHEN (NEW.published) EXECUTE FUNCTION audit.track_unanswered();
CREATE TRIGGER track_unanswered AFTER INSERT ON audit.publications
FOR EACH ROW EXECUTE FUNCTION audit.track_unanswered();
CREATE TRIGGER track_unanswered AFTER INSERT ON audit.alert_actions
FOR EACH ROW EXECUTE FUNCTION audit.track_unanswered();
CREATE TRIGGER track_unanswered AFTER INSERT ON audit.retractions
FOR EACH ROW EXECUTE FUNCTION audit.track_unanswered();

INSERT INTO audit.unanswered
SELECT alert_id FROM audit.alert_status WHERE published AND status = 'new';
ANALYZE audit.unanswered;
"""

GRANTS = """
DO $$
DECLARE role text;
BEGIN
    FOR role IN
        SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_class, aclexplode(relacl)
        WHERE oid = 'audit.decisions'::regclass AND privilege_type = 'SELECT'
    LOOP
        EXECUTE 'GRANT SELECT ON audit.watch_list, audit.unanswered TO ' || role;
    END LOOP;
END $$
"""


def upgrade() -> None:
    op.execute(COLUMNS)
    op.execute(VIEW)
    for subject, words in COMMENTS.items():
        op.execute(f"COMMENT ON {subject} IS '{words}'")
    op.execute(UNANSWERED)
    op.execute(GRANTS)
