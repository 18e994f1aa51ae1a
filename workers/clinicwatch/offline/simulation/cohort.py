"""A simulated dialysis cohort, with infections that follow regional incidence.

docs/reference/simulator.md says which of the figures here are published and which are assumed.
A seed must keep giving the same cohort, so the order of the random draws must not change.
"""

from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from clinicwatch.domain.visit import TIME, visit_schema
from clinicwatch.errors import InputError
from clinicwatch.model.profile import load_profile

START = date(2021, 1, 4)  # a Monday
REGIONS = 6
PATIENTS_PER_CLINIC = 60
INFECTION_RATE = 0.0008  # per patient-day, averaged over all regions and days
OTHER_ILLNESS_RATE = 0.001  # per patient-day; it looks like a mild infection and is never labelled
MISSED_VISIT_SHARE = 0.06
MILD_INFECTION_SHARE = 0.35

_MINUTES_PER_DAY = 1440
_DRIFT_CORRELATION = 0.9  # from one day to the next, so that a drift lasts about ten days


class Signal(NamedTuple):
    """How one measurement is simulated."""

    mean: float
    between_sd: float  # of the patients' own levels
    within_sd: float  # from visit to visit
    effect: float  # the shift at the peak of an ordinary infection
    present: float = 0.98  # the share of visits that have a value
    decimals: int = 0
    loading: float = 0.0  # on the noise that a visit's measurements have in common
    log_scale: bool = False  # the mean, SDs and effect are those of the logarithm
    drift_share: float = 0.3  # the share of the variance within a patient that is slow drift
    weekend: float = 0.0  # how much higher the value is after the week's long gap


SIGNALS = {
    "temperature": Signal(36.6, 0.28, 0.3, 0.6, decimals=1, loading=0.2),
    "pulse": Signal(78, 10, 7, 5, loading=0.3),
    "systolic": Signal(148, 15, 19, -7, loading=0.75, drift_share=0.47, weekend=3.5),
    "diastolic": Signal(77, 11, 9, -3, loading=0.75),
    "respiration": Signal(17.5, 1.0, 1.2, 0.7, loading=0.2),
    "oxygen": Signal(94.5, 1.8, 1.5, -2.8, present=0.7, decimals=1),
    "weight": Signal(4.38, 0.24, 0.006, -0.005, decimals=1, log_scale=True),
    "weight_gain": Signal(2.3, 0.9, 0.8, -0.7, decimals=1, loading=0.25, weekend=0.75),
    "blood_flow": Signal(410, 45, 20, 0),
    "dialysate_flow": Signal(680, 90, 25, 0),
    "albumin": Signal(3.79, 0.35, 0.19, -0.15, present=0.08, decimals=1),
    "ferritin": Signal(6.80, 0.47, 0.22, 0.22, present=0.04, log_scale=True),
    "sodium": Signal(137.5, 2.6, 2.2, -0.6, present=0.08),
    "calcium": Signal(8.89, 0.55, 0.42, -0.16, present=0.08, decimals=1),
    "creatinine": Signal(2.07, 0.33, 0.12, 0, present=0.08, decimals=1, log_scale=True),
    "lymphocytes": Signal(0.095, 0.35, 0.2, -0.5, present=0.08, decimals=2, log_scale=True),
}


@dataclass(frozen=True)
class Cohort:
    """The visits, the positive tests and the regional incidence of a simulation."""

    visits: pl.DataFrame  # in `visit_schema` and time order, or as `chart` returns them
    positives: pl.DataFrame  # `patient_id` and `time`
    incidence: pl.DataFrame  # `region`, `day`, `cases`, `population` and `probability`
    # `patient_id` and the `time` at which each tested infection began. No file holds this truth.
    onsets: pl.DataFrame | None = None

    def write(self, folder: Path | str) -> None:
        """Write visits.csv, positives.csv and hazard.csv to a folder, creating it if necessary."""
        visits = self.visits.select("visit_id", pl.exclude("visit_id", "sent"))
        tables = {
            "visits": visits.unnest("measurements"),
            "positives": self.positives,
            "hazard": self.incidence.select(
                "region", pl.col("day").alias("date"), "cases", "population"
            ),
        }
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
            for name, table in tables.items():
                with Path(folder, f"{name}.csv").open("wb") as file:
                    table.write_csv(file, datetime_format="%Y-%m-%dT%H:%M:%SZ")
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror or error}") from error


class _Schedule(NamedTuple):
    """When the patients come, with one entry per visit."""

    patient: NDArray[np.intp]
    day: NDArray[np.intp]  # counted from the start of the simulation
    minute: NDArray[np.int64]  # of the local day
    after_weekend: NDArray[np.bool_]


