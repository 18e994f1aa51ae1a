"""The commit protocol: one batch, from bytes to committed decisions.

A patient's state follows from that patient's audited history, so the audit alone is the truth.
The store of states is a cache: it may be empty, stale or wrong, and is checked before each use.
"""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Protocol

import polars as pl
from sqlalchemy import Connection

from clinicwatch import fault_points
from clinicwatch.audit.db.connection import ConflictError, Database
from clinicwatch.audit.store import history
from clinicwatch.audit.store.commit import Batch, commit
from clinicwatch.audit.store.incidence import last_loaded, stored_incidence
from clinicwatch.audit.store.known_versions import deduplicate_against_audit
from clinicwatch.audit.store.models import store_model
from clinicwatch.audit.store.offsets import KeyingProblems, OffsetRange
from clinicwatch.engine import state_codec
from clinicwatch.engine.engine import Engine, Past
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.engine.scoring.state import PatientStates
from clinicwatch.engine.versions.arrivals import as_arrivals
from clinicwatch.messages import codec
from clinicwatch.messages.codec import Cause, DeadLetter, Decoded, KafkaRecord

log = logging.getLogger(__name__)

CONFLICT = "this visit_id is already audited with other content; a correction needs a `revision`"
_CATCH_UP_PATIENTS = 200  # are read at a time, which bounds the memory for their histories

Patients = Mapping[str, int]  # each patient's id, with the partition that the visits came from


class Store(Protocol):
    """The cache of patients' encoded states."""

    def get(self, patients: Patients) -> Sequence[bytes | None]: ...
    def put(self, patients: Patients, snapshots: Sequence[bytes]) -> None: ...


class MemoryStore:
    """A `Store` for a process that has no RocksDB, such as a backfill."""

    def __init__(self) -> None:
        self._snapshots: dict[str, bytes] = {}

    def get(self, patients: Patients) -> Sequence[bytes | None]:
        return [self._snapshots.get(patient) for patient in patients]

    def put(self, patients: Patients, snapshots: Sequence[bytes]) -> None:
        self._snapshots.update(zip(patients, snapshots, strict=True))


@dataclass
class BatchResult:
    """What was committed for a batch, and what else the metrics count."""

    batch: Batch
    repeats: int
    conflicts: pl.DataFrame
    caught_up: int  # the number of states that had to be read from the audit
    unknown: Counter[str]  # the measurements that the profile lacks


