"""A visit, as one message and as a row of a batch."""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any

import polars as pl
from msgspec import UNSET, Meta, Struct, UnsetType

from clinicwatch.domain.measurements import Vocabulary

MAX_IDENTIFIER_LENGTH = 128
EARLIEST = datetime(1900, 1, 1, tzinfo=UTC)
CLOCK_SKEW = timedelta(days=1)  # a visit dated further ahead is a mistake
MAX_REVISION = 2**53  # what any JSON reader keeps exact
MAX_RESULT_ID_LENGTH = 256
MAX_UNREADABLE_LENGTH = 64  # of the text that is kept
TIME = pl.Datetime("us", "UTC")
ID_TIME = "%Y%m%dT%H%M%SZ-"  # how an id that is derived from a file begins
VISIT_KEY = "patient_id", "visit_id"

Identifier = Annotated[str, Meta(min_length=1, max_length=MAX_IDENTIFIER_LENGTH)]
Place = Annotated[str, Meta(max_length=MAX_IDENTIFIER_LENGTH)]
ResultId = Annotated[str, Meta(min_length=1, max_length=MAX_RESULT_ID_LENGTH)]
Cell = float | str | bool | list[Any] | dict[str, Any] | None  # what is no number spoils no other
Revision = Annotated[int, Meta(ge=0, le=MAX_REVISION)]


class SourceObservation(Struct, frozen=True, omit_defaults=True):
    """One version of a result, as HL7 and FHIR send and correct them."""

    revision: Revision
    measurements: list[str]
    corrects: bool = False


class Visit(Struct, omit_defaults=True, gc=False):
    """One version of a clinic visit. `patient_id` and `visit_id` together identify the visit."""

    visit_id: Identifier
    patient_id: Identifier
    time: datetime | UnsetType = UNSET  # only a withdrawal can do without these two
    measurements: dict[str, Cell] | UnsetType = UNSET
    clinic_id: Place | None = None
    region: Place | None = None
    revision: Revision | None = None
    withdrawn: bool | None = None
    results: dict[ResultId, SourceObservation] | None = None


# Columns that a batch may lack, with what that means. The last two hold JSON objects.
OPTIONAL_COLUMNS = {
    "revision": pl.lit(0, pl.Int64),
    "withdrawn": pl.lit(False),
    "results": pl.lit(None, pl.String),
    "unreadable": pl.lit(None, pl.String),  # the text of each value that was no number
}


def with_defaults(
    visits: pl.DataFrame, defaults: Mapping[str, pl.Expr] = OPTIONAL_COLUMNS
) -> pl.DataFrame:
    absent = {name: default for name, default in defaults.items() if name not in visits}
    return visits.with_columns(**absent) if absent else visits


def current_versions(versions: pl.DataFrame) -> pl.DataFrame:
    """The record: the highest revision of each visit, unless that withdraws it."""
    if "revision" in versions:
        highest = pl.col("revision").max().over(VISIT_KEY)
        versions = versions.filter(pl.col("revision") == highest)
    return versions.filter(~pl.col("withdrawn")) if "withdrawn" in versions else versions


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
