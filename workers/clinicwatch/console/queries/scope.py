"""Fragments of SQL: which ids are one patient's, who is on the lists, and who may see whom.

A merge moves a patient's visits to the surviving id, but an alert keeps the id that it was raised
under. The conditions on clinics take a `ClinicFilter` as the parameter `clinics`.
"""

from clinicwatch.console.viewer import IN_CLINICS


def current_id(id_sql: str) -> str:
    """Return the id by which a patient is now known."""
    merged_into = f"SELECT merged_into FROM audit.merged_ids WHERE patient_id = {id_sql}"
    return f"coalesce(({merged_into}), {id_sql})"


_SEEN_LAST_IN_CLINICS = """
    SELECT patient_id FROM audit.newest_visits
    WHERE coalesce(clinic_id, '') = ANY(:clinics) AND time IS NOT NULL
"""

# An alert is for the staff of its own clinic, and of the one at which its patient was last seen.
# This alone decides whose board lists it, and who may answer it.
ALERT_IN_CLINICS = f"""({IN_CLINICS} OR patient_id IN (
    {_SEEN_LAST_IN_CLINICS} UNION ALL
    SELECT patient_id FROM audit.merged_ids WHERE merged_into = ANY(ARRAY({_SEEN_LAST_IN_CLINICS}))
))"""

# `audit.roster` has no index by clinic. These patients include all whom it has moved to `:clinics`.
EVER_PLACED_IN_CLINICS = f"""
    SELECT {current_id("stated.patient_id")} FROM audit.roster_updates AS stated
    WHERE clinic_id = ANY(:clinics)
"""


def all_ids(patient_sql: str) -> str:
    """Return an array of a patient's current id and the ids that are merged into it."""
    merged = f"SELECT patient_id FROM audit.merged_ids WHERE merged_into = {patient_sql}"
    return f"CAST(CAST({patient_sql} AS text) || ARRAY({merged}) AS text[])"


def is_active(patient_sql: str) -> str:
    """Return the condition that no status takes a patient off the lists."""
    # The first two tests are much quicker than the view, and they settle most patients.
    return f"""(
        NOT EXISTS (
            SELECT FROM audit.roster_updates WHERE patient_id = {patient_sql} AND status <> 'active'
        ) AND NOT EXISTS (SELECT FROM audit.merged_ids WHERE merged_into = {patient_sql})
        OR (SELECT status FROM audit.roster WHERE patient_id = {patient_sql}) = 'active'
    )"""


def is_of_another_patient(row: str) -> str:
    """Return the condition that the visit of a version or an alert came by a merge, now undone."""
    return f"""EXISTS (
        SELECT FROM audit.versions AS moved JOIN audit.merged_ids AS origin ON origin.id = sent_as
        WHERE (moved.patient_id, moved.visit_id) = ({row}.patient_id, {row}.visit_id)
          AND coalesce(origin.merged_into, origin.patient_id) <> {current_id(f"{row}.patient_id")}
          AND NOT EXISTS (
              SELECT FROM audit.record
              WHERE (patient_id, visit_id) = ({row}.patient_id, {row}.visit_id)
          )
    )"""


def patient_in_clinics(patient_sql: str) -> str:
    """Return the condition that a patient has a visit, an alert or a place at one of the clinics.

    Such a clinic may see the patient's whole history, including visits to other clinics.
    """
    return f"""(
        CAST(:clinics AS text[]) IS NULL
        OR EXISTS (SELECT FROM audit.record WHERE patient_id = {patient_sql} AND {IN_CLINICS})
        OR {patient_sql} IN ({EVER_PLACED_IN_CLINICS})
           AND (SELECT clinic_id FROM audit.roster WHERE patient_id = {patient_sql}) = ANY(:clinics)
        OR {patient_sql} IN (
            SELECT {current_id("alerts.patient_id")} FROM audit.alerts
            WHERE {IN_CLINICS} AND NOT {is_of_another_patient("alerts")}
        )
    )"""
