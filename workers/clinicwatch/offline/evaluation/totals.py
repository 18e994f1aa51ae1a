"""The per-patient totals from which every metric of a method is computed."""

from collections.abc import Mapping

import numpy as np
from numba import njit
from numpy.typing import NDArray

from clinicwatch.model.profile import MICROSECOND
from clinicwatch.offline.cohort.alert_counts import match_alerts
from clinicwatch.offline.cohort.detections import Detections
from clinicwatch.offline.cohort.labels import LabelledCohort

# Named arrays of one shape: [patient] here, and [resample] once `metrics` has added them up.
Totals = Mapping[str, NDArray[np.float64]]

_NEVER = np.iinfo(np.int64).max
_VISIT_LEVEL_TOTALS = "ill_visits", "true_positives", "false_positives", "detected", "delay"


def patient_totals(cohort: LabelledCohort, detections: Detections) -> Totals:
    """Return a method's totals for each patient. Spans other than `days` are in time units."""
    matches = match_alerts(cohort, detections.alerts, detections.alerted_at)
    alerts = detections.alerts[matches.in_period]
    catches = detections.alerts[matches.catches]
    lead_time = matches.lead_time / (cohort.profile.unit / MICROSECOND)
    episodes = np.bincount(cohort.episode_column("patient"), minlength=cohort.patients)

    # For the utility, a visit is called ill if it lies within one alert window after an alert.
    flagged_at = _flag_times(
        cohort.patient, cohort.time, alerts, cohort.time[alerts], cohort.profile.window
    )
    gain = _utility_gain(cohort) * cohort.in_period
    all_visits = np.arange(len(cohort.time))
    return {
        "days": cohort.patient_days,
        "episodes": episodes.astype(np.float64),
        "alerts": _by_patient(cohort, alerts),
        "false_alerts": _by_patient(cohort, detections.alerts[matches.false]),
        "caught": _by_patient(cohort, catches),
        "caught_before_test": _by_patient(cohort, catches[lead_time > 0]),
        "lead_time": _by_patient(cohort, catches, lead_time),
        "utility": _by_patient(cohort, all_visits, gain * (flagged_at != _NEVER)),
        "best_utility": _by_patient(cohort, all_visits, gain.clip(0)),
        **_visit_level_totals(cohort, detections),
    }


def _visit_level_totals(cohort: LabelledCohort, detections: Detections) -> Totals:
    """Return the totals for the metrics in section 4 of Li, Wang and Gu (arXiv:2310.18611).

    Every detection, suppressed or not, flags the visits in one alert window from its onset, even
    those that are already past. A detection over two windows after the test earns nothing.
    """
    if detections.firing is None or not len(cohort.episodes):
        return dict.fromkeys(_VISIT_LEVEL_TOTALS, np.zeros(cohort.patients))
    window = cohort.profile.window
    start = cohort.episode_column("start")
    end = cohort.episode_column("end")
    deadline = cohort.episode_column("anchor") + 2 * window

    firing = np.flatnonzero(detections.firing)
    flagged_at = _flag_times(cohort.patient, cohort.time, firing, detections.onset[firing], window)
    true_positive = cohort.label & (flagged_at <= deadline[cohort.episode])
    false_positive = cohort.in_period & ~cohort.label & (flagged_at != _NEVER)

    # The delay runs from the start of the labels to the first detection of an onset within them.
    first_detections, delays = [], []
    for episode, patient in enumerate(cohort.episode_column("patient")):
        visits = cohort.visits_of(patient)
        onset = detections.onset[visits]
        detects_episode = (
            detections.firing[visits]
            & (start[episode] <= onset)
            & (onset <= end[episode])
            & (cohort.time[visits] <= deadline[episode])
        )
        if detects_episode.any():
            first = visits[detects_episode.argmax()]
            first_detections.append(first)
            delays.append(cohort.time[first] - start[episode])
    detecting = np.array(first_detections, np.int64)
    delay = np.array(delays, np.int64) / (cohort.profile.unit / MICROSECOND)
    return {
        "ill_visits": _by_patient(cohort, cohort.label),
        "true_positives": _by_patient(cohort, true_positive),
        "false_positives": _by_patient(cohort, false_positive),
        "detected": _by_patient(cohort, detecting),
        "delay": _by_patient(cohort, detecting, delay),
    }


def _by_patient(
    cohort: LabelledCohort,
    visits: NDArray[np.int64] | NDArray[np.bool_],
    weights: NDArray[np.float64] | None = None,
) -> NDArray[np.float64]:
    """Count each patient's visits among these indices or this mask, or sum their `weights`."""
    return np.bincount(cohort.patient[visits], weights, cohort.patients).astype(np.float64)


def _utility_gain(cohort: LabelledCohort) -> NDArray[np.float64]:
    """Return what calling each hour ill earns over calling it well in the PhysioNet 2019 Challenge.

    If the profile's labels are not the Challenge's, the gain is zero and the utility undefined.
    """
    if (cohort.profile.time_unit, cohort.profile.label_window) != ("hours", (-6, 3)):
        return np.zeros(len(cohort.time))
    ill_patients, first_episodes = np.unique(cohort.episode_column("patient"), return_index=True)
    onset = np.full(cohort.patients, np.inf)
    onset[ill_patients] = cohort.episode_column("anchor")[first_episodes]
    hours = (cohort.time - onset[cohort.patient]) / (cohort.profile.unit / MICROSECOND)
    if_called_ill = np.maximum(np.minimum((hours + 12) / 6, (3 - hours) / 9), -0.05)
    if_called_well = np.minimum(-2 * (hours + 6) / 9, 0)
    return np.where(hours <= 3, if_called_ill - if_called_well, 0)


@njit(cache=True, nogil=True)
def _flag_times(
    patient: NDArray[np.int64],
    time: NDArray[np.int64],
    detecting: NDArray[np.int64],
    onsets: NDArray[np.int64],
    window: int,
) -> NDArray[np.int64]:
    """Return, for each visit, the time of the first detection that flags it, or `_NEVER`.

    `detecting` holds the indices of the detecting visits, and `onsets` their onsets. Each flags its
    patient's visits in the `window` from its onset. All times are in microseconds.
    """
    flagged_at = np.full(len(time), _NEVER)
    for k in range(len(detecting)):
        detection = detecting[k]
        i = detection
        while i > 0 and patient[i - 1] == patient[detection] and time[i - 1] >= onsets[k]:
            i -= 1
        while i < len(time) and patient[i] == patient[detection] and time[i] < onsets[k] + window:
            flagged_at[i] = min(flagged_at[i], time[detection])
            i += 1
    return flagged_at
