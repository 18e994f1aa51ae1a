"""Matching alerts to episodes, and counting the episodes caught and the false alerts.

An episode is caught by its first alert. Its further alerts are neither true nor false. An alert
outside every episode is false.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from clinicwatch.domain.alert import Alert
from clinicwatch.model.profile import Profile
from clinicwatch.offline.cohort.labels import NO_EPISODE, LabelledCohort, label_cohort

DAYS_A_WEEK = 7  # so 1 alert in 100 patient-days is 7 a week for 100 patients

Count = TypeVar("Count", float, NDArray[np.float64])


class AlertMatches(NamedTuple):
    """The result of `match_alerts`. The first three fields are positions in its `alerts`."""

    in_period: NDArray[np.int64]  # the alerts that are judged at all
    false: NDArray[np.int64]
    catches: NDArray[np.int64]  # [caught episode]: its first alert
    episodes: NDArray[np.int64]  # [caught episode]: its number
    lead_time: NDArray[np.int64]  # [caught episode]: microseconds from that alert to the anchor


@dataclass(frozen=True)
class AlertCounts:
    """How a set of alerts did against a cohort's episodes."""

    episodes: int
    caught: int
    false_alerts: int
    alerts: int
    caught_before_test: int

    @property
    def f1(self) -> float:
        return alert_f1(self.episodes, self.caught, self.false_alerts) if self.caught else 0.0


def alert_f1(episodes: Count, caught: Count, false_alerts: Count) -> Count:
    """Return the F1 score with caught episodes as true positives and false alerts as false ones."""
    return 2 * caught / (episodes + caught + false_alerts)


def match_alerts(
    cohort: LabelledCohort, alerts: NDArray[np.int64], alerted_at: NDArray[np.int64] | None = None
) -> AlertMatches:
    """Return which alerts catch an episode and which are false.

    `alerts` holds sorted visit indices. `alerted_at` is when staff were told of each alert, in
    epoch microseconds; by default that is the time of its visit.
    """
    if alerted_at is None:
        alerted_at = cohort.time[alerts]
    in_period = np.flatnonzero(cohort.in_period[alerts])
    episode = cohort.episode[alerts[in_period]]
    in_episode = episode != NO_EPISODE
    caught, first_alerts = np.unique(episode[in_episode], return_index=True)
    catches = in_period[in_episode][first_alerts]
    return AlertMatches(
        in_period=in_period,
        false=in_period[~in_episode],
        catches=catches,
        episodes=caught,
        lead_time=cohort.episode_column("anchor")[caught] - alerted_at[catches],
    )


def count_alerts_at(cohort: LabelledCohort, alerts: NDArray[np.int64]) -> AlertCounts:
    """Return the counts for alerts at these sorted visit indices."""
    matches = match_alerts(cohort, alerts)
    return AlertCounts(
        episodes=len(cohort.episodes),
        caught=len(matches.catches),
        false_alerts=len(matches.false),
        alerts=len(matches.in_period),
        caught_before_test=int(np.count_nonzero(matches.lead_time > 0)),
    )


def count_alerts(
    alerts: Sequence[Alert] | pl.DataFrame,
    visits: pl.DataFrame,
    profile: Profile,
    positives: pl.DataFrame | None = None,
) -> AlertCounts:
    """Label the visits, and return the counts for these alerts.

    The alerts are `Alert` objects, or a frame with the columns `patient_id` and `visit_id`.
    """
    keys = ["patient_id", "visit_id"]
    if not isinstance(alerts, pl.DataFrame):
        pairs = [(alert.patient_id, alert.visit_id) for alert in alerts]
        alerts = pl.DataFrame(pairs, dict.fromkeys(keys, pl.String), orient="row")
    cohort = label_cohort(visits, profile, positives)
    alerting = cohort.visits.select(keys).with_row_index().join(alerts.select(keys), on=keys)
    return count_alerts_at(cohort, alerting["index"].sort().cast(pl.Int64).to_numpy())
