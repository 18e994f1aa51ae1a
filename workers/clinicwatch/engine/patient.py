"""What one arrival does to one patient's history and alerts.

tests/reference/alerts.py states the same rules with no regard for speed.
"""

from collections import deque
from copy import copy
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from clinicwatch.engine.alerting.lifecycle import AlertChanges, AlertLifecycle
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
    alerts: AlertChanges
    muted_until: int | None  # in epoch microseconds


@dataclass
class Patient:
    """One patient, for the length of one step."""

    history: History
    alerts: AlertLifecycle

    def receive(self, arrival: Arrival, scored: ScoredVisits) -> Decision:
        """Apply one arrival. `scored` covers the history as it is after that arrival."""
        change = self.history.apply(arrival.version)
        alerts = self.alerts.update(arrival, change, self.history, scored)
        assessment = scored[change.added] if change.added else None
        return Decision(
            version=arrival.version,
            outcome=Outcome.ALERT if alerts.raised else self._outcome(change, assessment),
            assessment=assessment,
            in_order=change.in_order,
            newest=None if change.in_order else self._newest(scored),
            alerts=alerts,
            muted_until=self.alerts.muted_until(),
        )

    def receive_live_copy(self, arrival: Arrival, scored: ScoredVisits) -> AlertChanges:
        """Look again at a backfilled visit, now that its alerts may be published."""
        self.history.live.add(arrival.version.visit_id)
        return self.alerts.update(arrival, Change(), self.history, scored)

    def merge_decisions(
        self, arrivals: list[Arrival], changes: list[Change], scored: ScoredVisits
    ) -> list[Decision]:
        """Decide on a merge's versions, which have made these changes to the history.

        The history is judged only as a whole, so the last version has all the alerts.
        """
        alerts = [AlertChanges(arrival.seq) for arrival in arrivals[:-1]]
        alerts.append(self.alerts.update_after_merge(arrivals[-1], changes, self.history, scored))
        newest, muted_until = self._newest(scored), self.alerts.muted_until()
        decisions = []
        for arrival, change, own in zip(arrivals, changes, alerts, strict=True):
            assessment = scored[change.added] if change.added else None
            outcome = Outcome.ALERT if own.raised else self._outcome(change, assessment)
            decisions.append(
                Decision(arrival.version, outcome, assessment, False, newest, own, muted_until)
            )
        return decisions

    def next_turn(
        self, queue: deque[Arrival], session_start: int | None
    ) -> tuple[list[Arrival], list[Version]]:
        """Take the next arrival from the queue, and those after it that are in order.

        Return them with the visits to score: the whole history as it will then be, or the part from
        `session_start` on. That part is enough only if the session still begins there, and nothing
        before it changes. Otherwise this raises `IncompleteHistoryError`.
        """
        history, turn = copy(self.history), [queue.popleft()]
        change = history.apply(turn[0].version)
        while queue and history.is_next(queue[0].version):
            turn.append(queue.popleft())
            history.apply(turn[-1].version)
        if session_start is None:
            return turn, history.visits

        visits = history.since((session_start, ""))
        changed_at = min((time for time, _ in change.positions), default=-inf)
        if changed_at < session_start or not visits or visits[0].time != session_start:
            history.require()
        return turn, visits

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
