"""Method 3: what each version came after, live copies, late publication, and usual values."""

from alembic import op

revision = "0009"
down_revision = "0008"

# These go into both audit.decisions and audit.revisions. They are null in earlier rows.
VERSION_COLUMNS = {
    "usual text[]": "The alerts that were dismissed as usual for the patient when it arrived.",
    "erasures integer": "How many erasures came before the first version of the patient, if any.",
    "source_revision bigint": "The revision that its source gave; null if results made it.",
    "presumed boolean": "It lost a value to a correction only presumed to replace that value.",
}

TABLES = """
ALTER TABLE audit.alert_actions ADD usual boolean NOT NULL DEFAULT false,
    ADD CONSTRAINT usual_is_a_dismissal CHECK (NOT usual OR action = 'dismissed');

CREATE TABLE audit.live_copies (
    id bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
    patient_id text COLLATE "C" NOT NULL,
    visit_id text COLLATE "C" NOT NULL,
    seq integer NOT NULL,
    rule text NOT NULL,
    model_version text NOT NULL,
    method smallint NOT NULL,
    erasures integer,
    decided_at timestamptz NOT NULL,
    PRIMARY KEY (patient_id, visit_id)
);

CREATE TABLE audit.publications (
    alert_id text COLLATE "C" PRIMARY KEY REFERENCES audit.alerts,
    seq integer NOT NULL,
    published_at timestamptz NOT NULL DEFAULT now()
);

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit.live_copies
FOR EACH STATEMENT EXECUTE FUNCTION audit.refuse_change();
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit.publications
FOR EACH STATEMENT EXECUTE FUNCTION audit.refuse_change();

CREATE OR REPLACE FUNCTION audit.announce_action() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = '' AS $$
BEGIN
    INSERT INTO audit.outbox (update_of, action_id)
    SELECT alert_id, NEW.id FROM audit.alert_status
    WHERE alert_id = NEW.alert_id AND published AND retracted_at IS NULL;
    RETURN NULL;
END $$;
"""

VERSION = """
    patient_id, visit_id, seq, time, clinic_id, region, measurements, out_of_range, outcome, risk,
    hazard, onset, change_probability, baseline_risk, screening_statistic, screening_p_value,
    muted_until, rule, model_version, kafka_partition, kafka_offset, decided_at, method, revision,
    withdrawn, unreadable, session, incidence, dismissed, in_order, newest_time, newest_clinic_id,
    newest_risk, usual, erasures, source_revision, presumed
"""

