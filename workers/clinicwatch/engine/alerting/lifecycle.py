"""Raising and retracting: what each arrival's findings mean beside the patient's earlier alerts."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from clinicwatch.domain.alert import alert_id
from clinicwatch.engine.alerting.history_reader import Archive
from clinicwatch.engine.alerting.suppression import AlertRecord, Candidate, Ledger
from clinicwatch.engine.scoring.scorer import Assessments, Scorer, VisitArrays
from clinicwatch.engine.scoring.state import NO_ALERT
from clinicwatch.engine.versions.recompute import NOWHERE, Plan
from clinicwatch.messages.codec import to_micros


@dataclass(frozen=True)
class Versions:
    """A batch of arrivals, and after it any earlier versions that it needs."""

    frame: pl.DataFrame
    readings: VisitArrays

    @cached_property
    def known_since(self) -> NDArray[np.int64]:
        """The `seq` at which each one's visit first arrived."""
        first = pl.col("seq").min().over("patient_id", "visit_id")
        return self.frame.select(first).to_series().to_numpy()


class Retraction(NamedTuple):
    entry: AlertRecord
    seq: int  # of the arrival that removed its ground


class Judgement(NamedTuple):
    """Of the change with this number in a plan."""

    change: int
    raised: dict[int, AlertRecord]  # by the place of the reading
    retracted: list[Retraction]
    dismissed: list[str]  # the dismissals that it took into account
    muted_until: int


