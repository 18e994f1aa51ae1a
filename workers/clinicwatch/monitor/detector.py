"""The sequential Kalman filter on each patient's score, and what it tells the rules."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

import skf
from clinicwatch.model.features import Features
from clinicwatch.model.settings import Calm

CANDIDATES = 20


@dataclass(frozen=True)
class Evidence:
    """One entry for each timely visit. Times count units from the patient's first visit."""

    risk: NDArray[np.float64]
    count: NDArray[np.int64]
    elapsed: NDArray[np.float64]
    steps: skf.Steps
    window: float


@dataclass(frozen=True)
class Detector:
    bank: skf.Bank

    @classmethod
    def of(cls, calm: Calm, window: float, level: float) -> Self:
        prior = skf.ConjugatePrior(calm.mean, calm.strength, calm.shape, calm.scale)
        model = skf.Model(skf.Exponential(calm.range), calm.nugget, prior)
        return cls(skf.Bank(model, CANDIDATES, window, level))

    def new_states(self, patients: int) -> NDArray[np.float64]:
        return np.zeros((patients, self.bank.width))

    def follow(
        self,
        states: NDArray[np.float64],
        rows: NDArray[np.int64],
        features: Features,
        score: NDArray[np.float64],
        hazard: NDArray[np.float64],
    ) -> Evidence:
        steps = self.bank.update(states, rows, score, features.elapsed, hazard)
        return Evidence(expit(score), features.count, features.elapsed, steps, self.bank.window)
