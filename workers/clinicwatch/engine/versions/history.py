"""A patient's history: the current version of each visit, ordered by time and then by id."""

from bisect import bisect_left, insort
from collections.abc import Iterable, Mapping
from math import inf
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Position = tuple[int, str]  # a time and a visit's id, by which a history is ordered
position = attrgetter("time", "visit_id")


class IncompleteHistoryError(Exception):
    """A decision needs visits that were not loaded."""


class Version(NamedTuple):
    """One version of a visit."""

    patient_id: str
    visit_id: str
    revision: int
    withdrawn: bool
    time: int  # in epoch microseconds
    clinic_id: str | None
    seq: int  # its number among the patient's arrivals, from 1
    is_first: bool  # no other version of its visit arrived before it
    live: bool  # it came through Kafka
    presumed: bool  # it lost values to a correction that is only presumed to replace them
    dismissed: str | None  # the ids of the nearby alerts that were dismissed when it arrived
    usual: str | None  # those of them that were dismissed as usual for the patient
    row: int  # its row in the step's `VersionTable`
    values: NDArray[np.float64]  # [measurement]; NaN if missing or implausible

    def came_after_dismissal(self, alert_id: str) -> bool:
        return alert_id in (self.dismissed or "")

    def came_after_usual(self, alert_id: str) -> bool:
        return alert_id in (self.usual or "")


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

    def __init__(
        self, versions: Iterable[Version] = (), live_copies: Iterable[str] = (), start: float = -inf
    ) -> None:
        """Begin with earlier versions, given in the order of their arrival.

        `live_copies` are the backfilled visits that have since come through Kafka. A partial
        history has a `start`, in epoch microseconds: it has every visit from then on.
        """
        self.start = start
        self.live = set(live_copies)  # the visits that have come through Kafka
        # Each visit's versions, without those that were superseded on arrival. The last is current.
        self._versions: dict[str, tuple[Version, ...]] = {}
        for version in versions:
            # A partial history can leave out an old visit, unless that was moved into its span.
            if version.time >= start or version.is_first or version.visit_id in self._versions:
                self._add(version)
        latest = (versions[-1] for versions in self._versions.values())
        self.visits = sorted((visit for visit in latest if not visit.withdrawn), key=position)

    def __copy__(self) -> "History":
        other = History(live_copies=self.live, start=self.start)
        other._versions = self._versions.copy()
        other.visits = self.visits.copy()
        return other

    @property
    def versions(self) -> Mapping[str, tuple[Version, ...]]:
        """Each visit's versions in the order in which they were current."""
        return self._versions

    def require(self, start: float = -inf) -> None:
        """Raise `IncompleteHistoryError` unless every visit from a time on is here."""
        if self.start > start:
            raise IncompleteHistoryError

    def apply(self, version: Version) -> Change:
        """Make a version the current one of its visit, unless a higher revision is known."""
        in_order, removed = self.is_next(version), self.current(version.visit_id)
        if not self._add(version):
            return Change(superseded=True)
        if removed:
            del self.visits[bisect_left(self.visits, position(removed), key=position)]
        added = None if version.withdrawn else version
        if added:
            insort(self.visits, added, key=position)
        return Change(added, removed, in_order)

    def current(self, visit_id: str) -> Version | None:
        """Return a visit's current version, or None if it is unknown or withdrawn."""
        versions = self._versions.get(visit_id)
        return versions[-1] if versions and not versions[-1].withdrawn else None

    def is_next(self, version: Version) -> bool:
        """Return whether a version is a new visit that belongs at the end."""
        if version.withdrawn or not version.is_first:
            return False
        return not self.visits or position(self.visits[-1]) < position(version)

    def is_open(self, visit: Version, window: int, now: int) -> bool:
        """Return whether a visit's alert window reaches the newest visit, in microseconds."""
        # The clock counts if it is earlier, so that a visit dated ahead closes no window.
        return visit.time + window >= min(self.visits[-1].time, now)

    def since(self, start: Position) -> list[Version]:
        """Return the visits at or after a position."""
        return self.visits[bisect_left(self.visits, start, key=position) :]

    def origin(self, visit: Version, measurement: int) -> Version:
        """Return the version with which a visit got the time and the value that it now has."""
        origin = visit
        for version in reversed(self._versions[visit.visit_id]):
            is_same = version.time == visit.time and not version.withdrawn
            if not is_same or version.values[measurement] != visit.values[measurement]:
                break
            origin = version
        return origin

    def _add(self, version: Version) -> bool:
        """Note a version's arrival, and return whether it is its visit's highest revision."""
        earlier = self._versions.get(version.visit_id, ())
        if not earlier and not version.is_first:
            self.require()
        if version.live:
            self.live.add(version.visit_id)
        if earlier and earlier[-1].revision >= version.revision:
            return False
        self._versions[version.visit_id] = (*earlier, version)
        return True