VIEWS = f"""
CREATE OR REPLACE VIEW audit.versions AS
SELECT {VERSION} FROM audit.decisions UNION ALL SELECT {VERSION} FROM audit.revisions;

CREATE OR REPLACE VIEW audit.alert_status AS
SELECT alert_id, patient_id, visit_id, clinic_id, time, onset, window_end, risk, baseline_risk,
       change_probability, screening_statistic, screening_p_value, reasons, rule, model_version,
       raised_at,
       CASE WHEN retracted_at IS NULL THEN coalesce(latest.action, 'new') ELSE 'retracted' END
           AS status,
       latest.actor, latest.acted_at, limits,
       published OR EXISTS (SELECT FROM audit.publications WHERE alert_id = alerts.alert_id)
           AS published,
       retracted_at,
       retracted_at IS NULL AND limits <> '{{}}' AND coalesce(latest.usual, false) AS usual
FROM audit.alerts
LEFT JOIN audit.retractions USING (alert_id)
LEFT JOIN LATERAL (
    SELECT action, actor, acted_at, usual FROM audit.alert_actions
    WHERE alert_id = alerts.alert_id ORDER BY id DESC LIMIT 1
) AS latest ON true;

CREATE OR REPLACE VIEW audit.timeline AS
SELECT patient_id, seq, visit_id, time, clinic_id, outcome, risk, baseline_risk, onset,
       change_probability, screening_p_value, measurements, out_of_range, model_version,
       concat_ws(' ', CASE WHEN later.rule IS NULL THEN CASE outcome
           WHEN 'warming_up' THEN 'Too few visits yet to know what is usual for this patient.'
           WHEN 'no_change' THEN
               'The ' || decisions.rule || ' rule saw no recent change, and did not fire.'
           WHEN 'screened_out' THEN 'The risk did not rise clearly or far enough.'
           WHEN 'muted' THEN CASE WHEN muted_until IS NULL OR usual IS NOT NULL
               THEN 'An earlier alert covers it.'
               ELSE 'The rule fired too soon after the alert whose window runs to '
                   || to_char(muted_until, 'YYYY-MM-DD HH24:MI TZ') || '.'
           END
           WHEN 'late' THEN 'It arrived after a newer visit, and ' || CASE method
               WHEN 1 THEN 'counts from the next one on.'
               ELSE 'took its place in the record without raising an alert.'
           END
           WHEN 'withdrawn' THEN 'Its withdrawal arrived before the visit itself.'
       END END, (
           SELECT 'The ' || min(rule) || ' rule raised an alert.' FROM audit.alerts
           WHERE (patient_id, seq) = (decisions.patient_id, decisions.seq) AND outcome = 'alert'
       ), (
           SELECT 'A correction has retracted it.' FROM audit.alerts
           LEFT JOIN audit.retractions USING (alert_id)
           WHERE (patient_id, alerts.seq) = (decisions.patient_id, decisions.seq)
             AND outcome = 'alert'
           HAVING bool_and(retracted_at IS NOT NULL)
       ), 'On later information, the ' || later.rule || ' rule raised an alert at this visit.'
       ) AS why,
       unreadable
FROM audit.decisions, LATERAL (
    SELECT min(rule) AS rule FROM audit.alerts
    WHERE (patient_id, visit_id) = (decisions.patient_id, decisions.visit_id)
      AND (seq > decisions.seq OR outcome <> 'alert')
      AND NOT EXISTS (SELECT FROM audit.retractions WHERE alert_id = alerts.alert_id)
) AS later;
"""

USUAL = "Staff dismissed the urgent values as usual for this patient."
DISMISSED = "The dismissed alerts that it came after and that bear on it."
COMMENTS = {
    "COLUMN audit.alert_actions.usual": USUAL,
    "COLUMN audit.alert_status.usual": f"{USUAL} A later answer ends that.",
    "COLUMN audit.alerts.published": "It went to the topic when raised; see audit.publications.",
    "COLUMN audit.alert_status.published": "It went to the topic, when it was raised or later.",
    "COLUMN audit.open_alerts.published": "It went to the topic, when it was raised or later.",
    "COLUMN audit.decisions.dismissed": DISMISSED,
    "COLUMN audit.revisions.dismissed": DISMISSED,
    "COLUMN audit.versions.dismissed": DISMISSED,
    "TABLE audit.live_copies": "Backfilled visits that came again through Kafka, while recent.",
    "COLUMN audit.live_copies.id": "Row number.",
    "COLUMN audit.live_copies.patient_id": "The patient.",
    "COLUMN audit.live_copies.visit_id": "The visit.",
    "COLUMN audit.live_copies.seq": "The last version of the patient that came before it.",
    "COLUMN audit.live_copies.rule": "The alert rule in use.",
    "COLUMN audit.live_copies.model_version": "The model in use.",
    "COLUMN audit.live_copies.method": "The version of the method in use.",
    "COLUMN audit.live_copies.erasures": "As in audit.decisions.",
    "COLUMN audit.live_copies.decided_at": "When it arrived.",
    "TABLE audit.publications": "Alerts that went to the topic only once their visit came live.",
    "COLUMN audit.publications.alert_id": "The alert.",
    "COLUMN audit.publications.seq": "The version that published it, or the last before that.",
    "COLUMN audit.publications.published_at": "When it was published.",
}

