"""How well a method did. Each measure is a ratio of sums over patients, so one bootstrap serves."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from msgspec import Struct
from numba import njit
from numpy.typing import NDArray

from clinicwatch.model.profile import MICROSECOND
from clinicwatch.offline.cohort.alert_counts import alert_f1
from clinicwatch.offline.cohort.labels import NONE, LabelledCohort
from clinicwatch.offline.training.baselines import Detections

RESAMPLES = 1000
_NEVER = np.iinfo(np.int64).max

Sums = Mapping[str, NDArray[np.float64]]


class Estimate(Struct, frozen=True):
    """A value and its 95% interval, from resampling patients."""

    value: float
    low: float
    high: float


class Measures(Struct, frozen=True, kw_only=True):
    """Spans are in the profile's time unit. A measure with nothing to average is null."""

    alerts: int
    caught: int
    caught_before_test: int
    false_alerts: int
    caught_share: Estimate | None
    caught_before_test_share: Estimate | None
    alerts_per_catch: Estimate | None
    alerts_per_100_patient_days: Estimate | None
    lead_time: Estimate | None
    alert_f1: Estimate | None
    alert_f1_over_threshold: Estimate | None
    visit_precision: Estimate | None
    visit_recall: Estimate | None
    visit_f1: Estimate | None
    detection_delay: Estimate | None
    utility: Estimate | None


class Comparison(Struct, frozen=True, kw_only=True):
    """One method against another, on the same patients: a ratio, and three differences."""

    alert_f1_ratio: Estimate | None
    caught_share: Estimate | None
    caught_before_test_share: Estimate | None
    alerts_per_100_patient_days: Estimate | None


def auroc(score: NDArray[np.float64], label: NDArray[np.bool_]) -> float:
    """The chance that an ill visit outscores a well one, with ties as half."""
    well, ill = np.sort(score[~label]), score[label]
    below = np.searchsorted(well, ill, "left") + np.searchsorted(well, ill, "right")
    return float(below.mean() / (2 * len(well)))


def by_patient(cohort: LabelledCohort, detections: Detections) -> Sums:
    """Everything that the measures add up, with one entry for each patient."""
    unit, kept = cohort.profile.unit / MICROSECOND, cohort.counted[detections.alerts]
    told = (cohort.time[detections.alerts] if detections.told is None else detections.told)[kept]
    alerts, total = detections.alerts[kept], partial(_total, cohort)

    is_true = cohort.episode[alerts] != NONE
    caught, first = np.unique(cohort.episode[alerts[is_true]], return_index=True)
    catches = alerts[is_true][first]
    lead = (cohort.of_episodes("anchor")[caught] - told[is_true][first]) / unit

    every, gain = np.arange(len(cohort.time)), _utility_gain(cohort) * cohort.counted
    open_alert = _marked(cohort.patient, cohort.time, alerts, cohort.time[alerts], cohort.window)
    return {
        "days": cohort.days,
        "episodes": total(cohort.starts[cohort.of_episodes("patient")]),
        "alerts": total(alerts),
        "false_alerts": total(alerts[~is_true]),
        "caught": total(catches),
        "early": total(catches[lead > 0]),
        "lead": total(catches, lead),
        "utility": total(every, gain * (open_alert != _NEVER)),
        "best_utility": total(every, gain.clip(0)),
        **_by_visit(cohort, detections),
    }


def _by_visit(cohort: LabelledCohort, detections: Detections) -> Sums:
    """The paper marks the window that follows each onset, in hindsight."""
    names = "labelled", "hits", "false_marks", "detected", "delay"
    if detections.firing is None or not len(cohort.episodes):
        return dict.fromkeys(names, np.zeros(cohort.patients))
    start, end, anchor, ill = map(cohort.of_episodes, ("start", "end", "anchor", "patient"))
    # A visit that was marked more than two windows after the test is no true positive.
    at = np.flatnonzero(detections.firing)
    marked_at = _marked(cohort.patient, cohort.time, at, detections.onset[at], cohort.window)
    hit = cohort.label & (marked_at <= anchor[cohort.episode] + 2 * cohort.window)
    false_mark = cohort.counted & ~cohort.label & (marked_at != _NEVER)

    # Delay runs from the start of the labels to the first detection of an onset within them.
    found = []
    for number, patient in enumerate(ill):
        own = at[slice(*np.searchsorted(at, cohort.starts[patient : patient + 2]))]
        within = (detections.onset[own] >= start[number]) & (detections.onset[own] <= end[number])
        useful = cohort.time[own] <= anchor[number] + 2 * cohort.window
        found += [(visit, number) for visit in own[within & useful][:1]]
    detecting, detected = np.array(found, np.int64).reshape(-1, 2).T
    delay = (cohort.time[detecting] - start[detected]) / (cohort.profile.unit / MICROSECOND)
    counts = (_total(cohort, visits) for visits in (cohort.label, hit, false_mark, detecting))
    return dict(zip(names, (*counts, _total(cohort, detecting, delay)), strict=True))


def _total(
    cohort: LabelledCohort, visits: NDArray[Any], each: NDArray[np.float64] | None = None
) -> NDArray[np.float64]:
    return np.bincount(cohort.patient[visits], each, cohort.patients).astype(np.float64)


