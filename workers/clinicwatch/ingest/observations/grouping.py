"""From results to visits: which versions stand, and which of those belong together."""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from operator import attrgetter

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from clinicwatch.domain.observation import current_observations
from clinicwatch.domain.visit import ID_TIME, SourceObservation, Visit
from clinicwatch.ingest.common.diagnostics import MEASUREMENT, Diagnostics
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import WITHDRAWN, Deletion, ParsedObservation
from clinicwatch.messages.codec import from_micros
from clinicwatch.messages.validation import unreadable_text

_REPLACED = "versions that a newer one replaces are left out"


class VisitGrouper:
    """For one input, once all of it has been read."""

    def __init__(self, interpreter: CodeMapper) -> None:
        self._register, self._report = interpreter.register, interpreter.report
        self._deletions, self._deleted = interpreter.deletions, set[Deletion]()
        self._register.check()

    def join(self, results: Sequence[ParsedObservation]) -> list[Visit]:
        """For an input that fits in memory."""
        visits = [visit for _, visit in self.visits(self.standing(results))]
        self.finish()
        return visits

    def standing(self, results: Iterable[ParsedObservation]) -> list[ParsedObservation]:
        """Of results that come with all their versions."""
        by_name: defaultdict[str, list[ParsedObservation]] = defaultdict(list)
        for result in sorted(results, key=attrgetter("position")):
            result.patient_id = self._register.final(result.patient_id)
            by_name[result.result_id].append(self._unless_deleted(result))
        return [each for versions in by_name.values() for each in self._standing(versions)]

    def visits(self, results: Iterable[ParsedObservation]) -> list[tuple[int, Visit]]:
        """A patient's results at one instant are a visit. Each has its place in the input."""

        def place(result: ParsedObservation) -> tuple[object, ...]:
            named = ((text is None, text) for text in (result.clinic_id, result.region))
            return result.time, result.patient_id, *named, result.position

        found = []
        for _, group in groupby(sorted(results, key=place), attrgetter("time", "patient_id")):
            own = list(group)
            found += [(own[0], visit) for visit in _gather(own, self._report)]
        _give_ids(found)
        return [(first.position, visit) for first, visit in found]

    def finish(self) -> None:
        cause = "deletes or cancels what is not in this input; send the result itself as withdrawn"
        for deletions in self._deletions.values():
            for source, line, *_ in (each for each in deletions if each not in self._deleted):
                self._report.bad(source, line, cause, 0)

    def _unless_deleted(self, result: ParsedObservation) -> ParsedObservation:
        for deletion in self._deletions.get(result.order, ()):
            patient = deletion.patient_id
            if patient is None or self._register.final(patient) == result.patient_id:
                self._deleted.add(deletion)
                if deletion.revision >= result.revision:
                    return self._withdrawn(result, deletion.revision, WITHDRAWN)
        return result

    def _withdrawn(self, result: ParsedObservation, revision: int, cause: str) -> ParsedObservation:
        """Its withdrawal is sent on, since an earlier input may have held it too."""
        self._report.leave_out(cause, len(result.values))
        return replace(result, revision=revision, corrects=True, values=[])

    def _standing(self, versions: list[ParsedObservation]) -> Iterator[ParsedObservation]:
        if len(versions) == 1:
            yield versions[0]
            return
        newest = max(reversed(versions), key=attrgetter("revision"))
        by_patient: defaultdict[str, list[ParsedObservation]] = defaultdict(list)
        for result in versions:
            if _was_moved(result, newest):
                cause = "results that were moved to another patient are left out"
                result = self._withdrawn(result, newest.revision, cause)
            by_patient[result.patient_id].append(result)
        for own in by_patient.values():
            kept = current_observations(own)
            lost = sum(len(each.values) for each in own) - sum(len(each.values) for each in kept)
            self._report.leave_out(_REPLACED, lost)
            # The worker will not see the versions that were dropped here, and without them would
            # take the correction of one of a series for a move of another.
            is_series = len({each.time for each in kept}) > 1
            yield from (replace(each, corrects=False) if is_series else each for each in kept)


