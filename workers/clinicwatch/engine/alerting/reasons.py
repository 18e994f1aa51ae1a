"""The reasons that an alert gives, in the patient's own numbers."""

import math

import numpy as np
from numpy.typing import NDArray

from clinicwatch.domain.alert import Reason
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.features import AGE, CHANGE, VALUE, at_baseline
from clinicwatch.model.profile import Profile
from clinicwatch.model.scoring import contributions


def risk_reasons(model: TrainedModel, features: NDArray[np.float32]) -> list[list[Reason]]:
    """Return, for each visit, the measurements that raise its score most, the largest first.

    `features` has the shape [visit, measurement, kind].
    """
    profile, constants = model.profile, model.profile.constants
    names = list(profile.measurements)
    reasons = []
    for visit, added in zip(features, _added_log_odds(model, features), strict=True):
        largest = np.argsort(-added, kind="stable")[: constants.reasons]
        minimum = max(constants.least_reason * added[largest[0]], 0)
        reasons.append(
            [
                _risk_reason(profile, names[index], visit[index].tolist(), float(added[index]))
                for index in largest
                if added[index] > minimum
            ]
        )
    return reasons


def main_reasons(model: TrainedModel, features: NDArray[np.float32]) -> list[str]:
    """Return the measurements that add at least half as much to one visit's score as any does."""
    [reasons] = risk_reasons(model, features[np.newaxis])
    largest = max((reason.contribution for reason in reasons), default=0)
    return [reason.measurement for reason in reasons if reason.contribution >= largest / 2]


def limit_reason(profile: Profile, name: str, value: float) -> Reason:
    """Return the reason for a value that is at or beyond an urgent limit."""
    low, high = profile.measurements[name].urgent_bounds
    limit = f"{low:g} or less" if value <= low else f"{high:g} or more"
    return Reason(name, value, None, 0.0, f"{_describe(profile, name, value)}, urgent at {limit}")


def _added_log_odds(model: TrainedModel, features: NDArray[np.float32]) -> NDArray[np.float64]:
    """Return what each measurement adds beyond its baseline's share, as [visit, measurement]."""
    shares = contributions(model.classifier, np.concatenate([features, at_baseline(features)]))
    actual, baseline = np.split(model.settings.calibration.slope * shares, 2)
    # Only a value that moved within the alert window explains a rise, whatever the trees credit.
    has_moved = (features[..., AGE] <= 1) & (features[..., CHANGE] != 0)
    added = np.where(has_moved, actual - baseline, 0)
    # If nothing rose, the risk is high because of the patient's usual values, so those are given.
    whole_share = np.where(np.isnan(features[..., VALUE]), 0, actual)
    return np.where(added.max(axis=1, keepdims=True) > 0, added, whole_share)


def _risk_reason(profile: Profile, name: str, features: list[float], added: float) -> Reason:
    value = features[VALUE]
    text = _describe(profile, name, value)
    if age := round(features[AGE] * profile.alert_window):
        unit = profile.time_unit.removesuffix("s") if age == 1 else profile.time_unit
        text += f" ({age} {unit} earlier)"
    # A measurement that serves as the cohort's clock has no baseline.
    baseline = math.nan if name == profile.columns.time else value - features[CHANGE]
    return Reason(
        measurement=name,
        value=float(f"{value:.6g}"),  # single precision holds six digits
        baseline=None if math.isnan(baseline) else float(f"{baseline:.4g}"),
        contribution=round(added, 4),
        text=text if math.isnan(baseline) else f"{text}, usually {_rounded(baseline)}",
    )


def _describe(profile: Profile, name: str, value: float) -> str:
    """Return text such as "temperature 38.6 °C"."""
    measurement = profile.measurements[name]
    space = "" if measurement.symbol[:1] in ("", "%", "/") else " "
    return f"{measurement.label or name} {_rounded(value)}{space}{measurement.symbol}"


def _rounded(value: float) -> str:
    """Round to three significant digits, but keep every digit before the decimal point."""
    return f"{value:.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