# Only the tables' owner can switch a trigger off, and no other session sees it off.
# The names in `removed` are the keys of a seal.
ERASE = """
CREATE OR REPLACE FUNCTION audit.erase_patient(patient text, reason text) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    guarded text[] := '{
        decisions, results, test_results, alerts, retractions, alert_actions, revisions, access,
        live_copies, publications
    }';
    own_alerts text[];
    removed text[];
    name text;
    erased bigint;
    looks bigint;
BEGIN
    FOREACH name IN ARRAY guarded LOOP
        EXECUTE format('ALTER TABLE audit.%I DISABLE TRIGGER append_only', name);
    END LOOP;

    removed := ARRAY(
        SELECT 'patient ' || left(encode(sha256(convert_to(concat_ws(
            ' ', patient_id, visit_id, extract(epoch FROM decided_at), measurements
        ), 'UTF8')), 'hex'), 32)
        FROM audit.decisions WHERE patient_id = patient ORDER BY seq LIMIT 1
    );
    own_alerts := ARRAY(SELECT alert_id FROM audit.alerts WHERE patient_id = patient);
    DELETE FROM audit.outbox WHERE coalesce(alert_id, update_of) = ANY(own_alerts);
    DELETE FROM audit.alert_actions WHERE alert_id = ANY(own_alerts);
    DELETE FROM audit.retractions WHERE alert_id = ANY(own_alerts);
    DELETE FROM audit.publications WHERE alert_id = ANY(own_alerts);
    DELETE FROM audit.alerts WHERE patient_id = patient;
    WITH gone AS (
        DELETE FROM audit.dead_letters
        WHERE key = convert_to(patient, 'UTF8') OR substring(
            encode(value, 'escape') FROM '"patient_id"\\s*:\\s*"([^"]*)"'
        ) = encode(convert_to(patient, 'UTF8'), 'escape')
        RETURNING id
    ), unsent AS (DELETE FROM audit.outbox USING gone WHERE outbox.dead_letter_id = gone.id)
    SELECT removed || array_agg('dead_letters ' || id) INTO removed FROM gone;
    WITH gone AS (DELETE FROM audit.test_results WHERE patient_id = patient RETURNING id)
    SELECT removed || array_agg('test_results ' || id) INTO removed FROM gone;
    DELETE FROM audit.access WHERE patient_id = patient;
    GET DIAGNOSTICS looks = ROW_COUNT;
    DELETE FROM audit.results WHERE patient_id = patient;
    DELETE FROM audit.live_copies WHERE patient_id = patient;
    SELECT count(*) INTO erased FROM audit.versions WHERE patient_id = patient;
    DELETE FROM audit.revisions WHERE patient_id = patient;
    DELETE FROM audit.decisions WHERE patient_id = patient;
    INSERT INTO audit.erasures (reason, decisions, looks, removed)
    VALUES (erase_patient.reason, erased, looks, removed);

    FOREACH name IN ARRAY guarded LOOP
        EXECUTE format('ALTER TABLE audit.%I ENABLE TRIGGER append_only', name);
    END LOOP;
    RETURN erased;
END $$
"""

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
            'GRANT %s ON audit.live_copies, audit.publications TO %s', held.privilege, held.role
        );
    END LOOP;
END $$
"""


def upgrade() -> None:
    comments = dict(COMMENTS)
    for column, words in VERSION_COLUMNS.items():
        op.execute(f"ALTER TABLE audit.decisions ADD {column}")
        op.execute(f"ALTER TABLE audit.revisions ADD {column}")
        for relation in ("decisions", "revisions", "versions"):
            comments[f"COLUMN audit.{relation}.{column.split()[0]}"] = words
    op.execute(TABLES)
    op.execute(VIEWS)
    for subject, words in comments.items():
        op.execute(f"COMMENT ON {subject} IS '{words}'")
    op.execute(ERASE)
    op.execute(GRANTS)
