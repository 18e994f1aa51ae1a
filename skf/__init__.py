"""Online changepoint detection for correlated series, by the sequential Kalman filter.

The method is that of Li, Wang and Gu, arXiv:2310.18611. Docstrings use that paper's numbers for
its equations. docs/reference/skf.md is the manual.
"""

from skf import baselines, metrics
from skf.bank import Bank, Steps
from skf.detection import Changes, Result, detect
from skf.detector import Detector, Step
from skf.fitting import fit
from skf.kernels import Drifting, DynamicLinear, Exponential, Independent, Matern52
from skf.model import ConjugatePrior, Model, ObjectivePrior, Season, Warp
from skf.plotting import plot
from skf.simulation import simulate

__all__ = [
    "Bank",
    "Changes",
    "ConjugatePrior",
    "Detector",
    "Drifting",
    "DynamicLinear",
    "Exponential",
    "Independent",
    "Matern52",
    "Model",
    "ObjectivePrior",
    "Result",
    "Season",
    "Step",
    "Steps",
    "Warp",
    "baselines",
    "detect",
    "fit",
    "metrics",
    "plot",
    "simulate",
]