def _was_moved(result: ParsedObservation, newest: ParsedObservation) -> bool:
    """Two servers may give out one id, so it must be the same observation in some other way too."""
    is_alike = result.time == newest.time or result.values == newest.values
    is_replaced = newest.corrects and newest.revision > result.revision
    return result.is_global and result.patient_id != newest.patient_id and is_replaced and is_alike


def _gather(results: list[ParsedObservation], report: Diagnostics) -> list[Visit]:
    """One visit, or more where equally trusted results disagree: then all are used."""

    def numeric(result: ParsedObservation) -> list[tuple[str, int, float]]:
        return [(name, trust, x) for name, trust, x in result.values if not isinstance(x, str)]

    best: dict[str, int] = {}
    for name, trust, _ in (value for result in results for value in numeric(result)):
        best[name] = min(trust, best.get(name, trust))
    groups: list[tuple[dict[str, float | str], dict[str, SourceObservation]]] = [({}, {})]
    for result in sorted(results, key=numeric):
        given: dict[str, float | str] = {
            n: x for n, trust, x in numeric(result) if trust == best[n]
        }
        agreeing = (g for g in groups if all(g[0].get(name, x) == x for name, x in given.items()))
        if (group := next(agreeing, None)) is None:
            groups.append(group := ({}, {}))
        values, sources = group
        fresh, texts = len(given.keys() - values.keys()), len(result.values) - len(numeric(result))
        report.used += fresh
        report.leave_out("repeats of a result are dropped", len(given) - fresh)
        report.leave_out(
            "a more trusted code gave the same measurement", len(numeric(result)) - len(given)
        )
        report.left_out["the value is not a number"] += texts
        given |= {
            n: unreadable_text(x)
            for n, _, x in result.values
            if isinstance(x, str) and n not in best
        }
        values |= given
        known = sources[result.result_id].measurements if result.result_id in sources else []
        sources[result.result_id] = SourceObservation(
            result.revision, sorted({*known, *given}), result.corrects
        )
    first = results[0]
    time = from_micros(first.time)
    return [
        Visit(
            "",
            first.patient_id,
            time,
            dict(values),
            first.clinic_id,
            first.region,
            withdrawn=not values or None,
            results=sources,
        )
        for values, sources in groups
    ]


def _give_ids(visits: Sequence[tuple[ParsedObservation, Visit]]) -> None:
    places = [f"{r.patient_id}\0{r.clinic_id or ''}\0{r.region or ''}" for r, _ in visits]
    columns: defaultdict[str, NDArray[np.float64]] = defaultdict(
        lambda: np.full(len(visits), np.nan)
    )
    for row, (_, visit) in enumerate(visits):
        for name, value in (visit.measurements or {}).items():
            if isinstance(value, float):
                columns[name][row] = value
    checksums = np.array([zlib.crc32(place.encode()) for place in places], np.uint64)
    times = np.array([first.time for first, _ in visits], np.int64)
    for (_, visit), digest in zip(visits, digests(checksums, times, columns), strict=True):
        visit.visit_id = f"{visit.time:{ID_TIME}}{digest.decode()}"


def digests(
    places: NDArray[np.uint64], times: NDArray[np.int64], values: Mapping[str, NDArray[np.float64]]
) -> NDArray[np.bytes_]:
    """The end of a derived id, which tells two visits at one instant apart.

    `places` are CRC-32s of the patient, clinic and region. Ids are audited, so this must never
    change. Polars' own hashes change between releases.
    """
    digest = mix_hash(mix_hash(places) + times.view(np.uint64))
    for name, column in values.items():
        # A sum over the values present, so that the profile's order and size do not matter.
        present = np.flatnonzero(~np.isnan(column))
        bits = (column[present] + 0.0).view(np.uint64)
        digest[present] += mix_hash(bits ^ np.uint64(zlib.crc32((MEASUREMENT + name).encode())))
    return np.frombuffer(digest.astype(">u8").tobytes().hex().encode(), "S16").astype("S10")


def mix_hash(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64's finaliser."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> shift)) * factor
    return bits