class Pipeline:
    """An engine, and the audit from which it reads and to which it writes."""

    def __init__(
        self,
        engine: Engine,
        database: Database,
        incidence: Incidence | None = None,
        *,
        revise_on_conflict: bool = False,
    ) -> None:
        self.engine = engine
        self.database = database
        self.incidence = incidence
        self._profile = engine.model.profile
        self._revise_on_conflict = revise_on_conflict
        self._incidence_loaded: datetime | None = None
        with database.transaction() as connection:
            store_model(connection, engine.model)

    def consume(
        self, ranges: Sequence[OffsetRange], records: Sequence[KafkaRecord], store: Store
    ) -> BatchResult:
        """Audit records whose ranges of offsets begin at their partitions' audited offsets.

        Raises `ConflictError`, having changed nothing, if another worker came first.
        """
        # 1. Decode. What cannot be used becomes a dead letter.
        decoded = codec.decode(records, self._profile)
        fault_points.reached("decoded")
        return self._process(decoded, store, ranges, records)

    def backfill(self, visits: pl.DataFrame, store: Store) -> BatchResult:
        """Audit visits that did not come through Kafka. Their alerts go to no topic."""
        while True:
            try:
                return self._process(Decoded(visits), store)
            except ConflictError as conflict:
                log.info("%s; reading again", conflict)

    def record_loss(self, lost: OffsetRange, cause: Cause, detail: str) -> BatchResult:
        """Move a partition's offset to where Kafka's log resumes, with a dead letter to say so."""
        no_visits = codec.decode([], self._profile).visits
        letter = DeadLetter(cause, detail, lost.partition, lost.start)
        return self._process(Decoded(no_visits, [letter]), MemoryStore(), [lost])

    def refresh_incidence(self) -> None:
        """Use what `clinicwatch hazard` has loaded since the last call."""
        with self.database.transaction() as connection:
            if (loaded := last_loaded(connection)) != self._incidence_loaded:
                self.incidence = Incidence(stored_incidence(connection)) if loaded else None
                self._incidence_loaded = loaded
                log.info("using the incidence loaded at %s", loaded)

    def _process(
        self,
        decoded: Decoded,
        store: Store,
        ranges: Sequence[OffsetRange] = (),
        records: Sequence[KafkaRecord] = (),
    ) -> BatchResult:
        with self.database.transaction() as connection:
            last_revision = history.last_revision(connection)

            # 2. Tell the new versions from repeats and conflicts.
            new, observations, conflicts, repeats, *_ = deduplicate_against_audit(
                connection, decoded.visits, self._profile, self._revise_on_conflict
            )
            fault_points.reached("deduplicated")

            # 3. Load the states, the alerts, and the histories that must be scored again.
            patients = _patients(new)
            states, caught_up = self._load_states(connection, patients, store)
            alerts, dismissed = history.read_alerts(connection, patients)
            out_of_order = self.engine.out_of_order(states, new)
            versions = history.read_versions(connection, out_of_order, self._profile)
            is_split = _is_split(connection, ranges, new, caught_up)
            fault_points.reached("loaded")

        # 4. Score and decide, in memory.
        now = datetime.now(UTC)
        arrivals = as_arrivals(
            new,
            self._profile,
            now=now,
            live=bool(ranges),
            incidence=self.incidence,
            dismissed=dismissed,
        )
        result = self.engine.step(states, arrivals, Past(alerts, out_of_order, versions))
        fault_points.reached("decided")

        # 5. Commit the decisions, alerts, retractions, dead letters and offsets together.
        dead_letters = [*decoded.dead_letters, *_conflicts_as_dead_letters(conflicts, records)]
        keying_problems = KeyingProblems(decoded.unkeyed, is_split)
        batch = Batch(
            result,
            observations,
            dead_letters,
            last_revision,
            ranges,
            keying_problems,
            decoded.diagnoses,
        )
        commit(self.database, batch)
        fault_points.reached("committed")

        # 6. Store the states, now that the audit holds what they were made from.
        stamp = codec.to_micros(now)
        store.put(patients, state_codec.encode(self.engine, states, patients, stamp))
        fault_points.reached("stored")
        return BatchResult(batch, repeats, conflicts, len(caught_up), Counter(decoded.unknown))

    def _load_states(
        self, connection: Connection, patients: Patients, store: Store
    ) -> tuple[PatientStates, Patients]:
        """Return the states, and the patients whose states had to be read from the audit."""
        states, stamps = state_codec.decode(self.engine, patients, store.get(patients))
        stale = history.stale_states(connection, patients, states.seqs(patients), stamps)
        states.clear(state.patient_id for state in stale if not state.can_catch_up)
        stale_ids = [state.patient_id for state in stale]
        for start in range(0, len(stale_ids), _CATCH_UP_PATIENTS):
            patient_ids = stale_ids[start : start + _CATCH_UP_PATIENTS]
            seqs = dict(zip(patient_ids, states.seqs(patient_ids), strict=True))
            self.engine.catch_up(states, history.versions_after(connection, seqs, self._profile))
        return states, {patient_id: patients[patient_id] for patient_id in stale_ids}


def _patients(visits: pl.DataFrame) -> Patients:
    patient_ids = visits["patient_id"].to_list()
    if "kafka_partition" not in visits:
        return dict.fromkeys(patient_ids, 0)
    return dict(zip(patient_ids, visits["kafka_partition"].to_list(), strict=True))


def _is_split(
    connection: Connection, ranges: Sequence[OffsetRange], visits: pl.DataFrame, caught_up: Patients
) -> bool:
    """Return whether a patient's visits come on several partitions, in this batch or before it."""
    if len(ranges) > 1:
        pairs = visits.select("patient_id", "kafka_partition").unique()
        if pairs["patient_id"].is_duplicated().any():
            return True
    # Each partition has its own store, so a patient who changes partition has a stale state.
    if not ranges or not caught_up:
        return False
    return history.came_on_other_partition(connection, ranges[0].topic_id, caught_up)


def _conflicts_as_dead_letters(
    conflicts: pl.DataFrame, records: Sequence[KafkaRecord]
) -> list[DeadLetter]:
    if conflicts.is_empty() or not records:
        return []
    positions = set(conflicts.select("kafka_partition", "kafka_offset").rows())
    refused = (record for record in records if (record.partition, record.offset) in positions)
    return [DeadLetter.of(record, "conflict", CONFLICT) for record in refused]
