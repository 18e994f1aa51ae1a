"""The record: later versions of visits, the results behind them, retractions and updates."""

from alembic import op

revision = "0005"
down_revision = "0004"

# The defaults are what is true of the rows that are there already.
ADDED = {
    "decisions": {
        "method smallint NOT NULL DEFAULT 1": "The version of the method that decided.",
        "revision bigint NOT NULL DEFAULT 0": "Of the visit. The highest stands.",
        "withdrawn boolean NOT NULL DEFAULT false": "It takes the visit out of the record.",
        "unreadable jsonb": "The text of each value that was no number, treated as missing.",
        "session timestamptz": "When the session of this reading began, as then known.",
        "incidence float8": "The local daily incidence that the decision took, if any was known.",
        "dismissed text[]": "The alerts whose dismissal the decision took into account.",
        "in_order boolean": "It was a new visit, at the end of the record. Null under method 1.",
        "newest_time timestamptz": "If not in order: the time of the newest visit in the record.",
        'newest_clinic_id text COLLATE "C"': "If not in order: the clinic of that visit.",
        "newest_risk float8": "If not in order: the risk at that visit, computed anew.",
    },
    "alerts": {
        "limits text[] NOT NULL DEFAULT '{}'": "The measurements at or beyond an urgent limit.",
        "mutes boolean NOT NULL DEFAULT true": "The rule of the model fired, and so set a mute.",
        "published boolean NOT NULL DEFAULT true": "Not if backfilled, or too late.",
        "seq integer NOT NULL DEFAULT 0": "The arrival that raised it, perhaps of another visit.",
    },
    "outbox": {
        'update_of text COLLATE "C"': "The alert of which to send an update, or null.",
        "action_id bigint": "The action that is that update; null for a retraction.",
    },
}

TABLES = """
ALTER TABLE audit.alerts DISABLE TRIGGER append_only;
UPDATE audit.alerts SET (seq, published) = (
    SELECT coalesce(min(seq), 0), count(kafka_partition) > 0 FROM audit.decisions
    WHERE (patient_id, visit_id) = (alerts.patient_id, alerts.visit_id)
);
ALTER TABLE audit.alerts ENABLE TRIGGER append_only, DROP CONSTRAINT alerts_patient_id_visit_id_key;
CREATE INDEX alerts_patient ON audit.alerts (patient_id, visit_id);
CREATE INDEX decisions_patients ON audit.decisions (patient_id) WHERE seq = 1;
CREATE INDEX outbox_updates ON audit.outbox (leased_until, id) WHERE update_of IS NOT NULL;

CREATE TABLE audit.revisions (
    LIKE audit.decisions INCLUDING COMMENTS,
    id bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
    PRIMARY KEY (patient_id, seq),
    UNIQUE (patient_id, visit_id, revision)
);

CREATE TABLE audit.results (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    patient_id text COLLATE "C" NOT NULL,
    result_id text COLLATE "C" NOT NULL,
    revision bigint NOT NULL,
    time timestamptz NOT NULL,
    measurements jsonb NOT NULL,
    visit_id text COLLATE "C" NOT NULL,
    corrects boolean NOT NULL,
    received_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX results_identity ON audit.results (patient_id, result_id);
CREATE INDEX results_instant ON audit.results (patient_id, time);

CREATE TABLE audit.retractions (
    alert_id text COLLATE "C" PRIMARY KEY REFERENCES audit.alerts,
    seq integer NOT NULL,
    retracted_at timestamptz NOT NULL DEFAULT now()
);

-- A trigger, so that an action entered in SQL reaches subscribers as one from the console does.
CREATE FUNCTION audit.announce_action() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = '' AS $$
BEGIN
    INSERT INTO audit.outbox (update_of, action_id)
    SELECT alert_id, NEW.id FROM audit.alerts
    WHERE alert_id = NEW.alert_id AND published
      AND NOT EXISTS (SELECT FROM audit.retractions WHERE alert_id = NEW.alert_id);
    RETURN NULL;
END $$;
REVOKE ALL ON FUNCTION audit.announce_action FROM PUBLIC;
CREATE TRIGGER announce AFTER INSERT ON audit.alert_actions
FOR EACH ROW EXECUTE FUNCTION audit.announce_action();
"""

VERSION = """
    patient_id, visit_id, seq, time, clinic_id, region, measurements, out_of_range, outcome, risk,
    hazard, onset, change_probability, baseline_risk, screening_statistic, screening_p_value,
    muted_until, rule, model_version, kafka_partition, kafka_offset, decided_at, method, revision,
    withdrawn, unreadable, session, incidence, dismissed, in_order, newest_time, newest_clinic_id,
    newest_risk
"""

