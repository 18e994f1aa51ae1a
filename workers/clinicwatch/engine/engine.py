"""The step: it takes patients' states and a batch of arrivals, and returns what was decided.

Most arrivals are new visits that come after their patient's newest. They are scored on the
patient's saved state. A change within the open session has that session scored again, also from the
saved state. Any other late, revised or withdrawn visit has the whole history scored again. In every
case `Patient.receive` applies the alert rules.
"""

from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from math import inf

import polars as pl

from clinicwatch.domain.visit import current_versions
from clinicwatch.engine import output
from clinicwatch.engine.alerting.lifecycle import AlertLifecycle
from clinicwatch.engine.alerting.record import AlertRecord
from clinicwatch.engine.alerting.retraction import RetractionTest
from clinicwatch.engine.output import StepResult
from clinicwatch.engine.patient import Decision, Patient
from clinicwatch.engine.scoring.scorer import Scorer
from clinicwatch.engine.scoring.state import PatientStates
from clinicwatch.engine.versions.arrivals import Arrival, LiveCopy
from clinicwatch.engine.versions.history import History, IncompleteHistoryError, Version
from clinicwatch.engine.versions.table import ScoredVisits, VersionTable
from clinicwatch.messages.codec import to_micros
from clinicwatch.model.directory import TrainedModel

# Histories are scored in groups of about this many visits, which bounds the memory for features.
MAX_VISITS_PER_CALL = 50_000


@dataclass(frozen=True)
class Past:
    """What a step needs to know of earlier steps, beyond the patients' states.

    `starts` names the patients whose earlier versions are given. For each it has None if `versions`
    holds them all, or else the start of the open session, whose visits `versions` then holds. Every
    other patient's arrivals must be in order.
    """

    alerts: Mapping[str, Sequence[AlertRecord]] = field(default_factory=dict)  # by patient
    starts: Mapping[str, int | None] = field(default_factory=dict)
    versions: pl.DataFrame | None = None
    live_copies: Mapping[str, Collection[str]] = field(default_factory=dict)  # visits, by patient
    models: Mapping[str, TrainedModel] = field(default_factory=dict)  # that raised the alerts

    def with_live_copies(self, copies: Sequence[LiveCopy]) -> "Past":
        """Return the same past, with these copies as well."""
        visits = {patient_id: set(ids) for patient_id, ids in self.live_copies.items()}
        for copy in copies:
            visits.setdefault(copy.patient_id, set()).add(copy.visit_id)
        return replace(self, live_copies=visits)


