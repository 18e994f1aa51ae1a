"""Reference model of how messages become versions of visits: one patient, one message at a time.

It follows "Corrections" in the manual, keeps two plain lists, and shares no code with the product.
A value is a number, or the text of one that could not be read.
"""

from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import count


@dataclass(frozen=True)
class Version:
    """One version of a visit. A message has the same fields."""

    visit_id: str
    time: datetime
    values: dict
    clinic: str | None = None
    region: str | None = None
    revision: int = 0
    withdrawn: bool = False
    source_revision: int | None = None  # None in a message, and if observations made the version
    presumed: bool = False


@dataclass(frozen=True)
class Observation:
    """One version of an observation. Without values, it withdraws the observation."""

    id: str
    revision: int
    time: datetime
    values: dict
    corrects: bool = False
    visit_id: str | None = None  # the visit that it was assigned to
    exact: bool = field(default=False, compare=False)  # only a message says this


@dataclass
class Patient:
    revise_on_conflict: bool = False
    versions: list[Version] = field(default_factory=list)  # as audited, in order
    observations: list[Observation] = field(default_factory=list)  # likewise

    def receive(self, message, observations=()):
        """Apply one message, and return "new", "repeat" or "conflict"."""
        if observations:
            return self.receive_observations(message, observations)
        earlier = self.versions_of(message.visit_id)
        sent = {v.source_revision: v for v in earlier if v.source_revision is not None}
        number = message.revision
        if number in sent and self.revise_on_conflict:
            if any(content(v) == content(message) for v in sent.values()):
                return "repeat"
            number = max(sent) + 1
        elif number in sent:
            return "repeat" if content(sent[number]) == content(message) else "conflict"
        elif number == 0 and any(
            content(v) == content(message) for v in earlier if v.source_revision is None
        ):
            return "repeat"

        # The source's number is raised by one for each version that observations made, except for
        # those that came after a higher number of the source's.
        made = 0
        for version in earlier:
            if version.source_revision is None:
                made += 1
            elif version.source_revision > number:
                break
        self.store(replace(message, revision=number + made, source_revision=number))
        return "new"

    def receive_observations(self, message, observations):
        unseen = [o for o in observations if not self.has_seen(o)]
        if not unseen:
            return "repeat"
        whole = self.whole_version_repeated_by(message)
        before = still_current(self.observations)
        unseen = [replace(o, visit_id=self.holder_of(o, whole)) for o in unseen]
        chosen = self.visit_for(message, unseen, whole)
        self.observations += [replace(o, visit_id=o.visit_id or chosen) for o in unseen]
        after = still_current(self.observations)

        # The visits that an observation may have left are revised before the one that it joins.
        stored, exact = len(self.versions), {o.id for o in unseen if o.exact}
        places = {(o.time, o.visit_id) for o in self.observations}
        for time, visit_id in sorted(places, key=lambda p: (p == (message.time, chosen), p)):
            old = values_of(before, visit_id, time)
            if whole and (time, visit_id) == (whole.time, whole.visit_id):
                old = numbers(whole.values)
            left = [o for o in before if o.time == time != message.time and o not in after]
            is_guess = any(o.id not in exact for o in left)
            self.change(visit_id, time, old, values_of(after, visit_id, time), message, is_guess)
        return "new" if len(self.versions) > stored else "repeat"

    def has_seen(self, new):
        """A correction that goes back to an earlier value of the current revision is new."""
        current = [o for o in still_current(self.observations) if o.id == new.id]
        rivals = [o for o in current if (o.revision, o.time) == (new.revision, new.time)]
        seen = rivals if rivals and new.corrects else self.observations
        key = new.id, new.revision, new.time, new.values
        return key in [(o.id, o.revision, o.time, o.values) for o in seen]

    def whole_version_repeated_by(self, message):
        """Return the version of a visit without observations whose numbers the message has."""
        at_instant = [v for v in self.versions if v.time == message.time]
        at_instant = [v for v in at_instant if v.visit_id not in self.observed_ids(message.time)]
        named = [v for v in at_instant if v.visit_id == message.visit_id]
        derived = [v for v in at_instant if v.visit_id.startswith(id_prefix(message.time))]
        for version in sorted(named or derived, key=lambda v: (v.visit_id, -v.revision)):
            old_numbers = {} if version.withdrawn else numbers(version.values)
            if old_numbers and old_numbers.items() <= message.values.items():
                return version
        return None

    def holder_of(self, new, whole):
        """Return the id of the visit that has had this observation's values already, or None."""
        if whole and new.values.keys() & numbers(whole.values).keys():
            return whole.visit_id
        for old in still_current(self.observations):
            if (old.id, old.time, old.values) == (new.id, new.time, new.values) and new.values:
                return old.visit_id
        return None

    def visit_for(self, message, unseen, whole):
        """Return the id of the visit for those of the unseen observations that have none."""
        time, holders = message.time, {o.visit_id for o in unseen} - {None}
        before = still_current(self.observations)
        after = still_current(self.observations + unseen)
        arriving = values_of(after, None, time)
        observed = self.observed_ids(time) | holders

        # 1. The first visit at this instant that does not contradict them.
        for visit_id in sorted(holders) + sorted(observed - holders):
            if self.is_withdrawn_by_source(visit_id):
                continue
            visit, given = self.highest(visit_id), values_of(before, visit_id, time)
            present = numbers(visit.values) if visit else {}
            present = {name: value for name, value in present.items() if name not in given}
            present |= values_of(after, visit_id, time)
            if all(present[name] == arriving[name] for name in present.keys() & arriving.keys()):
                return visit_id

        # 2. A new visit, under the message's id if that is free. Values that are replaced on
        # arrival may count later, so they wait under an id that belongs to their time.
        taken = {*observed, *(v.visit_id for v in self.versions)}
        waits = not arriving and any(o.values for o in unseen if o.visit_id is None)
        if waits and not message.visit_id.startswith(id_prefix(time)):
            taken.add(message.visit_id)
        if message.visit_id not in taken:
            return message.visit_id
        numbered = (f"{id_prefix(time)}{number}" for number in count(1))
        return next(visit_id for visit_id in numbered if visit_id not in taken)

    def change(self, visit_id, time, before, after, message, is_guess):
        """Store the visit's next revision, if the change in its observations' values alters it."""
        old = self.highest(visit_id)
        if before == after or self.is_withdrawn_by_source(visit_id):
            return
        if old is None:
            if after:
                self.store(Version(visit_id, time, after, message.clinic, message.region))
            return
        values = dict(old.values)
        for name in before.keys() - after.keys():
            if values.get(name) == before[name] or isinstance(values.get(name), str):
                del values[name]
        for name, value in after.items():
            if value != before.get(name) or (
                isinstance(value, str) and name not in numbers(values)
            ):
                values[name] = value
        new = Version(visit_id, old.time, values, old.clinic, old.region, withdrawn=not values)
        if content(new) != content(old):
            clinic, region = old.clinic or message.clinic, old.region or message.region
            new = replace(new, clinic=clinic, region=region, revision=old.revision + 1)
            self.store(replace(new, presumed=is_guess and bool(old.values.keys() - values.keys())))

    def observed_ids(self, time):
        return {o.visit_id for o in self.observations if o.time == time and o.values}

    def is_withdrawn_by_source(self, visit_id):
        visit = self.highest(visit_id)
        return visit and visit.withdrawn and visit.source_revision is not None

    def store(self, new):
        old = self.highest(new.visit_id)
        if old and new.withdrawn:
            new = replace(new, time=old.time, clinic=old.clinic, region=old.region)
        self.versions.append(new)

    def versions_of(self, visit_id):
        return [v for v in self.versions if v.visit_id == visit_id]

    def highest(self, visit_id):
        return max(self.versions_of(visit_id), key=lambda v: v.revision, default=None)

    def history(self):
        visits = [v for v in self.versions if v is self.highest(v.visit_id) and not v.withdrawn]
        return sorted(visits, key=lambda v: (v.time, v.visit_id))


