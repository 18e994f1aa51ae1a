"""Estimate the season of one series that may also hold changes and outliers."""

import numpy as np

from skf._jit import Floats
from skf.model import Season

_MAX_HARMONICS = 26
_SAMPLE = 20_000  # A season is fitted to at most this many values.


def fit_to_differences(y: Floats, t: Floats, period: float) -> Season:
    """Return a season fitted to first differences, in which a change of level is one outlier."""
    observed = np.flatnonzero(~np.isnan(y))[:_SAMPLE]
    differences = np.diff(y[observed])
    if differences.size:
        differences = differences - differences.mean()
    harmonics = np.diff(_harmonics(t[observed], period), axis=0)
    return _fit(differences, harmonics, period, intercept=True)


def fit_within_segments(
    y: Floats, t: Floats, period: float, changes: list[int], outliers: list[int]
) -> Season:
    """Return a season fitted to the inliers, after removing a straight line from each segment."""
    inliers = np.setdiff1d(np.flatnonzero(~np.isnan(y)), outliers)[:_SAMPLE]
    table = np.column_stack([y[inliers], _harmonics(t[inliers], period)])
    cuts = np.searchsorted(inliers, changes)
    for segment, times in zip(np.split(table, cuts), np.split(t[inliers], cuts), strict=True):
        if len(segment):
            line = np.column_stack([np.ones(len(segment)), (times - times.mean()) / period])
            segment -= line @ np.linalg.lstsq(line, segment)[0]  # This changes `table` in place.
    return _fit(table[:, 0], table[:, 1:], period, intercept=False)


def _harmonics(t: Floats, period: float) -> Floats:
    """Return a column of cosines and one of sines for each harmonic up to the Nyquist frequency."""
    gaps = np.diff(t)
    gap = np.median(gaps[gaps > 0]) if gaps.any() else period
    count = min(int(period / gap / 2 + 0.05), _MAX_HARMONICS)
    angles = np.outer(2 * np.pi * (t % period) / period, np.arange(1, count + 1))
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(t), 2 * count)


def _fit(y: Floats, harmonics: Floats, period: float, intercept: bool) -> Season:
    """Fit the harmonics by Huber's regression, and keep those that pass Akaike's criterion."""
    if len(y) <= harmonics.shape[1] + 1 or not np.ptp(y):
        return Season(period, (), ())
    design = np.column_stack([harmonics, np.ones(len(y))]) if intercept else harmonics
    weights = np.ones(len(y))
    for _ in range(8):
        root = np.sqrt(weights)
        # `rcond` drops a harmonic at the Nyquist frequency, which may be zero at every time.
        coefficients = np.linalg.lstsq(design * root[:, None], y * root, rcond=1e-2)[0]
        residuals = np.abs(y - design @ coefficients)
        noise_sd = max(1.4826 * np.median(residuals), 1e-12 * np.ptp(y))
        weights = 2 * noise_sd / np.maximum(residuals, 2 * noise_sd)
    amplitudes = coefficients[: harmonics.shape[1]].reshape(-1, 2)
    explained = (harmonics.reshape(len(y), -1, 2) * amplitudes).sum(axis=2) ** 2
    is_significant = explained.sum(axis=0) > 4 * noise_sd**2
    amplitudes = amplitudes * is_significant[:, None]
    return Season(period, tuple(amplitudes[:, 0]), tuple(amplitudes[:, 1]))
