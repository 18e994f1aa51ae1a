"""Why the risk rose, in the patient's own numbers."""

import math

import numpy as np
from numpy.typing import NDArray

from clinicwatch.domain.alert import Reason
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.features import AGE, CHANGE, VALUE, at_baseline
from clinicwatch.model.profile import Profile
from clinicwatch.model.scoring import contributions


def explain(model: TrainedModel, matrix: NDArray[np.float32]) -> list[list[Reason]]:
    """For each visit, the measurements that add most to the score, beyond what they usually add."""
    both = contributions(model.classifier, np.concatenate([matrix, at_baseline(matrix)]))
    now, usually = np.split(model.settings.calibration.slope * both, 2)
    # Only a value that moved within the alert window explains a rise, whatever the trees credit.
    moved = (matrix[..., AGE] <= 1) & (matrix[..., CHANGE] != 0)
    added = np.where(moved, now - usually, 0)
    # Where nothing rose, the risk is high for what the patient is always like.
    standing = np.where(np.isnan(matrix[..., VALUE]), 0, now)
    added = np.where(added.max(axis=1, keepdims=True) > 0, added, standing)

    names, constants = list(model.profile.measurements), model.profile.constants
    return [
        [
            _reason(model.profile, names[j], matrix[i, j].tolist(), float(added[i, j]))
            for j in leaders
            if added[i, j] > max(constants.least_reason * added[i, leaders[0]], 0)
        ]
        for i, leaders in enumerate(
            np.argsort(-added, kind="stable")[:, : constants.reasons].tolist()
        )
    ]


def beyond_limit(profile: Profile, name: str, value: float) -> Reason:
    kind = profile.measurements[name]
    low, high = kind.urgent_bounds
    side = f"{low:g} or less" if value <= low else f"{high:g} or more"
    return Reason(name, value, None, 0.0, f"{_finding(profile, name, value)}, urgent at {side}")


def _finding(profile: Profile, name: str, value: float) -> str:
    kind = profile.measurements[name]
    space = "" if kind.symbol[:1] in ("", "%", "/") else " "
    return f"{kind.label or name} {_spoken(value)}{space}{kind.symbol}"


def _reason(profile: Profile, name: str, features: list[float], added: float) -> Reason:
    value = features[VALUE]
    text = _finding(profile, name, value)
    if ago := round(features[AGE] * profile.alert_window):
        text += f" ({ago} {profile.time_unit[: -1 if ago == 1 else None]} earlier)"
    # A measurement that is the cohort's clock has no usual level.
    usual = math.nan if name == profile.columns.time else value - features[CHANGE]
    return Reason(
        measurement=name,
        value=float(f"{value:.6g}"),  # the digits that single precision holds
        baseline=None if math.isnan(usual) else float(f"{usual:.4g}"),
        contribution=round(added, 4),
        text=text if math.isnan(usual) else f"{text}, usually {_spoken(usual)}",
    )


def _spoken(value: float) -> str:
    """Three significant digits, but all that stand before the point."""
    return f"{value:.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
