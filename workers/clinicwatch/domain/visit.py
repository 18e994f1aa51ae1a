"""A visit, as one message and as a row of a batch, and which of its versions is current."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta
from operator import attrgetter
from typing import Annotated, Any, Protocol, TypeVar

import polars as pl
from msgspec import UNSET, Meta, Struct, UnsetType

from clinicwatch.domain.measurements import Vocabulary

MAX_IDENTIFIER_LENGTH = 128
EARLIEST = datetime(1900, 1, 1, tzinfo=UTC)  # a visit dated before this is a mistake
CLOCK_SKEW = timedelta(days=1)  # so is a visit dated further than this ahead of the clock
MAX_REVISION = 2**53  # the largest integer that every JSON reader keeps exact
REVISIONS_PER_MILLISECOND = 3  # a database's change is numbered by its time and its operation
MAX_OBSERVATION_ID_LENGTH = 256
MAX_UNREADABLE_LENGTH = 64  # characters kept of a value that is not a number
TIME = pl.Datetime("us", "UTC")
DERIVED_ID_PREFIX = (
    "%Y%m%dT%H%M%SZ-"  # a derived visit id begins with the visit's time in this format
)
VISIT_KEY = "patient_id", "visit_id"

Identifier = Annotated[str, Meta(min_length=1, max_length=MAX_IDENTIFIER_LENGTH)]
ShortText = Annotated[str, Meta(max_length=MAX_IDENTIFIER_LENGTH)]
ObservationId = Annotated[str, Meta(min_length=1, max_length=MAX_OBSERVATION_ID_LENGTH)]
Revision = Annotated[int, Meta(ge=0, le=MAX_REVISION)]
Position = Annotated[str, Meta(pattern=r"^([0-9]+(\.[0-9]+)*)?$", max_length=MAX_IDENTIFIER_LENGTH)]
EpochMicros = Annotated[int, Meta(ge=0, le=MAX_REVISION)]
Sender = Annotated[str, Meta(max_length=MAX_IDENTIFIER_LENGTH, pattern="^[ -~]+$")]
# Any JSON value is accepted, so that one that is not a number does not cost the visit its others.
RawValue = float | str | bool | list[Any] | dict[str, Any] | None


# The docstrings of these two structs are published as descriptions in schemas/.
class SourceObservation(Struct, frozen=True, omit_defaults=True):
    """One version of a result, as HL7 and FHIR send and correct them."""

    revision: Revision
    measurements: list[str]
    corrects: bool = False
    exact: bool = False  # its id names one reading, whatever the time, as a FHIR resource's does
    # The gateway sets these for a FHIR resource, so that a deletion can find it.
    sender: Sender | None = None
    accepted_at: EpochMicros | None = None


class Visit(Struct, omit_defaults=True, gc=False):
    """One version of a clinic visit. `patient_id` and `visit_id` together identify the visit."""

    visit_id: Identifier
    patient_id: Identifier
    time: datetime | UnsetType = UNSET  # only a withdrawal may omit the time and measurements
    measurements: dict[str, RawValue] | UnsetType = UNSET
    clinic_id: ShortText | None = None
    region: ShortText | None = None
    revision: Revision | None = None
    withdrawn: bool | None = None
    results: dict[ObservationId, SourceObservation] | None = None
    source_position: Position | None = None


# The columns that a batch may lack, with their defaults. The last two hold JSON objects as text.
OPTIONAL_COLUMNS = {
    "revision": pl.lit(0, pl.Int64),
    "withdrawn": pl.lit(False),
    "results": pl.lit(None, pl.String),  # the message's observations, by id
    "unreadable": pl.lit(None, pl.String),  # the text of each value that is not a number
}


def visit_schema(vocabulary: Vocabulary) -> pl.Schema:
    """Return the columns that every batch has. A missing measurement is null, never NaN."""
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


def with_defaults(
    visits: pl.DataFrame, defaults: Mapping[str, pl.Expr] = OPTIONAL_COLUMNS
) -> pl.DataFrame:
    """Return the batch with each column of `defaults` that it lacks added."""
    absent = {name: default for name, default in defaults.items() if name not in visits}
    return visits.with_columns(**absent) if absent else visits


def current_versions(versions: pl.DataFrame) -> pl.DataFrame:
    """Return each visit's current version: its highest revision, unless that withdraws it."""
    highest = highest_versions(versions)
    return highest.filter(~pl.col("withdrawn")) if "withdrawn" in highest else highest


def highest_versions(versions: pl.DataFrame) -> pl.DataFrame:
    """Return the version of each visit that has the highest revision, withdrawals included."""
    if "revision" not in versions:
        return versions
    return versions.filter(pl.col("revision") == pl.col("revision").max().over(VISIT_KEY))


class HasRevision(Protocol):
    @property
    def revision(self) -> int: ...


V = TypeVar("V", bound=HasRevision)


def highest_version(versions: Iterable[V]) -> V | None:
    """Return the version of one visit that has the highest revision, or None if there are none.

    This is `highest_versions` for objects. Of equal revisions, the first is returned.
    """
    return max(versions, key=attrgetter("revision"), default=None)
