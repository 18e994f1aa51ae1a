"""A season from a series that has changes and wild values in it too."""

import numpy as np

from skf._jit import Floats, Ints
from skf.model import Season

_MOST_HARMONICS = 26
_SAMPLE = 20_000  # points


def first_guess(y: Floats, t: Floats, period: float) -> Season:
    """From the steps between values, in which a change of level is one wild step."""
    seen = np.flatnonzero(~np.isnan(y))[:_SAMPLE]
    steps, waves = np.diff(y[seen]), np.diff(_waves(t[seen], period), axis=0)
    return _fit(steps - steps.mean() if steps.size else steps, waves, period, constant=True)


def refined(y: Floats, t: Floats, period: float, changes: list[int], outliers: Ints) -> Season:
    """From the values themselves, once each segment's own line is taken out."""
    seen = np.setdiff1d(np.flatnonzero(~np.isnan(y)), outliers)[:_SAMPLE]
    table = np.column_stack([y[seen], _waves(t[seen], period)])
    cuts = np.searchsorted(seen, changes)
    for part, times in zip(np.split(table, cuts), np.split(t[seen], cuts), strict=True):
        if len(part):
            line = np.column_stack([np.ones(len(part)), (times - times.mean()) / period])
            part -= line @ np.linalg.lstsq(line, part)[0]
    return _fit(table[:, 0], table[:, 1:], period, constant=False)


def _waves(t: Floats, period: float) -> Floats:
    """A cosine and a sine for each harmonic that the times are close enough to show."""
    gaps = np.diff(t)
    gap = np.median(gaps[gaps > 0]) if gaps.any() else period
    count = min(int(period / gap / 2 + 0.05), _MOST_HARMONICS)
    angles = np.outer(2 * np.pi * (t % period) / period, np.arange(1, count + 1))
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(t), 2 * count)


def _fit(y: Floats, waves: Floats, period: float, constant: bool) -> Season:
    """Huber's regression, and then only the harmonics that stand clear of the noise."""
    if len(y) <= waves.shape[1] + 1 or not np.ptp(y):
        return Season(period, (), ())
    design = np.column_stack([waves, np.ones(len(y))]) if constant else waves
    weights = np.ones(len(y))
    for _ in range(8):
        root = np.sqrt(weights)
        # A wave at the highest frequency that the times can show may be zero at all of them.
        found = np.linalg.lstsq(design * root[:, None], y * root, rcond=1e-2)[0]
        misses = np.abs(y - design @ found)
        noise = max(1.4826 * np.median(misses), 1e-12 * np.ptp(y))
        weights = 2 * noise / np.maximum(misses, 2 * noise)
    pairs = found[: waves.shape[1]].reshape(-1, 2)
    explained = (waves.reshape(len(y), -1, 2) * pairs).sum(axis=2) ** 2
    pairs = pairs * (explained.sum(axis=0) > 4 * noise**2)[:, None]  # Akaike's criterion
    return Season(period, tuple(pairs[:, 0]), tuple(pairs[:, 1]))