VIEWS = f"""
CREATE VIEW audit.versions AS
SELECT {VERSION} FROM audit.decisions UNION ALL SELECT {VERSION} FROM audit.revisions;

CREATE VIEW audit.record AS
SELECT patient_id, visit_id, revision, time, clinic_id, region, measurements, out_of_range,
       unreadable, seq
FROM audit.versions AS own
WHERE NOT withdrawn AND outcome <> 'superseded' AND NOT EXISTS (
    SELECT FROM audit.revisions
    WHERE (patient_id, visit_id) = (own.patient_id, own.visit_id) AND revision > own.revision
);

CREATE VIEW audit.patients AS
SELECT first.patient_id, last.* FROM audit.decisions AS first, LATERAL (
    SELECT CASE WHEN in_order IS false THEN newest_clinic_id ELSE clinic_id END AS clinic_id,
           CASE WHEN in_order IS false THEN newest_time ELSE time END AS time,
           CASE WHEN in_order IS false THEN newest_risk ELSE risk END AS risk
    FROM audit.versions WHERE patient_id = first.patient_id AND (method, outcome) <> (1, 'late')
    ORDER BY seq DESC LIMIT 1
) AS last
WHERE first.seq = 1 AND last.time IS NOT NULL;

CREATE OR REPLACE VIEW audit.timeline AS
SELECT patient_id, seq, visit_id, time, clinic_id, outcome, risk, baseline_risk, onset,
       change_probability, screening_p_value, measurements, out_of_range, model_version,
       CASE outcome
           WHEN 'alert' THEN (
               SELECT 'The ' || min(rule) || ' rule raised an alert.' FROM audit.alerts
               WHERE (patient_id, seq) = (decisions.patient_id, decisions.seq)
           )
           WHEN 'warming_up' THEN 'Too few visits yet to know what is usual for this patient.'
           WHEN 'no_change' THEN 'The ' || rule || ' rule saw no recent change, and did not fire.'
           WHEN 'screened_out' THEN 'The risk did not rise clearly or far enough.'
           WHEN 'muted' THEN 'The rule fired too soon after ' || coalesce(
               'the alert whose window runs to ' || to_char(muted_until, 'YYYY-MM-DD HH24:MI TZ'),
               'an alert for the same limit'
           ) || '.'
           WHEN 'late' THEN 'It arrived after a newer visit, and ' || CASE method
               WHEN 1 THEN 'counts from the next one on.'
               ELSE 'took its place in the record without raising an alert.'
           END
           WHEN 'withdrawn' THEN 'Its withdrawal arrived before the visit itself.'
       END AS why,
       unreadable
FROM audit.decisions;

CREATE OR REPLACE VIEW audit.alert_status AS
SELECT alert_id, patient_id, visit_id, clinic_id, time, onset, window_end, risk, baseline_risk,
       change_probability, screening_statistic, screening_p_value, reasons, rule, model_version,
       raised_at,
       CASE WHEN retracted_at IS NULL THEN coalesce(latest.action, 'new') ELSE 'retracted' END
           AS status,
       latest.actor, latest.acted_at, limits, published, retracted_at
FROM audit.alerts
LEFT JOIN audit.retractions USING (alert_id)
LEFT JOIN LATERAL (
    SELECT action, actor, acted_at FROM audit.alert_actions
    WHERE alert_id = alerts.alert_id ORDER BY id DESC LIMIT 1
) AS latest ON true;

CREATE OR REPLACE VIEW audit.open_alerts AS
SELECT * FROM audit.alert_status
WHERE status IN ('new', 'acknowledged')
  AND window_end BETWEEN (SELECT least(max(time), now()) FROM audit.decisions) AND 'infinity';
"""

REWORDED = {
    "TABLE audit.decisions": "One row a visit: the first version to arrive, and what was decided.",
    "COLUMN audit.decisions.seq": "1, 2, 3… in the order of arrival, shared with audit.revisions.",
    "COLUMN audit.decisions.outcome": (
        "warming_up, no_change, screened_out, muted, alert, late, withdrawn or superseded."
    ),
    "COLUMN audit.decisions.risk": "Calibrated probability of illness at the visit, as then known.",
    "COLUMN audit.alerts.rule": "The alert rule of the model, or limit.",
    "TABLE audit.outbox": "Internal: what Kafka has yet to acknowledge.",
}
COMMENTS = {
    "TABLE audit.revisions": "Each later version of a visit, and what was decided on its arrival.",
    "COLUMN audit.revisions.id": "Row number.",
    "TABLE audit.results": "Each version of a result from HL7, FHIR or a long table.",
    "COLUMN audit.results.id": "Row number.",
    "COLUMN audit.results.patient_id": "The patient.",
    "COLUMN audit.results.result_id": "As its source names it.",
    "COLUMN audit.results.revision": "Higher for a version that its source says is newer.",
    "COLUMN audit.results.time": "When it was observed.",
    "COLUMN audit.results.measurements": "Its values; none if it is withdrawn.",
    "COLUMN audit.results.visit_id": "The visit that holds them, for as long as it stands.",
    "COLUMN audit.results.corrects": "It may replace an equal revision, or one at another time.",
    "COLUMN audit.results.received_at": "When it was audited.",
    "TABLE audit.retractions": "Alerts whose ground a revision or a withdrawal removed.",
    "COLUMN audit.retractions.alert_id": "The alert.",
    "COLUMN audit.retractions.seq": "The version that removed it; see audit.revisions.",
    "COLUMN audit.retractions.retracted_at": "When the alert was retracted.",
    "VIEW audit.versions": "Every version of every visit: audit.decisions and audit.revisions.",
    "VIEW audit.record": "The standing version of each visit that is not withdrawn.",
    "VIEW audit.patients": "Each patient at the newest visit, as the record now stands.",
    "COLUMN audit.alert_status.status": "new, acknowledged, confirmed, dismissed or retracted.",
}