class Engine:
    """A model and one of its rules. Results do not depend on how arrivals are cut into batches."""

    lifecycle = AlertLifecycle  # `verify` has an engine with the rules of an earlier method

    def __init__(self, model: TrainedModel, rule: str | None = None) -> None:
        self.model = model
        self.scorer = Scorer(model, rule)
        self.rule_name = self.scorer.rule_name

    def new_states(self) -> PatientStates:
        """Return states that know no patient yet."""
        return self.scorer.new_states()

    def out_of_order(self, states: PatientStates, arrivals: pl.DataFrame) -> list[str]:
        """Return the patients whose arrivals cannot be decided without earlier versions."""
        is_new_visit = arrivals["is_first"] & ~arrivals["withdrawn"]
        is_in_order = is_new_visit & states.follows_newest(arrivals)
        return arrivals["patient_id"].filter(~is_in_order).unique(maintain_order=True).to_list()

    def step(self, states: PatientStates, arrivals: pl.DataFrame, past: Past) -> StepResult:
        """Decide on each arrival in turn, and update `states` in place.

        `arrivals` comes from `as_arrivals`, and no version of a visit may arrive twice. A patient
        who turns out to need more of the history than `past` has is left `undecided`, and must be
        stepped again with all of it.
        """
        arrivals = arrivals.with_columns(seq=states.next_seqs(arrivals)).with_row_index("row")
        table = VersionTable(arrivals, past.versions, self.scorer)
        has_history = arrivals["patient_id"].is_in(list(past.starts))
        undecided: set[str] = set()

        in_order = arrivals.filter(~has_history)
        assessments = self.scorer.score(states, in_order)
        # An arrival that is in order and not flagged cannot raise or retract an alert. Nearly all
        # are such, so they stay in columns, and only the others become objects.
        routine = assessments.figures.with_columns(in_order["row", "patient_id"])
        decisions = []
        scored = ScoredVisits(in_order["row"].to_list(), assessments)
        for patient_id, flagged in table.arrivals(in_order.filter(assessments.flagged)).items():
            with _unless_incomplete(patient_id, undecided):
                patient = self._patient(patient_id, History(start=inf), past, table)
                decisions += [patient.receive(arrival, scored) for arrival in flagged]

        decisions += self._recompute(states, arrivals.filter(has_history), past, table, undecided)

        is_decided = ~pl.col("patient_id").is_in(undecided)
        result = output.step_result(
            self.scorer,
            past.alerts,
            arrivals.filter(is_decided),
            routine.filter(~assessments.flagged).filter(is_decided).drop("patient_id"),
            [decision for decision in decisions if decision.version.patient_id not in undecided],
            sorted(undecided),
        )
        states.set_progress(result.decisions)
        return result

    def receive_live_copies(self, copies: Sequence[LiveCopy], past: Past) -> StepResult:
        """Publish or raise the alerts of backfilled visits that have come again through Kafka.

        `past` has the patients' whole histories. A copy changes nothing, and is left out of the
        result, if its visit is withdrawn or has come live before, or its window has ended.
        """
        table = VersionTable(None, past.versions, self.scorer)
        patients = {
            patient_id: self._patient(
                patient_id, History(versions, past.live_copies.get(patient_id, ())), past, table
            )
            for patient_id, versions in table.earlier_versions().items()
        }
        visits = [visit for patient in patients.values() for visit in patient.history.visits]
        scored = table.score(self.new_states(), visits)
        by_visit = {(copy.patient_id, copy.visit_id): copy for copy in copies}
        received, changes = [], []
        for visit in visits:
            copy = by_visit.get((visit.patient_id, visit.visit_id))
            patient = patients[visit.patient_id]
            if not copy or visit.visit_id in patient.history.live:
                continue
            arrival = Arrival(visit, copy.seq, to_micros(copy.decided_at), copy.erasures or 0)
            if patient.history.is_open(visit, self.model.profile.window, arrival.now):
                received.append(copy)
                changes.append(patient.receive_live_copy(arrival, scored))
        return output.copies_result(self.scorer, received, changes)

    def receive_merge(self, arrivals: pl.DataFrame, past: Past) -> StepResult:
        """Decide on the versions that a merge or its undoing made, all of a patient's at once.

        `arrivals` has the column `seq`. `past` has the whole histories, and the alerts that the
        patients have from this merge on.
        """
        arrivals = arrivals.with_row_index("row")
        table = VersionTable(arrivals, past.versions, self.scorer)
        earlier, decisions = table.earlier_versions(), []
        for patient_id, pending in table.arrivals(arrivals).items():
            history = History(earlier[patient_id], past.live_copies.get(patient_id, ()))
            changes = [history.apply(arrival.version) for arrival in pending]
            scored = table.score(self.new_states(), history.visits)
            patient = self._patient(patient_id, history, past, table)
            decisions += patient.merge_decisions(pending, changes, scored)
        routine = arrivals.select("row").clear()
        return output.step_result(self.scorer, past.alerts, arrivals, routine, decisions, [])

    def catch_up(self, states: PatientStates, audited: pl.DataFrame) -> None:
        """Add versions that were decided earlier to `states`, without deciding on them again.

        `audited` is sorted by `seq` within each patient. It holds either all of a patient's
        versions, or the last few if those were all in order.
        """
        states.set_progress(audited)
        self.scorer.score(states, current_versions(audited).sort("time", "visit_id"))

    def _patient(
        self, patient_id: str, history: History, past: Past, table: VersionTable
    ) -> Patient:
        models = {**past.models, self.model.version: self.model}
        test = RetractionTest(table, self.model.profile, models)
        return Patient(history, self.lifecycle(past.alerts.get(patient_id, ()), self.scorer, test))

    def _recompute(
        self,
        states: PatientStates,
        arrivals: pl.DataFrame,
        past: Past,
        table: VersionTable,
        undecided: set[str],
    ) -> list[Decision]:
        """Decide on each arrival from its patient's history, or open session, as it then stood.

        Patients take turns. A turn covers the next arrival, and those after it that only extend
        the history, since one pass scores them all.
        """
        earlier = table.earlier_versions()
        waiting = deque[tuple[str, Patient, deque[Arrival]]]()
        for patient_id, pending in table.arrivals(arrivals).items():
            start, copies = past.starts[patient_id], past.live_copies.get(patient_id, ())
            with _unless_incomplete(patient_id, undecided):
                history = History(earlier[patient_id], copies, -inf if start is None else start)
                patient = self._patient(patient_id, history, past, table)
                waiting.append((patient_id, patient, deque(pending)))

        decisions = []
        while waiting:
            partial = [name for name, _, _ in waiting if past.starts[name] is not None]
            session_starts = states.open_session_starts(partial)
            turns, visits = {}, list[Version]()
            while waiting and len(visits) < MAX_VISITS_PER_CALL:
                patient_id, patient, queue = waiting.popleft()
                with _unless_incomplete(patient_id, undecided):
                    turn, to_score = patient.next_turn(queue, session_starts.get(patient_id))
                    turns[patient_id] = patient, turn, queue
                    visits += to_score

            states.clear_open_sessions(turns.keys() & session_starts.keys())
            states.clear_histories(turns.keys() - session_starts.keys())
            scored = table.score(states, visits)
            for patient_id, (patient, turn, queue) in turns.items():
                with _unless_incomplete(patient_id, undecided):
                    decisions += [patient.receive(arrival, scored) for arrival in turn]
                    if queue:
                        waiting.append((patient_id, patient, queue))
        return decisions


@contextmanager
def _unless_incomplete(patient_id: str, undecided: set[str]) -> Iterator[None]:
    """Leave the block, and add the patient to `undecided`, if it needs more of the history."""
    try:
        yield
    except IncompleteHistoryError:
        undecided.add(patient_id)
