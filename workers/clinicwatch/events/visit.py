"""A visit, as one message and as a row of a batch."""

from datetime import UTC, datetime, timedelta
from typing import Annotated

import polars as pl
from msgspec import Meta, Struct

from clinicwatch.events.vocabulary import Vocabulary

MAX_IDENTIFIER_LENGTH = 128
EARLIEST = datetime(1900, 1, 1, tzinfo=UTC)
CLOCK_SKEW = timedelta(days=1)  # a visit dated further ahead would make every later one late
TIME = pl.Datetime("us", "UTC")

Identifier = Annotated[str, Meta(min_length=1, max_length=MAX_IDENTIFIER_LENGTH)]
Place = Annotated[str, Meta(max_length=MAX_IDENTIFIER_LENGTH)]


class Visit(Struct, omit_defaults=True, gc=False):
    """One clinic visit. `patient_id` and `visit_id` together identify it."""

    visit_id: Identifier
    patient_id: Identifier
    time: datetime
    measurements: dict[str, float | str | None]
    clinic_id: Place | None = None
    region: Place | None = None


def visit_schema(vocabulary: Vocabulary) -> pl.Schema:
    """The columns of a batch of visits. A missing measurement is null, never NaN."""
    return pl.Schema(
        {
            "patient_id": pl.String(),
            "visit_id": pl.String(),
            "time": TIME,
            "clinic_id": pl.String(),
            "region": pl.String(),
            "measurements": pl.Struct(dict.fromkeys(vocabulary.measurements, pl.Float64)),
        }
    )
