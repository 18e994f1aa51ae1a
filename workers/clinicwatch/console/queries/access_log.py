"""The access log, which says who saw which patient on which page."""

from collections.abc import Collection
from datetime import timedelta

from sqlalchemy import Connection, text

from clinicwatch.console.queries.scope import all_ids
from clinicwatch.console.viewer import Viewer

# Pages poll every few seconds, and a list may stay on a ward's screen all day. So the same user,
# patient and page are logged only once in these intervals.
PATIENT_PAGE_INTERVAL = timedelta(minutes=15)
LIST_PAGE_INTERVAL = timedelta(hours=8)


def log_access(
    connection: Connection, viewer: Viewer, page: str, patient_ids: Collection[str]
) -> None:
    """Log that the viewer saw these patients, unless that was logged recently.

    A look is logged under each of a patient's ids, so that it stays on record for both people if
    a merge is undone.
    """
    connection.execute(
        text(f"""
            INSERT INTO audit.access (actor, signed_in, patient_id, page)
            SELECT :actor, :signed_in, p, :page
            FROM unnest(CAST(:patients AS text[])) AS shown, unnest({all_ids("shown")}) AS p
            WHERE (
                SELECT true FROM audit.access
                WHERE patient_id = p AND time > now() - :span
                  AND (actor, signed_in, page) = (:actor, :signed_in, :page)
                LIMIT 1
            ) IS NULL
            -- This must not bring back the id of a patient who has just been erased.
            AND (SELECT true FROM audit.decisions WHERE patient_id = shown LIMIT 1)
        """),
        {
            "actor": viewer.name,
            "signed_in": viewer.signed_in,
            "page": page,
            "patients": sorted(set(patient_ids)),
            "span": PATIENT_PAGE_INTERVAL if page == "patient" else LIST_PAGE_INTERVAL,
        },
    )
