"""A cohort's features and scores, on which the engine's detector can run with many settings.

Tuning runs the engine's `ChangeTracker` directly. It cannot use the whole engine, because its
scores are cross-validated and so do not come from any single model.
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

_MAX_FIT_PATIENTS = 1000  # more patients do not change the detector's fitted parameters


def cohort_features(cohort: LabelledCohort, sessions: SessionValues | None = None) -> Features:
    """Return the features of each visit's session so far, or of `sessions` if they are given."""
    state = FeatureState.empty(cohort.patients, cohort.profile)
    return compute_features(state, sessions or cohort.sessions.so_far, cohort.profile)


def auroc(score: NDArray[np.float64], label: NDArray[np.bool_]) -> float:
    """Return the probability that an ill visit outscores a well one. A tie counts as half."""
    well_scores = np.sort(score[~label])
    lower = np.searchsorted(well_scores, score[label], "left")
    lower_or_equal = np.searchsorted(well_scores, score[label], "right")
    return float((lower + lower_or_equal).mean() / (2 * len(well_scores)))


@dataclass(frozen=True)
class ScoredCohort:
    """A labelled cohort with everything that the detector reads."""

    cohort: LabelledCohort
    features: Features
    score: NDArray[np.float64]  # [visit]: the logit of the risk
    incidence: NDArray[np.float64] | None  # [visit]: in the visit's region, at its time
    typical_incidence: float

    def run_detector(
        self, parameters: DetectorParameters, rate: float, incidence_weight: float = 0.0
    ) -> Evidence:
        """Follow every patient's scores, and return the evidence that the alert rules read."""
        sessions = self.cohort.sessions
        tracker = ChangeTracker(parameters, self.cohort.profile, rate, incidence_weight)
        hazards = tracker.hazards(self.features, self.incidence, self.typical_incidence)
        hazards = hazards[sessions.opener]  # a session keeps the hazard of its first reading
        states = tracker.new_states(self.cohort.patients)
        return tracker.follow(states, sessions.so_far, self.features, self.score, hazards)

    def fit_detector(self, correlated: bool = True) -> DetectorParameters:
        """Fit the detector's parameters to the complete sessions of patients who stayed well.

        The kernel is exponential if `correlated`. Otherwise the scores are taken as independent.
        """
        cohort = self.cohort
        well_patients = np.setdiff1d(np.arange(cohort.patients), cohort.episode_column("patient"))
        scores, times = [], []
        for patient in np.random.default_rng(0).permutation(well_patients)[:_MAX_FIT_PATIENTS]:
            visits = cohort.visits_of(patient)
            session_ends = visits[cohort.ends_session[visits]]
            scores.append(self.score[session_ends])
            times.append(self.features.elapsed[session_ends])
        if not any(len(series) > 2 and np.ptp(series) > 0 for series in scores):
            raise InputError(
                "no patient who stayed well has three visits with differing risks; "
                "training needs more patients, more visits each, or measurements that vary"
            )
        model = skf.fit(scores, times, "exponential" if correlated else skf.Independent())
        kernel_range = getattr(model.kernel, "range", None)
        return DetectorParameters(kernel_range, model.nugget, **vars(model.prior))
