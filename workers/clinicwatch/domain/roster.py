"""What a source says about who a patient is, where they are, and which ids are one person."""

from datetime import date, datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from clinicwatch.domain.visit import Identifier, ShortText

# A record on the visits topic that has one of these headers holds that type instead of a visit.
ROSTER_HEADER = "clinicwatch.roster"
MERGE_HEADER = "clinicwatch.merge"

Status = Literal["active", "away", "left", "deceased"]
# Where an update's time comes from:
# - "dated": its source gave it.
# - "undated": its source gave none, so it is when it was read. Only what differs from the earlier
#   undated updates is kept, so loading a file again changes nothing.
# - "result": it is that of a message with results, which names its patient in passing. Only changes
#   are kept, and they count only where no other kind of update has the field.
Basis = Literal["dated", "undated", "result"]
FIELDS = "name", "birth_date", "clinic_id", "status"  # the fields of an update that may be None


class RosterUpdate(Struct, frozen=True, omit_defaults=True):
    """Facts about a patient as of `time`. A field that is None leaves the earlier value.

    The status "deceased" outlasts any other. Only a later update that says `alive` ends it.
    """

    patient_id: Identifier
    time: Annotated[datetime, Meta(tz=True)]
    name: ShortText | None = None
    birth_date: date | None = None
    clinic_id: Identifier | None = None
    status: Status | None = None
    alive: bool = False
    basis: Basis = "dated"


class Merge(Struct, frozen=True, omit_defaults=True):
    """A statement that `patient_id` is a duplicate of `merged_into`, as of `time`.

    If `merged_into` is None, it undoes the patient's merge. The latest statement counts.
    """

    patient_id: Identifier
    time: Annotated[datetime, Meta(tz=True)]
    merged_into: Identifier | None = None
