"""A method as one number a visit, so that moving a threshold gives it more or fewer alerts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray
from scipy.special import logit

from clinicwatch.engine.scoring.changepoint import Evidence
from clinicwatch.engine.scoring.rules import paper, posterior
from clinicwatch.model.settings import Rule, RuleName, Settings
from clinicwatch.offline.cohort.detections import unsuppressed_alerts
from clinicwatch.offline.cohort.labels import LabelledCohort
from clinicwatch.offline.cohort.scores import ScoredCohort
from clinicwatch.offline.cohort.watch_flags import watch_flags

_TINY = 1e-15  # keeps the logarithm of a setting finite


@dataclass(frozen=True)
class AlertScore:
    """A method that fires wherever `value` reaches a threshold. NaN never does.

    A plain score, such as the risk or NEWS2, alerts once an alert window, as the watch list does.
    One of the engine's rules also has `rise`, and is suppressed as it is in the engine.
    """

    value: NDArray[np.float64]  # [visit]
    # [visit]: up to this threshold the rule fires on a clear rise, and above it as `steady`.
    rise: NDArray[np.float64] | None = None
    # A cumulative sum stays high long after an illness, so it fires only as it crosses upwards.
    is_cumulative: bool = False

    def alerts(
        self, cohort: LabelledCohort, threshold: float, log_odds: NDArray[np.float64]
    ) -> NDArray[np.int64]:
        """Return the sorted indices of the visits that alert. `log_odds` is that of the risk."""
        firing = self.value >= threshold
        if self.is_cumulative:  # a patient's first sum is zero, so no crossing spans two patients
            firing &= self.value > 0
            return unsuppressed_alerts(cohort, firing & ~np.roll(firing, 1), log_odds)
        if self.rise is None:
            return watch_flags(cohort, firing)
        return unsuppressed_alerts(cohort, firing, log_odds, steady=self.rise < threshold)

    @staticmethod
    def pooled(parts: Sequence["AlertScore"], order: NDArray[np.int64]) -> "AlertScore":
        """Join one method's scores of several groups of patients, and put them in this order."""
        value = np.concatenate([part.value for part in parts])[order]
        rises = [part.rise for part in parts if part.rise is not None]
        rise = np.concatenate(rises)[order] if rises else None
        return AlertScore(value, rise, parts[0].is_cumulative)


def rule_scores(scored: ScoredCohort, settings: Settings) -> dict[str, AlertScore]:
    """Return the engine's rules as scores. A threshold of zero gives each rule as it was tuned.

    As in tuning, they lack the engine's second look at a session that is still unfinished.
    """

    def with_evidence(name: RuleName) -> tuple[Rule, Evidence]:
        rule = settings.rules[name]
        return rule, scored.run_detector(settings.calm, rule.rate, rule.incidence_weight)

    return {
        "threshold": AlertScore(
            scored.score - _log_odds(settings.rules["threshold"].high_risk),
            rise=np.broadcast_to(-np.inf, len(scored.score)),
        ),
        "paper": _paper_score(*with_evidence("paper")),
        "posterior": _posterior_score(*with_evidence("posterior")),
    }


def _paper_score(rule: Rule, evidence: Evidence) -> AlertScore:
    """The threshold moves the level of the screening test and, in warm-up, the high risk."""
    can_fire = paper(replace(rule, level=1.0, high_risk=0.0), evidence).firing
    significance = np.log(max(rule.level, _TINY) / evidence.steps.p_value.clip(_TINY))
    height = _log_odds(evidence.risk) - _log_odds(rule.high_risk)
    value = np.where(can_fire, np.where(evidence.warming, height, significance), -np.inf)
    return AlertScore(value, rise=value)


def _posterior_score(rule: Rule, evidence: Evidence) -> AlertScore:
    """The threshold moves both of the rule's risks by the same log-odds."""
    can_rise = posterior(replace(rule, risk=0.0, high_risk=np.inf), evidence).firing
    can_be_high = posterior(replace(rule, risk=np.inf, high_risk=0.0), evidence).firing
    risk = _log_odds(evidence.local_risk)
    highest_risk = np.where(evidence.warming, np.maximum(risk, _log_odds(evidence.risk)), risk)
    rise = np.where(can_rise, risk - _log_odds(rule.risk), -np.inf)
    high = np.where(can_be_high, highest_risk - _log_odds(rule.high_risk), -np.inf)
    return AlertScore(np.maximum(rise, high), rise)


def _log_odds(risk: float | NDArray[np.float64]) -> NDArray[np.float64]:
    return np.asarray(logit(np.clip(risk, _TINY, 1 - _TINY)))
