"""The commit protocol: one batch, from bytes to committed decisions.

A patient's state follows from that patient's audited history, so the audit alone is the truth.
The store of states is a cache: it may be empty, stale or wrong, and is checked before each use.
"""

import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Protocol

import polars as pl
from sqlalchemy import Connection

from clinicwatch import fault_points
from clinicwatch.audit.db.connection import ConflictError, Database
from clinicwatch.audit.store import history, merges, sent_versions
from clinicwatch.audit.store.alerts import read_alerts
from clinicwatch.audit.store.commit import Batch, commit, register_merged_ids
from clinicwatch.audit.store.deletions import DeletionCheck, check_deletions
from clinicwatch.audit.store.incidence import last_loaded, stored_incidence
from clinicwatch.audit.store.known_versions import deduplicate_against_audit
from clinicwatch.audit.store.models import store_model
from clinicwatch.audit.store.offsets import KeyingProblems, OffsetRange
from clinicwatch.audit.store.sources import count_traffic
from clinicwatch.domain.deletion import ResourceDeletion
from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.roster import Merge
from clinicwatch.domain.visit import OPTIONAL_COLUMNS, VISIT_KEY, with_defaults
from clinicwatch.engine import state_codec
from clinicwatch.engine.batch import decide_batch, in_groups
from clinicwatch.engine.engine import Engine
from clinicwatch.engine.merging.arrivals import Placed, move, place
from clinicwatch.engine.merging.ids import MergedIds
from clinicwatch.engine.merging.placement import Placement
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.engine.scoring.state import PatientStates
from clinicwatch.engine.versions.arrivals import Circumstances, LiveCopy, as_arrivals
from clinicwatch.engine.versions.deduplicate import Deduplicated
from clinicwatch.engine.versions.deletions import DeletionEffects
from clinicwatch.messages import codec
from clinicwatch.messages.codec import Cause, DeadLetter, Decoded, KafkaRecord
from clinicwatch.messages.deletions import refusal, separate_deletions

log = logging.getLogger(__name__)

CONFLICT = "this visit_id is already audited with other content; a correction needs a `revision`"
CYCLE = (
    "these ids would be merged into each other, so the later merge has no effect; undo the other"
)
MERGES_AT_A_TIME = 20  # each has two whole histories read

Patients = Mapping[str, int]  # each patient's id, with the partition that the visits came from
Decode = Callable[[Sequence[KafkaRecord], Vocabulary], Decoded]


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
class MergeResult:
    """What some merges came to."""

    in_cycles: list[Merge] = field(default_factory=list)
    changed: int = 0  # the ids that belong to another patient than before
    moved: int = 0  # visits
    raised: int = 0  # alerts
    retracted: int = 0


