"""When an earlier alert makes a new one needless.

Suppression applies before and after the alert's time, so a late visit does not alert when a later
one already has.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numba import njit
from numba.extending import register_jitable
from numpy.typing import NDArray

from clinicwatch.engine.scoring.assessment import Assessment
from clinicwatch.model.profile import Profile


@dataclass(frozen=True)
class AlertRecord:
    """What later decisions need to know of an alert. Times are in epoch microseconds."""

    alert_id: str
    patient_id: str
    visit_id: str
    seq: int  # of the arrival that raised it, which may be another visit's
    time: int
    window_end: int
    risk: float
    model_version: str
    mutes: bool  # the model's rule fired, so the alert suppresses that rule
    limits: list[str]  # the measurements that were at or beyond an urgent limit
    published: bool  # it went to the alerts topic
    retracted: bool = False

    @property
    def window(self) -> int:
        """The alert window of the model that raised it, in microseconds."""
        return self.window_end - self.time


def suppresses_limit(alert: AlertRecord, time: int, measurement: str, profile: Profile) -> bool:
    """Return whether an alert suppresses an urgent value of a measurement at a time."""
    is_near = abs(time - alert.time) < alert.window
    return is_near and measurement in map(profile.resolve, alert.limits)


def suppresses_rule(
    alert: AlertRecord,
    time: int,
    assessment: Assessment,
    dismissed: Collection[str],
    profile: Profile,
) -> bool:
    """Return whether an alert suppresses the model's rule, which fires at a time."""
    constants, span = profile.constants, alert.window
    if alert.alert_id in dismissed:
        span = int(constants.dismissed_mute * span)
    elif assessment.steady and time > alert.time:
        span += int(constants.rest * span)
    is_near = abs(time - alert.time) < span
    escalated = _has_escalated(alert.risk, assessment.risk, constants.escalation)
    return alert.mutes and is_near and not escalated


@register_jitable
def _has_escalated(old_risk: float, new_risk: float, odds_ratio: float) -> bool:
    """Return whether the odds have grown by at least this ratio."""
    return new_risk > old_risk and (
        new_risk * (1 - old_risk) >= odds_ratio * old_risk * (1 - new_risk)
    )


def unsuppressed(
    patients: NDArray[np.int64],
    times: NDArray[np.int64],
    risks: NDArray[np.float64],
    steady: NDArray[np.bool_],
    profile: Profile,
) -> NDArray[np.bool_]:
    """Return which of the visits at which a rule fires would raise an alert.

    This is `suppresses_rule` for whole histories without dismissals, compiled, because tuning
    calls it thousands of times. Every array has one entry a visit, sorted by patient and time.
    """
    spans = profile.window + steady * int(profile.constants.rest * profile.window)
    odds_ratio = float(profile.constants.escalation)
    return np.asarray(_unsuppressed(patients, times, risks, spans, odds_ratio))


@njit(cache=True, nogil=True)
def _unsuppressed(
    patients: NDArray[np.int64],
    times: NDArray[np.int64],
    risks: NDArray[np.float64],
    spans: NDArray[np.int64],
    odds_ratio: float,
) -> NDArray[np.bool_]:
    raises = np.ones(len(times), np.bool_)
    alerts, count = np.empty(len(times), np.int64), 0  # the visits that have alerted so far
    for visit in range(len(times)):
        for alert in alerts[:count][::-1]:
            if patients[alert] != patients[visit] or times[visit] - times[alert] >= spans[visit]:
                break
            if not _has_escalated(risks[alert], risks[visit], odds_ratio):
                raises[visit] = False
                break
        if raises[visit]:
            alerts[count] = visit
            count += 1
    return raises
