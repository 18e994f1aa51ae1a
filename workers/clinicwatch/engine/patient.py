"""What one arrival does to one patient's history and alerts.

tests/reference/alerts.py states the same rules with no regard for speed.
"""

from collections import deque
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

from clinicwatch.engine.alerting.lifecycle import AlertLifecycle, RaisedAlert
from clinicwatch.engine.alerting.suppression import AlertRecord
from clinicwatch.engine.scoring.assessment import Assessment, Outcome
from clinicwatch.engine.versions.arrivals import Arrival
from clinicwatch.engine.versions.history import Change, History, Version
from clinicwatch.engine.versions.table import ScoredVisits


class NewestVisit(NamedTuple):
    """The end of a history. The audit stores it for an arrival that was not that end itself."""

    time: int  # in epoch microseconds
    clinic_id: str | None
    risk: float


class Decision(NamedTuple):
    """Everything that was decided on one arrival."""

    version: Version
    outcome: Outcome
    assessment: Assessment | None  # None if the version is withdrawn or superseded
    in_order: bool
    newest: NewestVisit | None
    raised: list[RaisedAlert]
    retracted: list[AlertRecord]
    dismissed: list[str]  # the ids of the alerts whose dismissal was taken into account
    muted_until: int | None  # in epoch microseconds


@dataclass
class Patient:
    """One patient, for the length of one step."""

    history: History
    alerts: AlertLifecycle

    def receive(self, arrival: Arrival, scored: ScoredVisits) -> Decision:
        """Apply one arrival. `scored` covers the history as it is after that arrival."""
        change = self.history.apply(arrival.version)

        # 1. Retract the alerts that depended on a value which has now changed.
        retracted = self.alerts.retract(change, self.history)

        # 2. Look at every visit from the first affected one, and raise what is not suppressed.
        # A retracted alert may have suppressed visits as far before it as after it.
        starts = change.positions + [(alert.time - alert.window + 1, "") for alert in retracted]
        affected = self.history.since(min(starts)) if starts else []
        flagged = [visit for visit in affected if scored.is_flagged(visit)]
        dismissed = self.alerts.active_among(arrival.dismissed) if flagged else []
        raised = []
        for visit in flagged:
            newest_time = self.history.visits[-1].time
            alert = self.alerts.raise_unless_suppressed(visit, scored[visit], arrival, newest_time)
            if alert:
                raised.append(alert)

        # 3. Describe the arrival for the audit.
        assessment = scored[change.added] if change.added else None
        return Decision(
            version=arrival.version,
            outcome=Outcome.ALERT if raised else self._outcome(change, assessment),
            assessment=assessment,
            in_order=change.in_order,
            newest=None if change.in_order else self._newest(scored),
            raised=raised,
            retracted=retracted,
            dismissed=dismissed,
            muted_until=self.alerts.muted_until(),
        )

    def next_turn(self, queue: deque[Arrival]) -> tuple[list[Arrival], list[Version]]:
        """Take the next arrival from the queue, and those after it that are in order.

        Return them with the visits that the history will have once they are received.
        """
        history, turn = copy(self.history), [queue.popleft()]
        history.apply(turn[0].version)
        while queue and history.is_next(queue[0].version):
            turn.append(queue.popleft())
            history.apply(turn[-1].version)
        return turn, history.visits

    def _outcome(self, change: Change, assessment: Assessment | None) -> Outcome:
        """Return the outcome of an arrival that raised no alert."""
        if change.superseded:
            return Outcome.SUPERSEDED
        if not change.added or not assessment:
            return Outcome.WITHDRAWN
        if not change.removed and change.added.time < self.history.visits[-1].time:
            return Outcome.LATE
        return assessment.outcome

    def _newest(self, scored: ScoredVisits) -> NewestVisit | None:
        if not self.history.visits:
            return None
        visit = self.history.visits[-1]
        return NewestVisit(visit.time, visit.clinic_id, scored[visit].risk)
