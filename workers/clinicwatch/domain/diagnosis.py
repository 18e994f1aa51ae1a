"""Lab tests and diagnoses, from which the audit learns who really fell ill."""

from datetime import datetime
from typing import Annotated

from msgspec import Meta, Struct

from clinicwatch.domain.visit import (
    MAX_OBSERVATION_ID_LENGTH,
    EpochMicros,
    Identifier,
    Revision,
    Sender,
    ShortText,
)

# A record on the visits topic that has this header holds a `Diagnosis` instead of a visit.
DIAGNOSIS_HEADER = "clinicwatch.diagnosis"


class Diagnosis(Struct, frozen=True, omit_defaults=True):
    """One version of a lab test or a diagnosis, as in a row of `audit.test_results`."""

    patient_id: Identifier
    time: Annotated[datetime, Meta(tz=True)]
    positive: bool
    code: ShortText | None = None
    result_id: Annotated[str, Meta(max_length=MAX_OBSERVATION_ID_LENGTH)] = (
        ""  # empty if from a table
    )
    revision: Revision = 0
    corrects: bool = False
    inconclusive: bool = False  # If so, it is not positive, and not negative either.
    sender: Sender | None = None  # These two are as in `SourceObservation`.
    accepted_at: EpochMicros | None = None
