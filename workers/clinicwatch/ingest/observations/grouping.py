"""Turn the observations of one input into visits, and derive the visits' ids.

The worker later applies the same rules across inputs; see `clinicwatch.domain.observation`.
"""

import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from clinicwatch.domain.observation import ObservationHistory, first_agreeing
from clinicwatch.domain.visit import DERIVED_ID_PREFIX, SourceObservation, Visit
from clinicwatch.ingest.common.diagnostics import MEASUREMENT_PREFIX, Diagnostics
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import WITHDRAWN, Deletion, ParsedObservation, Value
from clinicwatch.messages.codec import from_micros
from clinicwatch.messages.validation import unreadable_text

_REPLACED = "versions that a newer one replaces are left out"
_MOVED = "results that were moved to another patient are left out"
_UNMATCHED = "deletes or cancels what is not in this input; send the result itself as withdrawn"


class VisitGrouper:
    """Groups the observations of one input, once all of that input has been read."""

    def __init__(self, mapper: CodeMapper) -> None:
        self._after_merges = mapper.after_merges
        self._diagnostics = mapper.diagnostics
        self._deletions = mapper.deletions
        self._matched_deletions: set[Deletion] = set()
        mapper.patient_ids.check_conflicts()

    def group_all(self, observations: Sequence[ParsedObservation]) -> list[Visit]:
        """Return the visits of an input that fits in memory."""
        visits = [visit for _, visit in self.visits(self.current_versions(observations))]
        self.finish()
        return visits

    def current_versions(
        self, observations: Iterable[ParsedObservation]
    ) -> list[ParsedObservation]:
        """Return the current versions, with merges of patients and deletions applied.

        All the versions of an observation must be passed in the same call.
        """
        by_id: defaultdict[str, list[ParsedObservation]] = defaultdict(list)
        for observation in sorted(observations, key=attrgetter("position")):
            observation.patient_id = self._after_merges(observation.patient_id)
            by_id[observation.result_id].append(self._apply_deletions(observation))
        return [current for versions in by_id.values() for current in self._current(versions)]

    def visits(self, observations: Iterable[ParsedObservation]) -> list[tuple[int, Visit]]:
        """Return the visits that current observations make, each with its position in the input.

        All of a patient's observations at one instant must be passed in the same call.
        """
        visits = []
        ordered = sorted(observations, key=_grouping_order)
        for _, group in groupby(ordered, attrgetter("time", "patient_id")):
            at_instant = list(group)
            first = at_instant[0]
            visits += [(first, visit) for visit in _visits_at(at_instant, self._diagnostics)]
        _assign_ids(visits)
        return [(first.position, visit) for first, visit in visits]

    def finish(self) -> None:
        """Report each deletion that matched no observation in the input as a bad row."""
        for deletions in self._deletions.values():
            for deletion in deletions:
                if deletion not in self._matched_deletions:
                    self._diagnostics.bad_row(deletion.source, deletion.line, _UNMATCHED, 0)

    def _apply_deletions(self, observation: ParsedObservation) -> ParsedObservation:
        """Return the observation, or its withdrawal if the input deletes or cancels it."""
        for deletion in self._deletions.get(observation.order, ()):
            patient_id = deletion.patient_id
            if patient_id is None or self._after_merges(patient_id) == observation.patient_id:
                self._matched_deletions.add(deletion)
                if deletion.revision >= observation.revision:
                    return self._withdraw(observation, deletion.revision, WITHDRAWN)
        return observation

    def _withdraw(
        self, observation: ParsedObservation, revision: int, cause: str
    ) -> ParsedObservation:
        """Return a withdrawal to send on, since an earlier input may have held the observation."""
        self._diagnostics.leave_out(cause, len(observation.values))
        return replace(observation, revision=revision, corrects=True, values=[])

    def _current(self, versions: list[ParsedObservation]) -> Iterator[ParsedObservation]:
        """Yield those versions of one observation id that no other replaces."""
        if len(versions) == 1:
            yield versions[0]
            return
        newest = max(reversed(versions), key=attrgetter("revision"))
        by_patient: defaultdict[str, list[ParsedObservation]] = defaultdict(list)
        for version in versions:
            if _was_moved_to_another_patient(version, newest):
                version = self._withdraw(version, newest.revision, _MOVED)
            by_patient[version.patient_id].append(version)
        for patient_versions in by_patient.values():
            current = ObservationHistory(patient_versions).current()
            replaced_count = _count_values(patient_versions) - _count_values(current)
            self._diagnostics.leave_out(_REPLACED, replaced_count)
            # The worker will not see the versions dropped here. Without them, it would mistake the
            # correction of one reading in a series for another reading that has moved in time.
            is_series = len({version.time for version in current}) > 1
            for version in current:
                yield replace(version, corrects=False) if is_series else version


def as_separate_readings(message: Iterable[ParsedObservation]) -> list[ParsedObservation]:
    """Return the observations of one HL7 message, so that none is taken for another that moved.

    Those that share an id lose `corrects`. Each still replaces lower revisions at its own time.
    """
    observations = list(message)
    counts = Counter((result.patient_id, result.result_id) for result in observations)
    return [
        replace(result, corrects=False)
        if counts[result.patient_id, result.result_id] > 1
        else result
        for result in observations
    ]


def _count_values(observations: Iterable[ParsedObservation]) -> int:
    return sum(len(observation.values) for observation in observations)


