"""Tuning on validation scores. Every method gets the same grid search and the same objective."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Generic, TypeVar

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit, logit

from clinicwatch.engine.scoring.changepoint import Evidence
from clinicwatch.engine.scoring.rules import RULES
from clinicwatch.model.settings import DetectorParameters, Rule, RuleName
from clinicwatch.offline.cohort.alert_counts import AlertCounts, count_alerts_at
from clinicwatch.offline.cohort.detections import unsuppressed_alerts
from clinicwatch.offline.cohort.labels import LabelledCohort
from clinicwatch.offline.cohort.scores import ScoredCohort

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

Setting = TypeVar("Setting")
# Settings in the order of one parameter, each with the indices of the visits at which it alerts.
Sweep = Iterable[tuple[Setting, NDArray[np.int64]]]


@dataclass(frozen=True)
class Trial(Generic[Setting]):
    """One setting, and how it did on the validation cohort."""

    setting: Setting
    counts: AlertCounts
    alert_rate: float  # alerts per 100 patient-days
    alert_rate_bound: float  # the smallest budget that it is likely to keep on other patients too
    objective: float  # higher is better


@dataclass(frozen=True)
class SearchResult(Generic[Setting]):
    """The trial that a search chose, and all that it made."""

    best: Trial[Setting]
    trials: list[Trial[Setting]]


@dataclass(frozen=True)
class Tuner:
    """A grid search for the best alert F1 or, given a budget, for the most episodes caught."""

    cohort: LabelledCohort
    budget: float | None = None  # alerts per 100 patient-days

    def search(self, sweeps: Iterable[Sweep[Setting]]) -> SearchResult[Setting]:
        """Try every setting of every sweep, and choose the best."""
        peaks, all_trials = [], []
        for sweep in sweeps:
            trials = [self._trial(setting, alerts) for setting, alerts in sweep]
            objectives = np.array([trial.objective for trial in trials])
            if self.budget is None:
                # F1 is noisy along a sweep. A broad peak holds for new patients; a spike does not.
                objectives = gaussian_filter1d(objectives, len(objectives) / 50)
            peaks.append((objectives.max(), trials[objectives.argmax()]))
            all_trials += trials
        _, best = max(peaks, key=lambda peak: peak[0])
        return SearchResult(best, all_trials)

    def _trial(self, setting: Setting, alerts: NDArray[np.int64]) -> Trial[Setting]:
        counts = count_alerts_at(self.cohort, alerts)
        days = self.cohort.patient_days
        # The bound adds two standard errors. Alerts cluster, so the patient is the sampling unit.
        alerts_by_patient = np.bincount(self.cohort.patient[alerts], minlength=len(days))
        expected_by_patient = days * (counts.alerts / days.sum())
        standard_error = np.sqrt(np.square(alerts_by_patient - expected_by_patient).sum())
        rate = float(100 * counts.alerts / days.sum())
        bound = float(100 * (counts.alerts + 2 * standard_error) / days.sum())
        if self.budget is None:
            return Trial(setting, counts, rate, bound, counts.f1)
        return Trial(setting, counts, rate, bound, _budget_objective(counts, bound, self.budget))


def _budget_objective(counts: AlertCounts, alert_rate_bound: float, budget: float) -> float:
    """Return the episodes caught, or a negative number for a setting that exceeds the budget."""
    if alert_rate_bound > budget:
        return budget - alert_rate_bound
    return counts.caught + 1 / (2 + counts.alerts)  # fewer alerts break a tie


def operating_points(
    trials: Sequence[Trial[Rule]], chosen: Trial[Rule]
) -> dict[float, AlertCounts]:
    """Return the counts that six round budgets would give, from just below the chosen rate up."""
    budgets = [float(f"{digit}e{power}") for power in range(-3, 4) for digit in (1, 2, 5)]
    first = max(int(np.searchsorted(budgets, chosen.alert_rate)) - 1, 0)

    def best_within(budget: float) -> Trial[Rule]:
        return max(
            trials,
            key=lambda trial: _budget_objective(trial.counts, trial.alert_rate_bound, budget),
        )

    return {budget: best_within(budget).counts for budget in budgets[first : first + 6]}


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
                risk=expit(-gap),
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
