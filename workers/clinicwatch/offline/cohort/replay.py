"""The engine alone, over patients' records, with every state and alert in memory."""

from collections.abc import Iterable, Iterator

import polars as pl

from clinicwatch.domain.visit import current_versions
from clinicwatch.engine.alerting.history_reader import MemoryArchive
from clinicwatch.engine.engine import Engine, StepResult
from clinicwatch.engine.scoring.incidence import Incidence


def replay(
    engine: Engine, batches: Iterable[pl.DataFrame], incidence: Incidence | None = None
) -> Iterator[StepResult]:
    """Memory grows with the patients and alerts, not the visits.

    The batches hold each patient's visits by time and id, and no visit in two of them.
    """
    row: dict[str, int] = {}
    states, archive = engine.new_states(0), MemoryArchive()
    for visits in map(current_versions, batches):
        rows = [row.setdefault(patient, len(row)) for patient in visits["patient_id"].to_list()]
        if len(row) > len(states):
            states = states.grown(len(row) * 5 // 4)
        result = engine.step(states, rows, visits, incidence, archive, is_record=True)
        archive.add_alerts(result.alert_records)
        yield result
