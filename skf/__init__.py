"""Online changepoint detection for correlated series, by the sequential Kalman filter.

The method is that of Li, Wang and Gu, arXiv:2310.18611; docs/skf.md is the manual.
"""

from skf.bank import Bank, Steps
from skf.fitting import fit
from skf.kernels import DynamicLinear, Exponential, Independent, Matern52
from skf.model import ConjugatePrior, Model, ObjectivePrior
from skf.simulation import simulate

__all__ = [
    "Bank",
    "ConjugatePrior",
    "DynamicLinear",
    "Exponential",
    "Independent",
    "Matern52",
    "Model",
    "ObjectivePrior",
    "Steps",
    "fit",
    "simulate",
]
