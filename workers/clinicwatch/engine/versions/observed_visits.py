"""The rules for a message that carries observations: which visits do they make or revise?

Such a message (it has the key `results`) numbers its observations, not its visit. A patient's
observations at one instant are one visit, or several if they disagree. Whenever an observation
changes a visit's values, the visit gets its next revision.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, count

import msgspec

from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.observation import ObservationVersion, current_observations, first_agreeing
from clinicwatch.domain.visit import DERIVED_ID_PREFIX, SourceObservation
from clinicwatch.engine.versions.visit_versions import VisitVersion, VisitVersions
from clinicwatch.messages.codec import from_micros
from clinicwatch.messages.validation import unreadable_json

_UNASSIGNED = ""  # the visit id of an observation whose visit has not been chosen yet


class ObservedVisits:
    """Assigns arriving observations to visits, and adds the revisions they cause to `versions`."""

    def __init__(
        self,
        versions: VisitVersions,
        known_versions: Iterable[VisitVersion],
        known_observations: Iterable[ObservationVersion],
        vocabulary: Vocabulary,
    ) -> None:
        self._versions = versions
        self._vocabulary = vocabulary
        # Each key is a patient id, with an observation id or with a time in epoch microseconds.
        self._by_id: defaultdict[tuple[str, str], list[ObservationVersion]] = defaultdict(list)
        self._by_time: defaultdict[tuple[str, int], list[ObservationVersion]] = defaultdict(list)
        self._audited_visit_ids: defaultdict[tuple[str, int], set[str]] = defaultdict(set)
        for version in known_versions:
            self._audited_visit_ids[version.patient_id, version.time].add(version.visit_id)
        for observation in known_observations:
            self._index(self._with_current_names(observation))
        self.added: list[ObservationVersion] = []

    def receive(self, message: VisitVersion, sources: Mapping[str, SourceObservation]) -> list[str]:
        """Add a message's new observations, and return the ids of the visits that hold them all."""
        observations = list(self._split(message, sources))
        if unseen := [new for new in observations if not self._is_repeat(new)]:
            self._add(message, unseen)
        return [
            held.visit_id
            for new in observations
            for held in self._by_id[new.patient_id, new.result_id]
            if (held.revision, held.time, held.measurements)
            == (new.revision, new.time, new.measurements)
        ]

    def _add(self, message: VisitVersion, unseen: Sequence[ObservationVersion]) -> None:
        visit_id = self._choose_visit(message, unseen)
        # The visits that hold earlier versions of these observations may change too.
        time_by_visit = {
            earlier.visit_id: earlier.time
            for observation in unseen
            for earlier in self._by_id[message.patient_id, observation.result_id]
        }
        time = time_by_visit.pop(visit_id, message.time)

        for observation in unseen:
            assigned = observation._replace(visit_id=visit_id)
            self._index(assigned)
            self.added.append(assigned)

        # An observation that has moved leaves its old visit first, so that it never counts twice.
        for other_id, other_time in time_by_visit.items():
            self._revise_if_changed(other_id, other_time, message)
        self._revise_if_changed(visit_id, time, message)

    def _split(
        self, message: VisitVersion, sources: Mapping[str, SourceObservation]
    ) -> Iterator[ObservationVersion]:
        """Yield the message's observations, each with the values that it names."""
        values = msgspec.json.decode(message.unreadable or "{}") | message.measurements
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
            )

    def _is_repeat(self, observation: ObservationVersion) -> bool:
        return any(
            earlier.revision == observation.revision
            and earlier.time == observation.time
            and earlier.measurements == observation.measurements
            for earlier in self._by_id[observation.patient_id, observation.result_id]
        )

    def _choose_visit(self, message: VisitVersion, unseen: Sequence[ObservationVersion]) -> str:
        """Return the id of the visit that a message's new observations belong to."""
        at_instant = self._by_time[message.patient_id, message.time]
        observed_ids = sorted({observation.visit_id for observation in at_instant})
        if visit_id := self._visit_sent_whole(message, observed_ids):
            return visit_id
        current = self._current_at(message.patient_id, message.time, unseen)
        candidates = (_visit_values(current, visit_id) for visit_id in observed_ids)
        index = first_agreeing(candidates, _visit_values(current, _UNASSIGNED))
        return self._unused_id(message, observed_ids) if index is None else observed_ids[index]

    def _visit_sent_whole(self, message: VisitVersion, observed_ids: Sequence[str]) -> str | None:
        """Return the id of an audited visit without observations that the message repeats, if any.

        Release 0.1 sent a file's visits without their observations' ids, and may have read fewer of
        their values. Publishing the file again must not double those visits.
        """
        visit_ids = self._audited_visit_ids[message.patient_id, message.time] - set(observed_ids)
        if message.visit_id in visit_ids:
            visit_ids = {message.visit_id}
        for visit_id in sorted(visit_ids):
            visit = self._versions.highest(message.patient_id, visit_id)
            audited_values = visit.measurements if visit else {}
            if audited_values and audited_values.items() <= message.measurements.items():
                return visit_id
        return None

    def _unused_id(self, message: VisitVersion, observed_ids: Sequence[str]) -> str:
        """Return an id for a new visit: the message's, or else its time followed by a number."""
        # All visits whose ids begin with this time are known here, so a numbered id cannot clash.
        prefix = f"{from_micros(message.time):{DERIVED_ID_PREFIX}}"
        candidates = chain([message.visit_id], (f"{prefix}{number}" for number in count(1)))
        return next(
            visit_id
            for visit_id in candidates
            if visit_id not in observed_ids
            and self._versions.highest(message.patient_id, visit_id) is None
        )

    def _revise_if_changed(self, visit_id: str, time: int, message: VisitVersion) -> None:
        """Add a version of the visit if its current observations differ from its highest one."""
        values = _visit_values(self._current_at(message.patient_id, time), visit_id)
        numbers = {name: value for name, value in values.items() if not isinstance(value, str)}
        texts = {name: value for name, value in values.items() if isinstance(value, str)}
        version = message._replace(
            visit_id=visit_id,
            revision=0,
            withdrawn=not values,
            time=time,
            unreadable=unreadable_json(texts) if texts else None,
            measurements=numbers,
        )
        previous = self._versions.highest(message.patient_id, visit_id)
        if previous is None:
            if values:
                self._versions.add(version)
            return
        # The message's clinic and region are no reason for a revision, and only fill in gaps.
        version = version._replace(clinic_id=previous.clinic_id, region=previous.region)
        if not version.has_same_content(previous):
            revised = version._replace(
                revision=previous.revision + 1,
                clinic_id=previous.clinic_id or message.clinic_id,
                region=previous.region or message.region,
            )
            self._versions.add(revised)

    def _current_at(
        self, patient_id: str, time: int, arriving: Sequence[ObservationVersion] = ()
    ) -> list[ObservationVersion]:
        """Return the observations that are current at an instant, once `arriving` are added."""
        ids = {version.result_id for version in (*self._by_time[patient_id, time], *arriving)}
        versions = [version for id_ in sorted(ids) for version in self._by_id[patient_id, id_]]
        current = current_observations([*versions, *arriving])
        return [observation for observation in current if observation.time == time]

    def _with_current_names(self, observation: ObservationVersion) -> ObservationVersion:
        """Return an audited observation with its measurements named as this profile names them."""
        measurements = {}
        for audited_name, value in observation.measurements.items():
            if name := self._vocabulary.resolve(audited_name):
                measurements[name] = value
        return observation._replace(measurements=measurements)

    def _index(self, observation: ObservationVersion) -> None:
        self._by_id[observation.patient_id, observation.result_id].append(observation)
        self._by_time[observation.patient_id, observation.time].append(observation)


def _visit_values(
    observations: Iterable[ObservationVersion], visit_id: str
) -> dict[str, float | str]:
    """Return the values, by measurement, of those observations that belong to a visit."""
    values: dict[str, float | str] = {}
    for observation in observations:
        if observation.visit_id == visit_id:
            values |= observation.measurements
    return values
