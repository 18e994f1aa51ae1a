"""A simulated dialysis cohort. docs/method.md tells its published figures from the assumed."""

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
INFECTION_RATE = 0.0008  # a patient-day, over all regions and days
OTHER_ILLNESS_RATE = 0.001  # looks like a mild infection, and is never labelled
MISSED = 0.06
MILD = 0.35


class Signal(NamedTuple):
    mean: float
    between: float  # SD of patients' own levels
    within: float  # SD from visit to visit
    effect: float  # at the peak of an ordinary infection
    present: float = 0.98
    decimals: int = 0
    shared: float = 0.0  # loading on the visit's common noise
    logged: bool = False  # the figures are of the logarithm
    drifting: float = 0.3  # of the variance within a patient: a drift that lasts about ten days
    weekend: float = 0.0  # how much higher it is after the long gap


SIGNALS = {
    "temperature": Signal(36.6, 0.28, 0.3, 0.6, decimals=1, shared=0.2),
    "pulse": Signal(78, 10, 7, 5, shared=0.3),
    "systolic": Signal(148, 15, 19, -7, shared=0.75, drifting=0.47, weekend=3.5),
    "diastolic": Signal(77, 11, 9, -3, shared=0.75),
    "respiration": Signal(17.5, 1.0, 1.2, 0.7, shared=0.2),
    "oxygen": Signal(94.5, 1.8, 1.5, -2.8, present=0.7, decimals=1),
    "weight": Signal(4.38, 0.24, 0.006, -0.005, decimals=1, logged=True),
    "weight_gain": Signal(2.3, 0.9, 0.8, -0.7, decimals=1, shared=0.25, weekend=0.75),
    "blood_flow": Signal(410, 45, 20, 0),
    "dialysate_flow": Signal(680, 90, 25, 0),
    "albumin": Signal(3.79, 0.35, 0.19, -0.15, present=0.08, decimals=1),
    "ferritin": Signal(6.80, 0.47, 0.22, 0.22, present=0.04, logged=True),
    "sodium": Signal(137.5, 2.6, 2.2, -0.6, present=0.08),
    "calcium": Signal(8.89, 0.55, 0.42, -0.16, present=0.08, decimals=1),
    "creatinine": Signal(2.07, 0.33, 0.12, 0, present=0.08, decimals=1, logged=True),
    "lymphocytes": Signal(0.095, 0.35, 0.2, -0.5, present=0.08, decimals=2, logged=True),
}


@dataclass(frozen=True)
class Cohort:
    visits: pl.DataFrame  # in visit_schema, in time order; or as `chart` gives them
    positives: pl.DataFrame  # patient_id, time
    incidence: pl.DataFrame  # region, day, cases, population, probability

    def write(self, folder: Path | str) -> None:
        visits = self.visits.select("visit_id", pl.exclude("visit_id", "sent")).unnest(
            "measurements"
        )
        daily = self.incidence.select("region", pl.col("day").alias("date"), "cases", "population")
        tables = {"visits": visits, "positives": self.positives, "hazard": daily}
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
            for name, table in tables.items():
                with Path(folder, f"{name}.csv").open("wb") as file:
                    table.write_csv(file, datetime_format="%Y-%m-%dT%H:%M:%SZ")
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror or error}") from error


