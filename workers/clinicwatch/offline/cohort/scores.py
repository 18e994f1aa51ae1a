"""A cohort with its scores, for the step's `ChangeTracker` to follow under many settings.

Tuning cannot call the whole step: its scores are cross-validated, and so no one model's.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import skf
from clinicwatch.engine.scoring.changepoint import ChangeTracker, Evidence
from clinicwatch.errors import InputError
from clinicwatch.model.features import Features, FeatureState, compute_features
from clinicwatch.model.sessions import SessionValues
from clinicwatch.model.settings import DetectorParameters
from clinicwatch.offline.cohort.labels import LabelledCohort

_CALM_PATIENTS = 1000  # more leave the fit as it is


def describe(cohort: LabelledCohort, visits: SessionValues | None = None) -> Features:
    """Of each reading's session so far, or of these visits in their place."""
    history = FeatureState.empty(cohort.patients, cohort.profile)
    return compute_features(history, visits or cohort.gathering.so_far, cohort.profile)


@dataclass(frozen=True)
class ScoredCohort:
    cohort: LabelledCohort
    features: Features
    score: NDArray[np.float64]
    incidence: NDArray[np.float64] | None  # local to each reading
    typical_incidence: float

    def evidence(
        self, calm: DetectorParameters, rate: float, incidence_weight: float = 0.0
    ) -> Evidence:
        _, visits, opener = self.cohort.gathering
        tracker = ChangeTracker(calm, self.cohort.profile, rate, incidence_weight)
        hazards = tracker.hazards(self.features, self.incidence, self.typical_incidence)[opener]
        states = tracker.new_states(self.cohort.patients)
        return tracker.follow(states, visits, self.features, self.score, hazards)

    def calm(self, correlated: bool = True) -> DetectorParameters:
        """Fit the detector's model to the whole sessions of patients who stayed well."""
        cohort = self.cohort
        well = np.setdiff1d(np.arange(cohort.patients), cohort.of_episodes("patient"))
        chosen = np.random.default_rng(0).permutation(well)[:_CALM_PATIENTS]
        readings = (np.arange(*cohort.starts[patient : patient + 2]) for patient in chosen)
        stays = [each[cohort.ends_session[each]] for each in readings]
        y, t = [self.score[s] for s in stays], [self.features.elapsed[s] for s in stays]
        if not any(len(scores) > 2 and np.ptp(scores) > 0 for scores in y):
            raise InputError(
                "no patient who stayed well has three visits with differing risks; "
                "training needs more patients, more visits each, or measurements that vary"
            )
        fit = skf.fit(y, t, "exponential" if correlated else skf.Independent())
        return DetectorParameters(getattr(fit.kernel, "range", None), fit.nugget, **vars(fit.prior))
