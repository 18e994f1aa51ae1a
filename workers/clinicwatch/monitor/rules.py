"""The alert rules: from the evidence at a visit to its outcome."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numba import njit
from numpy.typing import NDArray

from clinicwatch.model.settings import Rule, RuleName
from clinicwatch.monitor.detector import Evidence
from clinicwatch.monitor.state import NOT_MUTED

WARM_UP = 3  # visits: fewer leave the screening test nothing to compare


class Outcome(IntEnum):
    WARMING_UP, NO_CHANGE, SCREENED_OUT, MUTED, ALERT, LATE = range(6)


@dataclass(frozen=True)
class Verdict:
    changed: NDArray[np.bool_]  # the rule sees a change, of any kind
    alarming: NDArray[np.bool_]  # and it deserves an alert


def paper(rule: Rule, evidence: Evidence) -> Verdict:
    """The most probable changepoint is new and recent, and passes screening."""
    steps = evidence.steps
    changed = steps.is_new & (evidence.elapsed - steps.change_time <= evidence.window)
    return Verdict(changed, changed & (steps.p_value <= rule.level))


def posterior(rule: Rule, evidence: Evidence) -> Verdict:
    """A recent change that passes screening is probable enough, and the risk is high enough."""
    steps = evidence.steps
    rose = (steps.rise_probability >= rule.probability) & (evidence.risk >= rule.risk)
    return Verdict(steps.change_probability >= 0.5, rose)


def threshold(rule: Rule, evidence: Evidence) -> Verdict:
    """The risk alone."""
    high = evidence.risk >= rule.risk
    return Verdict(high, high)


RULES: dict[RuleName, Callable[[Rule, Evidence], Verdict]] = {
    "paper": paper,
    "posterior": posterior,
    "threshold": threshold,
}


def fires(name: RuleName, rule: Rule, evidence: Evidence) -> NDArray[np.bool_]:
    """Which visits raise an alert, unless the patient is muted."""
    alarming = RULES[name](rule, evidence).alarming
    return np.where(evidence.count <= WARM_UP, evidence.risk >= rule.urgent_risk, alarming)


def outcomes(name: RuleName, rule: Rule, evidence: Evidence) -> NDArray[np.int64]:
    """Each visit's outcome, before muting."""
    return np.select(
        [
            fires(name, rule, evidence),
            evidence.count <= WARM_UP,
            RULES[name](rule, evidence).changed,
        ],
        [Outcome.ALERT, Outcome.WARMING_UP, Outcome.SCREENED_OUT],
        Outcome.NO_CHANGE,
    )


@njit(cache=True, nogil=True)  # type: ignore[untyped-decorator]
def mute(
    muted_until: NDArray[np.int64],
    rows: NDArray[np.int64],
    times: NDArray[np.int64],
    firing: NDArray[np.bool_],
    window: int,
) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
    """Which firing visits alert, and each patient's mute after each visit. Updates the mutes."""
    alerts, after = firing.copy(), times.copy()
    for i in range(len(rows)):
        until = muted_until[rows[i]]
        if times[i] >= until:
            until = NOT_MUTED
        alerts[i] &= until == NOT_MUTED
        if alerts[i]:
            # A mute that would end at the very start of 1970 ends a microsecond before.
            until = times[i] + window - (times[i] + window == NOT_MUTED)
        muted_until[rows[i]] = after[i] = until
    return alerts, after
