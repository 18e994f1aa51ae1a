"""The rules for a message that carries a whole visit: is it new, a repeat or a conflict?"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from clinicwatch.domain.visit import highest_version


class VisitVersion(NamedTuple):
    """One version of a visit. The fields are named as the columns of a batch."""

    patient_id: str
    visit_id: str
    revision: int
    withdrawn: bool
    time: int  # epoch microseconds
    clinic_id: str | None
    region: str | None
    unreadable: str | None  # a JSON object with the text of each value that is not a number
    measurements: dict[str, float]

    def has_same_content(self, other: "VisitVersion") -> bool:
        """Return whether two versions of a visit say the same, whatever their revisions.

        All withdrawals are alike. Unreadable text changes no decision, so it is not compared.
        """
        if self.withdrawn or other.withdrawn:
            return self.withdrawn == other.withdrawn
        return (
            self.time == other.time
            and self.clinic_id == other.clinic_id
            and self.region == other.region
            and self.measurements == other.measurements
        )


class VisitVersions:
    """Every version of some visits: those already audited, and those that a batch adds."""

    def __init__(self, known: Iterable[VisitVersion], revise_on_conflict: bool) -> None:
        self._revise_on_conflict = revise_on_conflict
        # The outer key is the patient id and the visit id, and the inner key is the revision.
        self._by_visit: defaultdict[tuple[str, str], dict[int, VisitVersion]] = defaultdict(dict)
        for version in known:
            self._same_visit(version)[version.revision] = version
        self.added: list[VisitVersion] = []

    def is_conflict(self, message: VisitVersion) -> bool:
        """Return whether a message must be refused: its revision is known with other content."""
        same_revision = self._same_visit(message).get(message.revision)
        if same_revision is None or self._revise_on_conflict:
            return False
        return not message.has_same_content(same_revision)

    def receive(self, message: VisitVersion) -> None:
        """Add a message that is not a conflict as a version of its visit, unless it is a repeat."""
        by_revision = self._same_visit(message)
        if message.revision not in by_revision:
            self.add(message)
        elif self._revise_on_conflict and not any(
            message.has_same_content(version) for version in by_revision.values()
        ):
            self.add(message._replace(revision=max(by_revision) + 1))

    def add(self, version: VisitVersion) -> None:
        """Add a version whose revision its visit does not have yet."""
        # A withdrawal need not say when and where its visit was.
        if version.withdrawn and (previous := self.highest(version.patient_id, version.visit_id)):
            version = version._replace(
                time=previous.time, clinic_id=previous.clinic_id, region=previous.region
            )
        self._same_visit(version)[version.revision] = version
        self.added.append(version)

    def highest(self, patient_id: str, visit_id: str) -> VisitVersion | None:
        """Return the visit's version with the highest revision, or None if it has no versions."""
        return highest_version(self._by_visit[patient_id, visit_id].values())

    def is_first(self, version: VisitVersion) -> bool:
        """Return whether an added version was the first of its visit to arrive."""
        return next(iter(self._same_visit(version))) == version.revision

    def _same_visit(self, version: VisitVersion) -> dict[int, VisitVersion]:
        return self._by_visit[version.patient_id, version.visit_id]
