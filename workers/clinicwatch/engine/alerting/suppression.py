"""When an earlier alert makes a new one needless, because somebody has been told already.

Suppression applies before and after the alert's time, so a late visit does not alert when a later
one already has. A dismissal counts only for values that arrive after it.
"""

from dataclasses import dataclass
from math import isclose, isnan

import numpy as np
from numba import njit
from numba.extending import register_jitable
from numpy.typing import NDArray

from clinicwatch.engine.alerting.reasons import main_reasons
from clinicwatch.engine.alerting.record import AlertRecord
from clinicwatch.engine.scoring.assessment import Assessment
from clinicwatch.engine.versions.history import History, Version, position
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import MICROSECOND, Profile


@dataclass(frozen=True)
class Suppression:
    """The ways in which an alert can suppress one visit, when some version arrives."""

    visit: Version
    assessment: Assessment
    arrival: Version
    history: History
    model: TrainedModel

    def applies(self, alert: AlertRecord) -> bool:
        """Return whether an alert suppresses anything at the visit."""
        return (self.assessment.fires and self.mutes(alert)) or any(
            self.covers(alert, name) or self.is_usual(alert, name)
            for name in self.assessment.urgent
        )

    def covers(self, alert: AlertRecord, name: str) -> bool:
        """Return whether an alert has reported this urgent value, or a like one, in its session."""
        profile = self.model.profile
        if profile.session:
            is_near = 0 <= alert.time - self.assessment.figures.session <= profile.session_span
        else:
            is_near = abs(alert.time - self.visit.time) < profile.unit // MICROSECOND
        return (
            (is_near or alert.visit_id == self.visit.visit_id)
            and self._is_no_worse(alert, name)
            and not self._origin(self.visit, name).came_after_dismissal(alert.alert_id)
        )

    def is_usual(self, alert: AlertRecord, name: str) -> bool:
        """Return whether staff had dismissed an alert's like value as usual for the patient."""
        came_after = self._origin(self.visit, name).came_after_usual(alert.alert_id)
        return came_after and self._is_no_worse(alert, name)

    def mutes(self, alert: AlertRecord) -> bool:
        """Return whether an alert suppresses the model's rule, which fires at the visit."""
        constants, distance = self.model.profile.constants, abs(self.visit.time - alert.time)
        if not alert.mutes or has_escalated(alert.risk, self.assessment.risk, constants.escalation):
            return False
        span = alert.window
        if self.assessment.steady and self.visit.time > alert.time:
            span += int(constants.rest * span)
        if self._dismissal_counts(alert):
            span = int(constants.dismissed_mute * alert.window)
        return distance < span

    def _is_no_worse(self, alert: AlertRecord, name: str) -> bool:
        """Return whether the value is on the side of the alert's, and less than a step worse."""
        profile, value = self.model.profile, self.assessment.urgent[name]
        measurement = profile.measurements[name]
        side, step = measurement.urgent_side(value), measurement.urgent_step
        for reported_name, reported in alert.urgent.items():
            if profile.resolve(reported_name) == name and measurement.urgent_side(reported) == side:
                worse_by = reported - value if side == "low" else value - reported
                # In binary, 38.65 - 38 falls just short of 0.65.
                return worse_by <= 0 or (worse_by < step and not isclose(worse_by, step))
        return False

    def _dismissal_counts(self, alert: AlertRecord) -> bool:
        """Return whether the rule fires on values of this session that came after a dismissal.

        Staff have seen the others. So a normal late result pages nobody for an old fever.
        """
        start, end = self.assessment.figures.session, position(self.visit)
        arrival = self.arrival
        is_in_session = not arrival.withdrawn and (start, "") <= position(arrival) <= end
        if not is_in_session or not arrival.came_after_dismissal(alert.alert_id):
            return False
        reasons = main_reasons(self.model, self.assessment.features)

        def has_new_reason(visit: Version) -> bool:
            return any(
                not isnan(visit.values[self._index(name)])
                and self._origin(visit, name).came_after_dismissal(alert.alert_id)
                for name in reasons
            )

        if not reasons or has_new_reason(arrival):
            return True
        self.history.require(start)
        session = (visit for visit in self.history.since((start, "")) if position(visit) <= end)
        return any(map(has_new_reason, session))

    def _origin(self, visit: Version, name: str) -> Version:
        return self.history.origin(visit, self._index(name))

    def _index(self, name: str) -> int:
        return list(self.model.profile.measurements).index(name)


@register_jitable
def has_escalated(old_risk: float, new_risk: float, odds_ratio: float) -> bool:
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

    This is `Suppression.mutes` for whole histories without dismissals, compiled, because tuning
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
            if not has_escalated(risks[alert], risks[visit], odds_ratio):
                raises[visit] = False
                break
        if raises[visit]:
            alerts[count] = visit
            count += 1
    return raises
