"""How the alerts in the audit have done, by month, clinic and model, for the console."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from clinicwatch.domain.visit import TIME
from clinicwatch.model.profile import Profile
from clinicwatch.offline.cohort.alert_counts import match_alerts
from clinicwatch.offline.cohort.chunks import chunk_by_patient
from clinicwatch.offline.cohort.labels import NO_EPISODE, LabelledCohort, Period, label_cohort
from clinicwatch.offline.cohort.watch_flags import audited_flags
from clinicwatch.offline.evaluation.runs import with_visit_index

GROUPS = "month", "clinic", "model"  # the columns by which outcomes can be grouped or filtered
BANDS = 0.01, 0.02, 0.05, 0.1, 0.2, 0.5  # the edges between risk bands; band 0 is below the first

_GROUP_SCHEMA = pl.Schema(dict.fromkeys(GROUPS, pl.String()))
_EPISODE_SCHEMA = pl.Schema(
    {
        **_GROUP_SCHEMA,
        "patient_id": pl.String(),
        "tested": TIME,
        "alerted": TIME,
        "flagged": TIME,
    }
)
_BAND_SCHEMA = pl.Schema(
    {
        **_GROUP_SCHEMA,
        "band": pl.Int64(),
        "visits": pl.Int64(),
        "risk": pl.Float64(),  # the sum of the visits' risks
        "ill": pl.Int64(),  # the number of them that are labelled ill
    }
)


@dataclass(frozen=True)
class LiveOutcomes:
    """The audit's outcomes, as five frames that all have the columns `GROUPS`.

    The clinic is the empty string for visits that name none.
    """

    episodes: pl.DataFrame  # one row each; `alerted` and `flagged` are null if that never happened
    false_alerts: pl.DataFrame  # one row each
    alerts: pl.DataFrame  # every active alert, even if its outcome is not yet known
    flags: pl.DataFrame  # the watch list's, one row each; `in_episode` if the patient was ill
    bands: pl.DataFrame  # the visits, summed by group and risk band

    def where(self, condition: pl.Expr) -> "LiveOutcomes":
        """Return the outcomes that meet a condition on the columns `GROUPS`."""
        return LiveOutcomes(
            self.episodes.filter(condition),
            self.false_alerts.filter(condition),
            self.alerts.filter(condition),
            self.flags.filter(condition),
            self.bands.filter(condition),
        )

    def figures(self, *by: str) -> pl.DataFrame:
        """Return the headline figures, with a row per value of the columns `by`, or one in all."""
        # In the stacked frame, a column is null in the rows that came from the other frames.
        rows = pl.concat(
            [
                self.episodes.with_columns(is_episode=True),
                self.false_alerts.with_columns(is_false=True),
                self.alerts,
                self.flags,
            ],
            how="diagonal",
        )
        figures = {
            "episodes": pl.col("is_episode").count(),
            "caught": pl.col("alerted").count(),
            "early": (pl.col("alerted") < pl.col("tested")).sum(),
            "false_alerts": pl.col("is_false").count(),
            "flags": pl.col("in_episode").count(),
            "false_flags": (~pl.col("in_episode")).sum(),
            "flagged": pl.col("flagged").count(),
            "flagged_early": (pl.col("flagged") < pl.col("tested")).sum(),
            "alerts": pl.col("status").count(),
            "answered": pl.col("seconds_to_answer").count(),
            "confirmed": (pl.col("status") == "confirmed").sum(),
            "dismissed": (pl.col("status") == "dismissed").sum(),
            "seconds_to_answer": pl.col("seconds_to_answer").median(),
        }
        return rows.group_by(by).agg(**figures).sort(by) if by else rows.select(**figures)

    def calibration(self) -> pl.DataFrame:
        """Return each risk band's number of visits, sum of risks and number of ill visits."""
        return self.bands.group_by("band").agg(pl.sum("visits", "risk", "ill")).sort("band")

    def missed(self) -> pl.DataFrame:
        """Return the episodes that no alert caught, newest first."""
        missed = self.episodes.filter(pl.col("alerted").is_null())
        return missed.sort("tested", "patient_id", descending=[True, False])


