"""The monitor alone, over patients' records, with every state and alert in memory."""

from collections.abc import Iterable, Iterator

import polars as pl

from clinicwatch.events.visit import standing
from clinicwatch.monitor.archive import MemoryArchive
from clinicwatch.monitor.incidence import Incidence
from clinicwatch.monitor.step import Decided, Monitor


def replay(
    monitor: Monitor, batches: Iterable[pl.DataFrame], incidence: Incidence | None = None
) -> Iterator[Decided]:
    """Memory grows with the patients and alerts, not the visits.

    The batches hold each patient's visits by time and id, and no visit in two of them.
    """
    row: dict[str, int] = {}
    states, archive = monitor.new_states(0), MemoryArchive()
    for visits in map(standing, batches):
        rows = [row.setdefault(patient, len(row)) for patient in visits["patient_id"].to_list()]
        if len(row) > len(states):
            states = states.grown(len(row) * 5 // 4)
        result = monitor.step(states, rows, visits, incidence, archive, is_record=True)
        archive.add_alerts(result.entries)
        yield result
