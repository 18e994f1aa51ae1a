"""The baselines that `evaluate` compares a model with. No live decision uses them.

They are the other methods in Table 1 of Li, Wang and Gu (arXiv:2310.18611), and two clinical
scores. `train` tunes them, and stores their settings in the model directory.
"""

from collections.abc import Iterator, Mapping

import msgspec
import numpy as np
from numba import njit
from numpy.typing import NDArray

from clinicwatch.engine.scoring.changepoint import Evidence
from clinicwatch.model.directory import TrainedModel, load_trees
from clinicwatch.model.profile import MICROSECOND
from clinicwatch.model.scoring import margins
from clinicwatch.model.settings import DetectorParameters
from clinicwatch.offline.cohort.detections import Detections, unsuppressed_alerts
from clinicwatch.offline.cohort.labels import LabelledCohort
from clinicwatch.offline.cohort.scores import ScoredCohort
from clinicwatch.offline.training.classifiers import LogisticBaseline
from clinicwatch.offline.training.clinical_scores import clinical_scores, news2, time_in_care
from clinicwatch.offline.training.tuning import GRID_SIZE, RATE_GRID, Sweep, Tuner, threshold_grid

BASELINES_FILE = "rivals.json"
FOREST_FILE = "forest.ubj"

_CUSUM_DRIFTS = (0.0, 0.1, 0.2, 0.4, 0.8, 1.6)  # on the logit scale


class BaselineSettings(msgspec.Struct, frozen=True, kw_only=True):
    """The contents of `BASELINES_FILE`. A baseline whose limit is None is not run."""

    logistic: LogisticBaseline
    logistic_limit: float | None
    forest_limit: float | None
    cusum_drift: float
    cusum_limit: float
    bocpd_detector: DetectorParameters = msgspec.field(name="bocpd_calm")
    bocpd_rate: float
    skf_rate: float
    time_in_care_limit: float | None = None
    news2_limit: float | None = None


