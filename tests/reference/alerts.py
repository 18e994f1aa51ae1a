"""The alert rules in plain Python: one patient, one version at a time, and no saved state.

A model has a `profile`, and `score(history)`, which returns an assessment of each visit. Times are
in epoch microseconds. Which messages become versions is the subject of versions.py.
"""

from dataclasses import dataclass, field, replace

DAY = 86_400_000_000


@dataclass(frozen=True)
class Visit:
    id: str
    revision: int
    time: int
    values: tuple[tuple[str, float], ...]  # the plausible ones, each with its measurement
    withdrawn: bool = False
    presumed: bool = False  # what it lacks was only presumed to be replaced
    seq: int = 0  # its number among the arrivals


@dataclass
class Alert:
    visit_id: str
    seq: int  # of the arrival that raised it
    time: int
    risk: float
    by_rule: bool  # the model's rule fired
    urgent: dict[str, float]  # the values at or beyond an urgent limit
    published: bool
    retracted: bool = False
    model: object = field(default=None, compare=False)
    answers: list = field(default_factory=list, compare=False)  # each after the last `seq` then

    def answer_before(self, seq):
        """Return "usual", "dismissed" or another answer, as it stood when a version arrived."""
        return next((answer for after, answer in self.answers[::-1] if after < seq), None)


