"""What the audit knows already of the results that a batch brings."""

from collections.abc import Sequence

import msgspec
import polars as pl
from sqlalchemy import Connection, text

from clinicwatch.audit.db.parameters import array, instant, literal
from clinicwatch.domain.observation import ObservationVersion
from clinicwatch.domain.visit import ID_TIME, TIME
from clinicwatch.messages.codec import to_micros

_decode_values = msgspec.json.Decoder(dict[str, float | str]).decode


def known_observations(
    connection: Connection, keys: Sequence[tuple[str, str, int]]
) -> list[ObservationVersion]:
    """All that a change to these results, each a patient, an id and a time, can bear on.

    That is every version of every result at any instant at which one of them is or was.
    """
    if not keys:
        return []
    patients, names, times = map(literal, zip(*keys, strict=True))
    rows = connection.execute(
        text(f"""
            WITH given (p, name, micros) AS (
                SELECT * FROM unnest(
                    {array("patients", "text")}, {array("names", "text")},
                    {array("times", "bigint")}
                )
            ), instants (p, at) AS (
                SELECT p, {instant("micros")} FROM given UNION
                SELECT p, time FROM given, LATERAL (
                    SELECT time FROM audit.results WHERE (patient_id, result_id) = (p, name)
                    OFFSET 0
                ) AS own
            ), names (p, name) AS (
                SELECT DISTINCT p, result_id FROM instants, LATERAL (
                    SELECT result_id FROM audit.results WHERE (patient_id, time) = (p, at) OFFSET 0
                ) AS beside
            )
            SELECT p, name, revision, time, measurements::text, visit_id, corrects
            FROM names, LATERAL (
                SELECT * FROM audit.results WHERE (patient_id, result_id) = (p, name) OFFSET 0
            ) AS versions
            ORDER BY id
        """),
        {"patients": patients, "names": names, "times": times},
    )
    return [
        ObservationVersion(patient, name, revision, to_micros(time), _decode_values(values), *rest)
        for patient, name, revision, time, values, *rest in rows
    ]


def derived_visit_ids(
    connection: Connection, keys: Sequence[tuple[str, str, int]]
) -> set[tuple[str, str]]:
    """The visits from files at these results' instants, whether their results had ids or not."""
    if not (instants := {(patient, time) for patient, _, time in keys}):
        return set()
    patients, times = zip(*instants, strict=True)
    starts = pl.Series(times).cast(TIME).dt.to_string(ID_TIME)
    rows = connection.execute(
        text(f"""
            SELECT p, visit_id
            FROM unnest({array("patients", "text")}, {array("starts", "text")}) AS given (p, s),
            LATERAL (
                SELECT visit_id FROM audit.decisions
                WHERE patient_id = p AND visit_id > s AND visit_id < s || 'g' OFFSET 0
            ) AS found
        """),
        {"patients": literal(patients), "starts": literal(starts)},
    )
    return {(patient, visit_id) for patient, visit_id in rows}
