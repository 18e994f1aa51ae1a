"""A test or a diagnosis: how the audit learns who really fell ill."""

from datetime import datetime
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from clinicwatch.domain.visit import EARLIEST, MAX_RESULT_ID_LENGTH, Identifier, Place, Revision
from clinicwatch.messages.validation import InvalidMessageError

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


def read_diagnosis(value: bytes | None, latest: datetime) -> Diagnosis:
    try:
        found = msgspec.json.decode(value or b"", type=Diagnosis)
    except (ValueError, RecursionError) as error:
        cause = str(error) if isinstance(error, msgspec.DecodeError) else "it cannot be decoded"
        raise InvalidMessageError("invalid", f"not a test or a diagnosis: {cause}") from None
    if "\0" in f"{found.patient_id}{found.code}{found.result_id}":
        raise InvalidMessageError("invalid", "an identifier contains NUL")
    if not EARLIEST <= found.time <= latest:
        raise InvalidMessageError("invalid", f"dated before {EARLIEST.year}, or over a day ahead")
    return found
