"""Views for auditors."""

from alembic import op

revision = "0002"
down_revision = "0001"

VIEWS = """
CREATE VIEW audit.timeline AS
SELECT patient_id, seq, visit_id, time, clinic_id, outcome, risk, baseline_risk, onset,
       change_probability, screening_p_value, measurements, out_of_range, model_version,
       CASE outcome
           WHEN 'alert' THEN 'The ' || rule || ' rule raised an alert.'
           WHEN 'warming_up' THEN 'Too few visits yet to know what is usual for this patient.'
           WHEN 'no_change' THEN 'The ' || rule || ' rule saw no recent change and no high risk.'
           WHEN 'screened_out' THEN 'The risk did not rise clearly or far enough.'
           WHEN 'muted' THEN 'The rule fired too soon after the alert whose window runs to '
               || to_char(muted_until, 'YYYY-MM-DD HH24:MI TZ') || '.'
           WHEN 'late' THEN 'It arrived after a newer visit, and counts from the next one on.'
       END AS why
FROM audit.decisions;
COMMENT ON VIEW audit.timeline IS 'Each patient''s visits, with the reason for each outcome.';
COMMENT ON COLUMN audit.timeline.why IS 'The outcome in words.';

CREATE VIEW audit.alert_status AS
SELECT alerts.*, coalesce(latest.action, 'new') AS status, latest.actor, latest.acted_at
FROM audit.alerts
LEFT JOIN LATERAL (
    SELECT action, actor, acted_at FROM audit.alert_actions
    WHERE alert_id = alerts.alert_id ORDER BY id DESC LIMIT 1
) AS latest ON true;
COMMENT ON VIEW audit.alert_status IS 'Every alert, with the last thing that staff did about it.';
COMMENT ON COLUMN audit.alert_status.status IS 'new, acknowledged, confirmed or dismissed.';

CREATE VIEW audit.open_alerts AS
SELECT * FROM audit.alert_status
WHERE status IN ('new', 'acknowledged')
  AND window_end BETWEEN (SELECT least(max(time), now()) FROM audit.decisions) AND 'infinity';
COMMENT ON VIEW audit.open_alerts IS
    'Alerts neither confirmed nor dismissed whose window had not ended at the newest visit.';
COMMENT ON COLUMN audit.open_alerts.status IS 'new or acknowledged.';

CREATE VIEW audit.alerts_by_clinic_day AS
SELECT clinic_id, time::date AS day, count(*) AS alerts,
       count(*) FILTER (WHERE status = 'confirmed') AS confirmed,
       count(*) FILTER (WHERE status = 'dismissed') AS dismissed
FROM audit.alert_status GROUP BY 1, 2;
COMMENT ON VIEW audit.alerts_by_clinic_day IS 'Alerts by clinic and day.';
COMMENT ON COLUMN audit.alerts_by_clinic_day.day IS 'The visit''s day in the session''s time zone.';
COMMENT ON COLUMN audit.alerts_by_clinic_day.alerts IS 'Alerts raised.';
COMMENT ON COLUMN audit.alerts_by_clinic_day.confirmed IS 'Of those, confirmed by staff.';
COMMENT ON COLUMN audit.alerts_by_clinic_day.dismissed IS 'Of those, dismissed by staff.';

CREATE VIEW audit.outcomes_by_model AS
SELECT model_version, rule, outcome, count(*) AS visits, avg(risk) AS mean_risk
FROM audit.decisions GROUP BY 1, 2, 3;
COMMENT ON VIEW audit.outcomes_by_model IS 'Outcomes by model and rule.';
COMMENT ON COLUMN audit.outcomes_by_model.visits IS 'Visits with that outcome.';
COMMENT ON COLUMN audit.outcomes_by_model.mean_risk IS 'Their mean risk.';

CREATE FUNCTION audit.as_text(cell text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN regexp_replace(cell, '^(\\s*[-=+@]|[\\t\\r])', '''\\1');
COMMENT ON FUNCTION audit.as_text IS 'Keeps a spreadsheet from reading exported text as a formula.';
"""

# A view's column does not inherit the comment of the column that it shows.
INHERIT_COMMENTS = """
DO $$
DECLARE shown record;
BEGIN
    FOR shown IN
        SELECT view, own.attname, col_description(source, base.attnum) AS comment
        FROM (VALUES
            ('audit.timeline'::regclass, 'audit.decisions'::regclass),
            ('audit.alert_status', 'audit.alerts'),
            ('audit.alert_status', 'audit.alert_actions'),
            ('audit.open_alerts', 'audit.alerts'),
            ('audit.open_alerts', 'audit.alert_actions'),
            ('audit.alerts_by_clinic_day', 'audit.alerts'),
            ('audit.outcomes_by_model', 'audit.decisions')
        ) AS pairs (view, source)
        JOIN pg_attribute AS own ON own.attrelid = view
        JOIN pg_attribute AS base ON (base.attrelid, base.attname) = (source, own.attname)
    LOOP
        EXECUTE format('COMMENT ON COLUMN %s.%I IS %L', shown.view, shown.attname, shown.comment);
    END LOOP;
END $$
"""


def upgrade() -> None:
    op.execute(VIEWS)
    op.execute(INHERIT_COMMENTS)