def summarise(sums: Mapping[str, Sums]) -> dict[str, Measures]:
    """Measures for each method."""
    resampled = dict(zip(sums, _resample(*sums.values()), strict=True))
    with np.errstate(divide="ignore", invalid="ignore"):
        baseline = f1_of(resampled["threshold"]) if "threshold" in sums else np.array(np.nan)
        return {method: _measures(each, baseline) for method, each in resampled.items()}


def compare(candidate: Sums, incumbent: Sums) -> Comparison:
    new, old = _resample(candidate, incumbent)
    with np.errstate(divide="ignore", invalid="ignore"):
        more_alerts = 100 * (new["alerts"] - old["alerts"])
        return Comparison(
            alert_f1_ratio=_estimate(f1_of(new) / f1_of(old)),
            caught_share=_estimate((new["caught"] - old["caught"]) / old["episodes"]),
            caught_before_test_share=_estimate((new["early"] - old["early"]) / old["episodes"]),
            alerts_per_100_patient_days=_estimate(more_alerts / old["days"]),
        )


def _resample(*methods: Sums) -> list[Sums]:
    """Totals of the cohort itself, and then of its resamples. All see the same, and so pair."""
    table = np.array([list(each.values()) for each in methods])  # method, sum, patient
    table = np.ascontiguousarray(table[..., methods[0]["days"] > 0])
    rng, patients = np.random.default_rng(0), table.shape[-1]
    draws = (
        np.bincount(rng.integers(patients, size=patients), None, patients) for _ in range(RESAMPLES)
    )
    totals = np.stack([table.sum(axis=-1), *(table @ draw for draw in draws)], axis=-1)
    return [dict(zip(each, rows, strict=True)) for each, rows in zip(methods, totals, strict=True)]


def f1_of(s: Sums) -> NDArray[np.float64]:
    return alert_f1(s["episodes"], s["caught"], s["false_alerts"])


def _measures(s: Sums, baseline: NDArray[np.float64]) -> Measures:
    return Measures(
        alerts=int(s["alerts"][0]),
        caught=int(s["caught"][0]),
        caught_before_test=int(s["early"][0]),
        false_alerts=int(s["false_alerts"][0]),
        caught_share=_estimate(s["caught"] / s["episodes"]),
        caught_before_test_share=_estimate(s["early"] / s["episodes"]),
        alerts_per_catch=_estimate((s["caught"] + s["false_alerts"]) / s["caught"]),
        alerts_per_100_patient_days=_estimate(100 * s["alerts"] / s["days"]),
        lead_time=_estimate(s["lead"] / s["caught"]),
        alert_f1=_estimate(f1_of(s)),
        alert_f1_over_threshold=_estimate(f1_of(s) / baseline),
        visit_precision=_estimate(s["hits"] / (s["hits"] + s["false_marks"])),
        visit_recall=_estimate(s["hits"] / s["labelled"]),
        visit_f1=_estimate(2 * s["hits"] / (s["hits"] + s["false_marks"] + s["labelled"])),
        detection_delay=_estimate(s["delay"] / s["detected"]),
        utility=_estimate(s["utility"] / s["best_utility"]),
    )


def _estimate(values: NDArray[np.float64]) -> Estimate | None:
    if not np.isfinite(values[0]):
        return None
    low, high = np.quantile(values[np.isfinite(values)], [0.025, 0.975])
    return Estimate(float(values[0]), float(low), float(high))


def _utility_gain(cohort: LabelledCohort) -> NDArray[np.float64]:
    """What calling each hour ill earns over calling it well, in the PhysioNet 2019 Challenge.

    Zero for a profile whose labels are not the Challenge's, which leaves the utility undefined.
    """
    if (cohort.profile.time_unit, cohort.profile.label_window) != ("hours", (-6, 3)):
        return np.zeros(len(cohort.time))
    ill, first = np.unique(cohort.of_episodes("patient"), return_index=True)
    onset = np.full(cohort.patients, np.inf)
    onset[ill] = cohort.of_episodes("anchor")[first]
    hours = (cohort.time - onset[cohort.patient]) / (cohort.profile.unit / MICROSECOND)
    positive = np.maximum(np.minimum((hours + 12) / 6, (3 - hours) / 9), -0.05)
    negative = np.minimum(-2 * (hours + 6) / 9, 0)
    return np.where(hours <= 3, positive - negative, 0)


@njit(cache=True, nogil=True)
def _marked(
    patient: NDArray[np.int64],
    time: NDArray[np.int64],
    at: NDArray[np.int64],
    onset: NDArray[np.int64],
    window: int,
) -> NDArray[np.int64]:
    """For each visit, when it was first found to lie within a window that follows an onset."""
    marked = np.full(len(time), _NEVER)
    for k in range(len(at)):
        who, i = patient[at[k]], at[k]
        while i > 0 and patient[i - 1] == who and time[i - 1] >= onset[k]:
            i -= 1
        while i < len(time) and patient[i] == who and time[i] < onset[k] + window:
            marked[i] = min(marked[i], time[at[k]])
            i += 1
    return marked
