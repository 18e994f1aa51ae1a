"""Alerts against episodes: what staff would feel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import expit

from clinicwatch.domain.alert import Alert
from clinicwatch.engine.alerting.suppression import unsuppressed
from clinicwatch.model.profile import Profile
from clinicwatch.offline.cohort.labels import NONE, LabelledCohort, labelled

Count = TypeVar("Count", float, NDArray[np.float64])


def alert_f1(episodes: Count, caught: Count, false_alerts: Count) -> Count:
    return 2 * caught / (episodes + caught + false_alerts)


@dataclass(frozen=True)
class AlertCounts:
    """An episode is caught by its first alert. Further alerts in it are neither true nor false."""

    episodes: int
    caught: int
    false_alerts: int
    alerts: int
    caught_before_test: int

    @property
    def f1(self) -> float:
        return alert_f1(self.episodes, self.caught, self.false_alerts) if self.caught else 0.0


def count_alerts(
    alerts: Sequence[Alert] | pl.DataFrame,
    visits: pl.DataFrame,
    profile: Profile,
    positives: pl.DataFrame | None = None,
) -> AlertCounts:
    """Count alerts, given as records or as a frame with `patient_id` and `visit_id`."""
    keys = ["patient_id", "visit_id"]
    if not isinstance(alerts, pl.DataFrame):
        pairs = [(alert.patient_id, alert.visit_id) for alert in alerts]
        alerts = pl.DataFrame(pairs, dict.fromkeys(keys, pl.String), orient="row")
    cohort = labelled(visits, profile, positives)
    alerting = cohort.visits.select(keys).with_row_index().join(alerts, on=keys, how="semi")
    return count(cohort, alerting["index"].cast(pl.Int64).to_numpy())


def count(cohort: LabelledCohort, alerts: NDArray[np.int64]) -> AlertCounts:
    """The tally of alerts at the visits with these numbers."""
    alerts = alerts[cohort.counted[alerts]]
    true = alerts[cohort.episode[alerts] != NONE]
    episode = cohort.episode[true]
    early = episode[cohort.time[true] < cohort.of_episodes("anchor")[episode]]
    return AlertCounts(
        episodes=len(cohort.episodes),
        caught=len(np.unique(episode)),
        false_alerts=len(alerts) - len(true),
        alerts=len(alerts),
        caught_before_test=len(np.unique(early)),
    )


def raised(
    cohort: LabelledCohort,
    firing: NDArray[np.bool_],
    score: NDArray[np.float64],
    steady: NDArray[np.bool_] | None = None,
) -> NDArray[np.int64]:
    """The numbers of the firing visits that the engine's mute lets through, by their log-odds."""
    at = np.flatnonzero(firing)
    waits = np.zeros(len(at), np.bool_) if steady is None else steady[at]
    return at[
        unsuppressed(cohort.patient[at], cohort.time[at], expit(score[at]), waits, cohort.profile)
    ]
