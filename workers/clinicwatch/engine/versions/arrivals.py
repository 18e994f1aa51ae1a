"""An arrival is a version of a visit, with the circumstances in which it is decided.

The audit stores those circumstances, so that `verify` can repeat every decision exactly.
"""

from collections.abc import Collection, Mapping
from datetime import datetime
from typing import NamedTuple

import polars as pl

from clinicwatch.domain.visit import TIME, with_defaults
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.engine.versions.history import Version
from clinicwatch.model.profile import Profile

# What `deduplicate` says of a version. One that has not been through it has these values.
_DEDUPLICATION_DEFAULTS = {
    "is_first": pl.lit(True),
    "source_revision": pl.col("revision"),
    "presumed": pl.lit(False),
}


class Arrival(NamedTuple):
    """One row of the frame that `as_arrivals` returns."""

    version: Version
    now: int  # in epoch microseconds
    live: bool
    dismissed: Collection[str]


def as_arrivals(
    versions: pl.DataFrame,
    profile: Profile,
    *,
    now: datetime,
    live: bool,
    incidence: Incidence | None,
    dismissed: Mapping[str, Collection[str]],
) -> pl.DataFrame:
    """Return the versions with every column that `Engine.step` reads.

    `live` says that they came through Kafka, so that their alerts may be published. `dismissed`
    has, for each patient, the ids of the alerts that staff have dismissed. A version counts as
    the first of its visit, unless the column `is_first` says otherwise.
    """
    versions = with_defaults(with_defaults(versions), _DEDUPLICATION_DEFAULTS)
    unknown = pl.lit(None, pl.Float64)
    local = (
        pl.Series(incidence.before(versions, profile), nan_to_null=True) if incidence else unknown
    )
    alert_ids = {patient_id: ",".join(ids) for patient_id, ids in dismissed.items()}
    return versions.with_columns(
        decided_at=pl.lit(now, TIME),
        live=live,
        incidence=local,
        fixed_hazard=unknown,
        dismissed=pl.col("patient_id").replace_strict(
            alert_ids, default=None, return_dtype=pl.String
        ),
    )