def simulate(patients: int, days: int, seed: int, incidence: pl.DataFrame | None = None) -> Cohort:
    """Three visits a week. Infections follow `incidence` from its first day, or invented waves."""
    if patients < 1 or days < 1 or seed < 0:
        raise InputError("patients and days must be at least 1, and the seed at least 0")
    rng = np.random.default_rng(seed)
    incidence = _waves(days, rng) if incidence is None else incidence
    names, start, pressure = _pressure(incidence, days)
    clinic = rng.integers(max(REGIONS, patients // PATIENTS_PER_CLINIC), size=patients)
    region = clinic % len(names)

    # Each patient is infected at most once, and tested three to eight days after it begins to show.
    struck = rng.random((patients, days)) < INFECTION_RATE * pressure[region]
    onset = np.where(struck.any(axis=1), struck.argmax(axis=1) + rng.random(patients), np.inf)
    tested = np.floor(onset + rng.uniform(3, 8, patients)) + 0.5
    severity = np.where(rng.random(patients) < MILD, 0.3, rng.gamma(6, 1.3 / 6, patients))
    day = np.arange(days)
    illness = severity[:, None] * _course(day + 0.5 - onset[:, None])
    other = rng.exponential(1 / OTHER_ILLNESS_RATE, patients)
    illness += rng.uniform(0.2, 0.8, (patients, 1)) * _course(day - other[:, None])

    # Monday, Wednesday and Friday, or the day after each, in one of three shifts.
    weekday = (day + start.weekday() - rng.integers(2, size=(patients, 1))) % 7
    who, when = np.nonzero(np.isin(weekday, (0, 2, 4)) & (rng.random(weekday.shape) > MISSED))
    minute = 60 * (6 + 5 * rng.integers(3, size=patients)[who]) + rng.integers(45, size=len(who))
    values = _measure(who, when, illness, weekday[who, when] == 0, rng)

    profile = load_profile("dialysis")
    ids = pl.Series([f"p-{number:06}" for number in range(1, patients + 1)])

    def moments(minutes: NDArray[np.int64]) -> pl.Series:
        local = np.datetime64(start, "us") + minutes.astype("m8[m]")
        return pl.Series(local).dt.replace_time_zone(profile.zone).dt.convert_time_zone("UTC")

    visits = pl.DataFrame(
        {
            "patient_id": ids.gather(who),
            "time": moments(1440 * when + minute),
            "clinic_id": pl.Series([f"c-{number + 1:03}" for number in clinic]).gather(who),
            "region": names.gather(region[who]),
            "measurements": pl.DataFrame(values, nan_to_null=True).to_struct(),
        }
    ).sort("time", "patient_id")
    visits = visits.with_columns(visit_id=pl.format("v-{}", pl.int_range(1, pl.len() + 1)))
    (known,) = np.nonzero(tested < days)
    times = moments((1440 * tested[known]).astype(np.int64)).cast(TIME)
    positives = pl.DataFrame({"patient_id": ids.gather(known), "time": times})
    schema = visit_schema(profile)
    return Cohort(
        visits.select(schema.names()).cast(schema), positives.sort("time", "patient_id"), incidence
    )


def _course(since: NDArray[np.float64]) -> NDArray[np.float64]:
    """How ill, from 0 to 1, this many days after the onset."""
    return np.asarray(np.interp(since, [0, 5, 9, 19], [0, 1, 1, 0]))


def _measure(
    who: NDArray[np.intp],
    when: NDArray[np.intp],
    illness: NDArray[np.float64],
    after_weekend: NDArray[np.bool_],
    rng: np.random.Generator,
) -> dict[str, NDArray[np.float64]]:
    patients, days = illness.shape
    common, drawn = rng.normal(size=len(who)), rng.random(len(who))
    values = {}
    for name, signal in SIGNALS.items():
        drift = rng.standard_normal((days, patients))
        for day in range(1, days):
            drift[day] = 0.9 * drift[day - 1] + np.sqrt(1 - 0.9**2) * drift[day]
        own = rng.standard_t(8, len(who)) * np.sqrt(6 / 8)
        fresh = signal.shared * common + np.sqrt(1 - signal.shared**2) * own
        noise = np.sqrt(signal.drifting) * drift[when, who] + np.sqrt(1 - signal.drifting) * fresh
        level = np.asarray(rng.normal(signal.mean, signal.between, patients))
        # Not everyone shows every sign.
        effect = signal.effect * np.asarray(rng.gamma(4, 1 / 4, patients))
        value = level[who] + signal.within * noise + effect[who] * illness[who, when]
        value += signal.weekend * (after_weekend - 1 / 3)
        # The sparse ones are laboratory tests, drawn together.
        chance = drawn if signal.present < 0.5 else rng.random(len(who))
        values[name] = np.where(
            chance < signal.present, np.exp(value) if signal.logged else value, np.nan
        )
    values["weight"] += np.nan_to_num(values["weight_gain"] - SIGNALS["weight_gain"].mean)
    values["oxygen"] = np.minimum(values["oxygen"], 100)
    return {name: value.round(SIGNALS[name].decimals) for name, value in values.items()}


def _waves(days: int, rng: np.random.Generator) -> pl.DataFrame:
    """Daily counts with a wave about every 150 days, at another time in each region."""
    day = np.arange(days)
    phase, period = rng.random((REGIONS, 1)), rng.uniform(120, 180, (REGIONS, 1))
    daily = 1.5e-4 * np.exp(1.5 * np.sin(2 * np.pi * (day / period + phase)))
    population = rng.integers(100, 900, (REGIONS, 1)) * 1000
    return pl.DataFrame(
        {
            "region": np.repeat([f"r-{number + 1}" for number in range(REGIONS)], days),
            "day": [START + timedelta(n) for n in range(days)] * REGIONS,
            "cases": rng.poisson(daily * population * rng.gamma(20, 1 / 20, daily.shape)).ravel(),
            "population": np.repeat(population, days),
        }
    ).with_columns(probability=pl.lit(None, pl.Float64))


def _pressure(incidence: pl.DataFrame, days: int) -> tuple[pl.Series, date, NDArray[np.float64]]:
    """The regions, the first day, and infections by [region, day] relative to their mean.

    Infection comes before its report: a day's pressure is the mean of the week that it begins.
    """
    daily = (pl.col("cases") / pl.col("population")).clip(0).alias("daily")
    table = (
        incidence.select("region", "day", daily).sort("day", "region").pivot("region", index="day")
    )
    ahead = pl.exclude("day").fill_null(0).reverse().rolling_mean(7, min_samples=1).reverse()
    pressure = table.select(ahead).to_numpy()[:days].T
    return pl.Series(table.columns[1:]), table["day"][0], pressure / pressure.mean()
