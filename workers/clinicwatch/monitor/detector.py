"""The sequential Kalman filter on each patient's score, and what it tells the rules."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, xlogy

import skf
from clinicwatch.model.features import Features
from clinicwatch.model.settings import Calm
from clinicwatch.monitor.hazard import exposure, hazard

CANDIDATES = 20
WARM_UP = 3  # visits: so few leave the screening test next to nothing to compare
_ANY_RISE = 0.5  # the level at which screening asks only that the mean has not fallen


@dataclass(frozen=True)
class Evidence:
    """One entry for each timely visit. Times count units from the patient's first visit."""

    risk: NDArray[np.float64]
    local_risk: NDArray[np.float64]  # the same, moved by local incidence
    warming: NDArray[np.bool_]  # the patient has too little history to show a change
    steps: skf.Steps
    recent: NDArray[np.bool_]  # the most probable change lies within the alert window


class Detector:
    def __init__(self, calm: Calm, window: float, rate: float, incidence_weight: float) -> None:
        self._rate, self._incidence_weight = rate, incidence_weight
        kernel = skf.Exponential(calm.range) if calm.range else skf.Independent()
        prior = skf.ConjugatePrior(calm.mean, calm.strength, calm.shape, calm.scale)
        self._bank = skf.Bank(skf.Model(kernel, calm.nugget, prior), CANDIDATES, window, _ANY_RISE)

    def new_states(self, patients: int) -> NDArray[np.float64]:
        return np.zeros((patients, self._bank.width))

    def follow(
        self,
        states: NDArray[np.float64],
        rows: NDArray[np.int64],
        features: Features,
        score: NDArray[np.float64],
        hazards: NDArray[np.float64],
    ) -> Evidence:
        steps = self._bank.update(states, rows, score, features.elapsed, hazards)
        age = features.elapsed - steps.change_time
        recent = (steps.last_change > 0) & (age <= self._bank.window)
        # Incidence is read back from the hazard, so that an audited hazard decides all that it did.
        relative = hazards / hazard(self._rate, exposure(features.gap))
        local = expit(score + xlogy(self._incidence_weight, relative))
        return Evidence(expit(score), local, features.informed <= WARM_UP, steps, recent)