@dataclass
class Patient:
    model: object  # the one in use
    seq: int = 0
    versions: dict = field(default_factory=dict)  # each visit's, with the current one last
    live: set = field(default_factory=set)  # the visits that have come through Kafka
    alerts: list[Alert] = field(default_factory=list)

    def answer(self, alert, answer):
        alert.answers.append((self.seq, answer))

    def receive(self, new, now, live=True):
        """Apply one version of a visit, and return the outcome that is audited."""
        self.seq += 1
        new, count = replace(new, seq=self.seq), len(self.alerts)
        versions = self.versions.setdefault(new.id, [])
        if live:
            self.live.add(new.id)
        if versions and versions[-1].revision >= new.revision:
            self.review(versions[-1], now, starts=[], retracted=[])
            return "alert" if len(self.alerts) > count else "superseded"
        old = versions[-1] if versions and not versions[-1].withdrawn else None
        versions.append(new)
        starts = [(visit.time, visit.id) for visit in (old, new) if visit and not visit.withdrawn]

        # 1. Retract the alerts that a correction proves false.
        retracted = []
        for alert in self.active() if old and changes_a_value(old, new) else []:
            was_before = versions[0].seq <= alert.seq and min(starts)[0] <= alert.time
            if (alert.visit_id == new.id or was_before) and self.is_disproved(alert):
                alert.retracted = True
                retracted.append(alert)

        # 2. Raise what no alert covers.
        assessed = self.review(new, now, starts, retracted)
        if len(self.alerts) > count:
            return "alert"
        if new.withdrawn:
            return "withdrawn"
        return "late" if not old and new.time < self.history()[-1].time else assessed[new].outcome

    def receive_live_copy(self, visit_id, now):
        """Take note that a backfilled visit has come again through Kafka."""
        visit = self.versions[visit_id][-1]
        if visit_id not in self.live and not visit.withdrawn and self.is_open(visit, now):
            self.live.add(visit_id)
            self.review(visit, now, starts=[], retracted=[])

    def review(self, arrival, now, starts, retracted):
        """Look at the arrival's visit, at all from the change on, and at what is now uncovered."""
        history = self.history()
        assessed = dict(zip(history, self.model.score(history), strict=True))
        for visit, assessment in assessed.items():
            context = visit, assessment, arrival
            had_covered = [alert for alert in retracted if self.suppresses(alert, *context)]
            is_after_change = starts and (visit.time, visit.id) >= min(starts)
            is_flagged = assessment.fires or assessment.urgent
            if visit.id != arrival.id and not (is_flagged and (is_after_change or had_covered)):
                continue
            own = [alert for alert in self.alerts if alert.visit_id == visit.id]
            replaces = any(alert.published and alert.retracted for alert in own + had_covered)
            publish = replaces or (visit.id in self.live and self.is_open(visit, now))
            for alert in own:
                alert.published |= publish and not alert.retracted

            others = [alert for alert in self.active() if alert.published or not publish]
            fires = assessment.fires and not any(self.mutes(alert, *context) for alert in others)
            urgent = {
                name: value
                for name, value in assessment.urgent.items()
                if not any(self.covers(alert, visit, assessment, name) for alert in others)
                and not any(self.is_usual(alert, visit, name) for alert in self.active())
            }
            if fires or urgent:
                new = Alert(visit.id, self.seq, visit.time, assessment.risk, fires, urgent, publish)
                self.alerts.append(replace(new, model=self.model))
        return assessed

    def history(self):
        visits = (versions[-1] for versions in self.versions.values())
        return in_order(visit for visit in visits if not visit.withdrawn)

    def active(self):
        return [alert for alert in self.alerts if not alert.retracted]

    def is_open(self, visit, now):
        return visit.time + self.model.profile.window >= min(self.history()[-1].time, now)

    # Suppression

    def suppresses(self, alert, visit, assessment, arrival):
        return (assessment.fires and self.mutes(alert, visit, assessment, arrival)) or any(
            self.covers(alert, visit, assessment, name) or self.is_usual(alert, visit, name)
            for name in assessment.urgent
        )

    def covers(self, alert, visit, assessment, name):
        profile = self.model.profile
        if profile.session:
            is_near = 0 <= alert.time - assessment.session <= profile.session_span
        else:
            is_near = abs(alert.time - visit.time) < DAY
        is_dismissed = self.answer_before_value(alert, visit, name) in ("dismissed", "usual")
        is_near = is_near or alert.visit_id == visit.id
        return is_near and not is_dismissed and self.is_no_worse(alert, visit, name)

    def is_usual(self, alert, visit, name):
        is_usual = self.answer_before_value(alert, visit, name) == "usual"
        is_near = abs(visit.time - alert.time) <= 90 * DAY
        return is_usual and is_near and self.is_no_worse(alert, visit, name)

    def is_no_worse(self, alert, visit, name):
        if name not in alert.urgent:
            return False
        old, new = alert.urgent[name], dict(visit.values)[name]
        measurement = self.model.profile.measurements[name]
        worse_by = (new - old) * side(self.model, name, new)
        step = (measurement.range[1] - measurement.range[0]) / 20
        same_side = side(self.model, name, old) == side(self.model, name, new)
        return same_side and round(worse_by - step, 6) < 0

    def mutes(self, alert, visit, assessment, arrival):
        constants, span = self.model.profile.constants, alert.model.profile.window
        if self.dismissal_counts(alert, visit, assessment, arrival):
            span = int(constants.dismissed_mute * span)
        elif assessment.steady and visit.time > alert.time:
            span += int(constants.rest * span)
        new, old = assessment.risk, alert.risk
        escalated = new > old and new * (1 - old) >= constants.escalation * old * (1 - new)
        return alert.by_rule and abs(visit.time - alert.time) < span and not escalated

    def dismissal_counts(self, alert, visit, assessment, arrival):
        """The arrival is in this session, where a main reason arrived after the dismissal."""
        session = [
            other
            for other in self.history()
            if assessment.session <= other.time and (other.time, other.id) <= (visit.time, visit.id)
        ]
        if arrival not in session or alert.answer_before(arrival.seq) not in ("dismissed", "usual"):
            return False
        return not assessment.main_reasons or any(
            self.answer_before_value(alert, other, name) in ("dismissed", "usual")
            for other in session
            for name in assessment.main_reasons
            if name in dict(other.values)
        )

    def answer_before_value(self, alert, visit, name):
        """Return the answer as it stood when the visit got the value and the time that it has."""
        for version in self.versions[visit.id][::-1]:
            has_value = (name, dict(visit.values)[name]) in version.values
            if version.withdrawn or version.time != visit.time or not has_value:
                break
            seq = version.seq
        return alert.answer_before(seq)

    # Retraction

    def is_disproved(self, alert):
        """Ask the model that raised the alert, about the visits that were known then."""
        then, corrected, completed = [], [], []
        for versions in self.versions.values():
            known = [version for version in versions if version.seq <= alert.seq]
            if not known or known[-1].withdrawn:
                continue
            then.append(known[-1])
            if now := apply_corrections(versions[len(known) - 1 :]):
                completed.append(now)
                values = tuple(pair for pair in now.values if pair[0] in dict(known[-1].values))
                corrected.append(replace(now, values=values))

        own = next((visit for visit in completed if visit.id == alert.visit_id), None)
        if not own or abs(own.time - alert.time) >= alert.model.profile.window:
            return True
        for name, value in alert.urgent.items():
            if side(alert.model, name, dict(own.values).get(name)) != side(
                alert.model, name, value
            ):
                return True

        def fires(visits):
            visits = in_order(visits)
            return alert.model.score(visits)[[v.id for v in visits].index(alert.visit_id)].fires

        return alert.by_rule and fires(then) and not fires(corrected) and not fires(completed)


def apply_corrections(versions):
    """Return the last version, with the values that were only presumed replaced, or None."""
    visit, kept = versions[0], {}
    for version in versions[1:]:
        values = {} if version.withdrawn else dict(version.values)
        if version.presumed:
            kept |= {name: value for name, value in visit.values if name not in values}
        elif version.withdrawn:
            kept = {}
        kept = {name: value for name, value in kept.items() if name not in values}
        visit = replace(
            version,
            time=visit.time if version.withdrawn else version.time,
            values=tuple((kept | values).items()),
            withdrawn=version.withdrawn and not kept,
        )
    return None if visit.withdrawn else visit


def changes_a_value(old, new):
    """Return whether a revision is a correction. One that only adds values is not."""
    return new.withdrawn or new.time != old.time or not set(old.values) <= set(new.values)


def side(model, name, value):
    """Return -1 or 1 for a value at or beyond the low or the high limit, and otherwise 0."""
    low, high = model.profile.measurements[name].urgent_bounds
    return 0 if value is None else -1 if value <= low else 1 if value >= high else 0


def in_order(visits):
    return sorted(visits, key=lambda visit: (visit.time, visit.id))
