"""The model's alert rules. Each says, from the evidence at a visit, whether it fires there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from clinicwatch.engine.scoring.changepoint import Evidence
from clinicwatch.model.settings import Rule, RuleName


@dataclass(frozen=True)
class Verdict:
    """What a rule says, with one entry a visit."""

    changed: NDArray[np.bool_]  # the rule sees a recent change, of any kind
    firing: NDArray[np.bool_]  # the visit alerts, unless an earlier alert suppresses it
    steady: NDArray[np.bool_]  # it fires on a high risk, with no clear rise


def paper(rule: Rule, evidence: Evidence) -> Verdict:
    """Fire if the most probable changepoint is new and recent, and passes the screening test."""
    changed = evidence.steps.is_new & evidence.recent
    high = evidence.risk >= rule.high_risk
    rose = changed & (evidence.steps.p_value <= rule.level)
    return Verdict(changed, np.where(evidence.warming, high, rose), np.zeros_like(rose))


def posterior(rule: Rule, evidence: Evidence) -> Verdict:
    """Fire on a raised risk after a probable, significant rise, or on a high risk not falling."""
    steps, warming, risk = evidence.steps, evidence.warming, evidence.local_risk
    high = (risk >= rule.high_risk) | (warming & (evidence.risk >= rule.high_risk))
    clear = (steps.rise_probability >= rule.probability) & (steps.rise_p_value <= rule.level)
    rose = ~warming & clear & (risk >= rule.risk)
    steady = ~rose & high & (warming | (steps.rise_probability > 0))
    return Verdict(evidence.recent | clear | high, rose | steady, steady)


def threshold(rule: Rule, evidence: Evidence) -> Verdict:
    """Fire on a high risk alone. This rule sees no rise, so it is always `steady`."""
    high = evidence.risk >= rule.high_risk
    return Verdict(high, high, high)


RULES: dict[RuleName, Callable[[Rule, Evidence], Verdict]] = {
    "paper": paper,
    "posterior": posterior,
    "threshold": threshold,
}
