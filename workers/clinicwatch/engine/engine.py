"""The step: it takes patients' states and a batch of arrivals, and returns what was decided.

Most arrivals are new visits that come after their patient's newest. They are scored on the
patient's saved state, in constant time. A patient with a late, revised or withdrawn visit has the
whole history scored again. Either way, `Patient.decide` applies the alert rules.
"""

from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from clinicwatch.domain.visit import current_versions
from clinicwatch.engine import output
from clinicwatch.engine.alerting.lifecycle import AlertLifecycle
from clinicwatch.engine.alerting.suppression import AlertRecord
from clinicwatch.engine.output import StepResult
from clinicwatch.engine.patient import Decision, Patient
from clinicwatch.engine.scoring.scorer import Scorer
from clinicwatch.engine.scoring.state import PatientStates
from clinicwatch.engine.versions.arrivals import Arrival
from clinicwatch.engine.versions.history import History, Version
from clinicwatch.engine.versions.table import ScoredVisits, VersionTable
from clinicwatch.model.directory import TrainedModel

# Histories are scored in groups of about this many visits, which bounds the memory for features.
MAX_VISITS_PER_CALL = 50_000


@dataclass(frozen=True)
class Past:
    """What a step needs to know of earlier steps, beyond the patients' states."""

    alerts: Mapping[str, Sequence[AlertRecord]] = field(default_factory=dict)  # by patient
    out_of_order: Collection[str] = ()  # the patients that `Engine.out_of_order` returned
    versions: pl.DataFrame | None = None  # every earlier version of those patients' visits


class Engine:
    """A model and one of its rules. Results do not depend on how arrivals are cut into batches."""

    def __init__(self, model: TrainedModel, rule: str | None = None) -> None:
        self.model = model
        self.scorer = Scorer(model, rule)
        self.rule_name = self.scorer.rule_name

    def new_states(self) -> PatientStates:
        """Return states that know no patient yet."""
        return self.scorer.new_states()

    def out_of_order(self, states: PatientStates, arrivals: pl.DataFrame) -> list[str]:
        """Return the patients whose arrivals cannot be decided without their earlier versions."""
        is_new_visit = arrivals["is_first"] & ~arrivals["withdrawn"]
        is_in_order = is_new_visit & states.follows_newest(arrivals)
        return arrivals["patient_id"].filter(~is_in_order).unique(maintain_order=True).to_list()

    def step(self, states: PatientStates, arrivals: pl.DataFrame, past: Past) -> StepResult:
        """Decide on each arrival in turn, and update `states` in place.

        `arrivals` comes from `as_arrivals`. No version of a visit may arrive twice.
        """
        arrivals = arrivals.with_columns(seq=states.next_seqs(arrivals)).with_row_index("row")
        table = VersionTable(arrivals, past.versions, self.scorer)
        is_out_of_order = arrivals["patient_id"].is_in(list(past.out_of_order))

        in_order = arrivals.filter(~is_out_of_order)
        assessments = self.scorer.score(states, in_order)
        # An arrival that is in order and not flagged cannot raise or retract an alert. Nearly all
        # are such, so they stay in columns, and only the others become objects.
        routine = assessments.figures.with_columns(in_order["row"]).filter(~assessments.flagged)
        decisions = []
        scored = ScoredVisits(in_order["row"].to_list(), assessments)
        for patient_id, flagged in table.arrivals(in_order.filter(assessments.flagged)).items():
            patient = self._patient(patient_id, History(), past, table)
            decisions += [patient.receive(arrival, scored) for arrival in flagged]

        decisions += self._recompute(states, arrivals.filter(is_out_of_order), past, table)
        result = output.step_result(self.scorer, states, arrivals, routine, decisions)
        states.set_progress(result.decisions)
        return result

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
        alerts = AlertLifecycle(self.model, past.alerts.get(patient_id, ()), table.assess_last)
        return Patient(history, alerts)

    def _recompute(
        self, states: PatientStates, arrivals: pl.DataFrame, past: Past, table: VersionTable
    ) -> Iterator[Decision]:
        """Decide on each arrival from its patient's whole history as it then stood.

        Patients take turns. A turn covers the next arrival, and those after it that only extend
        the history, since one pass over the history scores them all.
        """
        earlier = table.earlier_versions()
        waiting = deque[tuple[Patient, deque[Arrival]]]()
        for patient_id, pending in table.arrivals(arrivals).items():
            history = History(earlier.get(patient_id, ()))
            waiting.append((self._patient(patient_id, history, past, table), deque(pending)))

        while waiting:
            turns, visits = [], list[Version]()
            while waiting and len(visits) < MAX_VISITS_PER_CALL:
                patient, queue = waiting.popleft()
                turn, history_after = patient.next_turn(queue)
                turns.append((patient, turn, queue))
                visits += history_after

            states.clear_histories([turn[0].version.patient_id for _, turn, _ in turns])
            scored = table.score(states, visits)
            for patient, turn, queue in turns:
                yield from (patient.receive(arrival, scored) for arrival in turn)
                if queue:
                    waiting.append((patient, queue))