def simulate(patients: int, days: int, seed: int, incidence: pl.DataFrame | None = None) -> Cohort:
    """Simulate patients who come for dialysis three times a week.

    Infections follow `incidence`, and the simulation starts on its first day. By default they
    follow invented waves from `START`.
    """
    if patients < 1 or days < 1 or seed < 0:
        raise InputError("patients and days must be at least 1, and the seed at least 0")
    rng = np.random.default_rng(seed)
    if incidence is None:
        incidence = _simulate_incidence(days, rng)
    region_names, start, pressure = _infection_pressure(incidence, days)
    clinic = rng.integers(max(REGIONS, patients // PATIENTS_PER_CLINIC), size=patients)
    region = clinic % len(region_names)
    illness, onset_day, test_day = _simulate_illness(pressure[region], days, rng)
    schedule = _schedule_visits(patients, days, start, rng)
    values = _simulate_values(schedule, illness, rng)

    profile = load_profile("dialysis")
    patient_ids = pl.Series([f"p-{number:06}" for number in range(1, patients + 1)])
    clinic_ids = pl.Series([f"c-{number + 1:03}" for number in clinic])

    def to_utc(local_minutes: NDArray[np.int64]) -> pl.Series:
        local = np.datetime64(start, "us") + local_minutes.astype("m8[m]")
        return pl.Series(local).dt.replace_time_zone(profile.zone).dt.convert_time_zone("UTC")

    visits = pl.DataFrame(
        {
            "patient_id": patient_ids.gather(schedule.patient),
            "time": to_utc(_MINUTES_PER_DAY * schedule.day + schedule.minute),
            "clinic_id": clinic_ids.gather(schedule.patient),
            "region": region_names.gather(region[schedule.patient]),
            "measurements": pl.DataFrame(values, nan_to_null=True).to_struct(),
        }
    ).sort("time", "patient_id")
    visits = visits.with_columns(visit_id=pl.format("v-{}", pl.int_range(1, pl.len() + 1)))
    tested = np.flatnonzero(test_day < days)
    test_times = to_utc((_MINUTES_PER_DAY * test_day[tested]).astype(np.int64)).cast(TIME)
    positives = pl.DataFrame({"patient_id": patient_ids.gather(tested), "time": test_times})
    # An onset is counted back from its test, because a local time of night may not exist.
    lead = (_MINUTES_PER_DAY * (test_day[tested] - onset_day[tested])).astype(np.int64)
    onsets = positives.with_columns(pl.col("time") - pl.duration(minutes=pl.lit(lead)))
    schema = visit_schema(profile)
    visits = visits.select(schema.names()).cast(schema)
    return Cohort(visits, positives.sort("time", "patient_id"), incidence, onsets)


def _simulate_illness(
    pressure: NDArray[np.float64], days: int, rng: np.random.Generator
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    """Return how ill each patient is on each day, and the days of each one's onset and test.

    `pressure` and the first result have shape [patient, day]; 1 is the peak of an ordinary
    infection. A patient is infected at most once, and is tested at noon three to eight days after
    the onset. Both days are infinite for a patient who is never infected.
    """
    patients = len(pressure)
    infected = rng.random((patients, days)) < INFECTION_RATE * pressure
    onset = np.where(infected.any(axis=1), infected.argmax(axis=1) + rng.random(patients), np.inf)
    test_day = np.floor(onset + rng.uniform(3, 8, patients)) + 0.5
    is_mild = rng.random(patients) < MILD_INFECTION_SHARE
    severity = np.where(is_mild, 0.3, rng.gamma(6, 1.3 / 6, patients))
    day = np.arange(days)
    infection = severity[:, None] * _illness_course(day + 0.5 - onset[:, None])
    other_onset = rng.exponential(1 / OTHER_ILLNESS_RATE, patients)
    other_severity = rng.uniform(0.2, 0.8, (patients, 1))
    other_illness = other_severity * _illness_course(day - other_onset[:, None])
    return infection + other_illness, onset, test_day


def _illness_course(days_since_onset: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the share of an illness's peak: five days up, four at the peak and ten down."""
    return np.asarray(np.interp(days_since_onset, [0, 5, 9, 19], [0, 1, 1, 0]))


def _schedule_visits(patients: int, days: int, start: date, rng: np.random.Generator) -> _Schedule:
    """Give each patient one of three shifts on Monday, Wednesday and Friday, or a day later."""
    days_later = rng.integers(2, size=(patients, 1))
    weekday = (np.arange(days) + start.weekday() - days_later) % 7  # [patient, day]
    attends = np.isin(weekday, (0, 2, 4)) & (rng.random(weekday.shape) > MISSED_VISIT_SHARE)
    patient, day = np.nonzero(attends)
    shift_hour = 6 + 5 * rng.integers(3, size=patients)
    minute = 60 * shift_hour[patient] + rng.integers(45, size=len(patient))
    return _Schedule(patient, day, minute, after_weekend=weekday[patient, day] == 0)


def _simulate_values(
    schedule: _Schedule, illness: NDArray[np.float64], rng: np.random.Generator
) -> dict[str, NDArray[np.float64]]:
    """Return each measurement's value at each visit, with NaN where it was not taken."""
    patients, days = illness.shape
    patient, day = schedule.patient, schedule.day
    visits = len(patient)
    common_noise = rng.normal(size=visits)
    laboratory_draw = rng.random(visits)
    values = {}
    for name, signal in SIGNALS.items():
        drift = _simulate_drift(days, patients, rng)[day, patient]
        independent_noise = rng.standard_t(8, visits) * np.sqrt(6 / 8)  # scaled to unit variance
        visit_noise = (
            signal.loading * common_noise + np.sqrt(1 - signal.loading**2) * independent_noise
        )
        noise = np.sqrt(signal.drift_share) * drift + np.sqrt(1 - signal.drift_share) * visit_noise
        level = np.asarray(rng.normal(signal.mean, signal.between_sd, patients))
        # The effect varies between patients, because not everyone shows every sign.
        effect = signal.effect * np.asarray(rng.gamma(4, 1 / 4, patients))
        value = level[patient] + signal.within_sd * noise + effect[patient] * illness[patient, day]
        value += signal.weekend * (schedule.after_weekend - 1 / 3)
        if signal.log_scale:
            value = np.exp(value)
        # The sparse measurements are lab tests, which are taken together.
        draw = laboratory_draw if signal.present < 0.5 else rng.random(visits)
        values[name] = np.where(draw < signal.present, value, np.nan)
    values["weight"] += np.nan_to_num(values["weight_gain"] - SIGNALS["weight_gain"].mean)
    values["oxygen"] = np.minimum(values["oxygen"], 100)
    return {name: value.round(SIGNALS[name].decimals) for name, value in values.items()}


def _simulate_drift(days: int, patients: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """Return an AR(1) process of unit variance for each patient, with shape [day, patient]."""
    drift = rng.standard_normal((days, patients))
    innovation_sd = np.sqrt(1 - _DRIFT_CORRELATION**2)
    for day in range(1, days):
        drift[day] = _DRIFT_CORRELATION * drift[day - 1] + innovation_sd * drift[day]
    return drift


def _simulate_incidence(days: int, rng: np.random.Generator) -> pl.DataFrame:
    """Return daily case counts with a wave about every 150 days, out of phase between regions."""
    phase = rng.random((REGIONS, 1))
    period = rng.uniform(120, 180, (REGIONS, 1))
    rate = 1.5e-4 * np.exp(1.5 * np.sin(2 * np.pi * (np.arange(days) / period + phase)))
    population = rng.integers(100, 900, (REGIONS, 1)) * 1000
    cases = rng.poisson(rate * population * rng.gamma(20, 1 / 20, rate.shape))
    return pl.DataFrame(
        {
            "region": np.repeat([f"r-{number + 1}" for number in range(REGIONS)], days),
            "day": [START + timedelta(day) for day in range(days)] * REGIONS,
            "cases": cases.ravel(),
            "population": np.repeat(population, days),
        }
    ).with_columns(probability=pl.lit(None, pl.Float64))


def _infection_pressure(
    incidence: pl.DataFrame, days: int
) -> tuple[pl.Series, date, NDArray[np.float64]]:
    """Return the regions' names, the first day, and the infection rate relative to its mean.

    The rate has shape [region, day]. An infection comes before its report, so a day's rate is the
    mean of the reports in the week that starts on that day.
    """
    rate = (pl.col("cases") / pl.col("population")).clip(0).alias("rate")
    rates = incidence.select("region", "day", rate).sort("day", "region")
    by_region = rates.pivot("region", index="day")
    week_ahead = pl.exclude("day").fill_null(0).reverse().rolling_mean(7, min_samples=1).reverse()
    pressure = by_region.select(week_ahead).to_numpy()[:days].T
    return pl.Series(by_region.columns[1:]), by_region["day"][0], pressure / pressure.mean()
