"""The roster's updates, each patient's newest visit, and who withdrew a test."""

from alembic import op

revision = "0017"
down_revision = "0016"

# The unique key makes storing an update idempotent. It is also the index by patient.
UPDATES = """
CREATE TABLE audit.roster_updates (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    patient_id text COLLATE "C" NOT NULL,
    time timestamptz NOT NULL,
    name text COLLATE "C",
    birth_date date,
    clinic_id text COLLATE "C",
    status text COLLATE "C" CHECK (status IN ('active', 'away', 'left', 'deceased')),
    alive boolean NOT NULL DEFAULT false CHECK (NOT (alive AND status = 'deceased')),
    basis text NOT NULL DEFAULT 'dated' CHECK (basis IN ('dated', 'undated', 'result')),
    search_name text COLLATE "C",
    feed_time timestamptz,
    actor text,
    signed_in boolean NOT NULL DEFAULT false,
    received_at timestamptz NOT NULL DEFAULT now(),
    UNIQUE NULLS NOT DISTINCT (patient_id, time, name, birth_date, clinic_id, status, alive, basis)
);
CREATE INDEX roster_updates_name ON audit.roster_updates
USING gin (array_to_tsvector(string_to_array(search_name, ' ')));
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit.roster_updates
FOR EACH STATEMENT EXECUTE FUNCTION audit.refuse_change();

ALTER TABLE audit.test_results ADD actor text, ADD signed_in boolean NOT NULL DEFAULT false;
"""

# Postgres updates a row in place unless an indexed value changes. So the index has the risk in
# whole percent, which most visits leave as it was. One on `risk` would slow the worker by a tenth.
NEWEST_VISITS = """
CREATE TABLE audit.newest_visits (
    patient_id text COLLATE "C" PRIMARY KEY,
    seq integer NOT NULL,
    clinic_id text COLLATE "C",
    names_clinic boolean NOT NULL,
    time timestamptz,
    risk float8,
    model_version text COLLATE "C" NOT NULL,
    risk_percent smallint GENERATED ALWAYS AS (floor(100 * risk)) STORED
) WITH (fillfactor = 50)
"""

# A patient's last version holds the newest visit's time and risk, whichever visit it changed. A
# visit that names no clinic, as a laboratory's may not, leaves the patient on the lists of the last
# clinic that was named. MERGE takes about half the work of ON CONFLICT. Two writers cannot both add
# a patient, since they would have clashed in audit.decisions.
NEWEST_CLINIC = "CASE WHEN in_order IS false THEN newest_clinic_id ELSE clinic_id END"
KEEP_NEWEST = f"""
MERGE INTO audit.newest_visits AS own USING (
    SELECT DISTINCT ON (patient_id) patient_id, seq,
           first_value({NEWEST_CLINIC}) OVER (
               PARTITION BY patient_id ORDER BY {NEWEST_CLINIC} IS NULL, seq DESC
           ) AS clinic_id,
           {NEWEST_CLINIC} IS NOT NULL AS names_clinic,
           CASE WHEN in_order IS false THEN newest_time ELSE time END AS time,
           CASE WHEN in_order IS false THEN newest_risk ELSE risk END AS risk,
           model_version
    FROM {{versions}} WHERE (method, outcome) <> (1, 'late') ORDER BY patient_id, seq DESC
) AS last ON last.patient_id = own.patient_id
WHEN NOT MATCHED THEN
    INSERT VALUES (patient_id, seq, clinic_id, names_clinic, time, risk, model_version)
WHEN MATCHED AND last.seq > own.seq THEN
    UPDATE SET seq = last.seq, clinic_id = coalesce(last.clinic_id, own.clinic_id),
        names_clinic = last.names_clinic, time = last.time, risk = last.risk,
        model_version = last.model_version
"""

# These are each patient's last version, and the last one whose newest visit names a clinic.
OWN_VERSIONS = """
    SELECT * FROM audit.versions
    WHERE patient_id = first.patient_id AND (method, outcome) <> (1, 'late')
"""
LAST_VERSIONS = f"""(
    SELECT last.* FROM audit.decisions AS first, LATERAL (
        ({OWN_VERSIONS} ORDER BY seq DESC LIMIT 1) UNION ALL
        ({OWN_VERSIONS} AND {NEWEST_CLINIC} IS NOT NULL ORDER BY seq DESC LIMIT 1)
    ) AS last
    WHERE first.seq = 1
) AS last_versions"""

