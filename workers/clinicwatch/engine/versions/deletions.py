"""The rules for a deletion that names no patient: whose observation or diagnosis does it withdraw?

A deletion is keyed by its resource and a version by its patient, so they are audited in any order.
The rules use the order in which the gateway accepted them, and are applied again whenever a version
turns out to precede a deletion.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from ipaddress import ip_address

import polars as pl

from clinicwatch.domain.deletion import ResourceDeletion
from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.observation import ObservationHistory, ObservationVersion
from clinicwatch.domain.visit import MAX_REVISION, SourceObservation, Visit
from clinicwatch.messages.codec import as_frame, from_micros, to_micros

LAB_TEST = ""  # These rules see a lab test as an observation that has this in place of a visit id.

_CURE = (
    "send the resource as entered-in-error, with its subject, and give each server's Subscription "
    "its own name in the header Clinicwatch-Sender"
)
SHARED_ID = f"several patients have the deleted id, so nothing is withdrawn; {_CURE}"
OTHER_SENDER = f"the deleted id came from a file or another address, so it stands; {_CURE}"

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$", re.IGNORECASE)


@dataclass
class DeletionEffects:
    """The versions that deletions add, and the reason for each deletion that is refused."""

    versions: list[tuple[ResourceDeletion, ObservationVersion]] = field(default_factory=list)
    refusals: list[tuple[ResourceDeletion, str]] = field(default_factory=list)

    def diagnoses(self) -> list[Diagnosis]:
        return [as_diagnosis(each) for _, each in self.versions if each.visit_id == LAB_TEST]

    def visits(self, vocabulary: Vocabulary) -> pl.DataFrame:
        """Return the other versions as a batch of messages, each at its deletion's offset."""
        messages = [_as_message(each) for _, each in self.versions if each.visit_id != LAB_TEST]
        return as_frame(messages, vocabulary).hstack(self.positions())

    def positions(self) -> pl.DataFrame:
        """Return `kafka_partition` and `kafka_offset` of the deletion behind each of `visits`."""
        positions = [
            (deletion.kafka_partition, deletion.kafka_offset)
            for deletion, version in self.versions
            if version.visit_id != LAB_TEST
        ]
        schema = dict.fromkeys(("kafka_partition", "kafka_offset"), pl.Int64)
        return pl.DataFrame(positions, schema, orient="row")


def as_observation(diagnosis: Diagnosis) -> ObservationVersion:
    """Return a lab test in the form that the rules take. A negative has no value to withdraw."""
    outcome = {diagnosis.code or "": "positive" if diagnosis.positive else "inconclusive"}
    return ObservationVersion(
        diagnosis.patient_id,
        diagnosis.result_id,
        diagnosis.revision,
        to_micros(diagnosis.time),
        outcome if diagnosis.positive or diagnosis.inconclusive else {},
        LAB_TEST,
        diagnosis.corrects,
        diagnosis.sender,
        diagnosis.accepted_at,
    )


def as_diagnosis(version: ObservationVersion) -> Diagnosis:
    """Return the lab test that `as_observation` would turn into this version."""
    code, outcome = next(iter(version.measurements.items()), ("", "negative"))
    return Diagnosis(
        version.patient_id,
        from_micros(version.time),
        positive=outcome == "positive",
        code=code or None,
        result_id=version.result_id,
        revision=version.revision,
        corrects=version.corrects,
        inconclusive=outcome == "inconclusive",
        sender=version.sender,
        accepted_at=version.accepted_at,
    )


def precedes(version: ObservationVersion, deletion: ResourceDeletion) -> bool:
    """Return whether a version came before a deletion. One from a file is taken to have."""
    is_earlier = (version.accepted_at or 0) <= deletion.accepted_at
    return is_earlier and version.revision <= deletion.revision


