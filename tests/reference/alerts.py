"""The alert rules in plain Python: one patient, one version at a time, and no saved state.

`score(history)` returns an assessment of each visit, which depends on the history alone. Times are
in epoch microseconds. Which messages become versions is the subject of versions.py.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Visit:
    id: str
    revision: int
    time: int
    withdrawn: bool
    values: tuple[tuple[str, float], ...]  # the plausible ones, each with its measurement


@dataclass
class Alert:
    visit_id: str
    seq: int  # of the arrival that raised it
    time: int
    risk: float
    by_rule: bool  # the model's rule fired
    limits: list[str]  # the measurements at or beyond an urgent limit
    published: bool
    retracted: bool = False
    dismissed: bool = False


@dataclass
class Patient:
    profile: object
    score: object
    seq: int = 0
    current: dict = field(default_factory=dict)  # the highest revision of each visit
    first_seen: dict = field(default_factory=dict)  # the `seq` of each visit's first version
    alerts: list[Alert] = field(default_factory=list)

    def receive(self, new, now, live=True):
        """Apply one version of a visit, and return the outcome that is audited."""
        self.seq += 1
        self.first_seen.setdefault(new.id, self.seq)
        old = self.current.get(new.id)
        if old and old.revision >= new.revision:
            return "superseded"
        self.current[new.id] = new
        old = old if old and not old.withdrawn else None
        history = self.history()

        # 1. Retract the alerts that depended on a value which has now changed.
        starts = [(visit.time, visit.id) for visit in (old, new) if visit and not visit.withdrawn]
        for alert in self.active() if old and changes_a_value(old, new) else []:
            if self.depends_on(alert, old, new) and not self.would_raise_again(alert):
                alert.retracted = True
                starts.append((alert.time - self.profile.window + 1, ""))  # what it suppressed

        # 2. Assess every visit from the first affected one, and raise what is not suppressed.
        count, assessed = len(self.alerts), dict(zip(history, self.score(history), strict=True))
        for visit, assessment in assessed.items():
            if starts and (visit.time, visit.id) >= min(starts):
                is_open = visit.time + self.profile.window >= min(history[-1].time, now)
                self.raise_unless_suppressed(visit, assessment, publish=live and is_open)

        if len(self.alerts) > count:
            return "alert"
        if new.withdrawn:
            return "withdrawn"
        return "late" if not old and new.time < history[-1].time else assessed[new].outcome

    def history(self):
        visits = (visit for visit in self.current.values() if not visit.withdrawn)
        return sorted(visits, key=lambda visit: (visit.time, visit.id))

    def active(self):
        return [alert for alert in self.alerts if not alert.retracted]

    def depends_on(self, alert, old, new):
        changed_at = old.time if new.withdrawn else min(old.time, new.time)
        was_known = self.first_seen[old.id] <= alert.seq
        return alert.visit_id == old.id or (was_known and changed_at <= alert.time)

    def would_raise_again(self, alert):
        """Judge by the visits known when it was raised, with their values as corrected."""
        known = [visit for visit in self.history() if self.first_seen[visit.id] <= alert.seq]
        for visit, assessment in zip(known, self.score(known), strict=True):
            if visit.id == alert.visit_id:
                is_near = abs(visit.time - alert.time) < self.profile.window
                still_urgent = set(alert.limits) <= set(assessment.urgent)
                return is_near and still_urgent and (assessment.fires or not alert.by_rule)
        return False

    def raise_unless_suppressed(self, visit, assessment, publish):
        others = [alert for alert in self.active() if alert.published or not publish]
        fires = assessment.fires and not any(
            self.suppresses_rule(alert, visit, assessment) for alert in others if alert.by_rule
        )
        near = [alert for alert in others if abs(visit.time - alert.time) < self.profile.window]
        limits = [name for name in assessment.urgent if all(name not in a.limits for a in near)]
        if fires or limits:
            self.alerts.append(
                Alert(visit.id, self.seq, visit.time, assessment.risk, fires, limits, publish)
            )

    def suppresses_rule(self, alert, visit, assessment):
        constants, span = self.profile.constants, self.profile.window
        if alert.dismissed:
            span = int(constants.dismissed_mute * span)
        elif assessment.steady and visit.time > alert.time:
            span += int(constants.rest * span)
        new, old = assessment.risk, alert.risk
        escalated = new > old and new * (1 - old) >= constants.escalation * old * (1 - new)
        return abs(visit.time - alert.time) < span and not escalated


def changes_a_value(old, new):
    """Return whether a revision is a correction. One that only adds values is not."""
    return new.withdrawn or new.time != old.time or not set(old.values) <= set(new.values)
