"""Two baselines that need no model: NEWS2 from the available vital signs, and the time in care."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from clinicwatch.domain.units import conversion
from clinicwatch.model.features import AGE, VALUE, Features
from clinicwatch.model.profile import Profile


class VitalSign(NamedTuple):
    """One row of the Royal College of Physicians' NEWS2 chart."""

    terms: tuple[str, ...]  # the LOINC codes and names by which a profile may know the sign
    unit: str
    edges: tuple[float, ...]  # each lies halfway between the charted values of two adjacent bands
    points: tuple[int, ...]  # for each band, from the lowest values to the highest


NEWS2 = (
    VitalSign(
        terms=("9279-1", "respiration", "resp"),
        unit="/min",
        edges=(8.5, 11.5, 20.5, 24.5),
        points=(3, 1, 0, 2, 3),
    ),
    VitalSign(
        terms=("59408-5", "2708-6", "oxygen", "spo2"),
        unit="%",
        edges=(91.5, 93.5, 95.5),
        points=(3, 2, 1, 0),
    ),
    VitalSign(
        terms=("8480-6", "systolic", "sbp"),
        unit="mm[Hg]",
        edges=(90.5, 100.5, 110.5, 219.5),
        points=(3, 2, 1, 0, 3),
    ),
    VitalSign(
        terms=("8867-4", "pulse", "heart_rate", "hr"),
        unit="/min",
        edges=(40.5, 50.5, 90.5, 110.5, 130.5),
        points=(3, 1, 0, 1, 2, 3),
    ),
    VitalSign(
        terms=("8310-5", "temperature", "temp"),
        unit="Cel",
        edges=(35.05, 36.05, 38.05, 39.05),
        points=(3, 1, 0, 1, 2),
    ),
)


def clinical_scores(features: Features, profile: Profile) -> dict[str, NDArray[np.float64]]:
    """Return each visit's time in care and, if the profile has a vital sign for it, its NEWS2."""
    scores = {"time_in_care": time_in_care(features, profile), "news2": news2(features, profile)}
    return {name: values for name, values in scores.items() if values is not None}


def news2(features: Features, profile: Profile) -> NDArray[np.float64] | None:
    """Return each visit's NEWS2 score, or None if the profile has none of its vital signs.

    Each sign is scored on its latest value, unless that is more than one alert window old.
    """
    points_by_sign = []
    for sign in NEWS2:
        name = _measurement_name(sign, profile)
        if name is None:
            continue
        measurement = profile.measurements[name]
        try:
            _, factor, offset = conversion(sign.unit, measurement)
        except ValueError:
            if measurement.unit:
                continue
            factor, offset = 1, 0  # a profile that names no unit is taken to use the chart's
        sign_features = features.matrix[:, list(profile.measurements).index(name)]
        band = np.searchsorted(np.array(sign.edges) * factor + offset, sign_features[:, VALUE])
        is_fresh = sign_features[:, AGE] <= 1
        points_by_sign.append(np.where(is_fresh, np.array(sign.points, float)[band], 0))
    return np.sum(points_by_sign, axis=0) if points_by_sign else None


def time_in_care(features: Features, profile: Profile) -> NDArray[np.float64]:
    """Return how long the patient has been in care at each visit, in the profile's time unit.

    If the profile's time column is also a measurement, as ICULOS is for sepsis, this is its value.
    Otherwise it is the time since the patient's first visit.
    """
    names = list(profile.measurements)
    if profile.columns.time not in names:
        return features.elapsed
    recorded = features.matrix[:, names.index(profile.columns.time), VALUE]
    return np.where(np.isnan(recorded), features.elapsed, recorded)


def _measurement_name(sign: VitalSign, profile: Profile) -> str | None:
    for term in sign.terms:
        if name := profile.codes.get(term) or profile.resolve(term):
            return name
    return None