def content(version):
    """Return what tells versions apart. Withdrawals are all alike, and text does not count."""
    if version.withdrawn:
        return "withdrawn"
    return version.time, version.clinic, version.region, numbers(version.values)


def id_prefix(time):
    return f"{time:%Y%m%dT%H%M%SZ}-"


def numbers(values):
    return {name: value for name, value in values.items() if not isinstance(value, str)}


def still_current(observations):
    """Return the observations that no other version replaces."""
    current = []
    for observation_id in sorted({o.id for o in observations}):
        versions = [o for o in observations if o.id == observation_id]
        is_series = len({o.time for o in versions if not o.corrects}) > 1
        olds = []
        for revision in sorted({o.revision for o in versions}):
            news = [o for o in versions if o.revision == revision]
            is_one_reading = len({o.time for o in olds}) == len({o.time for o in news}) == 1
            if is_one_reading and any(o.corrects for o in news) and not is_series:
                olds = []  # the correction can mean no other, so it may move it in time
            for new in news:
                olds = [old for old in olds if not replaces(new, old)] + [new]
        current += olds
    return current


def replaces(new, old):
    return new.time == old.time and (new.revision > old.revision or new.corrects)


def values_of(observations, visit_id, time):
    members = [o for o in observations if (o.visit_id, o.time) == (visit_id, time)]
    return {name: value for o in members for name, value in o.values.items()}
