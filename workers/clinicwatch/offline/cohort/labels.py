"""Who was ill and when: the truth that training and evaluation share."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from numpy.typing import NDArray

from clinicwatch.domain.visit import TIME, current_versions
from clinicwatch.errors import InputError
from clinicwatch.model.features import read_values
from clinicwatch.model.profile import MICROSECOND, Profile
from clinicwatch.model.sessions import OpenSessions, SessionUpdate, update_sessions

NONE = -1


class Period(NamedTuple):
    """The visits to learn from or to judge by. An episode goes whole, by the time of its test."""

    since: datetime | None = None
    until: datetime | None = None

    def __str__(self) -> str:
        bounds = zip(("from", "before"), self, strict=True)
        return " and ".join(f"{word} {bound:%Y-%m-%d %H:%M %Z}" for word, bound in bounds if bound)

    def holds(self, time: pl.Expr) -> pl.Expr:
        since, until = (
            pl.lit(bound).dt.convert_time_zone("UTC") if bound else time for bound in self
        )
        return (time >= since) & ((time < until) | (self.until is None))

    def known_at(self, clock: datetime, profile: Profile) -> "Period":
        """Without what a test that is yet to come, or an alert that is, could still bear on."""
        first, last = profile.label_window
        settled = clock - (max(profile.catch_lead - first, last) + 1) * profile.unit
        settled = settled.astimezone(ZoneInfo(profile.zone))
        return Period(self.since, min(self.until or settled, settled))


ALWAYS = Period()


@dataclass(frozen=True)
class LabelledCohort:
    """A cohort's records, by patient, time and id, with their labels. Times are microseconds."""

    visits: pl.DataFrame
    profile: Profile
    label_window: tuple[float, float]
    period: Period
    patient: NDArray[np.int64]  # of each visit, numbered from 0
    time: NDArray[np.int64]
    label: NDArray[np.bool_]
    episode: NDArray[np.int64]  # that an alert at this visit would catch, or NONE
    episodes: pl.DataFrame  # patient, start and end of the labels, anchor (the test, or onset)
    counted: NDArray[np.bool_]  # within the period; the other visits are only history
    unseen: int  # episodes that are left out, for want of a visit

    @property
    def patients(self) -> int:
        return int(self.patient[-1]) + 1

    @property
    def window(self) -> int:
        return self.profile.window

    @property
    def patient_ids(self) -> pl.Series:
        return self.visits["patient_id"][self.starts[:-1]]

    @property
    def ill(self) -> NDArray[np.bool_]:
        """Whether each patient has a visit that is labelled so."""
        return np.bincount(self.patient, self.label) > 0

    @property
    def values(self) -> NDArray[np.float64]:
        return read_values(self.visits, self.profile)[0]

    @cached_property
    def gathering(self) -> SessionUpdate:
        sessions = OpenSessions.empty(self.patients, self.profile)
        return update_sessions(sessions, self.patient, self.time, self.values, self.profile)

    @cached_property
    def ends_session(self) -> NDArray[np.bool_]:
        return np.asarray(np.diff(self.gathering.opener, append=-1) != 0)

    @cached_property
    def starts(self) -> NDArray[np.int64]:
        """The number of each patient's first visit, and then the number of visits."""
        return np.searchsorted(self.patient, np.arange(self.patients + 1))

    @cached_property
    def days(self) -> NDArray[np.float64]:
        """How long each patient was watched: from first visit to last, plus one time unit."""
        patient, time = self.patient[self.counted], self.time[self.counted]
        same = np.diff(patient) == 0
        span = np.bincount(patient[1:][same], np.diff(time)[same], self.patients)
        unit = np.isin(np.arange(self.patients), patient) * (self.profile.unit / MICROSECOND)
        return np.asarray((span + unit) / (timedelta(1) / MICROSECOND))

    def of_episodes(self, column: str) -> NDArray[np.int64]:
        return self.episodes[column].to_physical().to_numpy()


