"""The sequential Kalman filter on each patient's score, and the evidence that it gives a rule."""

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
    """What a rule is told, with one entry a visit. Times count units from the first visit."""

    risk: NDArray[np.float64]
    local_risk: NDArray[np.float64]  # the risk, with its odds scaled by local incidence
    warming: NDArray[np.bool_]  # the patient has too little history to show a change
    steps: skf.Steps
    recent: NDArray[np.bool_]  # the most probable change lies within the alert window

    def lowered(self, log_odds: NDArray[np.float64]) -> "Evidence":
        """Return the same with both risks lowered by these log-odds, where they are positive."""

        def lower(risk: NDArray[np.float64]) -> NDArray[np.float64]:
            return np.where(log_odds > 0, expit(logit(risk) - log_odds), risk)

        return replace(self, risk=lower(self.risk), local_risk=lower(self.local_risk))


class ChangeTracker:
    """One filter a patient, over the log-odds of the risk."""

    def __init__(
        self, parameters: DetectorParameters, profile: Profile, rate: float, incidence_weight: float
    ) -> None:
        self._constants = constants = profile.constants
        self._rate, self._incidence_weight = rate, incidence_weight
        kernel = skf.Exponential(parameters.range) if parameters.range else skf.Independent()
        prior = skf.ConjugatePrior(
            parameters.mean, parameters.strength, parameters.shape, parameters.scale
        )
        model = skf.Model(kernel, parameters.nugget, prior)
        self._bank = skf.Bank(model, constants.candidates, profile.alert_window, constants.any_rise)

    def new_states(self, patients: int) -> NDArray[np.float64]:
        """Return filters that have seen nothing, as [patient, width of a row of the bank]."""
        return np.zeros((patients, self._bank.width))

    def hazards(
        self, features: Features, incidence: NDArray[np.float64] | None = None, typical: float = 1.0
    ) -> NDArray[np.float64]:
        """Return each visit's prior probability of a change. Unknown incidence is NaN."""
        exposures = exposure(features.gap, self._constants, incidence, typical)
        return hazard(self._rate, exposures, self._constants)

    def follow(
        self,
        states: NDArray[np.float64],
        sessions: SessionValues,
        features: Features,
        scores: NDArray[np.float64],
        hazards: NDArray[np.float64],
    ) -> Evidence:
        """Return the evidence at each score. Only a whole session's score changes `states`."""
        steps = self._bank.update(
            states, sessions.rows, scores, features.elapsed, hazards, sessions.whole
        )
        age = features.elapsed - steps.change_time
        # Relative incidence is read back from the hazard, since method 1 audited only the hazard.
        relative_incidence = hazards / self.hazards(features)
        return Evidence(
            risk=expit(scores),
            local_risk=expit(scores + xlogy(self._incidence_weight, relative_incidence)),
            warming=features.informed <= self._constants.warm_up,
            steps=steps,
            recent=(steps.last_change > 0) & (age <= self._bank.window),
        )