# A view's column does not inherit the comment of the column that it shows.
INHERIT_COMMENTS = """
DO $$
DECLARE shown record;
BEGIN
    FOR shown IN
        SELECT view, own.attname, col_description(source, base.attnum) AS comment
        FROM (VALUES
            ('audit.versions'::regclass, 'audit.decisions'::regclass),
            ('audit.record', 'audit.decisions'),
            ('audit.patients', 'audit.decisions'),
            ('audit.timeline', 'audit.decisions'),
            ('audit.outcomes_by_model', 'audit.decisions'),
            ('audit.alert_status', 'audit.alerts'),
            ('audit.alert_status', 'audit.retractions'),
            ('audit.open_alerts', 'audit.alerts'),
            ('audit.open_alerts', 'audit.retractions')
        ) AS pairs (view, source)
        JOIN pg_attribute AS own ON own.attrelid = view
        JOIN pg_attribute AS base ON (base.attrelid, base.attname) = (source, own.attname)
    LOOP
        EXECUTE format('COMMENT ON COLUMN %s.%I IS %L', shown.view, shown.attname, shown.comment);
    END LOOP;
END $$
"""

# Only the tables' owner can switch a trigger off, and no other session sees it off.
ERASE = """
CREATE OR REPLACE FUNCTION audit.erase_patient(patient text, reason text) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    guarded text[] := '{decisions, results, alerts, retractions, alert_actions, revisions}';
    own_alerts text[];
    name text;
    erased bigint;
BEGIN
    FOREACH name IN ARRAY guarded LOOP
        EXECUTE format('ALTER TABLE audit.%I DISABLE TRIGGER append_only', name);
    END LOOP;

    own_alerts := ARRAY(SELECT alert_id FROM audit.alerts WHERE patient_id = patient);
    DELETE FROM audit.outbox WHERE coalesce(alert_id, update_of) = ANY(own_alerts);
    DELETE FROM audit.alert_actions WHERE alert_id = ANY(own_alerts);
    DELETE FROM audit.retractions WHERE alert_id = ANY(own_alerts);
    DELETE FROM audit.alerts WHERE patient_id = patient;
    WITH gone AS (
        DELETE FROM audit.dead_letters
        WHERE key = convert_to(patient, 'UTF8') OR substring(
            encode(value, 'escape') FROM '"patient_id"\\s*:\\s*"([^"]*)"'
        ) = encode(convert_to(patient, 'UTF8'), 'escape')
        RETURNING id
    )
    DELETE FROM audit.outbox USING gone WHERE outbox.dead_letter_id = gone.id;
    DELETE FROM audit.results WHERE patient_id = patient;
    SELECT count(*) INTO erased FROM audit.versions WHERE patient_id = patient;
    DELETE FROM audit.revisions WHERE patient_id = patient;
    DELETE FROM audit.decisions WHERE patient_id = patient;
    INSERT INTO audit.erasures (reason, decisions) VALUES (erase_patient.reason, erased);

    FOREACH name IN ARRAY guarded LOOP
        EXECUTE format('ALTER TABLE audit.%I ENABLE TRIGGER append_only', name);
    END LOOP;
    RETURN erased;
END $$
"""

# Whoever could read or add decisions, our roles or a site's own, can do so with the rest.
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
            'GRANT %s ON audit.revisions, audit.results, audit.retractions TO %s',
            held.privilege, held.role
        );
        IF held.privilege = 'SELECT' THEN
            EXECUTE 'GRANT SELECT ON audit.versions, audit.record, audit.patients TO ' || held.role;
        END IF;
    END LOOP;
END $$
"""


def comment(comments: dict[str, str]) -> None:
    for subject, words in comments.items():
        op.execute(f"COMMENT ON {subject} IS '{words}'")


def upgrade() -> None:
    for table, columns in ADDED.items():
        for column, words in columns.items():
            op.execute(f"ALTER TABLE audit.{table} ADD {column}")
            comment({f"COLUMN audit.{table}.{column.split()[0]}": words})
    comment(REWORDED)
    op.execute(TABLES)
    for table in ("revisions", "results", "retractions"):
        op.execute(
            f"CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit.{table} "
            "FOR EACH STATEMENT EXECUTE FUNCTION audit.refuse_change()"
        )
    op.execute(VIEWS)
    comment(COMMENTS)
    op.execute(INHERIT_COMMENTS)
    comment({"COLUMN audit.patients.risk": "Calibrated probability of illness at that visit."})
    op.execute(ERASE)
    op.execute(GRANTS)
