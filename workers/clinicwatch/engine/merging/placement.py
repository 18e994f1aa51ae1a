"""Derive the versions that give each patient the visits of all of that patient's ids.

What was sent under each id is deduplicated as if there were no merges. A patient's history should
then hold the prevailing copy of each of those visits, and a merged id's history nothing. Whatever
differs from that becomes a derived version. So a merge, its undoing and a later message are handled
alike, and their order does not matter.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from clinicwatch.engine.merging.duplicates import SentVisit, family, prevailing, same_visits
from clinicwatch.engine.merging.ids import MergedIds
from clinicwatch.engine.versions.visit_versions import VisitVersion

Key = tuple[str, str]  # a patient id and a visit id
SUFFIX = "~"  # With an id's number, it tells apart two visits that were sent with one visit id.


class Stored(NamedTuple):
    """A version in a patient's history, or one that was set aside."""

    version: VisitVersion
    origin: Key  # as which it was sent; the patient id is empty if that patient was erased
    is_derived: bool = False
    is_set_aside: bool = False
    live: bool = False  # it came through Kafka, or its visit has a live copy
    dismissed: str | None = None
    usual: str | None = None


class Derived(NamedTuple):
    """A new version for a patient's history."""

    version: VisitVersion
    origin: Key
    is_first: bool


@dataclass
class _HeldVisit:
    """A visit in a patient's history."""

    current: Stored
    origins: set[Key] = field(default_factory=set)  # of all its versions