def apply_deletions(
    deletions: Iterable[ResourceDeletion], versions: Iterable[ObservationVersion]
) -> DeletionEffects:
    """Return what deletions do, given all the versions with their ids in order of arrival."""
    by_id = defaultdict(list)
    for version in versions:
        by_id[version.result_id].append(version)
    effects = DeletionEffects()
    for deletion in sorted(deletions, key=lambda deletion: deletion.accepted_at):
        known = by_id[deletion.result_id]
        doubt = _doubt(deletion, [version for version in known if precedes(version, deletion)])
        if doubt:
            effects.refusals.append((deletion, doubt))
        histories = defaultdict(list)
        for version in known:
            if _is_from_same_server(version, deletion):
                histories[version.patient_id, version.visit_id == LAB_TEST].append(version)
        for history in histories.values():
            added = list((_restorations if doubt else _withdrawals)(deletion, history))
            effects.versions += [(deletion, version) for version in added]
            known += added
    return effects


def _doubt(deletion: ResourceDeletion, earlier: Sequence[ObservationVersion]) -> str | None:
    """Return why a deletion might withdraw the wrong patient's value, or None if it cannot."""
    patient_ids = {each.patient_id for each in earlier if _is_from_same_server(each, deletion)}
    if patient_ids:
        return SHARED_ID if len(patient_ids) > 1 else None
    # Two names are two servers, but one server may have several addresses.
    if all(_is_name(each.sender) and _is_name(deletion.sender) for each in earlier):
        return None
    return OTHER_SENDER


def _is_from_same_server(version: ObservationVersion, deletion: ResourceDeletion) -> bool:
    return version.sender == deletion.sender or bool(_UUID.search(deletion.result_id))


def _is_name(sender: str | None) -> bool:
    try:
        ip_address(sender or "::")
    except ValueError:
        return True
    return False


def _withdrawals(
    deletion: ResourceDeletion, history: Sequence[ObservationVersion]
) -> Iterator[ObservationVersion]:
    """Yield a withdrawal for each time at which one patient's deleted values are current."""
    deleted = [_content(version) for version in history if precedes(version, deletion)]
    current = ObservationHistory(history).current()
    for time in dict.fromkeys(version.time for version in current):
        at_time = [version for version in current if version.time == time]
        last = at_time[-1]
        # A resource that was created again stands, but one that was only sent again does not.
        is_deleted = all(_content(each) in deleted for each in at_time if each.measurements)
        if is_deleted and any(each.measurements for each in at_time):
            # Where it can, the withdrawal keeps the revision, so that a source that does not number
            # its versions can use the id again.
            revision = last.revision + any(version.corrects for version in at_time)
            yield last._replace(
                measurements={},
                revision=min(revision, MAX_REVISION),
                corrects=True,
                sender=deletion.sender,
                accepted_at=deletion.accepted_at,
            )


def _restorations(
    deletion: ResourceDeletion, history: Sequence[ObservationVersion]
) -> Iterator[ObservationVersion]:
    """Yield what a deletion withdrew before a second patient's version put it in doubt."""
    stamp = deletion.sender, deletion.accepted_at
    for current in ObservationHistory(history).current():
        if (current.sender, current.accepted_at) == stamp and not current.measurements:
            others = [each for each in history if (each.sender, each.accepted_at) != stamp]
            revision = min(current.revision + 1, MAX_REVISION)
            for version in ObservationHistory(others).current_at(current.time)[-1:]:
                yield version._replace(revision=revision, corrects=True)


def _content(version: ObservationVersion) -> tuple[object, ...]:
    return version.revision, version.time, version.measurements


def _as_message(version: ObservationVersion) -> Visit:
    numbers = {name: each for name, each in version.measurements.items() if isinstance(each, float)}
    source = SourceObservation(
        version.revision,
        sorted(numbers),
        corrects=True,
        exact=True,
        sender=version.sender,
        accepted_at=version.accepted_at,
    )
    return Visit(
        version.visit_id,
        version.patient_id,
        from_micros(version.time),
        dict(numbers),
        withdrawn=not numbers,
        results={version.result_id: source},
    )
