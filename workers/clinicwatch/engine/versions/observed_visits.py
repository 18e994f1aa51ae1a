"""The rules for a message that carries observations: which visits do they make or revise?

Such a message (it has the key `results`) numbers its observations, not its visit. A patient's
observations at one instant are one visit, or several if they disagree. Whenever an observation
changes, its visit gets its next revision, in which only that observation's measurements differ.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, count

import msgspec

from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.observation import (
    ObservationHistory,
    ObservationVersion,
    Values,
    first_agreeing,
)
from clinicwatch.domain.visit import DERIVED_ID_PREFIX, SourceObservation
from clinicwatch.engine.versions.visit_versions import VisitVersion, VisitVersions
from clinicwatch.messages.codec import from_micros
from clinicwatch.messages.validation import unreadable_json

_UNASSIGNED = ""  # the visit id of an observation whose visit has not been chosen yet
_ValuesByVisit = dict[tuple[int, str], dict[str, float | str]]  # the key is a time and a visit id


class ObservedVisits:
    """Assigns arriving observations to visits, and adds the revisions they cause to `versions`."""

    def __init__(
        self,
        versions: VisitVersions,
        known_observations: Iterable[ObservationVersion],
        vocabulary: Vocabulary,
    ) -> None:
        self._versions = versions
        self._vocabulary = vocabulary
        # Each key is a patient id, with an observation id or with a time in epoch microseconds.
        self._histories: defaultdict[tuple[str, str], ObservationHistory[ObservationVersion]]
        self._histories = defaultdict(ObservationHistory)
        self._ids_by_time: defaultdict[tuple[str, int], set[str]] = defaultdict(set)
        for observation in known_observations:
            self._index(self._with_current_names(observation))
        self.added: list[ObservationVersion] = []

    def receive(self, message: VisitVersion, sources: Mapping[str, SourceObservation]) -> list[str]:
        """Add a message's new observations, and return the ids of the visits that hold them all."""
        visit_ids, unseen = [], []
        for observation in self._split(message, sources):
            if original := self._original_of(observation):
                visit_ids.append(original.visit_id)
            else:
                unseen.append(observation)
        if unseen:
            self._add(message, unseen, sources)
            visit_ids += [observation.visit_id for observation in self.added[-len(unseen) :]]
        return visit_ids

    def _add(
        self,
        message: VisitVersion,
        unseen: Sequence[ObservationVersion],
        sources: Mapping[str, SourceObservation],
    ) -> None:
        """Assign new observations to visits, and revise the visits whose values they change."""
        # 1. Note what the observations gave each visit, at every time that these can affect.
        times, presumed_times = {message.time}, set()
        for observation in unseen:
            other_times = self._history(observation).other_times_changed_by(observation)
            times |= other_times
            if not sources[observation.result_id].exact:
                presumed_times |= other_times
        before = self._values_by_visit(message.patient_id, times)
        whole = self._whole_version_repeated_by(message)

        # 2. Add the observations. Those that say something new go to one visit together.
        unseen = [new._replace(visit_id=self._holder_of(new, whole)) for new in unseen]
        for observation in unseen:
            self._index(observation)
        chosen_id = self._choose_visit(message, unseen, before)
        for observation in unseen:
            assigned = observation._replace(visit_id=observation.visit_id or chosen_id)
            self._history(assigned).replace_last(assigned)
            self.added.append(assigned)

        # 3. Revise. An observation that has moved leaves its old visit first, so that it never
        # counts twice.
        if whole:
            before[whole.time, whole.visit_id] = dict(whole.measurements)
        after = self._values_by_visit(message.patient_id, times)
        chosen = message.time, chosen_id
        for key in sorted({*before, *after}, key=lambda key: (key == chosen, key)):
            time, visit_id = key
            cause = message._replace(visit_id=visit_id, time=time, presumed=time in presumed_times)
            self._revise(cause, before.get(key, {}), after.get(key, {}))

    def _split(
        self, message: VisitVersion, sources: Mapping[str, SourceObservation]
    ) -> Iterator[ObservationVersion]:
        """Yield the message's observations, each with the values that it names."""
        values = _values_of(message)
        for observation_id, source in sources.items():
            names = map(self._vocabulary.resolve, source.measurements)
            yield ObservationVersion(
                patient_id=message.patient_id,
                result_id=observation_id,
                revision=source.revision,
                time=message.time,
                measurements={name: values[name] for name in names if name and name in values},
                visit_id=_UNASSIGNED,
                corrects=source.corrects,
                sender=source.sender,
                accepted_at=source.accepted_at,
            )

    def _original_of(self, observation: ObservationVersion) -> ObservationVersion | None:
        """Return the known version that an observation repeats, if there is one."""
        history = self._history(observation)
        candidates = history.at(observation.time)
        if observation.corrects:
            # Only their order tells corrections with one revision apart, so going back to an
            # earlier value is a change.
            current = history.current_at(observation.time)
            if current and current[0].revision == observation.revision:
                candidates = current
        for known in candidates:
            is_same_revision = known.revision == observation.revision
            if is_same_revision and known.measurements == observation.measurements:
                return known
        return None

    def _whole_version_repeated_by(self, message: VisitVersion) -> VisitVersion | None:
        """Return a version, of a visit without observations, whose numbers the message repeats.

        Release 0.1 sent a file's visits without their observations' ids, and may have read fewer of
        their values. Publishing the file again must not double those visits.
        """
        observed_ids = self._observed_ids(message)
        versions = self._versions.at(message.patient_id, message.time)
        versions = [version for version in versions if version.visit_id not in observed_ids]
        named = [version for version in versions if version.visit_id == message.visit_id]
        # Other visits than these are known only by chance, when the same batch names them.
        for version in named or filter(_has_derived_id, versions):
            numbers = {} if version.withdrawn else version.measurements
            if numbers and numbers.items() <= message.measurements.items():
                return version
        return None

    def _holder_of(self, observation: ObservationVersion, whole: VisitVersion | None) -> str:
        """Return the id of the visit that already had an observation's values, or `_UNASSIGNED`.

        The observation stays there, so that it brings back nothing that was corrected or withdrawn.
        """
        if whole and observation.measurements.keys() & whole.measurements.keys():
            return whole.visit_id
        for known in self._history(observation).current_at(observation.time):
            if known.measurements and known.measurements == observation.measurements:
                return known.visit_id
        return _UNASSIGNED

    def _choose_visit(
        self, message: VisitVersion, unseen: Sequence[ObservationVersion], before: _ValuesByVisit
    ) -> str:
        """Return the id of the visit for those of the observations just added that have none."""
        patient_id, time = message.patient_id, message.time
        after = self._values_by_visit(patient_id, [time])
        holder_ids = {observation.visit_id for observation in unseen}
        observed_ids = self._observed_ids(message)

        # The visits that hold the message's other observations are tried first.
        candidates: dict[str, Values] = {}
        for visit_id in sorted(observed_ids, key=lambda id_: (id_ not in holder_ids, id_)):
            visit = self._versions.highest(patient_id, visit_id)
            if not _is_withdrawn_by_source(visit):
                numbers = visit.measurements if visit else {}
                observed = before.get((time, visit_id), {})
                sent_whole = {name: numbers[name] for name in numbers.keys() - observed.keys()}
                candidates[visit_id] = sent_whole | after.get((time, visit_id), {})
        arriving = after.get((time, _UNASSIGNED), {})
        index = first_agreeing(candidates.values(), arriving)
        if index is not None:
            return list(candidates)[index]

        # Values that are replaced on arrival make no visit now, but may later. They need an id that
        # no visit at another time will take in the meantime.
        must_wait = not arriving and any(new.measurements for new in unseen if not new.visit_id)
        own_id = [] if must_wait and not _has_derived_id(message) else [message.visit_id]
        # All visits whose ids begin with this time are known here, so a numbered id cannot clash.
        numbered_ids = (f"{_id_prefix(time)}{number}" for number in count(1))
        return next(
            visit_id
            for visit_id in chain(own_id, numbered_ids)
            if visit_id not in observed_ids and not self._versions.highest(patient_id, visit_id)
        )

    def _revise(self, cause: VisitVersion, before: Values, after: Values) -> None:
        """Add a version of a visit if the change in its observations' values alters it.

        `cause` is the message, under the id and the time of the visit.
        """
        previous = self._versions.highest(cause.patient_id, cause.visit_id)
        if before == after or _is_withdrawn_by_source(previous):
            return
        if previous is None:
            if after:
                self._versions.add(_with_values(cause._replace(presumed=False), after))
            return
        old_values = _values_of(previous)
        values = _changed(old_values, before, after)
        version = _with_values(previous, values)
        if not version.has_same_content(previous):
            # The message's clinic and region are no reason for a revision, and only fill in gaps.
            revised = version._replace(
                revision=previous.revision + 1,
                clinic_id=previous.clinic_id or cause.clinic_id,
                region=previous.region or cause.region,
                presumed=cause.presumed and bool(old_values.keys() - values.keys()),
            )
            self._versions.add(revised)

    def _values_by_visit(self, patient_id: str, times: Iterable[int]) -> _ValuesByVisit:
        """Return the values that the current observations at these times give each visit."""
        by_visit: _ValuesByVisit = {}
        for time in times:
            for observation_id in sorted(self._ids_by_time[patient_id, time]):
                for current in self._histories[patient_id, observation_id].current_at(time):
                    by_visit.setdefault((time, current.visit_id), {}).update(current.measurements)
        return by_visit

    def _observed_ids(self, message: VisitVersion) -> set[str]:
        """Return the ids of the visits that have had an observed value at the message's instant."""
        return {
            observation.visit_id
            for observation_id in self._ids_by_time[message.patient_id, message.time]
            for observation in self._histories[message.patient_id, observation_id].at(message.time)
            if observation.measurements and observation.visit_id != _UNASSIGNED
        }

    def _with_current_names(self, observation: ObservationVersion) -> ObservationVersion:
        """Return an audited observation with its measurements named as this profile names them."""
        measurements = {}
        for audited_name, value in observation.measurements.items():
            if name := self._vocabulary.resolve(audited_name):
                measurements[name] = value
        return observation._replace(measurements=measurements)

    def _index(self, observation: ObservationVersion) -> None:
        self._history(observation).add(observation)
        self._ids_by_time[observation.patient_id, observation.time].add(observation.result_id)

    def _history(self, observation: ObservationVersion) -> ObservationHistory[ObservationVersion]:
        return self._histories[observation.patient_id, observation.result_id]


