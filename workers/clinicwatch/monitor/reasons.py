"""Why the risk rose, in the patient's own numbers."""

import math

import numpy as np
from numpy.typing import NDArray

from clinicwatch.events.alert import Reason
from clinicwatch.model.directory import Model
from clinicwatch.model.features import AGE, CHANGE, VALUE, as_usual
from clinicwatch.model.profile import Profile
from clinicwatch.model.scoring import contributions

MOST = 3
_LEAST_SHARE = 0.1  # of the leading reason's contribution


def explain(model: Model, matrix: NDArray[np.float32]) -> list[list[Reason]]:
    """For each visit, the measurements that add most to the score, beyond what they usually add."""
    both = contributions(model.classifier, np.concatenate([matrix, as_usual(matrix)]))
    now, usually = np.split(model.settings.calibration.slope * both, 2)
    # Only a value that moved within the alert window explains a rise, whatever the trees credit.
    moved = (matrix[..., AGE] <= 1) & (matrix[..., CHANGE] != 0)
    added = np.where(moved, now - usually, 0)
    # Where nothing rose, the risk is high for what the patient is always like.
    standing = np.where(np.isnan(matrix[..., VALUE]), 0, now)
    added = np.where(added.max(axis=1, keepdims=True) > 0, added, standing)

    names = list(model.profile.measurements)
    return [
        [
            _reason(model.profile, names[j], matrix[i, j].tolist(), float(added[i, j]))
            for j in leaders
            if added[i, j] > max(_LEAST_SHARE * added[i, leaders[0]], 0)
        ]
        for i, leaders in enumerate(np.argsort(-added, kind="stable")[:, :MOST].tolist())
    ]


def _reason(profile: Profile, name: str, features: list[float], added: float) -> Reason:
    kind, value = profile.measurements[name], features[VALUE]
    unit = kind.symbol
    space = "" if unit[:1] in ("", "%", "/") else " "
    text = f"{kind.label or name} {_spoken(value)}{space}{unit}"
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
