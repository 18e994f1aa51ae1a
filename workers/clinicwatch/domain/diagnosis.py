"""A test or a diagnosis: how the audit learns who really fell ill."""

from datetime import datetime
from typing import Annotated

from msgspec import Meta, Struct

from clinicwatch.domain.visit import MAX_RESULT_ID_LENGTH, Identifier, Place, Revision

DIAGNOSIS_HEADER = "clinicwatch.diagnosis"  # on the visits topic, it marks one of these


class Diagnosis(Struct, frozen=True, omit_defaults=True):
    """One version of one. A row of `audit.test_results`."""

    patient_id: Identifier
    time: Annotated[datetime, Meta(tz=True)]
    positive: bool
    code: Place | None = None
    result_id: Annotated[str, Meta(max_length=MAX_RESULT_ID_LENGTH)] = ""  # none in a table
    revision: Revision = 0
    corrects: bool = False
