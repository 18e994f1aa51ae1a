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

# This joins `patient` and `observation` to the row ids of two versions that show the observation to
# be a series, or to nulls. See `ObservationHistory`.
_SERIES = """
    LEFT JOIN LATERAL (
        SELECT one.id AS one_id, other.id AS other_id FROM (
            SELECT id, time FROM audit.results
            WHERE (patient_id, result_id) = (patient, observation) AND NOT corrects LIMIT 1
        ) AS one, LATERAL (
            SELECT id FROM audit.results
            WHERE (patient_id, result_id) = (patient, observation) AND NOT corrects
              AND time <> one.time
            LIMIT 1
        ) AS other
    ) AS series ON true
"""


def known_observations(
    connection: Connection, keys: Sequence[tuple[str, str, int]]
) -> list[ObservationVersion]:
    """Return the audited observations that the arriving ones can affect, in order of arrival.

    These are the versions at each instant where an arriving observation is, or which it may leave,
    and whatever else decides whether they are current. For a series, that is any two uncorrected
    versions at different times, however long it is. For another id, it is all of its versions.
    """
    if not keys:
        return []
    patient_ids, observation_ids, times = zip(*keys, strict=True)
    rows = connection.execute(
        text(f"""
            WITH arriving (patient, observation, instant) AS (
                SELECT * FROM unnest(
                    CAST(:patients AS text[]), CAST(:observations AS text[]),
                    CAST(:times AS timestamptz[])
                )
            ), arriving_ids AS (
                SELECT DISTINCT patient, observation FROM arriving
            ), instants (patient, instant) AS (
                SELECT patient, instant FROM arriving UNION
                SELECT patient, time FROM arriving_ids {_SERIES}, LATERAL (
                    SELECT time FROM audit.results
                    WHERE (patient_id, result_id) = (patient, observation) AND one_id IS NULL
                    OFFSET 0
                ) AS earlier_versions
            ), at_instants AS (
                SELECT versions.* FROM instants, LATERAL (
                    SELECT * FROM audit.results
                    WHERE (patient_id, time) = (patient, instant) OFFSET 0
                ) AS versions
            ), affected AS (
                SELECT * FROM arriving_ids UNION SELECT patient_id, result_id FROM at_instants
            ), deciding AS (
                SELECT versions.* FROM affected {_SERIES}, LATERAL (
                    SELECT * FROM audit.results WHERE id IN (one_id, other_id) UNION ALL
                    SELECT * FROM audit.results
                    WHERE (patient_id, result_id) = (patient, observation) AND one_id IS NULL
                    OFFSET 0
                ) AS versions
            )
            SELECT DISTINCT ON (id)
                patient_id, result_id, revision, time, measurements::text, visit_id, corrects
            FROM (TABLE at_instants UNION ALL TABLE deciding) AS known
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
    connection: Connection, keys: Sequence[tuple[str, str, int]], table: str = "decisions"
) -> set[tuple[str, str]]:
    """Return the patient id and visit id of each visit whose id begins with one of these times.

    This also finds visits that came from files without their observations' ids.
    """
    instants = list({(patient_id, time) for patient_id, _, time in keys})
    if not instants:
        return set()
    # A derived id goes on in hexadecimal digits, which all sort before 'g'.
    rows = connection.execute(
        text(f"""
            SELECT patient, visit_id
            FROM unnest(CAST(:patients AS text[]), CAST(:prefixes AS text[]))
                AS instants (patient, prefix),
            LATERAL (
                SELECT visit_id FROM audit.{table}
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
