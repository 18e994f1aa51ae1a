"""The episodes that each method catches before the test, when all raise as many alerts.

A method's threshold is lowered step by step until its alerts first reach the load. Labels play no
part in that. The first such step is taken because, under suppression, a lower threshold can give
fewer alerts. That step and the one before it are then mixed in the proportion that gives the load
exactly, as if each patient were given one of the two thresholds by lot. So a score with few values,
such as NEWS2, is compared at the same load as the others.

Every resample of the patients finds its own thresholds, so the intervals hold at a fixed load.
The field names of the structs here are keys in the output of `evaluate --json`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray
from scipy import sparse

from clinicwatch.offline.cohort.alert_counts import DAYS_A_WEEK, match_alerts
from clinicwatch.offline.cohort.alert_scores import AlertScore
from clinicwatch.offline.cohort.labels import LabelledCohort
from clinicwatch.offline.evaluation.metrics import Estimate, estimate, resamples

# The methods from which every other one's paired difference is given.
REFERENCES = "time_in_care", "news2", "threshold", "audited_risk"

_STEP = 1.15  # each threshold is reached by this many times as many visits as the one before
# A sweep goes this far beyond the greatest load, because a resample may need a lower threshold.
_SPARE_FACTOR = 2
_SPARE_ALERTS = 100

LoadSource = Literal["alerts", "watch_budget", "given"]


class AtLoad(Struct, frozen=True, kw_only=True):
    """How one method did at one load. The shares are None if no threshold gives it that load."""

    caught_before_test_share: Estimate | None
    caught_share: Estimate | None
    gain_over: dict[str, Estimate]  # the first share, less that of each of the `REFERENCES`
    greatest_load: float | None  # in 100 patient-days, if the method falls short of the load


class EqualLoad(Struct, frozen=True, kw_only=True):
    """Every method at one load, which leaves out the alerts of urgent limits."""

    source: LoadSource
    alerts_per_100_patient_days: float
    alerts_a_week_per_100_patients: float
    methods: dict[str, AtLoad]


@dataclass(frozen=True)
class LoadCurve:
    """What a method catches as its threshold falls. The first step raises no alert.

    Each array is [step, resample], and resample 0 is the cohort itself.
    """

    load: NDArray[np.float64]  # alerts in 100 patient-days
    caught: NDArray[np.float64]  # as a share of the episodes
    caught_before_test: NDArray[np.float64]

    def at(self, load: float, shares: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return one of the two shares at this load, by resample. It is NaN if out of reach."""
        is_enough = self.load >= load * (1 - 1e-12)  # rounding must not hide an exact match
        step, resample = is_enough.argmax(axis=0), np.arange(self.load.shape[1])
        above, below = (step, resample), (step - 1, resample)
        with np.errstate(divide="ignore", invalid="ignore"):
            weight = (load - self.load[below]) / (self.load[above] - self.load[below])
            mixed = shares[below] + weight * (shares[above] - shares[below])
        return np.where(is_enough.any(axis=0), mixed, np.nan)


def load_curves(
    cohort: LabelledCohort,
    scores: Mapping[str, AlertScore],
    log_odds: NDArray[np.float64],
    greatest_load: float,
) -> dict[str, LoadCurve]:
    """Return each method's curve, up to a load in 100 patient-days. `log_odds` is of the risk.

    The resamples depend on the cohort alone, so the curves of two calls are paired too.
    """
    most_alerts = _SPARE_FACTOR * greatest_load * cohort.patient_days.sum() / 100 + _SPARE_ALERTS
    sweeps = [_sweep(cohort, score, log_odds, most_alerts) for score in scores.values()]
    in_period = cohort.patient_days > 0
    episodes_by_patient = np.bincount(cohort.episode_column("patient"), minlength=cohort.patients)
    denominators = sparse.csr_array(np.array([cohort.patient_days, episodes_by_patient]))
    table = sparse.vstack([denominators, *sweeps], format="csr")[:, in_period]
    sums = np.stack([table @ drawn for drawn in resamples(int(in_period.sum()))], axis=-1)

    (days, episodes), *changes = np.split(sums, np.cumsum([2, *(s.shape[0] for s in sweeps[:-1])]))
    curves = {}
    for method, change in zip(scores, changes, strict=True):
        alerts, caught, early = change.reshape(-1, 3, len(days)).cumsum(axis=0).swapaxes(0, 1)
        with np.errstate(invalid="ignore"):  # a resample may have no episode
            curves[method] = LoadCurve(100 * alerts / days, caught / episodes, early / episodes)
    return curves


def at_equal_load(curves: Mapping[str, LoadCurve], load: float, source: LoadSource) -> EqualLoad:
    """Return how each method did at a load, which is in alerts per 100 patient-days."""
    early = {method: curve.at(load, curve.caught_before_test) for method, curve in curves.items()}

    def result(method: str, curve: LoadCurve) -> AtLoad:
        others = [other for other in REFERENCES if other in curves and other != method]
        gains = {other: estimate(early[method] - early[other]) for other in others}
        share = estimate(early[method])
        return AtLoad(
            caught_before_test_share=share,
            caught_share=estimate(curve.at(load, curve.caught)),
            gain_over={other: gain for other, gain in gains.items() if gain},
            greatest_load=None if share else float(curve.load[:, 0].max()),
        )

    return EqualLoad(
        source=source,
        alerts_per_100_patient_days=load,
        alerts_a_week_per_100_patients=DAYS_A_WEEK * load,
        methods={method: result(method, curve) for method, curve in curves.items()},
    )


def _thresholds(values: NDArray[np.float64]) -> list[float]:
    """Return thresholds from the highest value to the lowest, with zero for a rule as tuned."""
    falling = np.sort(values[np.isfinite(values)])[::-1]
    if not len(falling):
        return []
    steps = int(np.log(len(falling)) / np.log(_STEP)) + 2
    ranks = np.geomspace(1, len(falling), steps).round().astype(int)
    return sorted({0.0, *falling[ranks - 1].tolist()}, reverse=True)


def _sweep(
    cohort: LabelledCohort, score: AlertScore, log_odds: NDArray[np.float64], most_alerts: float
) -> sparse.csr_array:
    """Return how each patient's totals change at each step, with a column for each patient.

    A step has three rows: the alerts, the catches, and the catches before the test. The changes are
    kept, and not the totals, because few patients' totals change at any one step.
    """
    previous = np.zeros((3, cohort.patients), np.int64)
    changes = [sparse.csr_array(previous)]
    for threshold in _thresholds(score.value[cohort.in_period]):
        alerts = score.alerts(cohort, threshold, log_odds)
        matches = match_alerts(cohort, alerts)
        counted = matches.in_period, matches.catches, matches.catches[matches.lead_time > 0]
        patient = cohort.patient[alerts]
        totals = np.array([np.bincount(patient[at], minlength=cohort.patients) for at in counted])
        changes.append(sparse.csr_array(totals - previous))
        previous = totals
        if len(matches.in_period) >= most_alerts:
            break
    return sparse.vstack(changes, format="csr")
