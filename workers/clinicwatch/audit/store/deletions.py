"""The table `audit.deletions`, and finding a deleted resource's versions by its id alone."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import msgspec
from sqlalchemy import Connection, text

from clinicwatch.audit.db.connection import ConflictError
from clinicwatch.domain.deletion import ResourceDeletion
from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.domain.observation import ObservationVersion
from clinicwatch.engine.versions.deletions import (
    DeletionEffects,
    apply_deletions,
    as_observation,
    precedes,
)
from clinicwatch.messages.codec import to_micros

_COLUMNS = ", ".join(ResourceDeletion.__struct_fields__)
_decode_values = msgspec.json.Decoder(dict[str, float | str]).decode


class DeletionCheck(NamedTuple):
    """A batch's deletions and FHIR versions, and what the audit held about their ids."""

    deletions: Sequence[ResourceDeletion]
    arriving: Sequence[ObservationVersion]
    overtaking: Sequence[ResourceDeletion]  # audited deletions that an arriving version precedes
    audited: Sequence[ObservationVersion]  # the versions that either kind of deletion names

    def effects(self) -> DeletionEffects:
        return apply_deletions([*self.overtaking, *self.deletions], [*self.audited, *self.arriving])


def check_deletions(
    connection: Connection,
    deletions: Sequence[ResourceDeletion],
    observations: Sequence[ObservationVersion],
    diagnoses: Sequence[Diagnosis],
) -> DeletionCheck | None:
    """Read what a batch's deletions and new versions meet in the audit, if they can meet any."""
    versions = [*observations, *map(as_observation, diagnoses)]
    if not deletions and not any(version.sender for version in versions):
        return None
    return _read(connection, deletions, versions)


def store_deletions(connection: Connection, check: DeletionCheck) -> None:
    """Write a batch's deletions. Call this before its versions are written.

    Raise `ConflictError` if a deletion and a version have crossed since the check. The lock makes
    sure that the second of the two to commit sees the first.
    """
    lock = "pg_advisory_xact_lock" if check.deletions else "pg_advisory_xact_lock_shared"
    connection.execute(text(f"SELECT {lock}(hashtext('clinicwatch deletions'))"))
    if _read(connection, check.deletions, check.arriving) != check:
        raise ConflictError("another writer has had a deletion, or a version of what is deleted")
    if check.deletions:
        connection.execute(
            text(f"""
                INSERT INTO audit.deletions ({_COLUMNS}) SELECT {_COLUMNS}
                FROM json_populate_recordset(NULL::audit.deletions, CAST(:rows AS json))
                ON CONFLICT DO NOTHING
            """),
            {"rows": msgspec.json.encode(check.deletions).decode()},
        )


def _read(
    connection: Connection,
    deletions: Sequence[ResourceDeletion],
    arriving: Sequence[ObservationVersion],
) -> DeletionCheck:
    rows = connection.execute(
        text(f"""
            SELECT {_COLUMNS} FROM audit.deletions WHERE result_id = ANY(CAST(:ids AS text[]))
            ORDER BY accepted_at, kafka_partition, kafka_offset
        """),
        {"ids": [version.result_id for version in arriving if version.sender]},
    )
    overtaking = [
        deletion
        for deletion in (ResourceDeletion(*row) for row in rows)
        if any(
            each.result_id == deletion.result_id and precedes(each, deletion) for each in arriving
        )
    ]
    deleted_ids = {deletion.result_id for deletion in (*overtaking, *deletions)}
    return DeletionCheck(deletions, arriving, overtaking, _versions(connection, deleted_ids))


def _versions(connection: Connection, result_ids: Collection[str]) -> list[ObservationVersion]:
    """Return every patient's observations and lab tests with these ids, in order of arrival."""
    if not result_ids:
        return []
    ids = {"ids": list(result_ids)}
    observations = connection.execute(
        text("""
            SELECT patient_id, result_id, revision, time, measurements::text, visit_id, corrects,
                   sender, accepted_at
            FROM audit.results WHERE result_id = ANY(CAST(:ids AS text[])) ORDER BY id
        """),
        ids,
    )
    versions = [
        ObservationVersion(
            patient, result, revision, to_micros(time), _decode_values(values), *rest
        )
        for patient, result, revision, time, values, *rest in observations
    ]
    tests = connection.execute(
        text(f"""
            SELECT {", ".join(Diagnosis.__struct_fields__)} FROM audit.test_results
            WHERE result_id = ANY(CAST(:ids AS text[])) ORDER BY id
        """),
        ids,
    )
    return versions + [as_observation(Diagnosis(*row)) for row in tests]
