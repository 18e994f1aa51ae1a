"""Simulated visits as a clinic charts them. Every figure here is assumed."""

from datetime import timedelta

import numpy as np
import polars as pl

from clinicwatch.domain.visit import with_defaults

# What is entered together. The rest are laboratory results.
PIECES = {
    "scale": ("weight", "weight_gain"),
    "thermometer": ("temperature",),
    "cuff": ("systolic", "diastolic", "pulse"),
    "bedside": ("respiration", "oxygen"),
    "machine": ("blood_flow", "dialysate_flow"),
}
LABORATORY = "laboratory"
MINUTES_APART = 3
LABORATORY_DELAY = 24, 72  # hours
TYPOS = 0.002  # of temperatures, which are typed three degrees too high
WRONG_PATIENT = 0.001  # of visits, which get somebody else's cuff reading ahead of their own
CORRECTION_DELAY = 0.1, 24  # hours


def chart(
    visits: pl.DataFrame, seed: int, *, in_pieces: bool = True, mistakes: float = 1
) -> pl.DataFrame:
    """Versions in the order of their arrival, which is the column `sent`.

    Once all have arrived, each session holds just what its visit held, and begins at its time.
    `mistakes` multiplies the share of typos and of readings for the wrong patient.
    """
    rng = np.random.default_rng(seed)
    visits = with_defaults(visits).drop("results", "unreadable")
    pieces = _pieces(visits, rng) if in_pieces else visits.with_columns(piece=pl.lit("all"))
    delay = pl.when(pl.col("piece") == LABORATORY).then(_hours(rng, LABORATORY_DELAY, len(pieces)))
    pieces = pieces.with_columns(sent=pl.col("time") + delay.otherwise(timedelta(0)))
    pieces = _with_typos(pieces, mistakes * TYPOS, rng)
    pieces = _with_wrong_patients(pieces, mistakes * WRONG_PATIENT, rng)
    return pieces.sort("sent", "patient_id", "visit_id", "revision").drop("piece")


def _pieces(visits: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
    """Each visit's values in groups, taken in any order."""
    names = visits["measurements"].struct.fields
    rest = [name for name in names if not any(name in group for group in PIECES.values())]
    parts = []
    for piece, group in (PIECES | {LABORATORY: tuple(rest)}).items():
        others = {name: pl.lit(None, pl.Float64) for name in names if name not in group}
        has_value = pl.any_horizontal(pl.col("measurements").struct.field(*group).is_not_null())
        parts.append(
            visits.filter(has_value).with_columns(
                pl.col("measurements").struct.with_fields(**others), piece=pl.lit(piece)
            )
        )
    pieces = pl.concat(parts)
    turn = pl.col("chance").rank("ordinal").over("patient_id", "visit_id") - 1
    return (
        pieces.with_columns(chance=rng.random(len(pieces)))
        .with_columns(
            time=pl.col("time") + pl.duration(minutes=MINUTES_APART * turn),
            visit_id=pl.format("{}-{}", "visit_id", "piece"),
        )
        .drop("chance")
    )


def _with_typos(pieces: pl.DataFrame, share: float, rng: np.random.Generator) -> pl.DataFrame:
    chosen = pieces["measurements"].struct["temperature"].is_not_null() & pl.Series(
        rng.random(len(pieces)) < share
    )
    right = pieces.filter(chosen)
    too_high = pl.col("measurements").struct.with_fields((pl.field("temperature") + 3).round(1))
    return pl.concat([pieces.filter(~chosen), right.with_columns(too_high), _revised(right, rng)])


def _with_wrong_patients(
    pieces: pl.DataFrame, share: float, rng: np.random.Generator
) -> pl.DataFrame:
    cuffs = pieces.filter(piece="cuff")
    chosen = cuffs.filter(rng.random(len(cuffs)) < share)
    wrong = chosen.with_columns(
        pl.col("time", "sent") - timedelta(minutes=1),
        visit_id=pl.col("visit_id") + "-astray",
        measurements=cuffs["measurements"][rng.integers(max(len(cuffs), 1), size=len(chosen))],
    )
    return pl.concat([pieces, wrong, _revised(wrong, rng).with_columns(withdrawn=True)])


def _revised(versions: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
    delay = _hours(rng, CORRECTION_DELAY, len(versions))
    return versions.with_columns(pl.col("revision") + 1, pl.col("sent") + delay)


def _hours(rng: np.random.Generator, between: tuple[float, float], count: int) -> pl.Series:
    minutes = np.rint(60 * rng.uniform(*between, count)).astype("m8[m]")
    return pl.Series(minutes.astype("m8[us]"))
