"""An arrival is a version of a visit, with the circumstances in which it is decided.

The audit stores those circumstances, so that `verify` can repeat every decision exactly.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import polars as pl

from clinicwatch.domain.measurements import USUAL_SPAN
from clinicwatch.domain.visit import TIME, with_defaults
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.engine.versions.history import Version
from clinicwatch.model.profile import MICROSECOND, Profile

# What `deduplicate` says of a version. One that has not been through it has these values.
_DEDUPLICATION_DEFAULTS = {
    "is_first": pl.lit(True),
    "source_revision": pl.col("revision"),
    "source_position": pl.lit(None, pl.String),
    "presumed": pl.lit(False),
}


class Dismissal(NamedTuple):
    """An active alert whose latest answer dismisses it. Times are in epoch microseconds."""

    alert_id: str
    time: int
    window_end: int
    usual: bool  # its urgent values were dismissed as usual for the patient


@dataclass(frozen=True)
class Circumstances:
    """What a batch's decisions depend on, apart from visits and alerts."""

    now: datetime
    live: bool  # the batch came through Kafka
    incidence: Incidence | None = None
    dismissals: Mapping[str, Sequence[Dismissal]] = field(default_factory=dict)  # by patient
    erasures: Mapping[str, int] = field(default_factory=dict)  # by patient; see `alert_id`


class Arrival(NamedTuple):
    """A version, or the live copy of one, as the alert rules are given it."""

    version: Version
    seq: int  # a live copy has that of the last version before it
    now: int  # in epoch microseconds
    erasures: int


class LiveCopy(NamedTuple):
    """A backfilled visit that has come again through Kafka. It is a row of `audit.live_copies`."""

    patient_id: str
    visit_id: str
    seq: int  # of the patient's last version before it
    erasures: int | None
    decided_at: datetime
    model_version: str
    rule: str


def as_arrivals(
    versions: pl.DataFrame, profile: Profile, circumstances: Circumstances
) -> pl.DataFrame:
    """Return the versions with every column that `Engine.step` reads."""
    versions = with_defaults(with_defaults(versions), _DEDUPLICATION_DEFAULTS)
    unknown = pl.lit(None, pl.Float64)
    incidence = circumstances.incidence
    local = incidence.before(versions, profile) if incidence else None

    def is_within_reach(dismissal: Dismissal, time: int) -> bool:
        # No alert suppresses further off than this, so a version lists only a few dismissals.
        mute = (1 + profile.constants.rest) * (dismissal.window_end - dismissal.time)
        reach = mute + profile.session_span + profile.unit // MICROSECOND
        return abs(time - dismissal.time) <= reach

    def is_usual(dismissal: Dismissal, time: int) -> bool:
        return dismissal.usual and abs(time - dismissal.time) <= USUAL_SPAN // MICROSECOND

    return versions.with_columns(
        decided_at=pl.lit(circumstances.now, TIME),
        live=circumstances.live,
        incidence=unknown if local is None else pl.Series(local, nan_to_null=True),
        fixed_hazard=unknown,
        dismissed=_alert_ids(versions, circumstances.dismissals, is_within_reach),
        usual=_alert_ids(versions, circumstances.dismissals, is_usual),
        erasures=pl.col("patient_id").replace_strict(
            circumstances.erasures, default=None, return_dtype=pl.Int64
        ),
    )


def _alert_ids(
    versions: pl.DataFrame,
    dismissals: Mapping[str, Sequence[Dismissal]],
    applies: Callable[[Dismissal, int], bool],
) -> pl.Series | pl.Expr:
    """Return, for each version, the ids of the dismissals that apply at its time, or null."""
    if not dismissals:
        return pl.lit(None, pl.String)
    rows = versions.select("patient_id", pl.col("time").to_physical()).iter_rows()
    ids = [
        ",".join(d.alert_id for d in dismissals[patient_id] if applies(d, time)) or None
        if patient_id in dismissals
        else None
        for patient_id, time in rows
    ]
    return pl.Series(ids, dtype=pl.String)
