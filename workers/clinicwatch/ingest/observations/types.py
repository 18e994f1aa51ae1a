"""The types that describe an observation on its way from HL7, FHIR or a long table to a visit.

A parser describes what its source said with `RawValue`, `SourceVersion` and `Subject`. `CodeMapper`
turns those into a `ParsedObservation`.
"""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from msgspec import Struct

from clinicwatch.errors import InputError
from clinicwatch.ingest.observations.patient_ids import Identifier

# The ranks of an observation's statuses, from the lowest. A withdrawal is a correction without
# values. The numbers are part of the stored revisions, so they must not change.
PRELIMINARY, UNOBTAINABLE, FINAL, CORRECTED = range(4)

# Warnings that more than one module gives or looks for.
DIAGNOSES_NEED_CODES = "diagnoses count only where a feed's [positives] names their codes"
WITHDRAWN = "withdrawn results are left out"
MERGED = "a merge of patients holds within this input only; `patients` applies it to the audit"
LAB_TEST = "tests are no visits, and are left for `positives`"
NO_VALUE = "results without a value are left out"

_MAX_STAMP = 2**46  # As epoch milliseconds, this is after the year 4000.


class Hints(Struct, frozen=True):
    """The options `--dates`, `--encoding` and `--decimal`, which settle ambiguous files."""

    dates: str | None = None
    encoding: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"--encoding {self.encoding} is not known; try cp1252") from None


class RawValue(NamedTuple):
    """One value as its source gave it: an OBX segment, a FHIR component or a row."""

    codes: Sequence[str]
    value: float | str | None
    units: Sequence[str] = ()  # The spellings of its unit to try, the most likely first.
    label: str = ""
    exclusion: str = ""  # The reason why it must not be used, or empty if there is none.


class Value(NamedTuple):
    """One value of a measurement, in the profile's unit."""

    measurement: str
    code_rank: int  # The index of its code among the measurement's codes. 0 is the most trusted.
    number: float | str  # The source's text, if that is not a number.


class SourceVersion(NamedTuple):
    """What a source says about which observation this is, and which version of it."""

    name: str  # All versions of an observation share this.
    # Whether the source gave the observation an id. If not, `name` is only unique at one instant.
    has_id: bool
    rank: int  # The rank of its status, from PRELIMINARY to CORRECTED.
    changed: int = 0  # The source's number or epoch milliseconds for this version, or 0 for none.
    sent: int = 0  # A time by which the version existed, which is used if `changed` is 0.
    order: str = ""  # The lab order or FHIR resource by which a deletion would refer to it.
    is_global: bool = False  # Whether `name` is unique across patients, as a FHIR id is.

    @property
    def revision(self) -> int:
        """A number that is higher for a newer version. It is stored, so it must not change.

        The numbers fall into three bands, from the lowest:

        1. Other versions than those below, ordered by rank and then, if they have an id, by `sent`.
        2. Versions with an id and `changed`, ordered by `changed` and then by rank.
        3. Corrections that lack one of those two, ordered by `changed` or else by `sent`.
        """
        changed = min(max(self.changed, 0), _MAX_STAMP)
        sent = min(max(self.sent, 0), _MAX_STAMP)
        if self.has_id and changed:
            return 2**50 + 4 * changed + self.rank
        if self.rank == CORRECTED:
            return 2**51 + (changed or sent)
        return 2**47 * self.rank + (sent if self.has_id else 0)

    @property
    def corrects(self) -> bool:
        """Whether this is a correction. A FHIR server may edit a resource and leave it `final`."""
        return self.rank == CORRECTED or bool(self.is_global and self.changed)


class Subject(NamedTuple):
    """The patient, time and place of an observation, as text that has not been validated."""

    identifiers: Sequence[Identifier]
    time: str
    clinic_id: str = ""
    region: str = ""


class ParsedObservation(Struct, array_like=True, gc=False):
    """One validated version of one observation. `SourceVersion` explains most of its fields."""

    position: int  # Its place in the order of the input.
    patient_id: str
    time: int  # In epoch microseconds.
    clinic_id: str | None
    region: str | None
    result_id: str
    revision: int
    corrects: bool
    order: str
    is_global: bool
    values: list[Value]  # Empty if this version withdraws the observation.


class Deletion(NamedTuple):
    """A cancelled HL7 order or a deleted FHIR resource, sent without the observations it held."""

    source: str
    line: int
    patient_id: str | None  # None if the deletion applies whoever the patient is.
    revision: int


def epoch_milliseconds(time: object) -> int:
    """Return a version's ISO 8601 timestamp in epoch milliseconds, or 0 if it is invalid.

    A time without a zone is taken as UTC, since only the order of the timestamps matters.
    """
    with suppress(ValueError, OverflowError):
        parsed = datetime.fromisoformat(str(time))
        return int(1000 * parsed.replace(tzinfo=parsed.tzinfo or UTC).timestamp())
    return 0
