"""Labels: which patients were ill, and when. Training and evaluation share this ground truth.

An *episode* is one illness of one patient. Its *anchor* is the time of its positive test or, with a
label column, of its onset. The visits in a window around the anchor are labelled ill.
"""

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

NO_EPISODE = -1

_DAY = timedelta(days=1) / MICROSECOND


class Period(NamedTuple):
    """The span of time to train or evaluate on. A bound of None leaves that side open.

    An episode is never split: all of its visits belong to the period that holds its anchor.
    """

    since: datetime | None = None  # inclusive
    until: datetime | None = None  # exclusive

    def __str__(self) -> str:
        bounds = zip(("from", "before"), self, strict=True)
        return " and ".join(f"{word} {bound:%Y-%m-%d %H:%M %Z}" for word, bound in bounds if bound)

    def contains(self, time: pl.Expr) -> pl.Expr:
        """Return an expression that is true where `time` lies within the period."""
        contained = time.is_not_null()
        if self.since:
            contained &= time >= pl.lit(self.since).dt.convert_time_zone("UTC")
        if self.until:
            contained &= time < pl.lit(self.until).dt.convert_time_zone("UTC")
        return contained

    def with_known_outcomes(self, clock: datetime, profile: Profile) -> "Period":
        """Return the part of the period whose outcomes are final at the time `clock`.

        It ends early enough that no future test can label one of its visits, and no future alert
        can catch one of its episodes.
        """
        window_start, window_end = profile.label_window
        undecided_span = max(profile.catch_lead - window_start, window_end) + 1
        final_until = (clock - undecided_span * profile.unit).astimezone(ZoneInfo(profile.zone))
        return Period(self.since, min(self.until or final_until, final_until))


ALWAYS = Period()


@dataclass(frozen=True)
class LabelledCohort:
    """A cohort's current visits with their labels, sorted by patient, time and visit id.

    Each array field has one entry per visit. Elsewhere, a *visit index* is a position in this
    order.
    """

    visits: pl.DataFrame
    profile: Profile
    label_window: tuple[float, float]
    period: Period
    first_units: float | None  # if set, each patient's later visits have been dropped
    patient: NDArray[np.int64]  # the visit's patient, numbered from 0
    time: NDArray[np.int64]  # in epoch microseconds
    label: NDArray[np.bool_]  # the visit is labelled ill
    episode: NDArray[np.int64]  # the episode that an alert here would catch, or NO_EPISODE
    in_period: NDArray[np.bool_]  # the other visits serve only as history
    episodes: pl.DataFrame  # `patient`, the `start` and `end` of the labels, and `anchor`
    episodes_without_visits: int  # these could not be caught, and are not in `episodes`

    @property
    def patients(self) -> int:
        """The number of patients."""
        return int(self.patient[-1]) + 1

    @property
    def patient_ids(self) -> pl.Series:
        """The id of each patient, by number."""
        return self.visits["patient_id"][self.patient_offsets[:-1]]

    @property
    def ever_ill(self) -> NDArray[np.bool_]:
        """Whether each patient has a visit that is labelled ill."""
        return np.bincount(self.patient, self.label) > 0

    @property
    def values(self) -> NDArray[np.float64]:
        """The plausible values, with shape [visit, measurement] and NaN where there is none."""
        values, _ = read_values(self.visits, self.profile)
        return values

    @cached_property
    def sessions(self) -> SessionUpdate:
        """The visits grouped into sessions, as the engine groups them."""
        sessions = OpenSessions.empty(self.patients, self.profile)
        return update_sessions(sessions, self.patient, self.time, self.values, self.profile)

    @cached_property
    def ends_session(self) -> NDArray[np.bool_]:
        """Whether each visit is the last of its session."""
        return np.asarray(np.diff(self.sessions.opener, append=-1) != 0)

    @cached_property
    def patient_offsets(self) -> NDArray[np.int64]:
        """The index of each patient's first visit, followed by the number of visits."""
        return np.searchsorted(self.patient, np.arange(self.patients + 1))

    @cached_property
    def patient_days(self) -> NDArray[np.float64]:
        """The days for which each patient was observed in the period.

        They run from the first visit to the last, plus one time unit.
        """
        patient = self.patient[self.in_period]
        time = self.time[self.in_period]
        same_patient = np.diff(patient) == 0
        span = np.bincount(patient[1:][same_patient], np.diff(time)[same_patient], self.patients)
        has_visits = np.isin(np.arange(self.patients), patient)
        return np.asarray((span + has_visits * (self.profile.unit / MICROSECOND)) / _DAY)

    def visits_of(self, patient: int) -> NDArray[np.int64]:
        """Return the indices of one patient's visits."""
        return np.arange(self.patient_offsets[patient], self.patient_offsets[patient + 1])

    def episode_column(self, name: str) -> NDArray[np.int64]:
        """Return a column of `episodes` as an array, with times in epoch microseconds."""
        return self.episodes[name].to_physical().to_numpy()


