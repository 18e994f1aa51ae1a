"""The record of who saw which patient."""

from collections.abc import Collection
from datetime import timedelta

from sqlalchemy import Connection, text

from clinicwatch.console.viewer import Viewer

# Pages ask again every few seconds, and a list may stay on a ward's screen all day.
ONE_LOOK, ONE_SHIFT = timedelta(minutes=15), timedelta(hours=8)


def record_looks(
    connection: Connection, viewer: Viewer, page: str, patients: Collection[str]
) -> None:
    connection.execute(
        text("""
            INSERT INTO audit.access (actor, signed_in, patient_id, page)
            SELECT :actor, :signed_in, p, :page FROM unnest(CAST(:patients AS text[])) AS p
            WHERE (
                SELECT true FROM audit.access
                WHERE patient_id = p AND time > now() - :span
                  AND (actor, signed_in, page) = (:actor, :signed_in, :page)
                LIMIT 1
            ) IS NULL
            -- A list that was computed a while ago must not bring back one who has been erased.
            AND (SELECT true FROM audit.decisions WHERE patient_id = p LIMIT 1)
        """),
        {
            "actor": viewer.name,
            "signed_in": viewer.signed_in,
            "page": page,
            "patients": sorted(set(patients)),
            "span": ONE_LOOK if page == "patient" else ONE_SHIFT,
        },
    )
