"""Why the risk rose, in the patient's own numbers."""

import numpy as np
from numpy.typing import NDArray

from clinicwatch.events.alert import Reason
from clinicwatch.events.vocabulary import Measurement
from clinicwatch.model.directory import Model
from clinicwatch.model.features import VALUE, as_usual
from clinicwatch.model.scoring import contributions

MOST = 3
_LEAST_SHARE = 0.1  # of the leading reason's contribution
_SPOKEN = {"Cel": "°C", "[degF]": "°F", "mm[Hg]": "mmHg", "10*9/L": "×10⁹/L", "a": "years"}


def explain(model: Model, matrix: NDArray[np.float32]) -> list[list[Reason]]:
    """For each visit, the measurements that add most to the score, beyond what they usually add."""
    usual = as_usual(matrix)
    now, before = np.split(contributions(model.classifier, np.concatenate([matrix, usual])), 2)
    slope = model.settings.calibration.slope
    values, baselines = matrix[..., VALUE], usual[..., VALUE]
    # What was never measured, or has not moved, explains no rise, whatever the trees credit to it.
    added = np.where(np.isnan(values) | (values == baselines), 0, slope * (now - before))
    # Where nothing rose, the risk is high for what the patient is always like.
    steady = added.max(axis=1) <= 0
    added[steady] = np.where(np.isnan(values), 0, slope * now)[steady]

    measurements = model.profile.measurements
    names = list(measurements)
    return [
        [
            _reason(names[j], measurements[names[j]], values[i, j], baselines[i, j], added[i, j])
            for j in leaders
            if added[i, j] > max(_LEAST_SHARE * added[i, leaders[0]], 0)
        ]
        for i, leaders in enumerate(np.argsort(-added, kind="stable")[:, :MOST].tolist())
    ]


def _reason(name: str, kind: Measurement, value: float, baseline: float, added: float) -> Reason:
    unit = _SPOKEN.get(kind.unit, kind.unit)
    space = " " if unit[:1] not in ("", "%", "/") else ""
    text = f"{kind.label or name} {_spoken(value)}{space}{unit}"
    known = not np.isnan(baseline)
    return Reason(
        measurement=name,
        value=float(f"{value:.6g}"),  # the digits that single precision holds
        baseline=float(f"{baseline:.4g}") if known else None,
        contribution=round(float(added), 4),
        text=f"{text}, usually {_spoken(baseline)}" if known else text,
    )


def _spoken(value: float) -> str:
    return f"{value:.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
