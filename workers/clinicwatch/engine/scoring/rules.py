"""The alert rules: from the evidence at a visit to its outcome."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from clinicwatch.engine.scoring.changepoint import Evidence
from clinicwatch.model.settings import Rule, RuleName


class Outcome(IntEnum):
    WARMING_UP, NO_CHANGE, SCREENED_OUT, MUTED, ALERT, LATE, WITHDRAWN, SUPERSEDED = range(8)


@dataclass(frozen=True)
class Verdict:
    changed: NDArray[np.bool_]  # the rule sees a recent change, of any kind
    firing: NDArray[np.bool_]  # the visit alerts, unless the patient is muted
    steady: NDArray[np.bool_]  # it fires with no clear rise


def paper(rule: Rule, evidence: Evidence) -> Verdict:
    """The most probable changepoint is new and recent, and passes screening."""
    changed = evidence.steps.is_new & evidence.recent
    warming, high = evidence.warming, evidence.risk >= rule.high_risk
    rose = changed & (evidence.steps.p_value <= rule.level)
    return Verdict(changed, (warming & high) | (~warming & rose), np.zeros_like(rose))


def posterior(rule: Rule, evidence: Evidence) -> Verdict:
    """A raised risk after a probable, significant rise; or a high one that is not falling."""
    steps, warming, risk = evidence.steps, evidence.warming, evidence.local_risk
    high = (risk >= rule.high_risk) | (warming & (evidence.risk >= rule.high_risk))
    clear = (steps.rise_probability >= rule.probability) & (steps.rise_p_value <= rule.level)
    rose = ~warming & clear & (risk >= rule.risk)
    steady = ~rose & high & (warming | (steps.rise_probability > 0))
    return Verdict(evidence.recent | clear | high, rose | steady, steady)


def threshold(rule: Rule, evidence: Evidence) -> Verdict:
    """The risk alone. It sees no rise, and so is muted as `posterior` is without one."""
    high = evidence.risk >= rule.high_risk
    return Verdict(high, high, high)


RULES: dict[RuleName, Callable[[Rule, Evidence], Verdict]] = {
    "paper": paper,
    "posterior": posterior,
    "threshold": threshold,
}


def outcomes(verdict: Verdict, evidence: Evidence, urgent: NDArray[np.bool_]) -> NDArray[np.int8]:
    """Of each reading, should it raise no alert. Each line overrules those above it."""
    outcome = np.full(len(urgent), Outcome.NO_CHANGE, np.int8)
    outcome[verdict.changed] = Outcome.SCREENED_OUT
    outcome[evidence.warming] = Outcome.WARMING_UP
    outcome[verdict.firing | urgent] = Outcome.MUTED
    return outcome