def _changed(values: Values, before: Values, after: Values) -> Values:
    """Return a visit's values once its observations' values have gone from `before` to `after`.

    A number that the visit's source has corrected stays, unless an observation gives a new value.
    """
    changed = dict(values)
    for name in before.keys() - after.keys():
        if changed.get(name) == before[name] or isinstance(changed.get(name), str):
            del changed[name]
    for name, value in after.items():
        # Unreadable text makes no version by itself, so the visit may not have it yet.
        is_pending_text = isinstance(value, str) and not isinstance(changed.get(name), float)
        if value != before.get(name) or is_pending_text:
            changed[name] = value
    return changed


def _values_of(version: VisitVersion) -> Values:
    """Return a version's numbers and its unreadable texts."""
    texts: Values = msgspec.json.decode(version.unreadable) if version.unreadable else {}
    return {**texts, **version.measurements}


def _with_values(version: VisitVersion, values: Values) -> VisitVersion:
    """Return a version that observations made, with these values. Without any, it is withdrawn."""
    texts = {name: value for name, value in values.items() if isinstance(value, str)}
    return version._replace(
        withdrawn=not values,
        unreadable=unreadable_json(texts) if texts else None,
        measurements={name: value for name, value in values.items() if not isinstance(value, str)},
        source_revision=None,
    )


def _is_withdrawn_by_source(version: VisitVersion | None) -> bool:
    return version is not None and version.withdrawn and version.source_revision is not None


def _has_derived_id(version: VisitVersion) -> bool:
    """Return whether a visit's id is among those that the audit can find by their time."""
    prefix = _id_prefix(version.time)
    return prefix < version.visit_id < f"{prefix}g"


def _id_prefix(time: int) -> str:
    return f"{from_micros(time):{DERIVED_ID_PREFIX}}"
