"""Results, as HL7, FHIR and long tables send them one by one."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from msgspec import Struct

from clinicwatch.errors import InputError
from clinicwatch.ingest.observations.patient_ids import Identifier

# A withdrawal is a correction without values.
PRELIMINARY, UNOBTAINABLE, FINAL, CORRECTED = range(4)
UNNAMED_DIAGNOSES = "diagnoses count only where a feed's [positives] names their codes"
WITHDRAWN = "withdrawn results are left out"
MERGED = (
    "a merge of patients holds within this input only; what was sent before under the old id stays "
    "apart"
)
LAB_TEST = "tests are no visits, and are left for `positives`"
NO_VALUE = "results without a value are left out"


class Hints(Struct, frozen=True):
    """What the user has said about files that are ambiguous."""

    dates: str | None = None
    encoding: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"--encoding {self.encoding} is not known; try cp1252") from None


class Part(NamedTuple):
    """A value as its source gave it."""

    codes: Sequence[str]
    value: float | str | None
    units: Sequence[str] = ()  # spellings, the likeliest first
    label: str = ""
    excluded: str = ""  # why it must not be used, if it must not


class Value(NamedTuple):
    measurement: str
    trust: int  # the place of its code in the profile's list
    number: float | str  # text, if it is no number


class Version(NamedTuple):
    """Which version of which result, as its source says."""

    name: str  # shared by the versions of a result
    is_named: bool  # by its source; if not, the name holds only at its instant
    rank: int
    changed: int = 0  # the source's own number or time for this version, if it gives one
    sent: int = 0  # or else a time by which it had been made
    order: str = ""  # what a deletion would name it by
    is_global: bool = False  # the name is unique among all patients

    @property
    def revision(self) -> int:
        """By `changed`; without it by rank and then `sent`, and a correction above all else."""
        changed, sent = (min(max(each, 0), 2**46) for each in (self.changed, self.sent))
        if self.is_named and changed:
            return 2**50 + 4 * changed + self.rank
        if self.rank == CORRECTED:
            return 2**51 + (changed or sent)
        return 2**47 * self.rank + sent * self.is_named

    @property
    def corrects(self) -> bool:
        return self.rank == CORRECTED or bool(self.is_global and self.changed)


class Subject(NamedTuple):
    """Whose a result is, and from when and where, still as text."""

    identifiers: Sequence[Identifier]
    time: str
    clinic_id: str = ""
    region: str = ""


class ParsedObservation(Struct, array_like=True, gc=False):
    """One version of one result."""

    position: int  # in the input
    patient_id: str
    time: int  # in microseconds since 1970
    clinic_id: str | None
    region: str | None
    result_id: str
    revision: int
    corrects: bool
    order: str
    is_global: bool
    values: list[Value]


class Deletion(NamedTuple):
    """Of every result of an order, or of a FHIR resource, by a source that says no more of them."""

    source: str
    line: int
    patient_id: str | None
    revision: int


def milliseconds(time: object) -> int:
    """Of an ISO 8601 time that stamps a version, or else 0. Only their order matters."""
    with suppress(ValueError, OverflowError):
        parsed = datetime.fromisoformat(str(time))
        return int(1000 * parsed.replace(tzinfo=parsed.tzinfo or UTC).timestamp())
    return 0