def labelled(
    visits: pl.DataFrame,
    profile: Profile,
    positives: pl.DataFrame | None = None,
    label_window: tuple[float, float] | None = None,
    period: Period = ALWAYS,
) -> LabelledCohort:
    """Label visits from positive tests if there are any, and otherwise from their own column."""
    if (visits := current_versions(visits)).is_empty():
        raise InputError("there are no visits")
    first, last = label_window or profile.label_window
    if not -1e4 < first <= last < 1e4:
        raise InputError(f"the label window must run forwards, not from {first:g} to {last:g}")
    visits = visits.sort("patient_id", "time", "visit_id")
    times = visits.select(
        "patient_id", "time", patient=pl.col("patient_id").rle_id().cast(pl.Int64)
    )

    if positives is not None:
        patients = times.select("patient_id", "patient").unique()
        anchors = positives.join(patients, on="patient_id").select("patient", anchor="time")
        spans = _around(anchors, profile, first, last)
    elif "label" in visits and visits["label"].count():
        spans = _runs(times.with_columns(visits["label"].fill_null(0) > 0), profile)
        if label_window:
            spans = _around(spans.select("patient", "anchor"), profile, first, last)
    else:
        column = f", or a column {profile.columns.label!r}" if profile.columns.label else ""
        raise InputError(f"the visits have no labels; give --positives{column}")

    episodes = _merged(spans).with_columns(
        opens=pl.col("start") - profile.catch_lead * profile.unit
    )
    # The first episode that has not ended is the only one that a visit can belong to.
    found = times.join_asof(
        episodes.with_row_index("number"),
        left_on="time",
        right_on="end",
        by="patient",
        strategy="forward",
        check_sortedness=False,
    )
    within = (pl.col("time") >= pl.col("opens")).fill_null(False)
    counted = period.holds(pl.when(within).then("anchor").otherwise("time"))
    found = found.select(
        number=pl.when(within & counted).then("number"),
        label=(pl.col("time") >= pl.col("start")).fill_null(False) & counted,
        counted=counted,
    )
    # An episode with no visit in it could not have been caught, and is left out.
    seen = found["number"].drop_nulls().unique().sort()
    episode = (found["number"].rank("dense").cast(pl.Int64) - 1).fill_null(NONE)
    return LabelledCohort(
        visits=visits,
        profile=profile,
        label_window=(first, last),
        period=period,
        patient=times["patient"].to_numpy(writable=True),
        time=times["time"].to_physical().to_numpy(writable=True),
        label=found["label"].to_numpy(),
        episode=episode.to_numpy(),
        episodes=episodes[seen].drop("opens"),
        counted=found["counted"].to_numpy(),
        unseen=len(episodes.filter(period.holds(pl.col("anchor")))) - len(seen),
    )


def unmatched(positives: pl.DataFrame | None, patients: pl.Series) -> pl.DataFrame:
    """The positives of anybody but these patients."""
    if positives is None:
        return pl.DataFrame(schema={"patient_id": pl.String, "time": TIME})
    return positives.filter(~pl.col("patient_id").is_in(patients.implode()))


def _around(anchors: pl.DataFrame, profile: Profile, first: float, last: float) -> pl.DataFrame:
    """Whole local days, or hours, counted from the one that holds the anchor as number 0."""
    # By the wall clock, without its zone: where the clocks change, midnight may not exist.
    local = pl.col("anchor").dt.convert_time_zone(profile.zone).dt.replace_time_zone(None)
    zero = pl.col("anchor") - (local - local.dt.truncate(profile.unit))
    end = zero + ((last + 1) * profile.unit - MICROSECOND)
    return anchors.with_columns(start=zero + first * profile.unit, end=end)


def _runs(times: pl.DataFrame, profile: Profile) -> pl.DataFrame:
    """Each unbroken run of a patient's positive labels."""
    runs = times.with_columns(run=pl.col("label").rle_id()).filter("label")
    spans = runs.group_by("patient", "run").agg(start=pl.min("time"), end=pl.max("time"))
    return spans.with_columns(anchor=pl.col("start") - profile.label_window[0] * profile.unit)


def _merged(spans: pl.DataFrame) -> pl.DataFrame:
    """Tests whose windows overlap are one episode."""
    apart = (pl.col("start") > pl.col("end").shift().over("patient")).fill_null(True)
    return (
        spans.sort("patient", "start", "end")
        .group_by(apart.cum_sum().alias("episode"), maintain_order=True)
        .agg(pl.first("patient"), pl.min("start"), pl.max("end"), pl.min("anchor"))
        .drop("episode")
    )
