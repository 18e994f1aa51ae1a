"""Comparing a batch with the versions and observations that the audit already has."""

from collections.abc import Collection, Sequence
from typing import Any

import polars as pl
from sqlalchemy import Connection, Row, text

from clinicwatch.audit.db.json_arrays import array, as_json
from clinicwatch.audit.store.history import CONTENT, Columns, selection, versions_frame
from clinicwatch.audit.store.observations import derived_visit_ids, known_observations
from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.visit import VISIT_KEY
from clinicwatch.engine.versions.deduplicate import Deduplicated, deduplicate, observation_keys

SET_ASIDE = "sent_versions"  # the table of the versions on which a merge bears

# Releases up to 0.2 did not record who numbered a version, and left `presumed` null. Such a version
# counts as made by observations if those of its visit account for every one of its values.
_SOURCE_REVISION = """
    CASE WHEN presumed IS NOT NULL THEN source_revision
    WHEN withdrawn OR measurements = '{}' OR EXISTS (
        SELECT FROM jsonb_each(version.measurements) AS measured WHERE NOT EXISTS (
            SELECT FROM audit.results
            WHERE (patient_id, time) = (version.patient_id, version.time)
              AND visit_id = version.visit_id
              AND results.measurements -> measured.key = measured.value
            OFFSET 0
        )
    ) THEN revision END
"""
KNOWN: Columns = {
    **CONTENT,
    "unreadable": ("unreadable::text", pl.String),
    "source_revision": (_SOURCE_REVISION, pl.Int64),
    "source_position": ("source_position", pl.String),
    "presumed": ("presumed", pl.Boolean),
    "kafka_partition": ("kafka_partition", pl.Int64),
}


def deduplicate_against_audit(
    connection: Connection,
    visits: pl.DataFrame,
    vocabulary: Vocabulary,
    revise_on_conflict: bool,
    merged_ids: Collection[str] = (),
) -> Deduplicated:
    """Read what the audit knows of a batch's visits, and return what the batch adds to it.

    Only what was sent counts, and not what merges derived from it. Of `merged_ids`, some of that
    may have been set aside.
    """
    keys = observation_keys(visits)
    observations = known_observations(connection, keys)
    # An observation can change another visit than the one that its message names.
    related = derived_visit_ids(connection, keys)
    related |= derived_visit_ids(connection, [k for k in keys if k[0] in merged_ids], SET_ASIDE)
    related |= {(known.patient_id, known.visit_id) for known in observations}
    # Many messages may name one visit, whose versions need reading only once.
    named = visits.select(VISIT_KEY).unique()
    if related:
        related -= set(named.iter_rows())
    patient_ids = named["patient_id"].to_list() + [patient_id for patient_id, _ in related]
    visit_ids = named["visit_id"].to_list() + [visit_id for _, visit_id in related]
    known = known_versions(connection, patient_ids, visit_ids, vocabulary)
    if merged_ids:
        wanted = [key for key in zip(patient_ids, visit_ids, strict=True) if key[0] in merged_ids]
        if rows := _set_aside(connection, wanted):
            set_aside = versions_frame(rows, KNOWN, vocabulary)
            known = set_aside if known is None else pl.concat([known, set_aside])
    return deduplicate(
        visits, known, observations, vocabulary, revise_on_conflict=revise_on_conflict
    )


def known_versions(
    connection: Connection, patients: Sequence[str], visits: Sequence[str], vocabulary: Vocabulary
) -> pl.DataFrame | None:
    """Return every version that these visits' histories have as it was sent, or None."""
    # A visit's first version is a row of audit.decisions, so a new visit takes one index probe.
    query = text(f"""
        SELECT known.*
        FROM unnest({array("patients", "text")}, {array("visits", "text")})
            AS wanted (patient, visit),
        LATERAL (
            SELECT * FROM audit.decisions WHERE patient_id = patient AND visit_id = visit LIMIT 1
        ) AS first,
        LATERAL (
            SELECT {selection(KNOWN)} FROM (SELECT first.*) AS version
            WHERE derived_by IS NULL UNION ALL
            SELECT {selection(KNOWN)} FROM audit.revisions AS version
            WHERE (patient_id, visit_id) = (first.patient_id, first.visit_id)
              AND derived_by IS NULL
        ) AS known
    """)
    wanted = {"patients": as_json(patients), "visits": as_json(visits)}
    rows = connection.execute(query, wanted).all()
    return versions_frame(rows, KNOWN, vocabulary) if rows else None


def _set_aside(connection: Connection, visits: Sequence[tuple[str, str]]) -> Sequence[Row[Any]]:
    query = text(f"""
        SELECT {selection(KNOWN)} FROM audit.{SET_ASIDE} AS version
        JOIN unnest(CAST(:patients AS text[]), CAST(:visits AS text[])) AS wanted (patient, visit)
            ON (patient_id, visit_id) = (patient, visit)
    """)
    wanted = {"patients": [key[0] for key in visits], "visits": [key[1] for key in visits]}
    return connection.execute(query, wanted).all()