TRIGGERS = f"""
CREATE FUNCTION audit.keep_newest_visits() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = '' AS $$
BEGIN
    IF TG_OP = 'DELETE' THEN
        DELETE FROM audit.newest_visits WHERE patient_id IN (SELECT patient_id FROM changed);
    ELSE
        -- EXECUTE plans each time, so that a plan for a large batch is not kept for small ones.
        EXECUTE $merge$ {KEEP_NEWEST.format(versions="changed")} $merge$;
    END IF;
    RETURN NULL;
END $$;
REVOKE ALL ON FUNCTION audit.keep_newest_visits FROM PUBLIC;
CREATE TRIGGER newest_added AFTER INSERT ON audit.decisions REFERENCING NEW TABLE AS changed
FOR EACH STATEMENT EXECUTE FUNCTION audit.keep_newest_visits();
CREATE TRIGGER newest_added AFTER INSERT ON audit.revisions REFERENCING NEW TABLE AS changed
FOR EACH STATEMENT EXECUTE FUNCTION audit.keep_newest_visits();
CREATE TRIGGER newest_erased AFTER DELETE ON audit.decisions REFERENCING OLD TABLE AS changed
FOR EACH STATEMENT EXECUTE FUNCTION audit.keep_newest_visits();
"""

INDEXES = """
CREATE INDEX newest_visits_clinic ON audit.newest_visits (coalesce(clinic_id, ''));
CREATE INDEX newest_visits_clinic_id ON audit.newest_visits (clinic_id);
CREATE INDEX newest_visits_risk ON audit.newest_visits (risk_percent);
ANALYZE audit.newest_visits;
"""

PATIENTS = """
CREATE OR REPLACE VIEW audit.patients AS
SELECT patient_id, CASE WHEN names_clinic THEN clinic_id END AS clinic_id, time, risk
FROM audit.newest_visits WHERE time IS NOT NULL
"""

SIGNED_IN = "A proxy vouched for the actor. If false, it is as typed."
TABLES = {
    "roster_updates": "Each thing that a source or staff said about a patient.",
    "newest_visits": "Internal: each patient at the newest visit, kept by triggers.",
}
COLUMNS = {
    "roster_updates.id": "Row number.",
    "roster_updates.patient_id": "The patient.",
    "roster_updates.time": "As of when it holds. For each field, the latest counts.",
    "roster_updates.name": "The name. Here and below, null leaves the earlier value.",
    "roster_updates.birth_date": "The date of birth.",
    "roster_updates.clinic_id": "The clinic to which the patient belongs.",
    "roster_updates.status": "active, away, left or deceased.",
    "roster_updates.alive": "It says that the patient is alive, which corrects an earlier death.",
    "roster_updates.basis": "dated; undated, if the time is that of loading; or result.",
    "roster_updates.search_name": "Internal: the name without case, accents or punctuation.",
    "roster_updates.feed_time": "If undated or from staff: the newest visit in the audit by then.",
    "roster_updates.actor": "Who set it in the console; null if a source sent it.",
    "roster_updates.signed_in": SIGNED_IN,
    "roster_updates.received_at": "When it was audited.",
    "newest_visits.patient_id": "The patient.",
    "newest_visits.seq": "The last version of the patient.",
    "newest_visits.clinic_id": "The clinic at which the patient was last seen.",
    "newest_visits.names_clinic": "If false, only an earlier visit names that clinic.",
    "newest_visits.time": "When the newest visit took place; null if every visit is withdrawn.",
    "newest_visits.risk": "Calibrated probability of illness at that visit.",
    "newest_visits.model_version": "The model that computed the risk.",
    "newest_visits.risk_percent": "The risk in percent, rounded down.",
    "test_results.actor": "Who withdrew the test in the console; null if a source sent it.",
    "test_results.signed_in": SIGNED_IN,
}

# Whoever could read or add decisions, our roles or a site's own, can do so with the updates.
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
        EXECUTE format('GRANT %s ON audit.roster_updates TO %s', held.privilege, held.role);
        IF held.privilege = 'SELECT' THEN
            EXECUTE 'GRANT SELECT ON audit.newest_visits TO ' || held.role;
        END IF;
    END LOOP;
END $$
"""


def upgrade() -> None:
    op.execute(UPDATES)
    op.execute(NEWEST_VISITS)
    op.execute(TRIGGERS)  # first, since its lock keeps out any row that both would miss
    op.execute(KEEP_NEWEST.format(versions=LAST_VERSIONS))
    op.execute(INDEXES)
    op.execute(PATIENTS)
    for kind, comments in (("TABLE", TABLES), ("COLUMN", COLUMNS)):
        for name, words in comments.items():
            op.execute(f"COMMENT ON {kind} audit.{name} IS '{words}'")
    op.execute(GRANTS)
