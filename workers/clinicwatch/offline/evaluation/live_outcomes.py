"""How the alerts that were really raised have done, by month, clinic and model."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from clinicwatch.domain.visit import TIME
from clinicwatch.model.profile import Profile
from clinicwatch.offline.cohort.chunks import shelved
from clinicwatch.offline.cohort.labels import NONE, LabelledCohort, Period, labelled
from clinicwatch.offline.evaluation.runs import placed

GROUPS = "month", "clinic", "model"
BANDS = 0.01, 0.02, 0.05, 0.1, 0.2, 0.5  # of risk, each with those below it

_GROUPED = pl.Schema(dict.fromkeys(GROUPS, pl.String()))
_EPISODES = pl.Schema({**_GROUPED, "patient_id": pl.String(), "tested": TIME, "alerted": TIME})
_BANDS = pl.Schema(
    {**_GROUPED, "band": pl.Int64(), "visits": pl.Int64(), "risk": pl.Float64(), "ill": pl.Int64()}
)


@dataclass(frozen=True)
class LiveOutcomes:
    """Each frame has the columns `GROUPS`. An empty clinic is that of visits which name none."""

    episodes: pl.DataFrame  # `alerted` is null for one that was missed
    false_alerts: pl.DataFrame
    alerts: pl.DataFrame  # all that stand, be their outcome known or not
    bands: pl.DataFrame  # visits by risk, with the sum of their risks and the number ill

    def where(self, chosen: pl.Expr) -> "LiveOutcomes":
        return LiveOutcomes(*(frame.filter(chosen) for frame in vars(self).values()))

    def figures(self, *by: str) -> pl.DataFrame:
        """A row for each group; without any, one row."""
        alerted, status = pl.col("alerted"), pl.col("status")
        rows = pl.concat(
            [
                self.episodes.with_columns(is_episode=True),
                self.false_alerts.with_columns(is_false=True),
                self.alerts,
            ],
            how="diagonal",
        )
        figures = {
            "episodes": pl.col("is_episode").count(),
            "caught": alerted.count(),
            "early": (alerted < pl.col("tested")).sum(),
            "false_alerts": pl.col("is_false").count(),
            "alerts": status.count(),
            "answered": pl.col("seconds_to_answer").count(),
            "confirmed": (status == "confirmed").sum(),
            "dismissed": (status == "dismissed").sum(),
            "seconds_to_answer": pl.col("seconds_to_answer").median(),
        }
        return rows.group_by(by).agg(**figures).sort(by) if by else rows.select(**figures)

    def calibration(self) -> pl.DataFrame:
        return self.bands.group_by("band").agg(pl.sum("visits", "risk", "ill")).sort("band")

    def missed(self) -> pl.DataFrame:
        missed = self.episodes.filter(pl.col("alerted").is_null())
        return missed.sort("tested", "patient_id", descending=[True, False])


def measure_live_outcomes(
    versions: Iterable[pl.DataFrame],
    alerts: pl.DataFrame,
    positives: pl.DataFrame,
    profile: Profile,
    period: Period,
) -> LiveOutcomes:
    """Of an audit's versions and alerts. Memory grows with the alerts, and not with the visits."""
    alerts = alerts.filter("stands").with_columns(_groups(profile, "time", "model_version"))
    episodes, false_alerts, bands = ([each.to_frame()] for each in (_EPISODES, _GROUPED, _BANDS))
    with shelved(versions) as shelf:
        for visits in shelf:
            cohort = labelled(visits, profile, positives, period=period)
            own = placed(cohort, alerts).sort("visit", "told")
            at = own["visit"].to_numpy()
            own = own.with_columns(episode=cohort.episode[at]).filter(cohort.counted[at])
            episodes.append(_episodes(cohort, own))
            false_alerts.append(own.filter(episode=NONE).select(GROUPS))
            bands.append(_bands(cohort))
    summed = pl.concat(bands).group_by(*GROUPS, "band").sum()
    answers = alerts.select(*GROUPS, "status", "seconds_to_answer")
    return LiveOutcomes(pl.concat(episodes), pl.concat(false_alerts), answers, summed)


def _episodes(cohort: LabelledCohort, alerts: pl.DataFrame) -> pl.DataFrame:
    """By the month of its test, and the clinic and model that caught it or else saw it first."""
    numbers, firsts = np.unique(cohort.episode, return_index=True)
    seen: pl.DataFrame = cohort.visits[firsts[numbers != NONE]].with_columns(
        episode=numbers[numbers != NONE], tested=cohort.episodes["anchor"]
    )
    catches = alerts.unique("episode", keep="first")
    found = seen.with_columns(_groups(cohort.profile, "tested", "audited_by")).join(
        catches.select("episode", "clinic", "model", alerted="told"), "episode", "left"
    )
    return found.with_columns(
        pl.coalesce(f"{name}_right", name).alias(name) for name in ("clinic", "model")
    ).select(*_EPISODES)


def _bands(cohort: LabelledCohort) -> pl.DataFrame:
    risk = cohort.visits["audited_risk"]
    visits = cohort.visits.select(
        *_groups(cohort.profile, "time", "audited_by"),
        band=np.searchsorted(BANDS, risk.to_numpy(), "right"),
        visits=pl.lit(1, pl.Int64),
        risk=risk,
        ill=cohort.label.astype(np.int64),
    )
    return visits.filter(cohort.counted).drop_nulls("risk").group_by(*GROUPS, "band").sum()


def _groups(profile: Profile, time: str, model: str) -> list[pl.Expr]:
    return [
        pl.col(time).dt.convert_time_zone(profile.zone).dt.to_string("%Y-%m").alias("month"),
        pl.col("clinic_id").fill_null("").alias("clinic"),
        pl.col(model).alias("model"),
    ]