@dataclass
class BatchResult:
    """What was committed for a batch, and what else the metrics count."""

    batch: Batch
    repeats: int
    conflicts: pl.DataFrame
    caught_up: int  # the number of states that had to be read from the audit
    unknown: Counter[str]  # the measurements that the profile lacks
    merged: MergeResult = field(default_factory=MergeResult)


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
        self._reader = history.AuditReader(database, engine.model)
        self._revise_on_conflict = revise_on_conflict
        self._incidence_loaded: datetime | None = None
        with database.transaction() as connection:
            store_model(connection, engine.model)

    def consume(
        self,
        ranges: Sequence[OffsetRange],
        records: Sequence[KafkaRecord],
        store: Store,
        decode: Decode = codec.decode,
    ) -> BatchResult:
        """Audit records whose ranges of offsets begin at their partitions' audited offsets.

        Raises `ConflictError` if another worker came first. Only the batch's merges may then have
        been audited. They have transactions of their own, and change nothing when read again.
        """
        # 1. Decode. What cannot be used becomes a dead letter.
        deletions, others = separate_deletions(records)
        decoded = decode(others, self._profile)
        fault_points.reached("decoded")
        merged = self.merge([each.merge for each in decoded.merges])
        if merged.changed:
            log.info("merges changed %d ids, and moved %d visits", merged.changed, merged.moved)
        refused = (record for merge, record in decoded.merges if merge in merged.in_cycles)
        letters = [DeadLetter.of(record, "invalid", CYCLE) for record in refused]
        decoded = decoded._replace(dead_letters=[*decoded.dead_letters, *letters])
        return replace(self._process(decoded, store, ranges, records, deletions), merged=merged)

    def backfill(self, visits: pl.DataFrame, store: Store) -> BatchResult:
        """Audit visits that did not come through Kafka. Their alerts go to no topic yet."""
        while True:
            try:
                return self._process(Decoded(visits), store)
            except ConflictError as conflict:
                log.info("%s; reading again", conflict)

    def merge(self, statements: Sequence[Merge], actor: str | None = None) -> MergeResult:
        """Audit merges and their undoings, and move the visits and alerts that they concern."""
        result, pending = MergeResult(), list(dict.fromkeys(statements))
        while pending:
            try:
                self._merge(pending[:MERGES_AT_A_TIME], actor, result)
                del pending[:MERGES_AT_A_TIME]
            except ConflictError as conflict:
                log.info("%s; reading again", conflict)
        return result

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
        deletions: Sequence[ResourceDeletion] = (),
    ) -> BatchResult:
        with self.database.transaction() as connection:
            watermark = history.read_watermark(connection)

            # 2. Tell the new versions from repeats and conflicts, and add what deletions withdraw.
            # What is sent under a merged id becomes versions of the id that survives it.
            deduplicated, check, effects, ids = self._deduplicate(
                connection, decoded, deletions, watermark
            )
            repeated = deduplicated.repeated_backfills if ranges else []
            placed, repeated = self._place(connection, deduplicated.new, repeated, ids)
            new, conflicts = placed.versions, deduplicated.conflicts
            fault_points.reached("deduplicated")

            # 3. Load the states and the alerts. A backfilled visit that now comes live is a repeat,
            # and yet may have an alert to publish. A deletion or a merged id is not on its
            # patient's partition, so that state is in another store, and is read from the audit.
            keyed = _as_keyed(new, effects)
            updated = _patients(keyed)
            in_store = {**_patients(decoded.visits, among=repeated), **updated}
            patients = in_store
            if effects.versions or ids:
                patients = {**{name: 0 for name, _ in repeated}, **_patients(new), **in_store}
            states, caught_up = self._load_states(connection, patients, store, in_store)
            alerts, dismissals = merges.read_alerts_with_carried(connection, patients, ids)
            erasures = history.erasures_before(connection, patients, watermark.erasures)
            moved = {name: in_store[name] for name in caught_up if name in in_store}
            is_split = _is_split(connection, ranges, keyed, moved, ids)
            fault_points.reached("loaded")

        # 4. Score and decide. Histories are read only for the patients who turn out to need them.
        now = datetime.now(UTC)
        circumstances = Circumstances(now, bool(ranges), self.incidence, dismissals, erasures)
        arrivals = as_arrivals(new, self._profile, circumstances)
        copies = self._live_copies(repeated, decoded.visits, ids, states, circumstances)
        result = decide_batch(self.engine, states, arrivals, copies, alerts, self._reader)
        fault_points.reached("decided")

        # 5. Commit the decisions, alerts, retractions, dead letters and offsets together.
        dead_letters = [*decoded.dead_letters, *_conflicts_as_dead_letters(conflicts, records)]
        dead_letters += (refusal(*refused) for refused in effects.refusals)
        keying_problems = KeyingProblems(decoded.unkeyed, is_split)
        batch = Batch(
            result,
            deduplicated.observations,
            dead_letters,
            watermark,
            ranges,
            keying_problems,
            [*decoded.diagnoses, *effects.diagnoses()],
            traffic=count_traffic(records, decoded.ignored),
            deletions=check,
            roster_updates=decoded.roster_updates,
            merged_ids=ids,
            set_aside=placed.set_aside,
        )
        commit(self.database, batch)
        fault_points.reached("committed")

        # 6. Store the states, now that the audit holds what they were made from.
        stamp = codec.to_micros(now)
        store.put(updated, state_codec.encode(self.engine, states, updated, stamp))
        fault_points.reached("stored")
        unknown = Counter(decoded.unknown)
        return BatchResult(batch, deduplicated.repeats, conflicts, len(caught_up), unknown)

    def _deduplicate(
        self,
        connection: Connection,
        decoded: Decoded,
        deletions: Sequence[ResourceDeletion],
        watermark: history.Watermark,
    ) -> tuple[Deduplicated, DeletionCheck | None, DeletionEffects, MergedIds]:
        """Return what the batch adds. A deletion adds a message that withdraws what it names."""

        def against_audit(visits: pl.DataFrame) -> tuple[Deduplicated, MergedIds]:
            ids = MergedIds()
            if watermark.merged_id:
                ids = merges.read_ids(connection, visits["patient_id"].unique().to_list())
                visits = sent_versions.readdress_results(connection, visits, ids)
            options = self._profile, self._revise_on_conflict, ids
            return deduplicate_against_audit(connection, visits, *options), ids

        deduplicated, ids = against_audit(decoded.visits)
        check = check_deletions(connection, deletions, deduplicated.observations, decoded.diagnoses)
        effects = check.effects() if check else DeletionEffects()
        if effects.versions:
            visits = _concatenate(decoded.visits, effects.visits(self._profile))
            deduplicated, ids = against_audit(visits)
        return deduplicated, check, effects, ids

    def _place(
        self,
        connection: Connection,
        new: pl.DataFrame,
        repeated: Sequence[tuple[str, str]],
        ids: MergedIds,
    ) -> tuple[Placed, Sequence[tuple[str, str]]]:
        """Return new versions and repeated visits under the ids that merges give them."""
        if not ids:
            return Placed(new), repeated
        named = new.filter(pl.col("patient_id").is_in(list(ids))).select(VISIT_KEY).rows()
        named += [visit for visit in repeated if visit[0] in ids]
        stored = sent_versions.read_families(connection, named, ids, self._profile)
        placement = Placement(ids, stored)
        located = {placement.locate(visit) if visit[0] in ids else visit for visit in repeated}
        return place(new, ids, placement, self._profile), sorted(filter(None, located))

    def _merge(self, statements: Sequence[Merge], actor: str | None, total: MergeResult) -> None:
        """Audit some statements in one transaction, and add what they came to to `total`."""
        # 1. Register the ids, so that every other writer of theirs must claim them as we will.
        register_merged_ids(self.database, merges.named_ids(statements))

        # 2. Work out which ids are now one patient, and read all that those ids have.
        with self.database.transaction(snapshot=True) as connection:
            watermark = history.read_watermark(connection)
            merging = merges.plan(connection, statements, actor)
            before, after = merging.before, merging.after
            involved = list(after) if merging.changed else []
            stored = sent_versions.read_everything(connection, involved, self._profile)
            alerts = read_alerts(connection, involved).alerts
            seqs = history.last_seqs(connection, involved)
            erasures = history.erasures_before(connection, involved, watermark.erasures)

        if merging.new:
            # 3. Derive the versions that move the visits, and judge each history as a whole.
            versions, carried = move(before, after, stored, alerts, seqs, self._profile)
            circumstances = Circumstances(datetime.now(UTC), False, self.incidence, {}, erasures)
            arrivals = as_arrivals(versions, self._profile, circumstances)
            arrivals = arrivals.with_columns(versions["live", "dismissed", "usual"])
            past = self._reader.read(dict.fromkeys(carried), carried)
            result = self.engine.receive_merge(arrivals, past)

            # 4. Commit. The cached states are now stale, and are rebuilt when next needed.
            last_seqs = dict(versions.select("patient_id", "seq").iter_rows())
            merging = merging._replace(alerts={at: carried[at[0]] for at in last_seqs.items()})
            batch = Batch(result, (), (), watermark, merged_ids=before, merging=merging)
            commit(self.database, batch)
            fault_points.reached("committed")
            total.changed += len(merging.changed)
            total.moved += int((~versions["withdrawn"]).sum())
            total.raised += len(result.alerts)
            total.retracted += len(result.retractions)
        total.in_cycles += merging.in_cycles

    def _load_states(
        self, connection: Connection, patients: Patients, store: Store, in_store: Patients
    ) -> tuple[PatientStates, Patients]:
        """Return the states, and the patients whose states had to be read from the audit.

        The store is asked only for the patients who are `in_store`.
        """
        snapshots = dict(zip(in_store, store.get(in_store), strict=True))
        states, stamps = state_codec.decode(self.engine, patients, [*map(snapshots.get, patients)])
        stale = history.stale_states(connection, patients, states.seqs(patients), stamps)
        states.clear(state.patient_id for state in stale if not state.can_catch_up)
        for patient_ids in in_groups({state.patient_id: state.versions for state in stale}):
            seqs = dict(zip(patient_ids, states.seqs(patient_ids), strict=True))
            self.engine.catch_up(states, history.versions_after(connection, seqs, self._profile))
        return states, {state.patient_id: patients[state.patient_id] for state in stale}

    def _live_copies(
        self,
        repeated: Sequence[tuple[str, str]],
        messages: pl.DataFrame,
        ids: MergedIds,
        states: PatientStates,
        circumstances: Circumstances,
    ) -> list[LiveCopy]:
        """Return the repeats of backfilled visits, but not those that are plainly too old.

        That spares reading every history when a whole backfilled file is published.
        """
        if not repeated:
            return []
        survivors = pl.col("patient_id").replace({name: ids.survivor(name) for name in ids})
        times = messages.group_by(survivors).agg(pl.col("time").max().to_physical())
        latest, now = dict(times.iter_rows()), circumstances.now
        patient_ids = [patient_id for patient_id, _ in repeated]
        newest = states.newest_times(patient_ids).clip(max=codec.to_micros(now))
        seqs = states.seqs(patient_ids)
        setup = self.engine.model.version, self.engine.rule_name
        return [
            LiveCopy(patient_id, visit_id, seq, circumstances.erasures.get(patient_id), now, *setup)
            for (patient_id, visit_id), seq, time in zip(repeated, seqs, newest, strict=True)
            if patient_id in latest and latest[patient_id] + self._profile.window >= time
        ]


