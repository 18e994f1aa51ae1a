"""One batch, from bytes to committed decisions.

A patient's state is a fold of that patient's audited visits, so the audit alone is the truth.
The store of states is a cache: it may be empty, stale or wrong, and is checked before each use.
"""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple, Protocol

import numpy as np
import numpy.typing as npt
import polars as pl
from sqlalchemy import Connection

from clinicwatch.audit import history
from clinicwatch.audit.commit import Batch, commit
from clinicwatch.audit.database import ConflictError, Database
from clinicwatch.audit.incidence import last_loaded, stored_incidence
from clinicwatch.audit.models import store_model
from clinicwatch.audit.offsets import Span
from clinicwatch.events import message
from clinicwatch.events.message import DeadLetter, Record
from clinicwatch.monitor import snapshot
from clinicwatch.monitor.hazard import Incidence
from clinicwatch.monitor.state import States
from clinicwatch.monitor.step import Monitor

log = logging.getLogger(__name__)

KEY = ("patient_id", "visit_id")
CONFLICT = "this visit_id is already audited with other content"
_CATCH_UP_PATIENTS = 200  # at a time, to bound the memory that their histories take


class Store(Protocol):
    """Snapshots of patients' states."""

    def get(self, patients: Sequence[str]) -> Sequence[bytes | None]: ...
    def put(self, patients: Sequence[str], snapshots: Sequence[bytes]) -> None: ...


class MemoryStore:
    def __init__(self) -> None:
        self._snapshots: dict[str, bytes] = {}

    def get(self, patients: Sequence[str]) -> Sequence[bytes | None]:
        return [self._snapshots.get(patient) for patient in patients]

    def put(self, patients: Sequence[str], snapshots: Sequence[bytes]) -> None:
        self._snapshots.update(zip(patients, snapshots, strict=True))


@dataclass
class Report:
    """What a batch came to."""

    batch: Batch
    repeats: int
    conflicts: pl.DataFrame
    caught_up: int  # states that had to be read from the audit
    unknown: Counter[str] = field(default_factory=Counter)


class _Sorted(NamedTuple):
    new: pl.DataFrame
    conflicts: pl.DataFrame


class Pipeline:
    def __init__(
        self, monitor: Monitor, database: Database, incidence: Incidence | None = None
    ) -> None:
        self.monitor, self.database, self.incidence = monitor, database, incidence
        self._incidence_loaded: datetime | None = None
        with database.transaction() as connection:
            store_model(connection, monitor.model)

    def consume(self, span: Span, records: Sequence[Record], store: Store) -> Report:
        """Audit the records of a span that starts at its partition's audited offset.

        Raises `ConflictError`, having changed nothing, if another worker came first.
        """
        # 1. Decode. What cannot be used becomes a dead letter.
        decoded = message.decode(records, self.monitor.model.profile)
        report = self._decide(decoded.visits, store, span, decoded.dead_letters, records)
        report.unknown = decoded.unknown
        return report

    def backfill(self, visits: pl.DataFrame, store: Store) -> Report:
        """Audit visits that did not come through Kafka."""
        while True:
            try:
                return self._decide(visits, store)
            except ConflictError:
                continue

    def record_loss(self, span: Span) -> None:
        """Move past offsets that Kafka no longer has, leaving a dead letter that says so."""
        detail = f"offsets {span.start} to {span.stop - 1} expired before they were read"
        nothing = message.decode([], self.monitor.model.profile).visits
        self._decide(nothing, MemoryStore(), span, [DeadLetter("expired", detail, span.start)])

    def refresh_incidence(self) -> None:
        """Take up what `clinicwatch hazard` has loaded since the last call."""
        with self.database.transaction() as connection:
            if (loaded := last_loaded(connection)) != self._incidence_loaded:
                self.incidence = Incidence(stored_incidence(connection)) if loaded else None
                self._incidence_loaded = loaded
                log.info("using the incidence loaded at %s", loaded)

    def _decide(
        self,
        visits: pl.DataFrame,
        store: Store,
        span: Span | None = None,
        dead_letters: Sequence[DeadLetter] = (),
        records: Sequence[Record] = (),
    ) -> Report:
        with self.database.transaction() as connection:
            # 2. Set aside the visits that are audited already.
            new, conflicts = self._sort_out(connection, visits)
            # 3. Load the states, and bring each level with the audit.
            patients = new["patient_id"].unique(maintain_order=True)
            states, caught_up = self._load(connection, patients, store)

        # 4. Score and step, in memory.
        decided = self.monitor.step(states, _rows(new, patients), new, self.incidence)

        # 5. Commit the decisions, alerts, dead letters and offset together.
        if span and len(conflicts):
            refused = set(conflicts["kafka_offset"])
            dead_letters = [
                *dead_letters,
                *(DeadLetter.of(r, "conflict", CONFLICT) for r in records if r.offset in refused),
            ]
        now = datetime.now(UTC)
        batch = Batch(decided.decisions, decided.alerts, dead_letters, now, span)
        commit(self.database, batch)

        # 6. Only now keep the states.
        store.put(patients.to_list(), snapshot.pack(self.monitor, states, message.ticks(now)))
        return Report(batch, len(visits) - len(new) - len(conflicts), conflicts, caught_up)

    def _sort_out(self, connection: Connection, visits: pl.DataFrame) -> _Sorted:
        """A visit's first appearance is new. A later one is a repeat, or differs and conflicts."""
        known = history.audited_visits(connection, visits, self.monitor.model.profile)
        is_first = pl.struct(KEY).is_first_distinct()
        if known is None and visits.select(is_first.all()).item():
            return _Sorted(visits, visits.clear())
        content = pl.struct("time", "clinic_id", "region", message.measurements_json())
        seen = visits if known is None else pl.concat([known, visits], how="diagonal")
        first, differs = (
            seen.with_columns(content=content)
            .select(first=is_first, differs=pl.col("content") != pl.first("content").over(KEY))
            .tail(len(visits))
        )
        return _Sorted(visits.filter(first), visits.filter(differs))

    def _load(
        self, connection: Connection, patients: pl.Series, store: Store
    ) -> tuple[States, int]:
        snapshots = list(store.get(patients.to_list()))
        states, stamps = snapshot.unpack(self.monitor, snapshots)
        mismatches = history.mismatches(connection, patients, states.seq.tolist(), stamps)
        if wrong := [each.row for each in mismatches if stamps[each.row] and not each.behind]:
            for row in wrong:
                snapshots[row] = None
            states, _ = snapshot.unpack(self.monitor, snapshots)
        for start in range(0, len(mismatches), _CATCH_UP_PATIENTS):
            rows = [each.row for each in mismatches[start : start + _CATCH_UP_PATIENTS]]
            missed = history.visits_after(
                connection, patients[rows], states.seq[rows].tolist(), self.monitor.model.profile
            )
            self.monitor.catch_up(states, _rows(missed, patients), missed)
        return states, len(mismatches)


def _rows(visits: pl.DataFrame, patients: pl.Series) -> npt.NDArray[np.int64]:
    """Each visit's position in `patients`."""
    row = {patient: index for index, patient in enumerate(patients.to_list())}
    return np.array([row[patient] for patient in visits["patient_id"].to_list()], np.int64)
