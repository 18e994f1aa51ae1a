"""Observations: the single results that HL7, FHIR and long tables send and correct one at a time.

The readers of files and the worker both turn observations into visits. The two rules that they
share are here: which versions are current, and which visit an observation joins.
"""

from collections.abc import Iterable, Mapping
from itertools import chain, groupby
from operator import attrgetter
from typing import Generic, NamedTuple, Protocol, TypeVar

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
    sender: str | None = None  # as in `SourceObservation`
    accepted_at: int | None = None


class Versioned(Protocol):
    """What `ObservationHistory` needs to know of a version."""

    @property
    def revision(self) -> int: ...
    @property
    def time(self) -> int: ...
    @property
    def corrects(self) -> bool: ...


V = TypeVar("V", bound=Versioned)
_revision = attrgetter("revision")


class ObservationHistory(Generic[V]):
    """The versions that one patient has under one observation id, and which of them are current.

    A version replaces the lower revisions at its own time. A correction also replaces an equal
    revision that came before it, which is the only way in which their order matters.

    Machines send a whole series under one order number, so a version at another time is replaced
    only by a correction with a higher revision, and only if the id is current at just that time.
    An id with uncorrected versions at two times is a series for good. In a series, each time stands
    alone: two such versions and those at one time are enough to say what is current then.
    """

    def __init__(self, versions: Iterable[V] = ()) -> None:
        self._by_time: dict[int, list[V]] = {}
        self._original_times: set[int] = set()  # the times of versions that are not corrections
        self._cached_cutoff: int | None = None
        for version in versions:
            self.add(version)

    def add(self, version: V) -> None:
        """Add the version that arrived next."""
        self._by_time.setdefault(version.time, []).append(version)
        if not version.corrects:
            self._original_times.add(version.time)
        self._cached_cutoff = None

    def replace_last(self, version: V) -> None:
        """Put a version in the place of the one just added, whose revision and time it has."""
        self._by_time[version.time][-1] = version

    def at(self, time: int) -> list[V]:
        """Return all the versions at a time, in order of arrival."""
        return self._by_time.get(time, [])

    def current_at(self, time: int) -> list[V]:
        """Return the versions at a time that no other version replaces."""
        highest = max((version.revision for version in self.at(time)), default=-1)
        current: list[V] = []
        if highest >= self._cutoff():
            for version in self.at(time):
                if version.revision == highest:
                    current = [version] if version.corrects else [*current, version]
        return current

    def current(self) -> list[V]:
        """Return all the versions that no other version replaces."""
        return [version for time in self._by_time for version in self.current_at(time)]

    def other_times_changed_by(self, arriving: V) -> set[int]:
        """Return the other times at which adding a version would replace or restore one."""
        if len(self._original_times) > 1:
            return set()
        makes_series = not arriving.corrects and self._original_times - {arriving.time}
        cutoff = 0 if makes_series else _last_move([*self._versions(), arriving])
        low, high = sorted((self._cutoff(), cutoff))
        times = {version.time for version in self._versions() if low <= version.revision < high}
        return times - {arriving.time}

    def _cutoff(self) -> int:
        """Return the revision below which all versions are replaced, whatever their times."""
        if self._cached_cutoff is None:
            is_series = len(self._original_times) > 1
            self._cached_cutoff = 0 if is_series else _last_move(self._versions())
        return self._cached_cutoff

    def _versions(self) -> Iterable[V]:
        return chain.from_iterable(self._by_time.values())


def _last_move(versions: Iterable[Versioned]) -> int:
    """Return the revision of the last correction that moved an observation in time, or else 0."""
    moved_by = 0
    previous: Versioned | None = None
    for _, group in groupby(sorted(versions, key=_revision), _revision):
        equals = list(group)
        first = equals[0]
        if any(version.time != first.time for version in equals):
            break  # The id is current at two times from here on.
        if previous and previous.time != first.time:
            if not any(version.corrects for version in equals):
                break
            moved_by = first.revision
        previous = first
    return moved_by


def first_agreeing(visits: Iterable[Values], values: Values) -> int | None:
    """Return the index of the visit that an observation joins, among a patient's at its instant.

    That is the first visit that has no different value for any of the observation's measurements.
    None means that all of them disagree, and the observation starts another visit.
    """
    for index, visit_values in enumerate(visits):
        if all(visit_values.get(name, value) == value for name, value in values.items()):
            return index
    return None
