"""The hazard: the prior probability that a patient has changed since the last visit."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expm1

from clinicwatch.model.profile import Constants


def exposure(
    gap: NDArray[np.float64],
    constants: Constants,
    incidence: NDArray[np.float64] | None = None,
    typical: float = 1.0,
) -> NDArray[np.float64]:
    """Return the time since the last visit, in time units, weighted by any local incidence."""
    ratio = 1.0 if incidence is None else np.nan_to_num(incidence / typical, nan=1.0)
    span = np.maximum(gap, constants.shortest_gap)
    return np.asarray(span * np.maximum(ratio, constants.lowest_ratio))


def hazard(rate: float, exposure: NDArray[np.float64], constants: Constants) -> NDArray[np.float64]:
    """Return the probability of a change, given `rate` changes a unit of exposure."""
    # NumPy's expm1 may round differently for another memory layout, and so for another batch size.
    # SciPy's does not.
    return np.asarray(np.minimum(-expm1(-rate * exposure), constants.highest_hazard))
