"""Raising, publishing and retracting one patient's alerts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import NamedTuple

from clinicwatch.domain.alert import alert_id
from clinicwatch.engine.alerting.record import AlertRecord, muted_until
from clinicwatch.engine.alerting.retraction import RetractionTest
from clinicwatch.engine.alerting.suppression import Suppression
from clinicwatch.engine.scoring.assessment import Assessment
from clinicwatch.engine.scoring.scorer import Scorer
from clinicwatch.engine.versions.arrivals import Arrival
from clinicwatch.engine.versions.history import Change, History, Version, position
from clinicwatch.engine.versions.table import ScoredVisits


class RaisedAlert(NamedTuple):
    """A new alert, with what its message is made from."""

    record: AlertRecord
    clinic_id: str | None
    assessment: Assessment


@dataclass
class AlertChanges:
    """What one arrival did to its patient's alerts."""

    seq: int
    retracted: list[AlertRecord] = field(default_factory=list)
    published: list[AlertRecord] = field(default_factory=list)  # they were raised earlier
    raised: list[RaisedAlert] = field(default_factory=list)


class AlertLifecycle:
    """The alerts that a patient has had. Only these make a decision depend on arrival order."""

    def __init__(
        self, alerts: Iterable[AlertRecord], scorer: Scorer, retraction_test: RetractionTest
    ) -> None:
        self._alerts = {alert.alert_id: alert for alert in alerts}
        self._scorer, self._model = scorer, scorer.model
        self._retraction_test = retraction_test

    def active(self) -> list[AlertRecord]:
        """Return the alerts that are not retracted."""
        return [alert for alert in self._alerts.values() if not alert.retracted]

    def muted_until(self) -> int | None:
        return muted_until(self._alerts.values())

    def update(
        self, arrival: Arrival, change: Change, history: History, scored: ScoredVisits
    ) -> AlertChanges:
        """Apply the alert rules after a change, which `history` and `scored` already have."""
        arrived = history.current(arrival.version.visit_id) or arrival.version
        affected = self._affected(arrived, change, history, scored)
        return self._judge(arrival, arrived, [change], affected, history, scored)

    def update_after_merge(
        self, last: Arrival, applied: Sequence[Change], history: History, scored: ScoredVisits
    ) -> AlertChanges:
        """Apply the alert rules once, after all the changes that a merge or its undoing made.

        Beside the visits that it added, every one whose window is open is judged again, since the
        alerts have changed as well.
        """
        window = self._model.profile.window
        added = {change.added.visit_id for change in applied if change.added}
        affected = {
            visit.visit_id: visit
            for visit in filter(scored.is_flagged, history.visits)
            if visit.visit_id in added or history.is_open(visit, window, last.now)
        }
        return self._judge(last, None, applied, affected, history, scored)

    def _judge(
        self,
        arrival: Arrival,
        arrived: Version | None,
        applied: Sequence[Change],
        affected: dict[str, Version],
        history: History,
        scored: ScoredVisits,
    ) -> AlertChanges:
        """Return what changes do to the alerts. Without `arrived`, each visit is taken as new."""
        changes = AlertChanges(arrival.seq)

        # 1. Retract the alerts that a correction proves false.
        corrections = [change for change in applied if change.is_correction]
        for alert in self.active() if corrections else []:
            if self._retraction_test.disproves(corrections, history, alert):
                changes.retracted.append(self._keep(replace(alert, retracted=True)))

        # 2. Publish or raise whatever the changes call for.
        # What a retracted alert had suppressed may be anywhere in the history.
        others = filter(scored.is_flagged, history.visits) if changes.retracted else ()
        visits = {visit.visit_id: visit for visit in (*affected.values(), *others)}
        for visit in sorted(visits.values(), key=position):
            suppression = Suppression(visit, scored[visit], arrived or visit, history, self._model)
            had_suppressed = list(filter(suppression.applies, changes.retracted))
            if visit.visit_id in affected or had_suppressed:
                publish = self._is_for_subscribers(visit, had_suppressed, arrival, history)
                if publish:
                    changes.published += self._publish_alerts_of(visit)
                changes.raised += self._raise_unless_suppressed(suppression, arrival, publish)
        return changes

    @staticmethod
    def _affected(
        arrived: Version, change: Change, history: History, scored: ScoredVisits
    ) -> dict[str, Version]:
        """Return the arrival's visit, if it is current, and the flagged ones from the change on."""
        later = history.since(min(change.positions)) if change.positions else []
        affected = {visit.visit_id: visit for visit in later if scored.is_flagged(visit)}
        if history.current(arrived.visit_id):
            affected[arrived.visit_id] = arrived
        return affected

    def _is_for_subscribers(
        self, visit: Version, replaced: Sequence[AlertRecord], arrival: Arrival, history: History
    ) -> bool:
        """Return whether a visit's alert goes to the topic, whichever arrival raises it."""
        # Whoever was sent a retraction must be sent what takes that alert's place.
        earlier = [*self._alerts_of(visit), *replaced]
        if any(alert.published and alert.retracted for alert in earlier):
            return True
        return visit.visit_id in history.live and history.is_open(
            visit, self._model.profile.window, arrival.now
        )

    def _publish_alerts_of(self, visit: Version) -> list[AlertRecord]:
        unsent = (a for a in self._alerts_of(visit) if not a.published and not a.retracted)
        return [self._keep(replace(alert, published=True)) for alert in unsent]

    def _raise_unless_suppressed(
        self, suppression: Suppression, arrival: Arrival, publish: bool
    ) -> list[RaisedAlert]:
        """Raise one alert for all that no other suppresses at a visit, or none."""
        visit, assessment, active = suppression.visit, suppression.assessment, self.active()
        # An alert that was sent to nobody does not suppress one that would be sent, unless staff
        # have seen it and called its value usual.
        others = [alert for alert in active if alert.published or not publish]
        fires = assessment.fires and not any(map(suppression.mutes, others))
        urgent = {
            name: value
            for name, value in assessment.urgent.items()
            if not any(suppression.covers(alert, name) for alert in others)
            and not any(suppression.is_usual(alert, name) for alert in active)
        }
        if not fires and not urgent:
            return []
        return [self._raise(visit, assessment, arrival, fires, urgent, publish)]

    def _raise(
        self,
        visit: Version,
        assessment: Assessment,
        arrival: Arrival,
        fires: bool,
        urgent: dict[str, float],
        publish: bool,
    ) -> RaisedAlert:
        # An undone merge takes alerts away, so their number alone could repeat an id.
        ids = (
            alert_id(visit.patient_id, visit.visit_id, earlier, arrival.erasures)
            for earlier in count(len(self._alerts_of(visit)))
        )
        record = AlertRecord(
            alert_id=next(each for each in ids if each not in self._alerts),
            patient_id=visit.patient_id,
            visit_id=visit.visit_id,
            seq=arrival.seq,
            time=visit.time,
            window_end=visit.time + self._model.profile.window,
            risk=assessment.risk,
            model_version=self._model.version,
            rule=self._scorer.rule_name if fires else None,
            urgent=urgent,
            published=publish,
        )
        return RaisedAlert(self._keep(record), visit.clinic_id, assessment)

    def _alerts_of(self, visit: Version) -> list[AlertRecord]:
        return [alert for alert in self._alerts.values() if alert.visit_id == visit.visit_id]

    def _keep(self, alert: AlertRecord) -> AlertRecord:
        self._alerts[alert.alert_id] = alert
        return alert
