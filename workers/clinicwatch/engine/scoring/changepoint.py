"""The sequential Kalman filter on each patient's score, and what it tells the rules."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit, xlogy

import skf
from clinicwatch.engine.scoring.hazard import exposure, hazard
from clinicwatch.model.features import Features
from clinicwatch.model.profile import Profile
from clinicwatch.model.sessions import SessionValues
from clinicwatch.model.settings import DetectorParameters


@dataclass(frozen=True)
class Evidence:
    """One entry for each reading. Times count units from the patient's first visit."""

    risk: NDArray[np.float64]
    local_risk: NDArray[np.float64]  # the same, moved by local incidence
    warming: NDArray[np.bool_]  # the patient has too little history to show a change
    steps: skf.Steps
    recent: NDArray[np.bool_]  # the most probable change lies within the alert window

    def lowered(self, by: NDArray[np.float64]) -> "Evidence":
        """With less risk, by these log-odds where they are positive."""
        risk, local = (
            np.where(by > 0, expit(logit(r) - by), r) for r in (self.risk, self.local_risk)
        )
        return replace(self, risk=risk, local_risk=local)


class ChangeTracker:
    def __init__(
        self, calm: DetectorParameters, profile: Profile, rate: float, incidence_weight: float
    ) -> None:
        self._constants = constants = profile.constants
        self._rate, self._incidence_weight = rate, incidence_weight
        kernel = skf.Exponential(calm.range) if calm.range else skf.Independent()
        prior = skf.ConjugatePrior(calm.mean, calm.strength, calm.shape, calm.scale)
        model = skf.Model(kernel, calm.nugget, prior)
        self._bank = skf.Bank(model, constants.candidates, profile.alert_window, constants.any_rise)

    def new_states(self, patients: int) -> NDArray[np.float64]:
        return np.zeros((patients, self._bank.width))

    def hazards(
        self, features: Features, incidence: NDArray[np.float64] | None = None, typical: float = 1.0
    ) -> NDArray[np.float64]:
        exposures = exposure(features.gap, self._constants, incidence, typical)
        return hazard(self._rate, exposures, self._constants)

    def follow(
        self,
        states: NDArray[np.float64],
        visits: SessionValues,
        features: Features,
        score: NDArray[np.float64],
        hazards: NDArray[np.float64],
    ) -> Evidence:
        constants = self._constants
        steps = self._bank.update(
            states, visits.rows, score, features.elapsed, hazards, visits.whole
        )
        age = features.elapsed - steps.change_time
        recent = (steps.last_change > 0) & (age <= self._bank.window)
        # Incidence is read back from the hazard, so that an audited hazard decides all that it did.
        relative = hazards / self.hazards(features)
        local = expit(score + xlogy(self._incidence_weight, relative))
        return Evidence(expit(score), local, features.informed <= constants.warm_up, steps, recent)
