"""The metrics of a method, with bootstrap intervals.

Every metric is a ratio of totals over patients, so one resampling of the patients serves them all.
The field names of the records here are keys in the output of `evaluate --json`.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from clinicwatch.offline.cohort.alert_counts import alert_f1
from clinicwatch.offline.evaluation.totals import Totals

RESAMPLES = 1000


class Estimate(Struct, frozen=True):
    """A value and its 95% interval, from resampling patients."""

    value: float
    low: float
    high: float


class Metrics(Struct, frozen=True, kw_only=True):
    """How one method did. Spans are in the profile's time unit. An undefined metric is None."""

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
    """One method against another on the same patients: a ratio, and then three differences."""

    alert_f1_ratio: Estimate | None
    caught_share: Estimate | None
    caught_before_test_share: Estimate | None
    alerts_per_100_patient_days: Estimate | None


def compute_metrics(totals: Mapping[str, Totals]) -> dict[str, Metrics]:
    """Return each method's metrics from its per-patient totals.

    `alert_f1_over_threshold` is relative to the method named "threshold", if there is one.
    """
    resampled = dict(zip(totals, _bootstrap(*totals.values()), strict=True))
    with np.errstate(divide="ignore", invalid="ignore"):
        threshold = resampled.get("threshold")
        threshold_f1 = np.array(np.nan) if threshold is None else f1_from_totals(threshold)
        return {method: _metrics(resampled[method], threshold_f1) for method in totals}


def compare(candidate: Totals, incumbent: Totals) -> Comparison:
    """Return how the candidate did relative to the incumbent, from their per-patient totals."""
    new, old = _bootstrap(candidate, incumbent)

    def increase(name: str) -> NDArray[np.float64]:
        return new[name] - old[name]

    with np.errstate(divide="ignore", invalid="ignore"):
        return Comparison(
            alert_f1_ratio=estimate(f1_from_totals(new) / f1_from_totals(old)),
            caught_share=estimate(increase("caught") / old["episodes"]),
            caught_before_test_share=estimate(increase("caught_before_test") / old["episodes"]),
            alerts_per_100_patient_days=estimate(100 * increase("alerts") / old["days"]),
        )


def f1_from_totals(totals: Totals) -> NDArray[np.float64]:
    return alert_f1(totals["episodes"], totals["caught"], totals["false_alerts"])


def resamples(patients: int) -> Iterator[NDArray[np.int64]]:
    """Yield how often each patient is drawn: once each for the cohort itself, then at random."""
    yield np.ones(patients, np.int64)
    rng = np.random.default_rng(0)
    for _ in range(RESAMPLES):
        yield np.bincount(rng.integers(patients, size=patients), minlength=patients)


def _bootstrap(*methods: Totals) -> list[Totals]:
    """Sum each method's totals over the cohort (entry 0), and over each resample of its patients.

    All methods share the same resamples, so comparisons between them are paired.
    """
    table = np.array([list(totals.values()) for totals in methods])  # [method, total, patient]
    in_period = methods[0]["days"] > 0
    table = np.ascontiguousarray(table[..., in_period])
    sums = [table @ times_drawn for times_drawn in resamples(table.shape[-1])]
    by_method = np.stack(sums, axis=-1)  # [method, total, resample]
    return [
        dict(zip(totals.keys(), rows, strict=True))
        for totals, rows in zip(methods, by_method, strict=True)
    ]


def _metrics(totals: Totals, threshold_f1: NDArray[np.float64]) -> Metrics:
    caught = totals["caught"]
    true_positives = totals["true_positives"]
    flagged_visits = true_positives + totals["false_positives"]
    f1 = f1_from_totals(totals)
    return Metrics(
        alerts=int(totals["alerts"][0]),
        caught=int(caught[0]),
        caught_before_test=int(totals["caught_before_test"][0]),
        false_alerts=int(totals["false_alerts"][0]),
        caught_share=estimate(caught / totals["episodes"]),
        caught_before_test_share=estimate(totals["caught_before_test"] / totals["episodes"]),
        alerts_per_catch=estimate((caught + totals["false_alerts"]) / caught),
        alerts_per_100_patient_days=estimate(100 * totals["alerts"] / totals["days"]),
        lead_time=estimate(totals["lead_time"] / caught),
        alert_f1=estimate(f1),
        alert_f1_over_threshold=estimate(f1 / threshold_f1),
        visit_precision=estimate(true_positives / flagged_visits),
        visit_recall=estimate(true_positives / totals["ill_visits"]),
        visit_f1=estimate(2 * true_positives / (flagged_visits + totals["ill_visits"])),
        detection_delay=estimate(totals["delay"] / totals["detected"]),
        utility=estimate(totals["utility"] / totals["best_utility"]),
    )


def estimate(values: NDArray[np.float64]) -> Estimate | None:
    """Return the cohort's own value, which is entry 0, with the middle 95% of the finite values."""
    if not np.isfinite(values[0]):
        return None
    low, high = np.quantile(values[np.isfinite(values)], [0.025, 0.975])
    return Estimate(float(values[0]), float(low), float(high))