def _patients(visits: pl.DataFrame, among: Sequence[tuple[str, str]] | None = None) -> Patients:
    """Return the visits' patients, or only those who have one of some patient and visit ids."""
    if among is not None:
        visits = visits.filter(pl.col("patient_id").is_in({patient_id for patient_id, _ in among}))
    patient_ids = visits["patient_id"].to_list()
    if "kafka_partition" not in visits:
        return dict.fromkeys(patient_ids, 0)
    return dict(zip(patient_ids, visits["kafka_partition"].to_list(), strict=True))


def _concatenate(*batches: pl.DataFrame) -> pl.DataFrame:
    defaults = OPTIONAL_COLUMNS | {"unnumbered": pl.lit(False)}
    return pl.concat([with_defaults(batch, defaults) for batch in batches], how="diagonal")


def _as_keyed(versions: pl.DataFrame, effects: DeletionEffects) -> pl.DataFrame:
    """Return the versions that neither a deletion nor a merge made."""
    if "derived_by" in versions:
        versions = versions.filter(pl.col("derived_by").is_null())
    if not effects.versions:
        return versions
    return versions.join(effects.positions(), ["kafka_partition", "kafka_offset"], "anti")


def _is_split(
    connection: Connection,
    ranges: Sequence[OffsetRange],
    visits: pl.DataFrame,
    caught_up: Patients,
    merged: MergedIds,
) -> bool:
    """Return whether a patient's visits come on several partitions, in this batch or before it.

    Those of a merged patient rightly do.
    """
    if len(ranges) > 1:
        pairs = visits.select("patient_id", "kafka_partition").unique()
        patient_ids = pairs["patient_id"]
        if not set(patient_ids.filter(patient_ids.is_duplicated())) <= merged.keys():
            return True
    caught_up = {name: partition for name, partition in caught_up.items() if name not in merged}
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