def tune_baselines(
    scored: ScoredCohort,
    detector: DetectorParameters,
    tuner: Tuner,
    logistic: LogisticBaseline,
    logistic_margin: NDArray[np.float64],
    forest_margin: NDArray[np.float64],
) -> BaselineSettings:
    """Tune every baseline. The two margins are out of fold, with one entry per visit."""
    cohort = scored.cohort
    # BOCPD is the same detector under the assumption that scores are independent.
    bocpd_detector = scored.fit_detector(correlated=False)

    def alerts(firing: NDArray[np.bool_]) -> NDArray[np.int64]:
        return unsuppressed_alerts(cohort, firing, scored.score)

    def best_limit(values: NDArray[np.float64] | None, *, are_log_odds: bool) -> float | None:
        if values is None:
            return None
        sweep = (
            (limit, _threshold_detections(cohort, values, limit, are_log_odds).alerts)
            for limit in sorted(set(threshold_grid(values, GRID_SIZE)))
        )
        return tuner.search([sweep]).best.setting

    def best_rate(parameters: DetectorParameters) -> float:
        sweep = (
            (rate, alerts(_is_new_changepoint(scored.run_detector(parameters, rate))))
            for rate in (RATE_GRID / cohort.profile.alert_window).tolist()
        )
        return float(tuner.search([sweep]).best.setting)

    def cusum_sweep(drift: float) -> Sweep[tuple[float, float]]:
        sums, _ = cusum(scored.score, scored.features.count, drift)
        for limit in threshold_grid(sums, GRID_SIZE // len(_CUSUM_DRIFTS)):
            yield (drift, limit), alerts(_crosses_upwards(sums, limit))

    cusum_drift, cusum_limit = tuner.search(map(cusum_sweep, _CUSUM_DRIFTS)).best.setting
    care_times = time_in_care(scored.features, cohort.profile)
    return BaselineSettings(
        logistic=logistic,
        logistic_limit=best_limit(logistic_margin, are_log_odds=True),
        forest_limit=best_limit(forest_margin, are_log_odds=True),
        cusum_drift=cusum_drift,
        cusum_limit=cusum_limit,
        bocpd_detector=bocpd_detector,
        bocpd_rate=best_rate(bocpd_detector),
        skf_rate=best_rate(detector),
        time_in_care_limit=best_limit(care_times, are_log_odds=False),
        news2_limit=best_limit(news2(scored.features, cohort.profile), are_log_odds=False),
    )


def baseline_scores(model: TrainedModel, scored: ScoredCohort) -> dict[str, NDArray[np.float64]]:
    """Return, by name, the values at each visit of the baselines that alert from a threshold.

    The clinical scores need no training, so they are there for a model of any release.
    """
    features = scored.features
    scores = clinical_scores(features, scored.cohort.profile)
    if settings := _stored_settings(model):
        scores["logistic"] = settings.logistic.margins(features.matrix)
        scores["forest"] = margins(load_trees(model.files[FOREST_FILE]), features.matrix)
        scores["cusum"], _ = cusum(scored.score, features.count, settings.cusum_drift)
    return scores


def run_baselines(
    model: TrainedModel, scored: ScoredCohort, scores: Mapping[str, NDArray[np.float64]]
) -> Iterator[tuple[str, Detections]]:
    """Yield the name and the detections of each baseline that the model has settings for.

    `scores` is what `baseline_scores` returned.
    """
    settings = _stored_settings(model)
    if not settings:
        return
    cohort, features, profile = scored.cohort, scored.features, scored.cohort.profile

    def detections(firing: NDArray[np.bool_], onset: NDArray[np.int64]) -> Detections:
        return Detections(firing, onset, unsuppressed_alerts(cohort, firing, scored.score))

    for name, limit, are_log_odds in (
        ("time_in_care", settings.time_in_care_limit, False),
        ("news2", settings.news2_limit, False),
        ("logistic", settings.logistic_limit, True),
        ("forest", settings.forest_limit, True),
    ):
        if name in scores and limit is not None:
            yield name, _threshold_detections(cohort, scores[name], limit, are_log_odds)

    sums, rise_start = cusum(scored.score, features.count, settings.cusum_drift)
    onset = np.maximum(cohort.time[rise_start], cohort.time - profile.window)
    yield "cusum", detections(_crosses_upwards(sums, settings.cusum_limit), onset)

    for name, detector, rate in (
        ("bocpd", settings.bocpd_detector, settings.bocpd_rate),
        ("skf", model.settings.calm, settings.skf_rate),
    ):
        evidence = scored.run_detector(detector, rate)
        since_first_visit = np.rint(evidence.steps.change_time * (profile.unit / MICROSECOND))
        onset = features.first + since_first_visit.astype(np.int64)
        yield name, detections(_is_new_changepoint(evidence), onset)


def _stored_settings(model: TrainedModel) -> BaselineSettings | None:
    if BASELINES_FILE not in model.files:
        return None
    return msgspec.json.decode(model.files[BASELINES_FILE], type=BaselineSettings)


def _threshold_detections(
    cohort: LabelledCohort, values: NDArray[np.float64], limit: float, are_log_odds: bool
) -> Detections:
    """Detect the values at or above `limit`, and suppress repeats as the threshold rule does.

    Suppression ends early when the odds escalate, which only values that are log-odds can show.
    """
    firing = values >= limit
    score = values if are_log_odds else np.zeros(len(values))
    alerts = unsuppressed_alerts(cohort, firing, score, steady=firing)
    return Detections(firing, cohort.time, alerts)


def _is_new_changepoint(evidence: Evidence) -> NDArray[np.bool_]:
    """Return where the most probable changepoint is new and lies within the alert window."""
    return evidence.steps.is_new & evidence.recent


def _crosses_upwards(sums: NDArray[np.float64], limit: float) -> NDArray[np.bool_]:
    # A patient's first sum is zero, so no crossing spans two patients.
    above = sums > limit
    return above & ~np.roll(above, 1)


@njit(cache=True, nogil=True)
def cusum(
    score: NDArray[np.float64], count: NDArray[np.int64], drift: float
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Return Page's upper CUSUM at each visit, and the index of the visit at which it left zero.

    The sum is taken about each patient's running mean score. `count` is `Features.count`, so 1
    begins a patient and equal counts are readings of one session, of which only the last carries
    over. Unlike `skf.baselines.Cusum`, the sum does not restart at an alarm, so one pass serves
    every limit.
    """
    sums = np.zeros(len(score))
    rise_start = np.arange(len(score))
    mean = 0.0  # of the patient's complete sessions
    previous_sum = 0.0  # at the end of the previous session
    previous_rise_start = 0
    for i in range(len(score)):
        if count[i] == 1:
            continue
        if count[i] > count[i - 1]:
            mean = score[i - 1] if count[i] == 2 else mean + (score[i - 1] - mean) / count[i - 1]
            previous_sum = sums[i - 1]
            previous_rise_start = rise_start[i - 1]
        sums[i] = max(previous_sum + score[i] - mean - drift, 0.0)
        if previous_sum > 0:
            rise_start[i] = previous_rise_start
    return sums, rise_start
