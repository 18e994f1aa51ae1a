"""One batch as several steps, so that no more of the past is read than it needs.

1. Live copies of backfilled visits are received.
2. Every patient is stepped from the saved state, with the open session where that is needed.
3. The patients whom that leaves undecided are stepped with their whole histories, a few at a time.

The steps do no input or output. Between them, a `PastReader` does.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Protocol

import polars as pl

from clinicwatch.engine.alerting.record import AlertRecord
from clinicwatch.engine.engine import Engine, Past
from clinicwatch.engine.output import StepResult, merge
from clinicwatch.engine.scoring.state import PatientStates
from clinicwatch.engine.versions.arrivals import LiveCopy

# Whole histories are read in groups of about this many versions, which bounds their memory.
MAX_VERSIONS_PER_READ = 50_000

Alerts = Mapping[str, Sequence[AlertRecord]]  # by patient


class PastReader(Protocol):
    def read(self, starts: Mapping[str, int | None], alerts: Alerts) -> Past:
        """Return the `Past` that has these `starts` and `alerts`."""


def decide_batch(
    engine: Engine,
    states: PatientStates,
    arrivals: pl.DataFrame,
    copies: Sequence[LiveCopy],
    alerts: Alerts,
    reader: PastReader,
) -> StepResult:
    """Return what the copies and the arrivals come to, and update `states` in place."""
    results = []
    for group in _groups(states, {copy.patient_id for copy in copies}):
        past = reader.read(dict.fromkeys(group), alerts)
        group_copies = [copy for copy in copies if copy.patient_id in past.starts]
        results.append(engine.receive_live_copies(group_copies, past))
        alerts = results[-1].applied_to(alerts)
    received = [copy for result in results for copy in result.live_copies]

    def step(patients: pl.Expr, starts: Mapping[str, int | None]) -> StepResult:
        past = reader.read(starts, alerts).with_live_copies(received)
        results.append(engine.step(states, arrivals.filter(patients), past))
        return results[-1]

    arrivals = arrivals.with_row_index("arrival")
    out_of_order = engine.out_of_order(states, arrivals)
    session_starts = states.open_session_starts(out_of_order)
    without_session = set(out_of_order) - session_starts.keys()
    undecided = step(~pl.col("patient_id").is_in(without_session), session_starts).undecided
    for group in _groups(states, without_session.union(undecided)):
        step(pl.col("patient_id").is_in(group), dict.fromkeys(group))
    return merge(results)


def in_groups(versions_by_patient: Mapping[str, int]) -> Iterator[list[str]]:
    """Yield the patients in groups whose versions can be read at once."""
    group, size = list[str](), 0
    for patient_id, versions in versions_by_patient.items():
        if group and size + versions > MAX_VERSIONS_PER_READ:
            yield group
            group, size = [], 0
        group.append(patient_id)
        size += versions
    if group:
        yield group


def _groups(states: PatientStates, patient_ids: Collection[str]) -> Iterator[list[str]]:
    ordered = sorted(patient_ids)
    return in_groups(dict(zip(ordered, states.seqs(ordered), strict=True)))
