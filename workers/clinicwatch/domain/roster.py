"""What a source says about who a patient is, where they are, and which ids are one person."""

from datetime import date, datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from clinicwatch.domain.visit import Identifier, ShortText

# A record on the visits topic that has one of these headers holds that type instead of a visit.
ROSTER_HEADER = "clinicwatch.roster"
MERGE_HEADER = "clinicwatch.merge"

Status = Literal["active", "away", "left", "deceased"]


class RosterUpdate(Struct, frozen=True, omit_defaults=True):
    """Facts about a patient as of `time`. A field that is None leaves the earlier value."""

    patient_id: Identifier
    time: Annotated[datetime, Meta(tz=True)]
    name: ShortText | None = None
    birth_date: date | None = None
    clinic_id: Identifier | None = None
    status: Status | None = None


class Merge(Struct, frozen=True, omit_defaults=True):
    """A statement that `patient_id` is a duplicate of `merged_into`, as of `time`.

    If `merged_into` is None, it undoes the patient's merge. The latest statement counts.
    """

    patient_id: Identifier
    time: Annotated[datetime, Meta(tz=True)]
    merged_into: Identifier | None = None
