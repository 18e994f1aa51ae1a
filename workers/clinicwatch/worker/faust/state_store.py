"""Patients' states in a RocksDB-backed Faust table, read and written a batch at a time."""

import fcntl
import logging
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from random import random
from typing import Any
from uuid import UUID

import faust
import rocksdict
from faust.stores import rocksdb

from clinicwatch.errors import InputError, explain_full_disk, full_disk_cause
from clinicwatch.pipeline import Patients

log = logging.getLogger(__name__)

# This share of the writes also goes to the changelog. A state that is recovered from there catches
# up on its later visits from the audit.
CHANGELOG_SHARE = 1 / 32
# These are for all partitions together. Faust's default is 2 GiB of cache for each.
CACHE_BYTES = 32 << 20
WRITE_BUFFER_BYTES = 128 << 20


class CorruptStateError(Exception):
    """RocksDB cannot be read. The next start discards it."""


class DataDirectory:
    """A worker's data directory, locked against other workers. Only `state/` is ever deleted."""

    def __init__(self, path: Path) -> None:
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = os.open(path / "lock", os.O_CREAT | os.O_RDWR)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{path} is in use by another worker; each needs its own") from None
        except OSError as error:
            raise InputError(f"cannot use {path} for data: {error.strerror}") from None
        self.state = path.resolve() / "state"
        self._changelog_id_file = path / "changelog-id"

    def bind_to_changelog(self, changelog_id: UUID) -> None:
        """Discard the state unless it belongs to this changelog topic.

        Faust cannot recover a table whose changelog was recreated.
        """
        id_file = self._changelog_id_file
        if id_file.exists() and id_file.read_bytes() == changelog_id.hex.encode():
            return
        if self.state.exists():
            log.warning("discarding local state, which the changelog and the audit will restore")
            shutil.rmtree(self.state)
        with explain_full_disk(id_file):
            id_file.write_text(changelog_id.hex)

    def invalidate(self) -> None:
        """Make the next start discard the state."""
        self._changelog_id_file.unlink(missing_ok=True)


@contextmanager
def _detect_corruption() -> Iterator[None]:
    """Turn an error from RocksDB into `CorruptStateError` if it means damaged files."""
    try:
        yield
    except Exception as error:  # rocksdict raises nothing narrower
        is_denied = re.search(r"\block\b|Permission denied|Too many open files", str(error))
        if is_denied or full_disk_cause(error):
            raise  # Discarding the files would not help.
        raise CorruptStateError(f"RocksDB is damaged ({str(error).split(':')[0]})") from None


class _Store(rocksdb.Store):
    """Faust's RocksDB store, with bounded memory and one block cache for all partitions."""

    _cache = rocksdict.Cache(CACHE_BYTES)

    def _open_for_partition(self, partition: int) -> rocksdict.Rdict:
        blocks = rocksdict.BlockBasedOptions()
        blocks.set_block_cache(self._cache)
        blocks.set_bloom_filter(10, block_based=False)
        options = rocksdict.Options(raw_mode=True)
        options.set_block_based_table_factory(blocks)
        options.set_write_buffer_size(WRITE_BUFFER_BYTES // (self.table.partitions or 1))
        options.set_compression_type(rocksdict.DBCompressionType.none())  # floats hardly shrink
        with _detect_corruption():
            return rocksdict.Rdict(str(self.partition_path(partition)), options)

    def persisted_offset(self, tp: Any) -> int | None:
        with _detect_corruption():
            return super().persisted_offset(tp)


class PatientTable(faust.Table[bytes, bytes]):
    def _new_store(self) -> _Store:
        return _Store("rocksdb://", self.app, self, table_name=self.name)


class TableStore:
    """The pipeline's store of states for one batch, backed by some partitions of the table.

    `get` and `put` may run in another thread. `send_changelog` must run on the event loop.
    """

    def __init__(self, table: PatientTable, partitions: Iterable[int]) -> None:
        assert isinstance(table.data, _Store)
        self._table = table
        self._dbs = {partition: table.data._db_for_partition(partition) for partition in partitions}
        self._changelog_entries: list[tuple[int, bytes, bytes]] = []

    def get(self, patients: Patients) -> Sequence[bytes | None]:
        states: list[bytes | None] = []
        for partition, patient_ids in groupby(patients, patients.__getitem__):
            with _detect_corruption():
                states += self._dbs[partition].get(
                    [patient_id.encode() for patient_id in patient_ids]
                )
        return states

    def put(self, patients: Patients, states: Sequence[bytes]) -> None:
        batches = {partition: rocksdict.WriteBatch(raw_mode=True) for partition in self._dbs}
        for (patient_id, partition), state in zip(patients.items(), states, strict=True):
            key = patient_id.encode()
            batches[partition].put(key, state)
            if random() < CHANGELOG_SHARE:
                self._changelog_entries.append((partition, key, state))
        options: Any = rocksdict.WriteOptions()
        options.disable_wal = True  # the audit is the write-ahead log
        for partition, batch in batches.items():
            with _detect_corruption():
                self._dbs[partition].write(batch, options)

    def send_changelog(self) -> None:
        """Send the sample of states that `put` chose to the changelog topic."""
        for partition, key, state in self._changelog_entries:
            self._table.send_changelog(partition, key, state)
