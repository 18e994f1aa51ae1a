"""Observations: the single results that HL7, FHIR and long tables send and correct one at a time.

The readers of files and the worker both turn observations into visits. The two rules that they
share are here: which versions are current, and which visit an observation joins.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from operator import attrgetter
from typing import NamedTuple, Protocol, TypeVar

Values = Mapping[str, float | str]  # by measurement; text is a value that could not be read


class ObservationVersion(NamedTuple):
    """One version of an observation. The fields are the columns of `audit.results`."""

    patient_id: str
    result_id: str  # shared by the versions of an observation
    revision: int
    time: int  # epoch microseconds
    measurements: Values  # empty if the observation is withdrawn
    visit_id: str
    corrects: bool


class Versioned(Protocol):
    """What `current_observations` needs to know of a version."""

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
    """Return those versions of one patient's observations that no other version replaces.

    A version replaces the lower revisions of its id at its own time. A correction also replaces an
    equal revision that came before it, which is the only way in which their order matters.

    Machines send a whole series under one order number, so a version at another time is replaced
    only by a correction with a higher revision, and only if the id is current at just that time.
    """
    current: defaultdict[str, dict[int, list[V]]] = defaultdict(dict)  # by id, and then by time
    for version in sorted(versions, key=attrgetter("revision")):
        by_time = current[version.result_id]
        if version.corrects and len(by_time) == 1:
            [at_only_time] = by_time.values()
            if at_only_time[-1].revision < version.revision:
                by_time.clear()
        at_same_time = by_time.get(version.time)
        if at_same_time and at_same_time[-1].revision == version.revision and not version.corrects:
            at_same_time.append(version)
        else:
            by_time[version.time] = [version]
    return [
        version for by_time in current.values() for group in by_time.values() for version in group
    ]


def first_agreeing(visits: Iterable[Values], values: Values) -> int | None:
    """Return the index of the visit that an observation joins, among a patient's at its instant.

    That is the first visit that has no different value for any of the observation's measurements.
    None means that all of them disagree, and the observation starts another visit.
    """
    for index, visit_values in enumerate(visits):
        if all(visit_values.get(name, value) == value for name, value in values.items()):
            return index
    return None
