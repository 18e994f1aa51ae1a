"""One batch, from bytes to committed decisions.

A patient's state is a fold of that patient's audited record, so the audit alone is the truth.
The store of states is a cache: it may be empty, stale or wrong, and is checked before each use.
"""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Protocol

import numpy as np
import numpy.typing as npt
import polars as pl
from sqlalchemy import Connection

from clinicwatch import fault_points
from clinicwatch.audit.db.connection import ConflictError, Database
from clinicwatch.audit.store import history
from clinicwatch.audit.store.commit import Batch, commit
from clinicwatch.audit.store.incidence import last_loaded, stored_incidence
from clinicwatch.audit.store.models import store_model
from clinicwatch.audit.store.observations import derived_visit_ids, known_observations
from clinicwatch.audit.store.offsets import KeyFaults, OffsetRange
from clinicwatch.domain.visit import TIME, VISIT_KEY
from clinicwatch.engine import state_codec
from clinicwatch.engine.engine import Engine
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.engine.scoring.state import States
from clinicwatch.engine.versions import deduplicate
from clinicwatch.messages import codec
from clinicwatch.messages.codec import Cause, DeadLetter, Decoded, KafkaRecord

log = logging.getLogger(__name__)

CONFLICT = "this visit_id is already audited with other content; a correction needs a `revision`"
_CATCH_UP_PATIENTS = 200  # at a time, to bound the memory that their histories take


Patients = Mapping[str, int]  # each with the partition that its visits came from


class Store(Protocol):
    """Snapshots of patients' states."""

    def get(self, patients: Patients) -> Sequence[bytes | None]: ...
    def put(self, patients: Patients, snapshots: Sequence[bytes]) -> None: ...


class MemoryStore:
    def __init__(self) -> None:
        self._snapshots: dict[str, bytes] = {}

    def get(self, patients: Patients) -> Sequence[bytes | None]:
        return [self._snapshots.get(patient) for patient in patients]

    def put(self, patients: Patients, snapshots: Sequence[bytes]) -> None:
        self._snapshots.update(zip(patients, snapshots, strict=True))


@dataclass
class BatchResult:
    """What a batch came to."""

    batch: Batch
    repeats: int
    conflicts: pl.DataFrame
    caught_up: int  # states that had to be read from the audit
    unknown: Counter[str]  # measurements that the profile lacks