def label_cohort(
    visits: pl.DataFrame,
    profile: Profile,
    positives: pl.DataFrame | None = None,
    label_window: tuple[float, float] | None = None,
    period: Period = ALWAYS,
    first_units: float | None = None,
) -> LabelledCohort:
    """Label the current visits from `positives`, or without those from their `label` column.

    `positives` has the `patient_id` and `time` of each positive test. `label_window` replaces the
    profile's. `first_units` keeps only that many time units from each patient's first visit. The
    labels come from the whole record, so an episode counts if any kept visit could catch it.
    """
    visits = current_versions(visits)
    if visits.is_empty():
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
        windows = _windows_around(anchors, profile, first, last)
    elif "label" in visits and visits["label"].count():
        windows = _labelled_runs(times.with_columns(visits["label"].fill_null(0) > 0), profile)
        if label_window:
            windows = _windows_around(windows.select("patient", "anchor"), profile, first, last)
    else:
        column = f", or a column {profile.columns.label!r}" if profile.columns.label else ""
        raise InputError(f"the visits have no labels; give --positives{column}")

    if first_units is not None:
        elapsed = pl.col("time") - pl.col("time").first().over("patient_id")
        is_kept = elapsed.dt.total_microseconds() < first_units * (profile.unit / MICROSECOND)
        visits, times = visits.filter(is_kept), times.filter(is_kept)
    episodes = _merge_overlapping(windows)
    labels = _label_visits(times, episodes, profile, period)
    # An episode without a visit could not have been caught. The others are numbered again.
    visited_episodes = labels["episode"].drop_nulls().unique().sort()
    episode = (labels["episode"].rank("dense").cast(pl.Int64) - 1).fill_null(NO_EPISODE)
    episodes_in_period = len(episodes.filter(period.contains(pl.col("anchor"))))
    return LabelledCohort(
        visits=visits,
        profile=profile,
        label_window=(first, last),
        period=period,
        first_units=first_units,
        patient=times["patient"].to_numpy(writable=True),
        time=times["time"].to_physical().to_numpy(writable=True),
        label=labels["label"].to_numpy(),
        episode=episode.to_numpy(),
        in_period=labels["in_period"].to_numpy(),
        episodes=episodes[visited_episodes],
        episodes_without_visits=episodes_in_period - len(visited_episodes),
    )


def unmatched_positives(positives: pl.DataFrame | None, patient_ids: pl.Series) -> pl.DataFrame:
    """Return the positive tests whose patient is not among `patient_ids`."""
    if positives is None:
        return pl.DataFrame(schema={"patient_id": pl.String, "time": TIME})
    return positives.filter(~pl.col("patient_id").is_in(patient_ids.implode()))


def _windows_around(
    anchors: pl.DataFrame, profile: Profile, first: float, last: float
) -> pl.DataFrame:
    """Add the `start` and `end` of each anchor's label window.

    A window covers the whole local days, or hours, numbered `first` to `last`. Number 0 is the one
    that holds the anchor.
    """
    # The zone is dropped before truncating, because midnight may not exist when the clocks change.
    local = pl.col("anchor").dt.convert_time_zone(profile.zone).dt.replace_time_zone(None)
    origin = pl.col("anchor") - (local - local.dt.truncate(profile.unit))
    return anchors.with_columns(
        start=origin + first * profile.unit,
        end=origin + ((last + 1) * profile.unit - MICROSECOND),
    )


def _labelled_runs(times: pl.DataFrame, profile: Profile) -> pl.DataFrame:
    """Return the `start`, `end` and `anchor` of each unbroken run of a patient's ill visits."""
    ill_visits = times.with_columns(run=pl.col("label").rle_id()).filter("label")
    runs = ill_visits.group_by("patient", "run").agg(start=pl.min("time"), end=pl.max("time"))
    return runs.with_columns(anchor=pl.col("start") - profile.label_window[0] * profile.unit)


def _merge_overlapping(windows: pl.DataFrame) -> pl.DataFrame:
    """Return the episodes: a patient's overlapping windows are one, with the earliest anchor."""
    starts_episode = (pl.col("start") > pl.col("end").shift().over("patient")).fill_null(True)
    return (
        windows.sort("patient", "start", "end")
        .group_by(starts_episode.cum_sum().alias("episode"), maintain_order=True)
        .agg(pl.first("patient"), pl.min("start"), pl.max("end"), pl.min("anchor"))
        .drop("episode")
    )


def _label_visits(
    times: pl.DataFrame, episodes: pl.DataFrame, profile: Profile, period: Period
) -> pl.DataFrame:
    """Return each visit's `episode` (a row of `episodes`, or null), `label` and `in_period`."""
    # A visit can belong only to the first of its patient's episodes that has not yet ended.
    with_next_episode = times.join_asof(
        episodes.with_row_index("episode"),
        left_on="time",
        right_on="end",
        by="patient",
        strategy="forward",
        check_sortedness=False,
    )
    catchable_from = pl.col("start") - profile.catch_lead * profile.unit
    in_episode = (pl.col("time") >= catchable_from).fill_null(False)
    in_period = period.contains(pl.when(in_episode).then("anchor").otherwise("time"))
    return with_next_episode.select(
        episode=pl.when(in_episode & in_period).then("episode"),
        label=(pl.col("time") >= pl.col("start")).fill_null(False) & in_period,
        in_period=in_period,
    )
