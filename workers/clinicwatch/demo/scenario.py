"""The demo's simulated patients, one of whom is chosen to be followed.

No value is changed. Each patient's whole history is moved in time by one amount, which keeps the
gaps between visits, and so keeps every decision.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import product
from string import ascii_uppercase

import numpy as np
import polars as pl

from clinicwatch.domain.alert import Alert
from clinicwatch.domain.roster import RosterUpdate
from clinicwatch.engine.engine import Engine
from clinicwatch.engine.output import StepResult
from clinicwatch.errors import InputError
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import Profile
from clinicwatch.offline.cohort.alert_counts import AlertCounts, count_alerts
from clinicwatch.offline.cohort.replay import replay
from clinicwatch.offline.simulation.cohort import Cohort, simulate

# The clinics' day is laid around the present, so that visits arrive at whatever hour the demo runs.
OPEN_SINCE = timedelta(minutes=15)
OPEN_FOR = timedelta(hours=3)
_MIN_PAST = timedelta(weeks=4)  # for the console's charts
_MIN_FUTURE = timedelta(weeks=1)  # for a demo that is left open
_MAX_GAP = timedelta(days=4)  # between the two visits of the story
_MIN_LEAD = timedelta(days=1)  # from the alert to the test
_SEEDS = range(2, 30)  # The model is trained on seed 1.

_GIVEN_NAMES = "Ada Ben Chen Dara Eli Femi Gita Hugo Ines Jun Kofi Lena Mira Noor Omar Pia"
_SURNAMES = "Example Placeholder Simulated Testcase"


@dataclass(frozen=True)
class Scenario:
    """A cohort whose history ends now, apart from the last two visits of the chosen patient."""

    past: pl.DataFrame  # visits, in time order, like the next two
    held_back: pl.DataFrame  # One puts the patient on the watch list, and the next one alerts.
    future: pl.DataFrame
    positives: pl.DataFrame  # of the past and the future
    names: dict[str, str]  # by patient id
    patient_id: str  # the chosen one
    clinic_id: str  # that patient's
    counts: AlertCounts  # of all the alerts in the whole simulation
    urgent_counts: AlertCounts  # of those that are for urgent values

    def roster(self) -> list[RosterUpdate]:
        since = self.past["time"][0]
        return [RosterUpdate(patient_id, since, name) for patient_id, name in self.names.items()]


def plan(engine: Engine, now: datetime) -> Scenario:
    """Simulate a cohort, choose a patient, and put the visit at which they alert at `now`.

    The model differs a little between machines, so a cohort may have no suitable patient.
    """
    for seed in _SEEDS:
        cohort = simulate(patients=1000, days=90, seed=seed)
        [rehearsal] = replay(engine, [cohort.visits])
        if alert := _choose(cohort, rehearsal, engine.model):
            return _arrange(cohort, rehearsal.alerts, alert, engine.model.profile, now)
    raise InputError("no simulated patient came onto the watch list and then alerted before a test")


def _choose(cohort: Cohort, rehearsal: StepResult, model: TrainedModel) -> Alert | None:
    """Return the alert that comes longest before a positive test, among those that suit the story.

    It must be the patient's first, at the visit after the one that put them on the watch list.
    An alert for an urgent value is passed over, since it needs no model.
    """
    time, is_alert = pl.col("time"), pl.col("outcome") == "alert"
    is_listed = pl.col("risk") >= model.settings.watch_limit
    follows_listing = is_listed.shift(1) & ~is_listed.shift(2) & (time.diff() < _MAX_GAP)
    suitable = rehearsal.decisions.filter(
        (is_alert & (is_alert.cum_sum() == 1) & follows_listing).over("patient_id"),
        time.is_between(time.min() + _MIN_PAST, time.max() - _MIN_FUTURE),
    )
    visit_ids = set(suitable["visit_id"])
    tested_at = dict(cohort.positives.iter_rows())
    early = [
        alert
        for alert in rehearsal.alerts
        if alert.visit_id in visit_ids and not alert.limits and alert.patient_id in tested_at
        if alert.time + _MIN_LEAD < tested_at[alert.patient_id] < alert.window_end
    ]
    return max(early, key=lambda alert: tested_at[alert.patient_id] - alert.time, default=None)


def _arrange(
    cohort: Cohort, alerts: list[Alert], chosen: Alert, profile: Profile, now: datetime
) -> Scenario:
    shifts = _shifts(cohort.visits, chosen, now)
    visits = _move(cohort.visits, shifts)
    due = visits.filter(pl.col("time") <= now)
    held_back = due.filter(patient_id=chosen.patient_id).tail(2)
    urgent = [alert for alert in alerts if alert.limits]
    return Scenario(
        past=due.join(held_back, on="visit_id", how="anti", maintain_order="left"),
        held_back=held_back,
        future=visits.filter(pl.col("time") > now),
        positives=_move(cohort.positives, shifts),
        names=_names(shifts["patient_id"].to_list()),
        patient_id=chosen.patient_id,
        clinic_id=held_back["clinic_id"][0],
        counts=count_alerts(alerts, cohort.visits, profile, cohort.positives),
        urgent_counts=count_alerts(urgent, cohort.visits, profile, cohort.positives),
    )


def _shifts(visits: pl.DataFrame, alert: Alert, now: datetime) -> pl.DataFrame:
    """Return each patient's `shift`, which makes the alert's day today.

    It also moves the patient's next visit to an appointment within the opening hours.
    """
    midnight = alert.time.replace(hour=0, minute=0)
    upcoming = visits.filter(pl.col("time") >= midnight).unique("patient_id", keep="first")
    upcoming = upcoming.sort("patient_id")
    share_of_day = pl.Series(np.random.default_rng(0).random(len(upcoming)))
    seconds = (share_of_day * OPEN_FOR.total_seconds() - OPEN_SINCE.total_seconds()).cast(pl.Int64)
    is_chosen = pl.col("patient_id") == alert.patient_id
    appointment = pl.duration(seconds=pl.when(is_chosen).then(0).otherwise(seconds))
    time_of_day = pl.col("time") - pl.col("time").dt.truncate("1d")
    return upcoming.select("patient_id", shift=appointment - time_of_day + (now - midnight))


def _move(table: pl.DataFrame, shifts: pl.DataFrame) -> pl.DataFrame:
    moved = table.join(shifts, on="patient_id").with_columns(pl.col("time") + pl.col("shift"))
    return moved.drop("shift").sort("time", "patient_id")


def _names(patient_ids: list[str]) -> dict[str, str]:
    """Give each patient a different name, which is plainly made up."""
    parts = product(ascii_uppercase, _SURNAMES.split(), _GIVEN_NAMES.split())
    names = (f"{given} {initial}. {surname}" for initial, surname, given in parts)
    return dict(zip(patient_ids, names, strict=False))