def measure_live_outcomes(
    versions: Iterable[pl.DataFrame],
    alerts: pl.DataFrame,
    listings: pl.DataFrame,
    positives: pl.DataFrame,
    profile: Profile,
    period: Period,
) -> LiveOutcomes:
    """Return the outcomes of an audit's alerts and watch list, as `audit.store.labels` reads them.

    Memory grows with the alerts and listings, but not with the number of visits.
    """
    active = alerts.filter("stands").with_columns(_group_columns(profile, "time", "model_version"))
    listings = listings.with_columns(_group_columns(profile, "time", "model_version"))
    episodes = [_EPISODE_SCHEMA.to_frame()]
    false_alerts = [_GROUP_SCHEMA.to_frame()]
    flags = [_GROUP_SCHEMA.to_frame().with_columns(in_episode=True)]
    bands = [_BAND_SCHEMA.to_frame()]
    with chunk_by_patient(versions) as chunks:
        for visits in chunks:
            cohort = label_cohort(visits, profile, positives, period=period)
            chunk_alerts = with_visit_index(cohort, active)
            matches = match_alerts(cohort, chunk_alerts["visit"].to_numpy())
            catches = chunk_alerts[matches.catches].with_columns(episode=matches.episodes)
            chunk_flags = _judged_flags(cohort, listings)
            episodes.append(_episode_rows(cohort, catches, chunk_flags))
            flags.append(chunk_flags.select(*GROUPS, in_episode=pl.col("episode") != NO_EPISODE))
            false_alerts.append(chunk_alerts[matches.false].select(GROUPS))
            bands.append(_risk_bands(cohort))
    return LiveOutcomes(
        episodes=pl.concat(episodes),
        false_alerts=pl.concat(false_alerts),
        alerts=active.select(*GROUPS, "status", "seconds_to_answer"),
        flags=pl.concat(flags),
        bands=pl.concat(bands).group_by(*GROUPS, "band").sum(),
    )


def _judged_flags(cohort: LabelledCohort, listings: pl.DataFrame) -> pl.DataFrame:
    """Return the watch list's flags in the cohort's period, each with its `episode`."""
    flags = audited_flags(cohort, listings)
    visits = flags["visit"].to_numpy()
    return flags.with_columns(episode=cohort.episode[visits]).filter(cohort.in_period[visits])


def _episode_rows(
    cohort: LabelledCohort, catches: pl.DataFrame, flags: pl.DataFrame
) -> pl.DataFrame:
    """Return a row for each episode, given the alerts that caught some of them, and the flags.

    An episode belongs to the month of its test, and to the clinic and model of the alert that
    caught it. A missed episode takes the clinic and model of its first visit.
    """
    numbers, first_visits = np.unique(cohort.episode, return_index=True)
    is_episode = numbers != NO_EPISODE
    episodes: pl.DataFrame = cohort.visits[first_visits[is_episode]].with_columns(
        episode=numbers[is_episode], tested=cohort.episodes["anchor"]
    )
    catches = catches.select("episode", alert_clinic="clinic", alert_model="model", alerted="told")
    return (
        episodes.with_columns(_group_columns(cohort.profile, "tested", "audited_by"))
        .join(catches, "episode", "left")
        .join(flags.group_by("episode").agg(flagged=pl.first("told")), "episode", "left")
        .with_columns(
            clinic=pl.coalesce("alert_clinic", "clinic"), model=pl.coalesce("alert_model", "model")
        )
        .select(_EPISODE_SCHEMA.names())
    )


def _risk_bands(cohort: LabelledCohort) -> pl.DataFrame:
    """Sum the period's visits by group and risk band."""
    risk = cohort.visits["audited_risk"]
    visits = cohort.visits.select(
        *_group_columns(cohort.profile, "time", "audited_by"),
        band=np.searchsorted(BANDS, risk.to_numpy(), "right"),
        visits=pl.lit(1, pl.Int64),
        risk=risk,
        ill=cohort.label.astype(np.int64),
    )
    return visits.filter(cohort.in_period).drop_nulls("risk").group_by(*GROUPS, "band").sum()


def _group_columns(profile: Profile, time_column: str, model_column: str) -> list[pl.Expr]:
    """Return expressions for the columns `GROUPS`. The month is in the profile's time zone."""
    local_time = pl.col(time_column).dt.convert_time_zone(profile.zone)
    return [
        local_time.dt.to_string("%Y-%m").alias("month"),
        pl.col("clinic_id").fill_null("").alias("clinic"),
        pl.col(model_column).alias("model"),
    ]
