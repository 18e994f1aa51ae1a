"""The rules for visits that were sent under several ids of one patient: which are the same visit?

A source often sends a visit again, or corrects it, under the id that survives a merge. But equal
visit ids prove nothing, since some sources number each patient's visits from 1. In doubt there are
two visits, so that no value is lost.

Visits under two ids are one visit if any of these holds:

- They have had the same time and values, and their visit ids are equal or both derived.
- Their visit ids are equal, their revisions differ, and only one has a revision 0. If neither has,
  they must have had the same time.
- Their visit ids are equal, and one is only a withdrawal.

The higher revision prevails, and then the surviving id's. Otherwise both count, and if their visit
ids are equal the second gets a suffix, as in `17~2`.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from clinicwatch.engine.versions.visit_versions import VisitVersion

_DERIVED_ID = re.compile(r"(\d{8}T\d{6}Z-)[0-9a-f]+")


def family(visit_id: str) -> str:
    """Return what the ids of a visit's copies have in common.

    That is the id itself, or only the time in a derived id, whose digest depends on the patient.
    """
    derived = _DERIVED_ID.fullmatch(visit_id)
    return derived[1] if derived else visit_id


@dataclass
class SentVisit:
    """A visit as it was sent under one id, whatever merges have made of it."""

    patient_id: str
    visit_id: str
    versions: dict[int, VisitVersion] = field(default_factory=dict)  # by revision
    set_aside: set[int] = field(default_factory=set)  # the revisions in `audit.sent_versions`

    @property
    def key(self) -> tuple[str, str]:
        return self.patient_id, self.visit_id

    @property
    def current(self) -> VisitVersion:
        return self.versions[max(self.versions)]

    @property
    def contents(self) -> list[VisitVersion]:
        """The versions that are not withdrawals."""
        return [version for version in self.versions.values() if not version.withdrawn]

    @property
    def numbers(self) -> set[int]:
        """The revisions that its source gave."""
        return {v.source_revision for v in self.versions.values() if v.source_revision is not None}


def same_visits(sent: Iterable[SentVisit]) -> list[list[SentVisit]]:
    """Return the visits of one family in groups, each of which is the copies of one visit."""
    groups: list[list[SentVisit]] = []
    for visit in sorted(sent, key=lambda visit: (not visit.contents, visit.key)):
        for group in groups:
            is_another_id = all(other.patient_id != visit.patient_id for other in group)
            if is_another_id and any(_are_copies(visit, other) for other in group):
                group.append(visit)
                break
        else:
            groups.append([visit])
    return groups


def prevailing(copies: list[SentVisit], survivor: str) -> SentVisit | None:
    """Return the copy whose values the patient has, or None if the visit is withdrawn."""

    def counts(copy: SentVisit) -> bool:
        # A source may move a visit by withdrawing it under one id and sending it under another.
        if not copy.current.withdrawn or not copy.contents:
            return True
        return copy.patient_id == survivor and copy.current.revision in copy.set_aside

    def rank(copy: SentVisit) -> tuple[int, bool, bool]:
        is_outdated = any(
            any(map(copy.current.has_same_content, other.contents))
            and not copy.current.has_same_content(other.current)
            for other in candidates
        )
        return max(copy.numbers, default=0), not is_outdated, copy.patient_id == survivor

    candidates = list(filter(counts, copies))
    best = max(candidates, key=rank, default=None)
    return best if best and not best.current.withdrawn else None


def _are_copies(one: SentVisit, other: SentVisit) -> bool:
    pairs = [(ours, theirs) for ours in one.contents for theirs in other.contents]
    if any(ours.has_same_content(theirs) for ours, theirs in pairs):
        return True
    if one.visit_id != other.visit_id:
        return False
    if not pairs:
        return True  # One of them is only a withdrawal.
    if not one.numbers or not other.numbers or max(one.numbers) == max(other.numbers):
        return False
    if 0 in one.numbers | other.numbers:
        return 0 not in one.numbers & other.numbers  # One is only a correction.
    return any(ours.time == theirs.time for ours, theirs in pairs)
