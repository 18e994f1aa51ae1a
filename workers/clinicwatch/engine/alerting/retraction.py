"""The proof that a retraction needs.

An alert is false if the model and limits that raised it would not have raised it from the corrected
values. Where that cannot be shown, the alert stays.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import nan
from typing import NamedTuple

import polars as pl

from clinicwatch.domain.visit import TIME
from clinicwatch.engine.alerting.record import AlertRecord
from clinicwatch.engine.scoring.scorer import Scorer
from clinicwatch.engine.versions.history import Change, History, Version
from clinicwatch.engine.versions.table import VersionTable
from clinicwatch.messages.codec import measurements_column
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import Profile


class _Visit(NamedTuple):
    """A visit that was known when an alert was raised, with some time and values."""

    known: Version  # the version that was current then
    time: int
    values: dict[str, float]  # under the names of the model that raised the alert


@dataclass(frozen=True)
class RetractionTest:
    """Puts corrected values to the models that raised alerts."""

    table: VersionTable
    profile: Profile  # of the model in use, with which corrections are read
    models: Mapping[str, TrainedModel]  # by version

    def disproves(
        self, corrections: Sequence[Change], history: History, alert: AlertRecord
    ) -> bool:
        """Return whether corrections, which `history` already has, show an alert to be false."""
        if not alert.visit_id or not any(_depends_on(alert, c, history) for c in corrections):
            return False
        history.require()
        model = self.models.get(alert.model_version)
        if model is None:
            return False

        as_raised, corrected = [], []
        for versions in history.versions.values():
            known = [version for version in versions if version.seq <= alert.seq]
            if known and not known[-1].withdrawn:
                visit = _Visit(known[-1], known[-1].time, self._values(known[-1], model.profile))
                as_raised.append(visit)
                if after := self._corrected(visit, versions[len(known) :], model.profile):
                    corrected.append((visit, after))

        alerted = {new.known.visit_id: new for _, new in corrected}.get(alert.visit_id)
        if alerted is None or abs(alerted.time - alert.time) >= alert.window:
            return True
        for name, value in alert.urgent.items():
            side = model.profile.measurements[name].urgent_side
            if side(alerted.values.get(name, nan)) != side(value):
                return True
        if alert.rule is None:
            return False

        # Values that were added since are no proof, since the alert was right without them. But
        # they keep an alert that would be raised again at once.
        with_added = [new for _, new in corrected]
        without_added = [
            new._replace(values={name: new.values[name] for name in new.values.keys() & old.values})
            for old, new in corrected
        ]
        scorer = Scorer(model, alert.rule)
        if any(self._fires(scorer, visits, alert) for visits in (without_added, with_added)):
            return False
        # An older method may have raised what this one cannot, whatever the correction.
        return self._fires(scorer, as_raised, alert)

    def _corrected(
        self, visit: _Visit, later_versions: Sequence[Version], profile: Profile
    ) -> _Visit | None:
        """Return the visit as its later versions correct it, or None if they withdraw it."""
        if not later_versions:
            return visit
        # A correction cannot have touched a measurement that the model in use does not read.
        readable = {self._name_in(profile, name) for name in self.profile.measurements}
        kept = {name: value for name, value in visit.values.items() if name not in readable}
        is_withdrawn = False
        for version in later_versions:
            values = {} if version.withdrawn else self._values(version, profile)
            if version.presumed:
                kept |= visit.values
            elif version.withdrawn:
                kept = {}
            kept = {name: value for name, value in kept.items() if name not in values}
            time = visit.time if version.withdrawn else version.time
            visit = visit._replace(time=time, values=kept | values)
            is_withdrawn = version.withdrawn and not kept
        return None if is_withdrawn else visit

    def _values(self, version: Version, profile: Profile) -> dict[str, float]:
        """Return a version's numbers under the names that a profile has for them."""
        sent = self.table.sent_values(version).items()
        renamed = ((self._name_in(profile, name), value) for name, value in sent)
        return {name: value for name, value in renamed if name}

    def _name_in(self, profile: Profile, name: str) -> str | None:
        """Return a profile's name for a measurement. Either profile may hold the alias."""
        if name in profile.measurements:
            return name
        current = self.profile.resolve(name)
        renamed = (old for old in profile.measurements if self.profile.resolve(old) == current)
        return profile.resolve(name) or (next(renamed, None) if current else None)

    def _fires(self, scorer: Scorer, visits: Sequence[_Visit], alert: AlertRecord) -> bool:
        """Return whether the rule fires at the alert's visit, in a history of these visits."""
        visits = sorted(visits, key=lambda visit: (visit.time, visit.known.visit_id))
        visit_ids = [visit.known.visit_id for visit in visits]
        visits = visits[: visit_ids.index(alert.visit_id) + 1]
        frame = self.table.rows([visit.known for visit in visits]).with_columns(
            pl.Series("time", [visit.time for visit in visits], pl.Int64).cast(TIME),
            measurements_column([visit.values for visit in visits], scorer.model.profile),
        )
        return bool(scorer.score(scorer.new_states(), frame).figures["fires"][-1])


def _depends_on(alert: AlertRecord, change: Change, history: History) -> bool:
    """Return whether the corrected visit was among those from which the alert was raised."""
    assert change.removed is not None
    visit_id = change.removed.visit_id
    was_known = history.versions[visit_id][0].seq <= alert.seq
    changed_at, _ = min(change.positions)
    return alert.visit_id == visit_id or (alert.mutes and was_known and changed_at <= alert.time)
