"""Method 2, which is kept so that `verify` can repeat its decisions. Nothing else may use it.

It scored as method 3 does, and differs in these ways. An urgent alert suppressed its measurement
for a whole alert window, whatever the value or the answer. A dismissal counted for every visit
that was judged after it. A correction was put to the model in use. An alert was published if the
arrival that raised it came live.
"""

from dataclasses import replace

from clinicwatch.engine.alerting.lifecycle import AlertChanges, AlertLifecycle
from clinicwatch.engine.alerting.record import AlertRecord
from clinicwatch.engine.alerting.suppression import has_escalated
from clinicwatch.engine.engine import Engine
from clinicwatch.engine.scoring.assessment import Assessment
from clinicwatch.engine.versions.arrivals import Arrival
from clinicwatch.engine.versions.history import Change, History, Version
from clinicwatch.engine.versions.table import ScoredVisits


class _Method2Lifecycle(AlertLifecycle):
    def update(
        self, arrival: Arrival, change: Change, history: History, scored: ScoredVisits
    ) -> AlertChanges:
        changes, profile = AlertChanges(arrival.seq), self._model.profile
        for alert in self.active() if change.is_correction else []:
            if self._depends_on(alert, change, history) and not self._raises_again(alert, history):
                changes.retracted.append(self._keep(replace(alert, retracted=True)))

        starts = change.positions + [(a.time - a.window + 1, "") for a in changes.retracted]
        for visit in filter(scored.is_flagged, history.since(min(starts)) if starts else []):
            assessment = scored[visit]
            publish = arrival.version.live and history.is_open(visit, profile.window, arrival.now)
            others = [alert for alert in self.active() if alert.published or not publish]
            fires = assessment.fires and not any(
                self._mutes(alert, visit, assessment, arrival) for alert in others
            )
            near = [alert for alert in others if abs(visit.time - alert.time) < alert.window]
            covered = {profile.resolve(name) for alert in near for name in alert.limits}
            urgent = {name: v for name, v in assessment.urgent.items() if name not in covered}
            if fires or urgent:
                raised = self._raise(visit, assessment, arrival, fires, urgent, publish)
                changes.raised.append(raised)
        return changes

    def _mutes(
        self, alert: AlertRecord, visit: Version, assessment: Assessment, arrival: Arrival
    ) -> bool:
        constants, span = self._model.profile.constants, alert.window
        if arrival.version.came_after_dismissal(alert.alert_id):
            span = int(constants.dismissed_mute * span)
        elif assessment.steady and visit.time > alert.time:
            span += int(constants.rest * span)
        escalated = has_escalated(alert.risk, assessment.risk, constants.escalation)
        return alert.mutes and abs(visit.time - alert.time) < span and not escalated

    def _depends_on(self, alert: AlertRecord, change: Change, history: History) -> bool:
        old = change.removed
        assert old is not None
        if alert.visit_id == old.visit_id:
            return True
        if history.versions[old.visit_id][0].seq > alert.seq:
            return False
        if 0 <= alert.time - old.time <= self._model.profile.session_span:
            return True
        changed_at, _ = min(change.positions)
        return changed_at <= alert.time and alert.model_version == self._model.version

    def _raises_again(self, alert: AlertRecord, history: History) -> bool:
        known = [v for v in history.visits if history.versions[v.visit_id][0].seq <= alert.seq]
        visit_ids = [visit.visit_id for visit in known]
        if alert.visit_id not in visit_ids:
            return False
        *earlier, alerted = known[: visit_ids.index(alert.visit_id) + 1]
        if abs(alerted.time - alert.time) >= alert.window:
            return False
        table, resolve = self._retraction_test.table, self._model.profile.resolve
        assessment = table.score(self._scorer.new_states(), [*earlier, alerted])[alerted]
        still_urgent = all(resolve(name) in assessment.urgent for name in alert.limits)
        return still_urgent and (assessment.fires or not alert.mutes)


class Method2Engine(Engine):
    lifecycle = _Method2Lifecycle