class Placement:
    """What was sent under some ids, and what their histories hold.

    Of each family of visits that it is asked about, it must have been given every version.
    """

    def __init__(self, ids: MergedIds, stored: Iterable[Stored]) -> None:
        self._ids = ids
        # The outer keys of these two are a survivor's id and a family.
        self._sent: defaultdict[Key, dict[Key, SentVisit]] = defaultdict(dict)
        self._held_by_family: defaultdict[Key, dict[str, _HeldVisit]] = defaultdict(dict)
        self._held: dict[Key, _HeldVisit] = {}
        self._places: dict[Key, str] = {}  # the id that each sent visit has in its history
        self.live: set[Key] = set()  # the sent visits that have come through Kafka
        for each in stored:
            self._add(each)

    def receive(self, version: VisitVersion) -> list[Derived] | None:
        """Add a version that was just sent, and return the versions that it causes.

        Return None if no merge bears on its visit, so that it joins the history as it is.
        """
        key = version.patient_id, version.visit_id
        survivor, visits = self._family_of(key)
        sent, held = self._sent[survivor, visits], self._held.get(key)
        is_ordinary = (
            survivor == version.patient_id
            and all(patient_id == survivor for patient_id, _ in sent)
            and not (key in sent and sent[key].set_aside)
            and not (held and held.current.is_derived)
        )
        self._add(Stored(version, key, is_set_aside=not is_ordinary))
        return None if is_ordinary else self._reconcile(survivor, visits)

    def reconcile(self, patient_ids: Iterable[str]) -> dict[str, list[Derived]]:
        """Return the versions that bring these ids' whole histories in line with the merges."""
        derived: dict[str, list[Derived]] = {patient_id: [] for patient_id in patient_ids}
        for patient_id, visits in sorted({*self._sent, *self._held_by_family}):
            if patient_id in derived:
                derived[patient_id] += self._reconcile(patient_id, visits)
        for versions in derived.values():
            versions.sort(key=lambda each: (not each.version.withdrawn, each.version.time))
        return derived

    def repeat_newest(self, patient_id: str) -> list[Derived]:
        """Return a version that changes nothing in a history, or none if there is no history."""
        held = [visit.current for key, visit in self._held.items() if key[0] == patient_id]
        newest = sorted(held, key=lambda stored: stored.version.time)[-1:]
        return [self._derive(patient_id, s.version.visit_id, s.version, s.origin) for s in newest]

    def current_by_origin(self) -> dict[Key, Stored]:
        """Return the version that stands for each sent visit that some history now holds."""
        current = (visit.current for visit in self._held.values())
        return {stored.origin: stored for stored in current if not stored.version.withdrawn}

    def origin_of(self, held: Key) -> Key | None:
        """Return as what a visit in a history was sent."""
        return self._held[held].current.origin if held in self._held else None

    def place_of(self, sent: Key) -> Key | None:
        """Return the visit that stands for a sent one, once its family has been reconciled."""
        if sent in self._places:
            return self._ids.survivor(sent[0]), self._places[sent]
        return None

    def locate(self, sent: Key) -> Key | None:
        """Return the visit that stands for a sent one, in a history that is in line already."""
        survivor, visits = self._family_of(sent)
        for copies, visit_id in self._match(survivor, visits):
            if visit_id and any(copy.key == sent for copy in copies):
                return survivor, visit_id
        return None

    def _reconcile(self, patient_id: str, visits: str) -> list[Derived]:
        """Return the versions that a family of visits needs in one history, withdrawals first."""
        added = []
        unwanted = dict(self._held_by_family[patient_id, visits])
        for copies, visit_id in self._match(patient_id, visits):
            if not (best := prevailing(copies, patient_id)):
                continue
            held = unwanted.pop(visit_id) if visit_id else None
            visit_id = visit_id or self._free_id(patient_id, best)
            if not held or not held.current.version.has_same_content(best.current):
                added.append(self._derive(patient_id, visit_id, best.current, best.key))
            self._places |= {copy.key: visit_id for copy in copies}
            if any(copy.key in self.live for copy in copies):
                self.live.add(best.key)
        return [*self._withdrawals(patient_id, visits, unwanted.values()), *added]

    def _withdrawals(
        self, patient_id: str, visits: str, unwanted: Iterable[_HeldVisit]
    ) -> Iterator[Derived]:
        for held in unwanted:
            version, origin = held.current.version, held.current.origin
            if not version.withdrawn:
                sent = self._sent[patient_id, visits].get(origin)
                withdrawal = version._replace(
                    withdrawn=True,
                    measurements={},
                    unreadable=None,
                    presumed=bool(sent and sent.current.withdrawn and sent.current.presumed),
                )
                yield self._derive(patient_id, version.visit_id, withdrawal, origin)

    def _match(self, patient_id: str, visits: str) -> list[tuple[list[SentVisit], str | None]]:
        """Return the copies of each visit of a family, with its id in the history if it has one."""
        groups = same_visits(self._sent[patient_id, visits].values())
        pairs = [
            (held.current.origin not in keys, held.current.version.withdrawn, visit_id, index)
            for index, keys in enumerate({copy.key for copy in group} for group in groups)
            for visit_id, held in self._held_by_family[patient_id, visits].items()
            if held.origins & keys
        ]
        visit_ids: dict[int, str] = {}
        for _, _, visit_id, index in sorted(pairs):
            if visit_id not in visit_ids.values():
                visit_ids.setdefault(index, visit_id)
        return [(group, visit_ids.get(index)) for index, group in enumerate(groups)]

    def _free_id(self, patient_id: str, sent: SentVisit) -> str:
        visit_id = sent.visit_id
        while (patient_id, visit_id) in self._held:
            visit_id += f"{SUFFIX}{self._ids[sent.patient_id].number}"
        return visit_id

    def _derive(
        self, patient_id: str, visit_id: str, content: VisitVersion, origin: Key
    ) -> Derived:
        held = self._held.get((patient_id, visit_id))
        revision = held.current.version.revision + 1 if held else content.revision
        version = content._replace(patient_id=patient_id, visit_id=visit_id, revision=revision)
        self._add(Stored(version, origin, is_derived=True))
        return Derived(version, origin, is_first=not held)

    def _add(self, stored: Stored) -> None:
        version, origin = stored.version, stored.origin
        if stored.live:
            self.live.add(origin)
        if not stored.is_derived:
            sent = self._sent[self._family_of(origin)].setdefault(origin, SentVisit(*origin))
            sent.versions[version.revision] = version
            if stored.is_set_aside:
                sent.set_aside.add(version.revision)
                return
        held = self._held.setdefault((version.patient_id, version.visit_id), _HeldVisit(stored))
        held.origins.add(origin)
        if version.revision > held.current.version.revision:
            held.current = stored
        self._held_by_family[version.patient_id, family(origin[1])][version.visit_id] = held

    def _family_of(self, sent: Key) -> Key:
        return self._ids.survivor(sent[0]), family(sent[1])
