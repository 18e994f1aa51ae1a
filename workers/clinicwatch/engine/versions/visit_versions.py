"""The rules for a message that carries a whole visit: is it new, a repeat or a conflict?

A visit's current version is the one with the highest `revision`, which is our own number. A source
numbers its messages by itself, and observations make versions that it has not counted. So the two
numbers differ once observations have made a version, and only the source's are compared.

A database's changes have no numbers. They are compared by their times and their places in its log.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from clinicwatch.domain.visit import REVISIONS_PER_MILLISECOND, highest_version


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
    source_revision: int | None  # None if observations made the version
    presumed: bool  # it lost a value to a correction that is only presumed to replace that value
    source_position: str | None = None  # None unless it is a database's change; see `Visit`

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
        # The key is the patient id and a time that some version of the visits has.
        self._ids_by_time: defaultdict[tuple[str, int], set[str]] = defaultdict(set)
        for version in known:
            self._index(version)
        self.added: list[VisitVersion] = []

    def receive(self, message: VisitVersion, *, is_unnumbered: bool = False) -> bool:
        """Add a message as a version of its visit, unless it is a repeat.

        Return False if it is a conflict: its revision is known with other content. A message whose
        revision could not be read may be older or newer than any version, so it conflicts with all.
        """
        if message.source_position is not None:
            return self._receive_change(message)
        by_revision = self._same_visit(message)
        sent = {v.source_revision: v for v in by_revision.values() if v.source_revision is not None}
        number = message.revision
        if is_unnumbered and by_revision:
            if any(map(message.has_same_content, by_revision.values())):
                return True
            if not self._revise_on_conflict:
                return False
            number = max(sent, default=-1) + 1
        elif number in sent:
            if not self._revise_on_conflict:
                return message.has_same_content(sent[number])
            if any(map(message.has_same_content, sent.values())):
                return True
            number = max(sent) + 1
        elif number == 0:
            # This is no correction, and may be a copy of what came as observations.
            observed = (v for v in by_revision.values() if v.source_revision is None)
            if any(map(message.has_same_content, observed)):
                return True

        # Every number that the source skips keeps a revision free, in case it comes late.
        if higher := min((other for other in sent if other > number), default=None):
            revision = max(sent[higher].revision - (higher - number), 0)
        else:
            revision = max(by_revision, default=-1) + number - max(sent, default=-1)
        if revision in by_revision:
            return False  # Releases up to 0.2 kept none free.
        self.add(message._replace(revision=revision, source_revision=number))
        return True

    def _receive_change(self, change: VisitVersion) -> bool:
        """Add a database's change, unless it is a repeat. Return False if no revision is free."""
        by_revision = self._same_visit(change)
        current = highest_version(by_revision.values())
        # A change with no time and no position can only be told from the version just before it.
        has_order = any(_order_of(change))
        for known in by_revision.values():
            is_same_change = _compare(change, known) == {0} if has_order else known is current
            if is_same_change and change.has_same_content(known):
                return True

        # Kafka keeps a patient's changes in order, so a change is the newest unless it shows
        # otherwise. Either sign that it is newer is enough: a transaction's changes share a time, a
        # snapshot's time is not that of its rows, and positions start again on another server.
        signs = _compare(change, current) if current else set()
        if current and -1 in signs and 1 not in signs:
            revision = min(change.revision, current.revision)
            while revision in by_revision:
                revision -= 1
        else:
            revision = max(change.revision, current.revision + 1 if current else 0)
        if revision >= 0:
            self.add(change._replace(revision=revision))
        return revision >= 0

    def add(self, version: VisitVersion) -> None:
        """Add a version whose revision its visit does not have yet."""
        # A withdrawal need not say when and where its visit was.
        if version.withdrawn and (previous := self.highest(version.patient_id, version.visit_id)):
            version = version._replace(
                time=previous.time, clinic_id=previous.clinic_id, region=previous.region
            )
        self._index(version)
        self.added.append(version)

    def highest(self, patient_id: str, visit_id: str) -> VisitVersion | None:
        """Return the visit's version with the highest revision, or None if it has no versions."""
        return highest_version(self._by_visit[patient_id, visit_id].values())

    def at(self, patient_id: str, time: int) -> list[VisitVersion]:
        """Return a patient's versions at a time, by visit id and then from the highest revision."""
        return [
            version
            for visit_id in sorted(self._ids_by_time[patient_id, time])
            for _, version in sorted(self._by_visit[patient_id, visit_id].items(), reverse=True)
            if version.time == time
        ]

    def is_first(self, version: VisitVersion) -> bool:
        """Return whether an added version was the first of its visit to arrive."""
        return next(iter(self._same_visit(version))) == version.revision

    def _index(self, version: VisitVersion) -> None:
        self._same_visit(version)[version.revision] = version
        self._ids_by_time[version.patient_id, version.time].add(version.visit_id)

    def _same_visit(self, version: VisitVersion) -> dict[int, VisitVersion]:
        return self._by_visit[version.patient_id, version.visit_id]


def _order_of(version: VisitVersion) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return a change's time in milliseconds and its position. Either is empty if it is unknown."""
    milliseconds = (version.source_revision or 0) // REVISIONS_PER_MILLISECOND
    position = version.source_position.split(".") if version.source_position else []
    return (milliseconds,) if milliseconds else (), tuple(map(int, position))


def _compare(change: VisitVersion, other: VisitVersion) -> set[int]:
    """Return what the times and the positions, where both have them, say: -1, 0 or 1 for later."""
    pairs = zip(_order_of(change), _order_of(other), strict=True)
    return {(ours > theirs) - (ours < theirs) for ours, theirs in pairs if ours and theirs}
