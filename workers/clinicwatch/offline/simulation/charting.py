"""Turning tidy simulated visits into a realistic feed, as a clinic would chart them.

Each visit becomes several readings. Laboratory results come late, and a few readings are wrong and
are corrected later. Every figure here is an assumption.
"""

from datetime import timedelta

import numpy as np
import polars as pl

from clinicwatch.domain.visit import with_defaults

# The measurements that are entered together, as one reading. The rest come from the laboratory.
# The keys become part of the readings' visit ids.
READINGS = {
    "scale": ("weight", "weight_gain"),
    "thermometer": ("temperature",),
    "cuff": ("systolic", "diastolic", "pulse"),
    "bedside": ("respiration", "oxygen"),
    "machine": ("blood_flow", "dialysate_flow"),
}
LABORATORY = "laboratory"
MINUTES_BETWEEN_READINGS = 3
LABORATORY_DELAY_HOURS = 24, 72
CORRECTION_DELAY_HOURS = 0.1, 24
TYPO_SHARE = 0.002  # of temperatures, which are typed three degrees too high
WRONG_PATIENT_SHARE = 0.001  # of visits, which get another patient's cuff reading before their own


def chart(
    visits: pl.DataFrame, seed: int, *, in_pieces: bool = True, mistakes: float = 1
) -> pl.DataFrame:
    """Return the versions that a clinic would send, sorted by their arrival time, `sent`.

    Once all have arrived, each session holds exactly its visit's values and begins at its time.
    `in_pieces` splits each visit into readings. `mistakes` multiplies the share of typos and of
    readings for the wrong patient.
    """
    rng = np.random.default_rng(seed)
    visits = with_defaults(visits).drop("results", "unreadable")
    readings = _split_visits(visits, rng) if in_pieces else visits.with_columns(kind=pl.lit("all"))
    laboratory_delay = _random_delays(rng, LABORATORY_DELAY_HOURS, len(readings))
    delay = pl.when(pl.col("kind") == LABORATORY).then(laboratory_delay).otherwise(timedelta(0))
    readings = readings.with_columns(sent=pl.col("time") + delay)
    readings = _add_typos(readings, mistakes * TYPO_SHARE, rng)
    readings = _add_wrong_patients(readings, mistakes * WRONG_PATIENT_SHARE, rng)
    return readings.sort("sent", "patient_id", "visit_id", "revision").drop("kind")


def _split_visits(visits: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
    """Split each visit into readings of each `kind`, a few minutes apart in a random order."""
    names = visits["measurements"].struct.fields
    in_clinic = {name for group in READINGS.values() for name in group}
    laboratory_names = tuple(name for name in names if name not in in_clinic)
    by_kind = []
    for kind, group in (READINGS | {LABORATORY: laboratory_names}).items():
        blanks = {name: pl.lit(None, pl.Float64) for name in names if name not in group}
        has_value = pl.any_horizontal(pl.col("measurements").struct.field(*group).is_not_null())
        by_kind.append(
            visits.filter(has_value).with_columns(
                pl.col("measurements").struct.with_fields(**blanks), kind=pl.lit(kind)
            )
        )
    readings = pl.concat(by_kind)
    position = pl.col("random").rank("ordinal").over("patient_id", "visit_id") - 1
    return (
        readings.with_columns(random=rng.random(len(readings)))
        .with_columns(
            time=pl.col("time") + pl.duration(minutes=MINUTES_BETWEEN_READINGS * position),
            visit_id=pl.format("{}-{}", "visit_id", "kind"),
        )
        .drop("random")
    )


def _add_typos(readings: pl.DataFrame, share: float, rng: np.random.Generator) -> pl.DataFrame:
    """Mistype a share of the temperatures, and add a later revision that corrects each."""
    has_temperature = readings["measurements"].struct["temperature"].is_not_null()
    is_mistyped = has_temperature & pl.Series(rng.random(len(readings)) < share)
    correct = readings.filter(is_mistyped)
    too_high = pl.col("measurements").struct.with_fields((pl.field("temperature") + 3).round(1))
    return pl.concat(
        [readings.filter(~is_mistyped), correct.with_columns(too_high), _revise(correct, rng)]
    )


def _add_wrong_patients(
    readings: pl.DataFrame, share: float, rng: np.random.Generator
) -> pl.DataFrame:
    """Put a random cuff reading before a share of the real ones, and withdraw each later."""
    cuffs = readings.filter(kind="cuff")
    affected = cuffs.filter(rng.random(len(cuffs)) < share)
    wrong = affected.with_columns(
        pl.col("time", "sent") - timedelta(minutes=1),
        visit_id=pl.col("visit_id") + "-astray",
        measurements=cuffs["measurements"][rng.integers(max(len(cuffs), 1), size=len(affected))],
    )
    return pl.concat([readings, wrong, _revise(wrong, rng).with_columns(withdrawn=True)])


def _revise(versions: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
    """Return the same rows as their next revision, sent somewhat later."""
    delay = _random_delays(rng, CORRECTION_DELAY_HOURS, len(versions))
    return versions.with_columns(pl.col("revision") + 1, pl.col("sent") + delay)


def _random_delays(rng: np.random.Generator, hours: tuple[float, float], count: int) -> pl.Series:
    """Return durations of whole minutes, uniform over a range of hours."""
    minutes = np.rint(60 * rng.uniform(*hours, count)).astype("m8[m]")
    return pl.Series(minutes.astype("m8[us]"))
