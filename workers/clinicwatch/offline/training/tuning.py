"""Choosing each method's settings on validation scores, by one search and one goal."""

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
from clinicwatch.offline.cohort.alert_counts import AlertCounts, count, raised
from clinicwatch.offline.cohort.labels import LabelledCohort
from clinicwatch.offline.cohort.scores import ScoredCohort

SETTINGS = 360  # tried for each method that has a limit to turn
RATES = np.geomspace(1e-5, 1, 8)  # changes in an alert window, for methods that turn the hazard
USUAL_RATE = 0.1  # and for the others
INCIDENCE_WEIGHT = 0.5  # validated as well as Bayes' 1, and silences less where cases go unreported

Setting = TypeVar("Setting")
# Settings in the order of one dial, each with the visits at which it alerts.
Sweep = Iterable[tuple[Setting, NDArray[np.int64]]]


@dataclass(frozen=True)
class Choice(Generic[Setting]):
    setting: Setting
    tally: AlertCounts
    rate: float  # alerts in 100 patient-days
    bound: float  # the least budget that it is likely to keep, on other patients too
    merit: float


@dataclass(frozen=True)
class Tuned(Generic[Setting]):
    best: Choice[Setting]
    tried: list[Choice[Setting]]


@dataclass(frozen=True)
class Goal:
    """The best alert-level F1; or the most episodes caught within a budget of alerts."""

    cohort: LabelledCohort
    budget: float | None = None  # alerts in 100 patient-days

    def judge(self, setting: Setting, alerts: NDArray[np.int64]) -> Choice[Setting]:
        tally, days = count(self.cohort, alerts), self.cohort.days
        # Two standard errors are kept in hand. Alerts cluster in patients, so those are the unit.
        each = np.bincount(self.cohort.patient[alerts], minlength=len(days))
        error = np.sqrt(np.square(each - days * (tally.alerts / days.sum())).sum())
        rate, bound = (
            float(100 * n / days.sum()) for n in (tally.alerts, tally.alerts + 2 * error)
        )
        merit = tally.f1 if self.budget is None else _merit(tally, bound, self.budget)
        return Choice(setting, tally, rate, bound, merit)

    def choose(self, sweeps: Iterable[Sweep[Setting]]) -> Tuned[Setting]:
        ranked, tried = [], []
        for sweep in sweeps:
            choices = [self.judge(setting, alerts) for setting, alerts in sweep]
            merits = np.array([choice.merit for choice in choices])
            if self.budget is None:
                # F1 is ragged along a dial. A broad hill carries over to new patients; a spike not.
                merits = gaussian_filter1d(merits, len(merits) / 50)
            ranked.append((merits.max(), choices[merits.argmax()]))
            tried += choices
        return Tuned(max(ranked, key=lambda pair: pair[0])[1], tried)


def _merit(tally: AlertCounts, bound: float, budget: float) -> float:
    """Of two settings that catch as many, the quieter wins."""
    return budget - bound if bound > budget else tally.caught + 1 / (2 + tally.alerts)


def operating_points(
    tried: Sequence[Choice[Rule]], chosen: Choice[Rule]
) -> dict[float, AlertCounts]:
    """What a few round budgets would give, from somewhat below the chosen rate to far above it."""
    budgets = [float(f"{digit}e{power}") for power in range(-3, 4) for digit in (1, 2, 5)]
    first = max(int(np.searchsorted(budgets, chosen.rate)) - 1, 0)
    return {
        budget: max(tried, key=lambda each: _merit(each.tally, each.bound, budget)).tally
        for budget in budgets[first : first + 6]
    }


def limits(values: NDArray[np.float64], steps: int) -> list[float]:
    """Limits that ever fewer values reach: from nine in ten, to a few, to none."""
    shares = np.geomspace(0.9, min(max(3 / len(values), 1e-4), 0.1), steps - 1)
    return [*np.quantile(values, 1 - shares).tolist(), float(values.max()) + 5]


def alerts_of(
    scored: ScoredCohort, name: RuleName, rule: Rule, evidence: Evidence
) -> NDArray[np.int64]:
    verdict = RULES[name](rule, evidence)
    return raised(scored.cohort, verdict.firing, scored.score, verdict.steady)


def shifted(rule: Rule, high_score: float) -> Rule:
    """The posterior rule with both of its risks moved together, on the logit scale."""
    drop = logit(rule.high_risk) - logit(rule.risk)
    return replace(rule, high_risk=float(expit(high_score)), risk=float(expit(high_score - drop)))


def tune_rules(
    scored: ScoredCohort, calm: DetectorParameters, goal: Goal, with_incidence: bool
) -> dict[RuleName, Tuned[Rule]]:
    window = scored.cohort.profile.alert_window
    rate, weight = USUAL_RATE / window, INCIDENCE_WEIGHT if with_incidence else 0.0
    usual = scored.evidence(calm, rate, weight)

    def sweep(name: RuleName, rules: Iterable[Rule], evidence: Evidence) -> Sweep[Rule]:
        return ((rule, alerts_of(scored, name, rule, evidence)) for rule in rules)

    risks = expit(limits(scored.score, SETTINGS)).tolist()
    plain = (Rule(rate=rate, high_risk=risk) for risk in risks)
    threshold = goal.choose([sweep("threshold", plain, usual)])

    def posterior_sweeps() -> Iterator[Sweep[Rule]]:
        shapes = list(product((0.1, 0.5), (0.25, 0.75, 1.5)))
        scores = limits(scored.score, SETTINGS // len(shapes))
        for probability, drop in shapes:
            shape = Rule(
                rate=rate,
                high_risk=0.5,
                risk=expit(-drop),
                probability=probability,
                incidence_weight=weight,
            )
            yield sweep("posterior", (shifted(shape, score) for score in scores), usual)

    def paper_sweeps() -> Iterator[Sweep[Rule]]:
        levels = np.geomspace(0.25, 1e-7, SETTINGS // len(RATES)).tolist()
        for rate in (RATES / window).tolist():
            rules = (replace(threshold.best.setting, rate=rate, level=level) for level in levels)
            yield sweep("paper", rules, scored.evidence(calm, rate))

    return {
        "posterior": goal.choose(posterior_sweeps()),
        "paper": goal.choose(paper_sweeps()),
        "threshold": threshold,
    }
