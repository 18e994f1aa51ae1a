"""The versions of a result, which HL7 and FHIR correct one at a time, and which of them stand."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Protocol, TypeVar

from clinicwatch.events.visit import MAX_REVISION

PRELIMINARY, FINAL, CORRECTED = range(3)  # a withdrawal is a correction without values


def revision_of(rank: int, stamp: int = 0) -> int:
    """Ordered by the source's own stamp of the version, such as a time in milliseconds."""
    return min(3 * max(stamp, 0) + rank, MAX_REVISION)


class ResultVersion(NamedTuple):
    """A row of `audit.results`."""

    patient_id: str
    result_id: str
    revision: int
    time: int  # in microseconds since 1970
    measurements: Mapping[str, float | str]  # text is a value that could not be read
    visit_id: str
    in_series: bool


class Versioned(Protocol):
    @property
    def result_id(self) -> str: ...
    @property
    def revision(self) -> int: ...
    @property
    def time(self) -> int: ...
    @property
    def in_series(self) -> bool: ...


V = TypeVar("V", bound=Versioned)


def standing_results(versions: Iterable[V]) -> list[V]:
    """Those of one patient's that no other replaces. Their order only settles equal corrections.

    A version replaces the lower ones at its own time. Machines send a whole series under one order
    number, so it replaces one at another time only if it is a correction and can mean no other.
    """
    standing: defaultdict[str, list[V]] = defaultdict(list)
    for version in sorted(versions, key=lambda each: each.revision):
        others, corrects = standing[version.result_id], version.revision >= CORRECTED
        times = {each.time for each in others}
        is_sole = len(times) == 1 and others[-1].revision < version.revision
        replaced = times if corrects and is_sole and not version.in_series else {version.time}
        others[:] = [
            each
            for each in others
            if each.time not in replaced or (each.revision == version.revision and not corrects)
        ]
        others.append(version)
    return [version for others in standing.values() for version in others]
