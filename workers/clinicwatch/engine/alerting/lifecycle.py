"""Raising and retracting one patient's alerts."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from clinicwatch.domain.alert import alert_id
from clinicwatch.engine.alerting.suppression import (
    AlertRecord,
    suppresses_limit,
    suppresses_rule,
)
from clinicwatch.engine.scoring.assessment import Assessment
from clinicwatch.engine.versions.arrivals import Arrival
from clinicwatch.engine.versions.history import Change, History, Version
from clinicwatch.model.directory import TrainedModel


class RaisedAlert(NamedTuple):
    """A new alert, with what its message is made from."""

    record: AlertRecord
    clinic_id: str | None
    assessment: Assessment


class AlertLifecycle:
    """The alerts that a patient has had. Only these make a decision depend on arrival order."""

    def __init__(
        self,
        model: TrainedModel,
        alerts: Iterable[AlertRecord],
        assess_last: Callable[[Sequence[Version]], Assessment],
    ) -> None:
        """`assess_last` scores a history, and returns the assessment of its last visit."""
        self._model, self._profile = model, model.profile
        self._alerts = {alert.alert_id: alert for alert in alerts}
        self._assess_last = assess_last

    def active(self) -> list[AlertRecord]:
        """Return the alerts that are not retracted."""
        return [alert for alert in self._alerts.values() if not alert.retracted]

    def active_among(self, alert_ids: Collection[str]) -> list[str]:
        """Return those of the ids whose alerts are active, sorted."""
        return sorted(alert.alert_id for alert in self.active() if alert.alert_id in alert_ids)

    def muted_until(self) -> int | None:
        """Return the latest end of the window of an active alert of the model's rule."""
        return max((alert.window_end for alert in self.active() if alert.mutes), default=None)

    def raise_unless_suppressed(
        self, visit: Version, assessment: Assessment, arrival: Arrival, newest_time: int
    ) -> RaisedAlert | None:
        """Raise an alert for whatever in the assessment no earlier alert suppresses."""
        profile = self._profile
        # The clock counts if it is earlier, so that a visit dated ahead closes no window.
        is_open = visit.time + profile.window >= min(newest_time, arrival.now)
        publish = arrival.live and is_open
        # An alert that was sent to nobody does not suppress one that would be sent.
        others = [alert for alert in self.active() if alert.published or not publish]

        fires = assessment.fires and not any(
            suppresses_rule(alert, visit.time, assessment, arrival.dismissed, profile)
            for alert in others
        )
        limits = [
            name
            for name in assessment.urgent
            if not any(suppresses_limit(alert, visit.time, name, profile) for alert in others)
        ]
        if not fires and not limits:
            return None

        earlier = sum(alert.visit_id == visit.visit_id for alert in self._alerts.values())
        record = AlertRecord(
            alert_id=alert_id(visit.patient_id, visit.visit_id, earlier),
            patient_id=visit.patient_id,
            visit_id=visit.visit_id,
            seq=arrival.version.seq,
            time=visit.time,
            window_end=visit.time + profile.window,
            risk=assessment.risk,
            model_version=self._model.version,
            mutes=fires,
            limits=limits,
            published=publish,
        )
        self._alerts[record.alert_id] = record
        return RaisedAlert(record, visit.clinic_id, assessment)

    def retract(self, change: Change, history: History) -> list[AlertRecord]:
        """Retract the alerts that a correction shows to be false, and return them.

        Adding values to a visit retracts nothing: the alert was right on what was known.
        """
        if not change.is_correction:
            return []
        retracted = [
            replace(alert, retracted=True)
            for alert in self.active()
            if self._depends_on(alert, change, history)
            and not self._would_raise_again(alert, history)
        ]
        self._alerts |= {alert.alert_id: alert for alert in retracted}
        return retracted

    def _depends_on(self, alert: AlertRecord, change: Change, history: History) -> bool:
        """Return whether the corrected visit was among those from which the alert was raised."""
        old = change.removed
        assert old is not None
        if alert.visit_id == old.visit_id:
            return True
        if history.first_seen[old.visit_id] > alert.seq:
            return False
        if 0 <= alert.time - old.time <= self._profile.session_span:
            return True
        # This model may never have agreed with another model's alert, so a change outside that
        # alert's session is no test of it.
        changed_at, _ = min(change.positions)
        return changed_at <= alert.time and alert.model_version == self._model.version

    def _would_raise_again(self, alert: AlertRecord, history: History) -> bool:
        """Judge by the visits that were known when it was raised, with their corrected values."""
        known = history.known_at(alert.seq)
        visit_ids = [visit.visit_id for visit in known]
        if alert.visit_id not in visit_ids:
            return False
        up_to_alert = known[: visit_ids.index(alert.visit_id) + 1]
        if abs(up_to_alert[-1].time - alert.time) >= alert.window:
            return False
        assessment = self._assess_last(up_to_alert)
        still_urgent = all(
            self._profile.resolve(name) in assessment.urgent for name in alert.limits
        )
        return still_urgent and (assessment.fires or not alert.mutes)
