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


@dataclass(frozen=True)
class Observation:
    """One version of an observation. Without values, it withdraws the observation."""

    id: str
    revision: int
    time: datetime
    values: dict
    corrects: bool = False
    visit_id: str | None = None  # the visit that it was assigned to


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
        same_revision = [v for v in earlier if v.revision == message.revision]
        if same_revision and self.revise_on_conflict:
            if any(content(v) == content(message) for v in earlier):
                return "repeat"
            message = replace(message, revision=self.highest(message.visit_id).revision + 1)
        elif same_revision:
            return "repeat" if content(same_revision[0]) == content(message) else "conflict"
        self.store(message)
        return "new"

    def receive_observations(self, message, observations):
        seen = [(o.id, o.revision, o.time, o.values) for o in self.observations]
        unseen = [o for o in observations if (o.id, o.revision, o.time, o.values) not in seen]
        if not unseen:
            return "repeat"
        visit_id = self.visit_for(message, unseen)
        affected = {o.visit_id: o.time for n in unseen for o in self.observations if o.id == n.id}
        time = affected.pop(visit_id, message.time)
        self.observations += [replace(o, visit_id=visit_id) for o in unseen]

        # The visits that an observation may have left are revised before the one that it joins.
        stored = len(self.versions)
        for affected_id, affected_time in [*affected.items(), (visit_id, time)]:
            self.rebuild(affected_id, affected_time, message)
        return "new" if len(self.versions) > stored else "repeat"

    def visit_for(self, message, unseen):
        """Return the id of the visit that a message's unseen observations belong to."""
        time = message.time
        observed = sorted({o.visit_id for o in self.observations if o.time == time})

        # 1. A visit that was sent whole at this instant, if the message repeats all its numbers.
        whole = sorted({v.visit_id for v in self.versions if v.time == time} - {*observed})
        for visit_id in [message.visit_id] if message.visit_id in whole else whole:
            old_numbers = numbers(self.highest(visit_id).values)
            if old_numbers and old_numbers.items() <= message.values.items():
                return visit_id

        # 2. The first visit at this instant that does not contradict them.
        current = still_current(self.observations + unseen)
        arriving = values_of(current, None, time)
        for visit_id in observed:
            present = values_of(current, visit_id, time)
            if all(present[name] == arriving[name] for name in present.keys() & arriving.keys()):
                return visit_id

        # 3. A new visit, under the message's id if that is free.
        taken = {*observed, *(v.visit_id for v in self.versions)}
        if message.visit_id not in taken:
            return message.visit_id
        numbered = (f"{time:%Y%m%dT%H%M%SZ}-{number}" for number in count(1))
        return next(visit_id for visit_id in numbered if visit_id not in taken)

    def rebuild(self, visit_id, time, message):
        """Store the visit's next revision, if its current observations have changed it."""
        values = values_of(still_current(self.observations), visit_id, time)
        new = Version(visit_id, time, values, message.clinic, message.region, withdrawn=not values)
        old = self.highest(visit_id)
        if old is None:
            if values:
                self.store(new)
        elif content(replace(new, clinic=old.clinic, region=old.region)) != content(old):
            clinic, region = old.clinic or new.clinic, old.region or new.region
            self.store(replace(new, clinic=clinic, region=region, revision=old.revision + 1))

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


def numbers(values):
    return {name: value for name, value in values.items() if not isinstance(value, str)}


def still_current(observations):
    """Return the observations that no other version replaces."""
    current = {}  # by id
    for new in sorted(observations, key=lambda o: (o.revision, o.id)):
        olds = current.get(new.id, [])
        at_one_time = len({old.time for old in olds}) == 1
        if new.corrects and at_one_time and olds[0].revision < new.revision:
            olds = []  # the correction can mean no other, so it may move the observation in time
        current[new.id] = [old for old in olds if not replaces(new, old)] + [new]
    return [o for versions in current.values() for o in versions]


def replaces(new, old):
    return new.time == old.time and (new.revision > old.revision or new.corrects)


def values_of(observations, visit_id, time):
    members = [o for o in observations if (o.visit_id, o.time) == (visit_id, time)]
    return {name: value for o in members for name, value in o.values.items()}
