"""The versions of a result, which HL7 and FHIR correct one at a time, and which of them stand."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Protocol, TypeVar


class ObservationVersion(NamedTuple):
    """A row of `audit.results`."""

    patient_id: str
    result_id: str
    revision: int
    time: int  # in microseconds since 1970
    measurements: Mapping[str, float | str]  # text is a value that could not be read
    visit_id: str
    corrects: bool


class Versioned(Protocol):
    @property
    def result_id(self) -> str: ...
    @property
    def revision(self) -> int: ...
    @property
    def time(self) -> int: ...
    @property
    def corrects(self) -> bool: ...


V = TypeVar("V", bound=Versioned)


def current_observations(versions: Iterable[V]) -> list[V]:
    """Those of one patient's that no other replaces. Their order only settles equal corrections.

    A version replaces the lower ones at its own time. Machines send a whole series under one order
    number, so it replaces one at another time only if it is a correction and can mean no other.
    """
    standing: defaultdict[str, dict[int, list[V]]] = defaultdict(dict)
    for version in sorted(versions, key=lambda each: each.revision):
        by_time = standing[version.result_id]
        if version.corrects and len(by_time) == 1:
            [others] = by_time.values()
            if others[-1].revision < version.revision:
                by_time.clear()
        here = [] if version.corrects else by_time.get(version.time, [])
        equal = here if here and here[-1].revision == version.revision else []
        equal.append(version)
        by_time[version.time] = equal
    return [each for by_time in standing.values() for here in by_time.values() for each in here]
