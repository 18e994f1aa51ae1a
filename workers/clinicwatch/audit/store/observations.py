"""Queries for what the audit already holds about the observations in a batch.

Each takes `keys`: the patient id, observation id and epoch microseconds of each observation.
`OFFSET 0` stops Postgres from flattening a lateral subquery into a join, so that each key costs an
index probe and the table is never scanned.
"""

from collections.abc import Sequence

import msgspec
from sqlalchemy import Connection, text

from clinicwatch.domain.observation import ObservationVersion
from clinicwatch.domain.visit import DERIVED_ID_PREFIX
from clinicwatch.messages.codec import from_micros, to_micros

_decode_values = msgspec.json.Decoder(dict[str, float | str]).decode


def known_observations(
    connection: Connection, keys: Sequence[tuple[str, str, int]]
) -> list[ObservationVersion]:
    """Return the audited observations that the arriving ones can affect, in order of arrival.

    These are all versions of every observation at any instant where an arriving one is or was.
    """
    if not keys:
        return []
    patient_ids, observation_ids, times = zip(*keys, strict=True)
    rows = connection.execute(
        text("""
            WITH arriving (patient, observation, instant) AS (
                SELECT * FROM unnest(
                    CAST(:patients AS text[]), CAST(:observations AS text[]),
                    CAST(:times AS timestamptz[])
                )
            ), instants (patient, instant) AS (
                SELECT patient, instant FROM arriving UNION
                SELECT patient, time FROM arriving, LATERAL (
                    SELECT time FROM audit.results
                    WHERE (patient_id, result_id) = (patient, observation) OFFSET 0
                ) AS earlier_versions
            ), affected (patient, observation) AS (
                SELECT DISTINCT patient, result_id FROM instants, LATERAL (
                    SELECT result_id FROM audit.results
                    WHERE (patient_id, time) = (patient, instant) OFFSET 0
                ) AS at_instant
            )
            SELECT patient, observation, revision, time, measurements::text, visit_id, corrects
            FROM affected, LATERAL (
                SELECT * FROM audit.results
                WHERE (patient_id, result_id) = (patient, observation) OFFSET 0
            ) AS versions
            ORDER BY id
        """),
        {
            "patients": list(patient_ids),
            "observations": list(observation_ids),
            "times": [from_micros(time) for time in times],
        },
    )
    return [
        ObservationVersion(
            patient, observation, revision, to_micros(time), _decode_values(values), visit, corrects
        )
        for patient, observation, revision, time, values, visit, corrects in rows
    ]


def derived_visit_ids(
    connection: Connection, keys: Sequence[tuple[str, str, int]]
) -> set[tuple[str, str]]:
    """Return the patient id and visit id of each visit whose id begins with one of these times.

    This also finds visits that came from files without their observations' ids.
    """
    instants = list({(patient_id, time) for patient_id, _, time in keys})
    if not instants:
        return set()
    # A derived id goes on in hexadecimal digits, which all sort before 'g'.
    rows = connection.execute(
        text("""
            SELECT patient, visit_id
            FROM unnest(CAST(:patients AS text[]), CAST(:prefixes AS text[]))
                AS instants (patient, prefix),
            LATERAL (
                SELECT visit_id FROM audit.decisions
                WHERE patient_id = patient AND visit_id > prefix AND visit_id < prefix || 'g'
                OFFSET 0
            ) AS visits
        """),
        {
            "patients": [patient_id for patient_id, _ in instants],
            "prefixes": [f"{from_micros(time):{DERIVED_ID_PREFIX}}" for _, time in instants],
        },
    )
    return {(patient_id, visit_id) for patient_id, visit_id in rows}