def _was_moved_to_another_patient(version: ParsedObservation, newest: ParsedObservation) -> bool:
    # Two servers may give out the same id, so the time or the values must match as well.
    is_alike = version.time == newest.time or version.values == newest.values
    is_replaced = newest.corrects and newest.revision > version.revision
    has_other_patient = version.patient_id != newest.patient_id
    return version.is_global and has_other_patient and is_replaced and is_alike


def _grouping_order(observation: ParsedObservation) -> tuple[object, ...]:
    """Sort by instant and patient, and then put first those that name a clinic and a region."""
    return (
        observation.time,
        observation.patient_id,
        (observation.clinic_id is None, observation.clinic_id),
        (observation.region is None, observation.region),
        observation.position,
    )


@dataclass(slots=True)
class _VisitDraft:
    """The values of a visit so far, and the observations that they came from."""

    values: dict[str, float | str] = field(default_factory=dict)
    sources: dict[str, SourceObservation] = field(default_factory=dict)

    def add(self, observation: ParsedObservation, values: Mapping[str, float | str]) -> None:
        self.values |= values
        names = set(values)
        if same_id := self.sources.get(observation.result_id):
            names.update(same_id.measurements)
        self.sources[observation.result_id] = SourceObservation(
            observation.revision,
            sorted(names),
            observation.corrects,
            exact=observation.corrects and observation.is_global,
        )


def _visits_at(observations: list[ParsedObservation], diagnostics: Diagnostics) -> list[Visit]:
    """Return the visit, still without an id, that a patient's observations at one instant make.

    The most trusted code gives each measurement. Where equally trusted observations disagree, all
    are used, and they make several visits. The first observation gives the clinic and the region.
    """
    best_trust: dict[str, int] = {}  # lower is more trusted
    for observation in observations:
        for name, trust, _ in _numeric_values(observation):
            best_trust[name] = min(trust, best_trust.get(name, trust))

    drafts: list[_VisitDraft] = []
    # Sorting by value makes the visits independent of the order of the input.
    for observation in sorted(observations, key=_numeric_values):
        numeric = _numeric_values(observation)
        numbers = {name: number for name, trust, number in numeric if trust == best_trust[name]}
        index = first_agreeing((draft.values for draft in drafts), numbers)
        if index is None:
            index = len(drafts)
            drafts.append(_VisitDraft())
        draft = drafts[index]

        new_count = len(numbers.keys() - draft.values.keys())
        diagnostics.used += new_count
        diagnostics.leave_out("repeats of a result are dropped", len(numbers) - new_count)
        diagnostics.leave_out(
            "a more trusted code gave the same measurement", len(numeric) - len(numbers)
        )
        diagnostics.left_out["the value is not a number"] += len(observation.values) - len(numeric)

        # Unreadable text is kept only for a measurement that has no number at this instant.
        texts = {
            name: unreadable_text(value)
            for name, _, value in observation.values
            if isinstance(value, str) and name not in best_trust
        }
        draft.add(observation, numbers | texts)

    first = observations[0]
    return [
        Visit(
            visit_id="",
            patient_id=first.patient_id,
            time=from_micros(first.time),
            measurements=dict(draft.values),
            clinic_id=first.clinic_id,
            region=first.region,
            withdrawn=None if draft.values else True,
            results=draft.sources,
        )
        for draft in drafts
    ]


def _numeric_values(observation: ParsedObservation) -> list[Value]:
    return [value for value in observation.values if not isinstance(value.number, str)]


def _assign_ids(visits: Sequence[tuple[ParsedObservation, Visit]]) -> None:
    """Set the derived id of each visit, which comes paired with its first observation."""
    identities = [
        f"{visit.patient_id}\0{visit.clinic_id or ''}\0{visit.region or ''}" for _, visit in visits
    ]
    checksums = np.array([zlib.crc32(identity.encode()) for identity in identities], np.uint64)
    times = np.array([first.time for first, _ in visits], np.int64)
    columns: defaultdict[str, NDArray[np.float64]] = defaultdict(
        lambda: np.full(len(visits), np.nan)
    )
    for row, (_, visit) in enumerate(visits):
        for name, value in (visit.measurements or {}).items():
            if isinstance(value, float):
                columns[name][row] = value
    for (_, visit), digest in zip(visits, visit_id_digests(checksums, times, columns), strict=True):
        visit.visit_id = f"{visit.time:{DERIVED_ID_PREFIX}}{digest.decode()}"


def visit_id_digests(
    checksums: NDArray[np.uint64],
    times: NDArray[np.int64],
    values: Mapping[str, NDArray[np.float64]],
) -> NDArray[np.bytes_]:
    """Return the ten hexadecimal digits that end each derived id, to tell visits at a time apart.

    Every array has shape (visits,). `checksums` are CRC-32s of the patient, clinic and region,
    `times` are epoch microseconds, and `values` has an array a measurement, with NaN for missing.

    Ids are audited, so this hash must never change. Polars' hashes change between its releases.
    """
    digest = mix_hash(mix_hash(checksums) + times.view(np.uint64))
    for name, column in values.items():
        # Summing over the values present makes the profile's order and size irrelevant.
        present = np.flatnonzero(~np.isnan(column))
        bits = (column[present] + 0.0).view(np.uint64)  # adding 0.0 turns -0.0 into 0.0
        digest[present] += mix_hash(
            bits ^ np.uint64(zlib.crc32((MEASUREMENT_PREFIX + name).encode()))
        )
    return np.frombuffer(digest.astype(">u8").tobytes().hex().encode(), "S16").astype("S10")


def mix_hash(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Return each element scrambled by the finaliser of SplitMix64."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> shift)) * factor
    return bits
