"""Two scores that need no model: the time in care, and NEWS2 from the vital signs at hand."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clinicwatch.domain.units import conversion
from clinicwatch.model.features import AGE, VALUE, Features
from clinicwatch.model.profile import Profile


class Chart(NamedTuple):
    """One row of the Royal College of Physicians' NEWS2 chart."""

    terms: tuple[str, ...]  # the LOINC codes and the names by which a profile may know it
    unit: str
    edges: tuple[float, ...]  # between its bands, half way between two values as they are charted
    points: tuple[int, ...]


NEWS2 = (
    Chart(("9279-1", "respiration", "resp"), "/min", (8.5, 11.5, 20.5, 24.5), (3, 1, 0, 2, 3)),
    Chart(("59408-5", "2708-6", "oxygen", "spo2"), "%", (91.5, 93.5, 95.5), (3, 2, 1, 0)),
    Chart(("8480-6", "systolic", "sbp"), "mm[Hg]", (90.5, 100.5, 110.5, 219.5), (3, 2, 1, 0, 3)),
    Chart(
        ("8867-4", "pulse", "heart_rate", "hr"),
        "/min",
        (40.5, 50.5, 90.5, 110.5, 130.5),
        (3, 1, 0, 1, 2, 3),
    ),
    Chart(("8310-5", "temperature", "temp"), "Cel", (35.05, 36.05, 38.05, 39.05), (3, 1, 0, 1, 2)),
)


def news2(features: Features, profile: Profile) -> NDArray[np.float64] | None:
    """From the latest values within an alert window. None if the profile has no vital sign."""
    scores = []
    for chart in NEWS2:
        names = (profile.codes.get(term) or profile.resolve(term) for term in chart.terms)
        if not (name := next(filter(None, names), None)):
            continue
        measurement = profile.measurements[name]
        try:
            _, factor, offset = conversion(chart.unit, measurement)
        except ValueError:
            if measurement.unit:
                continue
            factor, offset = 1, 0  # a profile that names no unit is taken to have the chart's
        own = features.matrix[:, list(profile.measurements).index(name)]
        bands = np.searchsorted(np.array(chart.edges) * factor + offset, own[:, VALUE])
        scores.append(np.where(own[:, AGE] <= 1, np.array(chart.points, float)[bands], 0))
    return np.sum(scores, axis=0) if scores else None


def time_in_care(features: Features, profile: Profile) -> NDArray[np.float64]:
    """By the cohort's own clock, where that is a measurement; or else since the first visit."""
    names = list(profile.measurements)
    if profile.columns.time not in names:
        return features.elapsed
    clock = features.matrix[:, names.index(profile.columns.time), VALUE]
    return np.where(np.isnan(clock), features.elapsed, clock)
