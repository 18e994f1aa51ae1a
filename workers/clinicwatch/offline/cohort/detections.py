"""Where a method detects illness in a cohort, and which of those detections become alerts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from clinicwatch.engine.alerting.suppression import unsuppressed
from clinicwatch.offline.cohort.labels import LabelledCohort


@dataclass(frozen=True)
class Detections:
    """The output of one method on a cohort. Times are in epoch microseconds."""

    # [visit]: the method detects illness here. None for the audit, of which only alerts are known.
    firing: NDArray[np.bool_] | None
    # [visit]: when the method says that the illness began.
    onset: NDArray[np.int64]
    # [alert]: the sorted indices of the firing visits that were not suppressed.
    alerts: NDArray[np.int64]
    # [alert]: when staff were told. None means at the time of the alert's visit.
    alerted_at: NDArray[np.int64] | None = None


def unsuppressed_alerts(
    cohort: LabelledCohort,
    firing: NDArray[np.bool_],
    score: NDArray[np.float64],
    steady: NDArray[np.bool_] | None = None,
) -> NDArray[np.int64]:
    """Return the sorted indices of the firing visits that the engine would not suppress.

    Each array has one entry per visit. `score` is the logit of the risk. `steady` marks the visits
    that fire without a clear rise, against which suppression lasts longer.
    """
    candidates = np.flatnonzero(firing)
    is_alert = unsuppressed(
        cohort.patient[candidates],
        cohort.time[candidates],
        expit(score[candidates]),
        np.zeros(len(candidates), np.bool_) if steady is None else steady[candidates],
        cohort.profile,
    )
    return candidates[is_alert]
