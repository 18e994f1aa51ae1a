"""A whole cohort through the parts of the step, so that many settings can be tried on it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import skf
from clinicwatch.errors import InputError
from clinicwatch.model.features import Features, History, advance, read_values
from clinicwatch.model.settings import Calm
from clinicwatch.monitor.detector import Detector, Evidence
from clinicwatch.monitor.hazard import hazard
from clinicwatch.study.episodes import Labelled

_CALM_PATIENTS = 1000  # more leave the fit as it is


def describe(cohort: Labelled) -> Features:
    values, _ = read_values(cohort.visits, cohort.profile)
    history = History.empty(cohort.patients, cohort.profile)
    return advance(history, cohort.patient, cohort.time, values, cohort.profile)


@dataclass(frozen=True)
class Scored:
    cohort: Labelled
    features: Features
    score: NDArray[np.float64]
    exposure: NDArray[np.float64]

    def evidence(self, calm: Calm, rate: float, incidence_weight: float = 0.0) -> Evidence:
        detector = Detector(calm, self.cohort.profile.alert_window, rate, incidence_weight)
        states, hazards = detector.new_states(self.cohort.patients), hazard(rate, self.exposure)
        return detector.follow(states, self.cohort.patient, self.features, self.score, hazards)

    def calm(self, correlated: bool = True) -> Calm:
        """Fit the detector's model to patients who stayed well."""
        cohort = self.cohort
        well = np.setdiff1d(np.arange(cohort.patients), cohort.of_episodes("patient"))
        chosen = np.random.default_rng(0).permutation(well)[:_CALM_PATIENTS]
        stays = [slice(cohort.starts[p], cohort.starts[p + 1]) for p in chosen]
        y, t = [self.score[s] for s in stays], [self.features.elapsed[s] for s in stays]
        if not any(len(scores) > 2 and np.ptp(scores) > 0 for scores in y):
            raise InputError(
                "no patient who stayed well has three visits with differing risks; "
                "training needs more patients, more visits each, or measurements that vary"
            )
        fit = skf.fit(y, t, "exponential" if correlated else skf.Independent())
        return Calm(getattr(fit.kernel, "range", None), fit.nugget, **vars(fit.prior))
