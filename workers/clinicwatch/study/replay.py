"""The monitor alone, over batches of visits, with every patient's state in memory."""

from collections.abc import Iterable, Iterator

import polars as pl

from clinicwatch.monitor.hazard import Incidence
from clinicwatch.monitor.step import Monitor, Result


def replay(
    monitor: Monitor, batches: Iterable[pl.DataFrame], incidence: Incidence | None = None
) -> Iterator[Result]:
    """Memory grows with the patients, not the visits. The batches must hold no repeats."""
    row: dict[str, int] = {}
    states = monitor.new_states(0)
    for visits in batches:
        rows = [row.setdefault(patient, len(row)) for patient in visits["patient_id"].to_list()]
        if len(row) > len(states):
            states = states.grown(len(row) * 5 // 4)
        yield monitor.step(states, rows, visits, incidence)
