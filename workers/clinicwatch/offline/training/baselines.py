"""The methods that only `evaluate` runs: the rest of the paper's Table 1, and bedside scores."""

from collections.abc import Iterator
from dataclasses import dataclass

import msgspec
import numpy as np
from numba import njit
from numpy.typing import NDArray

from clinicwatch.engine.scoring.changepoint import Evidence
from clinicwatch.model.directory import TrainedModel, load_trees
from clinicwatch.model.profile import MICROSECOND
from clinicwatch.model.scoring import margins
from clinicwatch.model.settings import DetectorParameters
from clinicwatch.offline.cohort.alert_counts import raised
from clinicwatch.offline.cohort.labels import LabelledCohort
from clinicwatch.offline.cohort.scores import ScoredCohort
from clinicwatch.offline.training.classifiers import Linear
from clinicwatch.offline.training.clinical_scores import news2, time_in_care
from clinicwatch.offline.training.tuning import RATES, SETTINGS, Goal, Sweep, limits

RIVALS, FOREST = "rivals.json", "forest.ubj"
_DRIFTS = (0.0, 0.1, 0.2, 0.4, 0.8, 1.6)  # on the logit scale


@dataclass(frozen=True)
class Detections:
    """One entry a visit: whether the method detects illness there, and from when."""

    firing: NDArray[np.bool_] | None  # of the audit, only the alerts are known
    onset: NDArray[np.int64]
    alerts: NDArray[np.int64]  # the numbers of the firing visits that were not muted
    told: NDArray[np.int64] | None = None  # when each alert came, if not at its visit's time


class Rivals(msgspec.Struct, frozen=True, kw_only=True):
    logistic: Linear
    logistic_limit: float | None
    forest_limit: float | None
    cusum_drift: float
    cusum_limit: float
    bocpd_calm: DetectorParameters
    bocpd_rate: float
    skf_rate: float
    time_in_care_limit: float | None = None
    news2_limit: float | None = None


def tune_rivals(
    scored: ScoredCohort,
    calm: DetectorParameters,
    goal: Goal,
    logistic: Linear,
    logistic_margin: NDArray[np.float64],
    forest_margin: NDArray[np.float64],
) -> Rivals:
    cohort, independent = scored.cohort, scored.calm(correlated=False)

    def best_limit(
        values: NDArray[np.float64] | None, log_odds: NDArray[np.float64] | None = None
    ) -> float | None:
        if values is None:
            return None
        tried = sorted(set(limits(values, SETTINGS)))
        sweep = ((limit, _above(cohort, values, limit, log_odds).alerts) for limit in tried)
        return goal.choose([sweep]).best.setting

    def best_rate(calm: DetectorParameters) -> float:
        rates = (RATES / cohort.profile.alert_window).tolist()
        announced = ((rate, _announced(scored.evidence(calm, rate))) for rate in rates)
        sweep = ((rate, raised(cohort, firing, scored.score)) for rate, firing in announced)
        return float(goal.choose([sweep]).best.setting)

    def cusum_sweep(drift: float) -> Sweep[tuple[float, float]]:
        sums, _ = cusum(scored.score, scored.features.count, drift)
        for limit in limits(sums, SETTINGS // len(_DRIFTS)):
            yield (drift, limit), raised(cohort, _crossing(sums, limit), scored.score)

    cusum_drift, cusum_limit = goal.choose(map(cusum_sweep, _DRIFTS)).best.setting
    return Rivals(
        logistic=logistic,
        logistic_limit=best_limit(logistic_margin, logistic_margin),
        forest_limit=best_limit(forest_margin, forest_margin),
        cusum_drift=cusum_drift,
        cusum_limit=cusum_limit,
        bocpd_calm=independent,
        bocpd_rate=best_rate(independent),
        skf_rate=best_rate(calm),
        time_in_care_limit=best_limit(time_in_care(scored.features, cohort.profile)),
        news2_limit=best_limit(news2(scored.features, cohort.profile)),
    )


def run_rivals(model: TrainedModel, scored: ScoredCohort) -> Iterator[tuple[str, Detections]]:
    if RIVALS not in model.files:
        return
    rivals = msgspec.json.decode(model.files[RIVALS], type=Rivals)
    cohort, features = scored.cohort, scored.features

    def detections(firing: NDArray[np.bool_], onset: NDArray[np.int64]) -> Detections:
        return Detections(firing, onset, raised(cohort, firing, scored.score))

    linear = rivals.logistic.margins(features.matrix)
    forest = margins(load_trees(model.files[FOREST]), features.matrix)
    for name, values, limit, log_odds in (
        ("time_in_care", time_in_care(features, cohort.profile), rivals.time_in_care_limit, None),
        ("news2", news2(features, cohort.profile), rivals.news2_limit, None),
        ("logistic", linear, rivals.logistic_limit, linear),
        ("forest", forest, rivals.forest_limit, forest),
    ):
        if values is not None and limit is not None:
            yield name, _above(cohort, values, limit, log_odds)

    sums, began = cusum(scored.score, features.count, rivals.cusum_drift)
    onset = np.maximum(cohort.time[began], cohort.time - cohort.window)
    yield "cusum", detections(_crossing(sums, rivals.cusum_limit), onset)

    for name, evidence in (
        ("bocpd", scored.evidence(rivals.bocpd_calm, rivals.bocpd_rate)),
        ("skf", scored.evidence(model.settings.calm, rivals.skf_rate)),
    ):
        since = np.rint(evidence.steps.change_time * (cohort.profile.unit / MICROSECOND))
        yield name, detections(_announced(evidence), features.first + since.astype(np.int64))


def _above(
    cohort: LabelledCohort,
    values: NDArray[np.float64],
    limit: float,
    log_odds: NDArray[np.float64] | None,
) -> Detections:
    """Muted as the threshold rule is. Without odds, a mute never gives way."""
    high, score = values >= limit, np.zeros(len(values)) if log_odds is None else log_odds
    return Detections(high, cohort.time, raised(cohort, high, score, steady=high))


def _announced(evidence: Evidence) -> NDArray[np.bool_]:
    return evidence.steps.is_new & evidence.recent


def _crossing(sums: NDArray[np.float64], limit: float) -> NDArray[np.bool_]:
    # A patient's first sum is zero, so no crossing spans two patients.
    above = sums > limit
    return above & ~np.roll(above, 1)


@njit(cache=True, nogil=True)
def cusum(
    score: NDArray[np.float64], count: NDArray[np.int64], drift: float
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Page's upper sum about each patient's running mean, and the visit at which it left zero.

    Unlike `skf.baselines.Cusum` it does not restart at an alarm, so one pass serves every limit.
    Readings with the same `count` are one session, of which only the last is carried on.
    """
    sums, began = np.zeros(len(score)), np.arange(len(score))
    mean, carried, since = 0.0, 0.0, 0
    for i in range(len(score)):
        if count[i] == 1:
            continue
        if count[i] > count[i - 1]:
            mean = score[i - 1] if count[i] == 2 else mean + (score[i - 1] - mean) / count[i - 1]
            carried, since = sums[i - 1], began[i - 1]
        sums[i] = max(carried + score[i] - mean - drift, 0.0)
        if carried > 0:
            began[i] = since
    return sums, began
