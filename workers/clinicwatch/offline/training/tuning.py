"""Tuning on validation scores. Every method gets the same grid search and the same objective."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Generic

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit, logit

from clinicwatch.engine.scoring.changepoint import Evidence
from clinicwatch.engine.scoring.rules import RULES
from clinicwatch.model.settings import DetectorParameters, Rule, RuleName
from clinicwatch.offline.cohort.alert_counts import count_alerts_at
from clinicwatch.offline.cohort.detections import unsuppressed_alerts
from clinicwatch.offline.cohort.labels import LabelledCohort
from clinicwatch.offline.cohort.scores import ScoredCohort
from clinicwatch.offline.cohort.watch_flags import watch_flags
from clinicwatch.offline.training.operating_points import OperatingPoint, Setting, frontier

GRID_SIZE = 360  # the number of settings tried for each method that has a threshold
# Changepoints per alert window: the grid for methods that tune the hazard, and the others' value.
RATE_GRID = np.geomspace(1e-5, 1, 8)
DEFAULT_RATE = 0.1
# Bayes' rule would give 1. This validated as well, and hides fewer alerts if cases go unreported.
INCIDENCE_WEIGHT = 0.5

# The posterior rule's grid, apart from `high_risk`: the probability that a rise must have, and how
# far `risk` lies below `high_risk` on the logit scale.
_RISE_PROBABILITIES = 0.1, 0.5
_RISK_GAPS = 0.25, 0.75, 1.5

# Settings in the order of one parameter, each with the indices of the visits at which it alerts.
Sweep = Iterable[tuple[Setting, NDArray[np.int64]]]


@dataclass(frozen=True)
class SearchResult(Generic[Setting]):
    """The setting that a search chose, and all that it tried."""

    best: OperatingPoint[Setting]
    tried: list[OperatingPoint[Setting]]

    def worth_keeping(self) -> list[OperatingPoint[Setting]]:
        """Return the points that some budget would choose, and the one that the search chose."""
        kept = frontier(self.tried)
        return kept if self.best in kept else [*kept, self.best]


@dataclass(frozen=True)
class Tuner:
    """A grid search for the best alert F1 or, given a budget, for the most episodes caught."""

    cohort: LabelledCohort
    budget: float | None = None  # alerts per 100 patient-days

    def search(self, sweeps: Iterable[Sweep[Setting]]) -> SearchResult[Setting]:
        """Try every setting of every sweep, and choose the best."""
        peaks, tried = [], []
        for sweep in sweeps:
            points = [measure(self.cohort, setting, alerts) for setting, alerts in sweep]
            objectives = np.array([self.objective(point) for point in points])
            if self.budget is None:
                # F1 is noisy along a sweep. A broad peak holds for new patients; a spike does not.
                objectives = gaussian_filter1d(objectives, len(objectives) / 50)
            peaks.append((objectives.max(), points[objectives.argmax()]))
            tried += points
        _, best = max(peaks, key=lambda peak: peak[0])
        return SearchResult(best, tried)

    def objective(self, point: OperatingPoint[Setting]) -> float:
        """Return what the search maximises."""
        return point.counts.f1 if self.budget is None else point.merit(self.budget)


def measure(
    cohort: LabelledCohort, setting: Setting, alerts: NDArray[np.int64]
) -> OperatingPoint[Setting]:
    """Return how a setting did, given the indices of the visits at which it alerts."""
    counts = count_alerts_at(cohort, alerts)
    days = cohort.patient_days
    # Two standard errors are added. Alerts cluster, so the patient is the sampling unit.
    alerts_by_patient = np.bincount(cohort.patient[alerts], minlength=len(days))
    expected_by_patient = days * (counts.alerts / days.sum())
    standard_error = np.sqrt(np.square(alerts_by_patient - expected_by_patient).sum())
    least_budget = float(100 * (counts.alerts + 2 * standard_error) / days.sum())
    return OperatingPoint(setting, counts, least_budget)


def watch_limits(scored: ScoredCohort) -> list[OperatingPoint[float]]:
    """Return the limits on the risk that some budget would choose for the watch list."""
    cohort, risk = scored.cohort, expit(scored.score)
    limits = expit(threshold_grid(scored.score, GRID_SIZE)).tolist()
    tried = [measure(cohort, limit, watch_flags(cohort, risk >= limit)) for limit in limits]
    return frontier(tried, early=True)


def threshold_grid(values: NDArray[np.float64], size: int) -> list[float]:
    """Return `size` rising thresholds, reached by nine values in ten, then by a few, then none."""
    smallest_share = min(max(3 / len(values), 1e-4), 0.1)
    shares = np.geomspace(0.9, smallest_share, size - 1)
    return [*np.quantile(values, 1 - shares).tolist(), float(values.max()) + 5]


def rule_alerts(
    scored: ScoredCohort, name: RuleName, rule: Rule, evidence: Evidence
) -> NDArray[np.int64]:
    """Return the indices of the visits at which the engine's rule of this name would alert."""
    verdict = RULES[name](rule, evidence)
    return unsuppressed_alerts(scored.cohort, verdict.firing, scored.score, verdict.steady)


def shift_risks(rule: Rule, high_score: float) -> Rule:
    """Return the rule with `high_risk` at this logit, and `risk` as far below it as before."""
    gap = logit(rule.high_risk) - logit(rule.risk)
    return replace(rule, high_risk=float(expit(high_score)), risk=float(expit(high_score - gap)))


def tune_rules(
    scored: ScoredCohort, detector: DetectorParameters, tuner: Tuner, with_incidence: bool
) -> dict[RuleName, SearchResult[Rule]]:
    """Tune each of the engine's three alert rules."""
    window = scored.cohort.profile.alert_window
    default_rate = DEFAULT_RATE / window
    incidence_weight = INCIDENCE_WEIGHT if with_incidence else 0.0
    default_evidence = scored.run_detector(detector, default_rate, incidence_weight)

    def sweep(name: RuleName, rules: Iterable[Rule], evidence: Evidence) -> Sweep[Rule]:
        return ((rule, rule_alerts(scored, name, rule, evidence)) for rule in rules)

    risks = expit(threshold_grid(scored.score, GRID_SIZE)).tolist()
    threshold_rules = (Rule(rate=default_rate, high_risk=risk) for risk in risks)
    threshold = tuner.search([sweep("threshold", threshold_rules, default_evidence)])

    def posterior_sweeps() -> Iterator[Sweep[Rule]]:
        variants = list(product(_RISE_PROBABILITIES, _RISK_GAPS))
        high_scores = threshold_grid(scored.score, GRID_SIZE // len(variants))
        for probability, gap in variants:
            template = Rule(
                rate=default_rate,
                high_risk=0.5,
                risk=float(expit(-gap)),
                probability=probability,
                incidence_weight=incidence_weight,
            )
            rules = (shift_risks(template, high_score) for high_score in high_scores)
            yield sweep("posterior", rules, default_evidence)

    def paper_sweeps() -> Iterator[Sweep[Rule]]:
        levels = np.geomspace(0.25, 1e-7, GRID_SIZE // len(RATE_GRID)).tolist()
        for rate in (RATE_GRID / window).tolist():
            # This rule takes the tuned threshold as its `high_risk`, for patients in warm-up.
            rules = (replace(threshold.best.setting, rate=rate, level=level) for level in levels)
            yield sweep("paper", rules, scored.run_detector(detector, rate))

    return {
        "posterior": tuner.search(posterior_sweeps()),
        "paper": tuner.search(paper_sweeps()),
        "threshold": threshold,
    }