class Pipeline:
    def __init__(
        self,
        engine: Engine,
        database: Database,
        incidence: Incidence | None = None,
        *,
        revise_on_conflict: bool = False,
    ) -> None:
        self.engine, self.database, self.incidence = engine, database, incidence
        self._revise_on_conflict = revise_on_conflict
        self._incidence_loaded: datetime | None = None
        with database.transaction() as connection:
            store_model(connection, engine.model)

    def consume(
        self, spans: Sequence[OffsetRange], records: Sequence[KafkaRecord], store: Store
    ) -> BatchResult:
        """Audit the records of spans that go on from their partitions' audited offsets.

        Raises `ConflictError`, having changed nothing, if another worker came first.
        """
        # 1. Decode. What cannot be used becomes a dead letter.
        decoded = codec.decode(records, self.engine.model.profile)
        fault_points.reached("decoded")
        return self._decide(decoded, store, spans, records)

    def backfill(self, visits: pl.DataFrame, store: Store) -> BatchResult:
        """Audit visits that did not come through Kafka. Their alerts go to no topic."""
        while True:
            try:
                return self._decide(Decoded(visits), store)
            except ConflictError as conflict:
                log.info("%s; reading again", conflict)

    def record_loss(self, span: OffsetRange, cause: Cause, detail: str) -> BatchResult:
        """Move a partition's offset to where Kafka's log resumes, with a dead letter to say so."""
        nothing = codec.decode([], self.engine.model.profile).visits
        letter = DeadLetter(cause, detail, span.partition, span.start)
        return self._decide(Decoded(nothing, [letter]), MemoryStore(), [span])

    def refresh_incidence(self) -> None:
        """Take up what `clinicwatch hazard` has loaded since the last call."""
        with self.database.transaction() as connection:
            if (loaded := last_loaded(connection)) != self._incidence_loaded:
                self.incidence = Incidence(stored_incidence(connection)) if loaded else None
                self._incidence_loaded = loaded
                log.info("using the incidence loaded at %s", loaded)

    def _decide(
        self,
        decoded: Decoded,
        store: Store,
        spans: Sequence[OffsetRange] = (),
        records: Sequence[KafkaRecord] = (),
    ) -> BatchResult:
        with self.database.transaction() as connection:
            last_revision = history.last_revision(connection)
            # 2. Tell the new versions from repeats and conflicts.
            new, results, conflicts, repeats = self._sort_out(connection, decoded.visits)
            fault_points.reached("deduplicated")
            # 3. Load the states, and bring each level with the audit.
            patients = _patients(new)
            states, caught_up = self._load(connection, patients, store)
            fault_points.reached("loaded")
            split = _is_split(connection, spans, new, caught_up)

        # 4. Score and step, in memory.
        now = datetime.now(UTC)
        new = new.with_columns(decided_at=pl.lit(now, TIME), live=bool(spans))
        archive = history.AuditArchive(self.database, self.engine.model.profile)
        decided = self.engine.step(states, _rows(new, patients), new, self.incidence, archive)
        fault_points.reached("decided")

        # 5. Commit the decisions, alerts, retractions, dead letters and offset together.
        dead_letters = [*decoded.dead_letters, *_refused(conflicts, records)]
        keying = KeyFaults(decoded.unkeyed, split)
        batch = Batch(
            decided, results, dead_letters, last_revision, spans, keying, decoded.diagnoses
        )
        commit(self.database, batch)
        fault_points.reached("committed")

        # 6. Only now keep the states.
        store.put(patients, state_codec.pack(self.engine, states, codec.to_micros(now)))
        fault_points.reached("stored")
        return BatchResult(batch, repeats, conflicts, len(caught_up), Counter(decoded.unknown))

    def _sort_out(self, connection: Connection, visits: pl.DataFrame) -> deduplicate.Deduplicated:
        profile = self.engine.model.profile
        results = known_observations(connection, keys := deduplicate.observation_keys(visits))
        beside = derived_visit_ids(connection, keys) | {(r.patient_id, r.visit_id) for r in results}
        patients, ids = (visits[name].to_list() for name in VISIT_KEY)
        for patient, visit_id in beside:
            patients.append(patient)
            ids.append(visit_id)
        known = history.known_versions(connection, patients, ids, profile)
        return deduplicate.deduplicate(
            visits, known, results, profile, revise_on_conflict=self._revise_on_conflict
        )

    def _load(
        self, connection: Connection, patients: Patients, store: Store
    ) -> tuple[States, Patients]:
        """The states, and the patients whose states had to be read from the audit."""
        states, stamps = state_codec.unpack(self.engine, store.get(patients))
        mismatches = history.stale_states(connection, patients, states.seq.tolist(), stamps)
        states.forget([each.row for each in mismatches if not each.behind])
        names = list(patients)

        def missed(rows: Sequence[int]) -> pl.DataFrame:
            seqs = {names[row]: int(states.seq[row]) for row in rows}
            return history.versions_after(connection, seqs, self.engine.model.profile)

        for start in range(0, len(mismatches), _CATCH_UP_PATIENTS):
            rows = [each.row for each in mismatches[start : start + _CATCH_UP_PATIENTS]]
            versions = missed(rows)
            # Only visits that came in order can be added to a state.
            stray = np.unique(_rows(versions.filter(~pl.col("in_order")), patients))
            if states.seq[stray].any():
                states.forget(stray.tolist())
                versions = missed(rows)
            self.engine.catch_up(states, _rows(versions, patients), versions)
        return states, {names[each.row]: patients[names[each.row]] for each in mismatches}


def _patients(visits: pl.DataFrame) -> Patients:
    names = visits["patient_id"].to_list()
    if "kafka_partition" not in visits:
        return dict.fromkeys(names, 0)
    return dict(zip(names, visits["kafka_partition"].to_list(), strict=True))


def _is_split(
    connection: Connection, spans: Sequence[OffsetRange], visits: pl.DataFrame, caught_up: Patients
) -> bool:
    """Whether a patient's visits come on several partitions, within this batch or before it."""
    if len(spans) > 1:
        places = visits.select("patient_id", "kafka_partition").unique()
        if places["patient_id"].is_duplicated().any():
            return True
    # Each partition has its own store, so a patient who strays has a state that is behind.
    return bool(
        spans
        and caught_up
        and history.came_on_other_partition(connection, spans[0].topic_id, caught_up)
    )


def _refused(conflicts: pl.DataFrame, records: Sequence[KafkaRecord]) -> list[DeadLetter]:
    if conflicts.is_empty() or not records:
        return []
    positions = set(conflicts.select("kafka_partition", "kafka_offset").rows())
    refused = (record for record in records if (record.partition, record.offset) in positions)
    return [DeadLetter.of(record, "conflict", CONFLICT) for record in refused]


def _rows(visits: pl.DataFrame, patients: Patients) -> npt.NDArray[np.int64]:
    """Each visit's position in `patients`."""
    row = {patient: index for index, patient in enumerate(patients)}
    return np.array([row[patient] for patient in visits["patient_id"].to_list()], np.int64)
