"""A patient's history: the current version of each visit, ordered by time and then by id."""

from bisect import bisect_left, insort
from collections.abc import Iterable
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Position = tuple[int, str]  # a time and a visit's id, by which a history is ordered
position = attrgetter("time", "visit_id")


class Version(NamedTuple):
    """One version of a visit."""

    patient_id: str
    visit_id: str
    revision: int
    withdrawn: bool
    time: int  # in epoch microseconds
    clinic_id: str | None
    seq: int  # its number among the patient's arrivals, from 1
    row: int  # its row in the step's `VersionTable`
    values: NDArray[np.float64]  # [measurement]; NaN if missing or implausible


class Change(NamedTuple):
    """What one version did to a history. A revision both removes and adds."""

    added: Version | None = None
    removed: Version | None = None
    in_order: bool = False  # it is a new visit, at the end of the history
    superseded: bool = False  # a higher revision had already arrived, so nothing changed

    @property
    def positions(self) -> list[Position]:
        """The positions at which the history changed."""
        return [position(visit) for visit in (self.added, self.removed) if visit]

    @property
    def is_correction(self) -> bool:
        """Whether a visit was withdrawn or moved, or lost or changed a value that it had."""
        old, new = self.removed, self.added
        if not old or not new:
            return bool(old)
        had_value = ~np.isnan(old.values)
        return old.time != new.time or bool((old.values != new.values)[had_value].any())


class History:
    """The visits of one patient, which versions change one at a time."""

    def __init__(self, versions: Iterable[Version] = ()) -> None:
        """Start from earlier versions, given in the order of their arrival."""
        self.first_seen: dict[str, int] = {}  # the `seq` of each visit's first version
        self._highest: dict[str, Version] = {}  # the highest revision, withdrawn or not
        for version in versions:
            self.first_seen.setdefault(version.visit_id, version.seq)
            if not self._is_superseded(version):
                self._highest[version.visit_id] = version
        current = (version for version in self._highest.values() if not version.withdrawn)
        self.visits = sorted(current, key=position)

    def __copy__(self) -> "History":
        other = History()
        other.first_seen = self.first_seen.copy()
        other._highest = self._highest.copy()
        other.visits = self.visits.copy()
        return other

    def apply(self, version: Version) -> Change:
        """Make a version the current one of its visit, unless a higher revision is known."""
        if self._is_superseded(version):
            return Change(superseded=True)
        in_order = self.is_next(version)
        previous = self._highest.get(version.visit_id)
        self._highest[version.visit_id] = version
        self.first_seen.setdefault(version.visit_id, version.seq)

        removed = previous if previous and not previous.withdrawn else None
        if removed:
            del self.visits[bisect_left(self.visits, position(removed), key=position)]
        added = None if version.withdrawn else version
        if added:
            insort(self.visits, added, key=position)
        return Change(added, removed, in_order)

    def is_next(self, version: Version) -> bool:
        """Return whether a version is a new visit that belongs at the end."""
        if version.withdrawn or version.visit_id in self._highest:
            return False
        return not self.visits or position(self.visits[-1]) < position(version)

    def since(self, start: Position) -> list[Version]:
        """Return the visits at or after a position."""
        return self.visits[bisect_left(self.visits, start, key=position) :]

    def known_at(self, seq: int) -> list[Version]:
        """Return the visits that had arrived by a `seq`, in their current versions."""
        return [visit for visit in self.visits if self.first_seen[visit.visit_id] <= seq]

    def _is_superseded(self, version: Version) -> bool:
        highest = self._highest.get(version.visit_id)
        return highest is not None and highest.revision >= version.revision
