"""Checking that merged patients' histories hold what was sent under their ids, and nothing else."""

from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy import Connection, text

from clinicwatch.audit.store import merges, sent_versions
from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.engine.merging.ids import resolve
from clinicwatch.engine.merging.placement import Placement

VocabularyOf = Callable[[str], Vocabulary | None]  # by model version; None if it cannot be loaded


def check(
    connection: Connection, patients: Sequence[str], vocabulary_of: VocabularyOf
) -> list[tuple[str, str, str, Any, Any]]:
    """Return the fields of a `Difference` for each id or visit that is not where merges put it."""
    ids = merges.read_ids(connection, merges.linked_ids(connection, patients))
    expected = ids.with_survivors(resolve(merges.read_statements(connection, ids)).survivors)
    members = ids.by_survivor()
    differences: list[tuple[str, str, str, Any, Any]] = []
    for patient_id in sorted(ids.keys() & patients):
        audited, resolved = ids.survivor(patient_id), expected.survivor(patient_id)
        if audited != resolved:
            differences.append((patient_id, "", "merged_ids.merged_into", audited, resolved))
        elif vocabulary := _shared_vocabulary(connection, members[audited], vocabulary_of):
            stored = sent_versions.read_everything(connection, members[audited], vocabulary)
            differences += [
                (patient_id, version.visit_id, "record", None, version.measurements or "withdrawn")
                for version, _, _ in Placement(ids, stored).reconcile([patient_id])[patient_id]
            ]
    return differences


def _shared_vocabulary(
    connection: Connection, patient_ids: set[str], vocabulary_of: VocabularyOf
) -> Vocabulary | None:
    """Return the vocabulary with which these ids' versions were derived, if there was only one.

    A derived version has only the measurements that the model of its time could read.
    """
    versions = connection.scalars(
        text("""
            SELECT DISTINCT model_version FROM audit.versions
            WHERE patient_id = ANY(:ids) AND derived_by IS NOT NULL
        """),
        {"ids": list(patient_ids)},
    )
    profiles = list(map(vocabulary_of, versions.all()))
    is_shared = len({profile and tuple(profile.measurements) for profile in profiles}) == 1
    return profiles[0] if is_shared else None