@dataclass
class Judge:
    """For one batch. Few arrivals come before it, so it can afford to be plain Python."""

    fold: Scorer
    archive: Archive
    _ledgers: dict[str, Ledger] = field(default_factory=dict)

    def judge(self, versions: Versions, plan: Plan, found: Assessments) -> list[Judgement]:
        """The changes that touch an alert, or might raise one."""
        changes = plan.changes
        notable = np.flatnonzero(found.verdict.firing | found.urgent.any(axis=1))
        firsts, stops = np.searchsorted(notable, [changes.affected, changes.stop])
        cases = np.flatnonzero((firsts < stops) | (changes.replaced != NOWHERE))
        if not len(cases):
            return []
        arrivals = versions.frame.drop("measurements")[changes.arrival[cases]].rows(named=True)
        self._open_ledgers({arrival["patient_id"] for arrival in arrivals})

        judgements = []
        for case, arrival in zip(cases.tolist(), arrivals, strict=True):
            ledger, retracted = self._ledgers[arrival["patient_id"]], []
            for entry in list(self._in_doubt(ledger, versions, plan, case)):
                record = plan.versions[changes.start[case] : changes.stop[case]]
                if not self._has_ground(entry, versions, record):
                    entry.retracted = True
                    retracted.append(Retraction(entry, arrival["seq"]))

            first = firsts[case]
            if retracted:  # a mute reaches back, and may have covered readings before this one
                since = min(2 * each.entry.time - each.entry.window_end for each in retracted)
                own = plan.versions[changes.start[case] : changes.stop[case]]
                back = np.searchsorted(versions.readings.time[own], since, "right")
                first = min(first, np.searchsorted(notable, changes.start[case] + back))
            places = notable[first : stops[case]].tolist()
            dismissed = self._dismissed(ledger, arrival) if places else []
            raised = {}
            for place in places:
                newest = int(versions.readings.time[plan.versions[changes.stop[case] - 1]])
                version = int(plan.versions[place])
                candidate = self._candidate(versions, version, found, place, arrival, newest)
                candidate = ledger.uncovered(candidate, dismissed)
                if candidate.firing or candidate.limits:
                    visit_id = versions.frame["visit_id"][version]
                    raised[place] = self._enter(ledger, candidate, visit_id, arrival)

            ends = [entry.window_end for entry in ledger.standing() if entry.mutes]
            until = max(ends, default=NO_ALERT)
            judgements.append(Judgement(case, raised, retracted, dismissed, until))
        return judgements

    def _open_ledgers(self, patients: Collection[str]) -> None:
        if unread := [patient for patient in patients if patient not in self._ledgers]:
            self._ledgers |= {patient: Ledger(self.fold.model.profile) for patient in unread}
            for entry in self.archive.alerts(unread):
                self._ledgers[entry.patient_id].entries.append(entry)

    def _dismissed(self, ledger: Ledger, arrival: dict[str, Any]) -> list[str]:
        """Those that stand now; or, for an arrival that is decided again, those that stood then."""
        if "dismissed" in arrival:
            return list(arrival["dismissed"] or ())
        return sorted(entry.alert_id for entry in ledger.standing() if entry.dismissed)

    def _candidate(
        self,
        versions: Versions,
        version: int,
        found: Assessments,
        place: int,
        arrival: dict[str, Any],
        newest: int,
    ) -> Candidate:
        profile, time = self.fold.model.profile, int(versions.readings.time[version])
        # By the clock where that is earlier, so that a visit dated ahead closes no window.
        is_open = time + profile.window >= min(newest, to_micros(arrival["decided_at"]))
        urgent = zip(profile.measurements, found.urgent[place].tolist(), strict=True)
        return Candidate(
            time=time,
            risk=float(found.evidence.risk[place]),
            firing=bool(found.verdict.firing[place]),
            steady=bool(found.verdict.steady[place]),
            limits=[name for name, is_urgent in urgent if is_urgent],
            published=arrival["live"] and is_open,
        )

    def _enter(
        self, ledger: Ledger, candidate: Candidate, visit_id: str, arrival: dict[str, Any]
    ) -> AlertRecord:
        earlier = sum(entry.visit_id == visit_id for entry in ledger.entries)
        entry = AlertRecord(
            alert_id=alert_id(arrival["patient_id"], visit_id, earlier),
            patient_id=arrival["patient_id"],
            visit_id=visit_id,
            seq=arrival["seq"],
            time=candidate.time,
            window_end=candidate.time + self.fold.model.profile.window,
            risk=candidate.risk,
            model_version=self.fold.model.version,
            mutes=candidate.firing,
            limits=candidate.limits,
            published=candidate.published,
        )
        ledger.entries.append(entry)
        return entry

    def _in_doubt(
        self, ledger: Ledger, versions: Versions, plan: Plan, case: int
    ) -> Iterable[AlertRecord]:
        """The alerts that rested on a value which this arrival has changed or taken away."""
        changes, readings, model = plan.changes, versions.readings, self.fold.model
        old, new = int(changes.replaced[case]), int(changes.arrival[case])
        if old == NOWHERE or not ledger.entries:
            return
        stands = changes.place[case] != NOWHERE
        had = ~np.isnan(readings.values[old])
        kept = (readings.values[old] == readings.values[new])[had].all()
        if stands and kept and readings.time[old] == readings.time[new]:
            return  # more results, at most
        since = min(readings.time[old], readings.time[new]) if stands else readings.time[old]
        for entry in ledger.standing():
            is_own = entry.visit_id == versions.frame["visit_id"][old]
            in_session = 0 <= entry.time - readings.time[old] <= model.profile.session_span
            # This model may never have agreed with another's alert, so a distant change is no test.
            bears = in_session or (since <= entry.time and entry.model_version == model.version)
            if is_own or (bears and versions.known_since[old] <= entry.seq):
                yield entry

    def _has_ground(
        self, entry: AlertRecord, versions: Versions, record: NDArray[np.int64]
    ) -> bool:
        """Whether the visits that were known when it was raised, as they now stand, raise it."""
        known = record[versions.known_since[record] <= entry.seq]
        names = versions.frame["visit_id"][known].to_list()
        if entry.visit_id not in names:
            return False
        readings = versions.readings.take(known[: names.index(entry.visit_id) + 1])
        lane = np.zeros(len(readings.time), np.int64)
        found, profile = (
            self.fold.advance(self.fold.new_states(1), lane, readings),
            self.fold.model.profile,
        )
        urgent = {
            name
            for name, is_it in zip(profile.measurements, found.urgent[-1], strict=True)
            if is_it
        }
        return bool(
            abs(readings.time[-1] - entry.time) < entry.window_end - entry.time
            and (found.verdict.firing[-1] or not entry.mutes)
            and urgent >= set(map(profile.resolve, entry.limits))
        )
