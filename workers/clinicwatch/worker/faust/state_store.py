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

from clinicwatch.errors import InputError
from clinicwatch.pipeline import Patients

log = logging.getLogger(__name__)

# The share of writes that also go to the changelog. The audit supplies the visits since.
CHANGELOG_SHARE = 1 / 32
# For all of a worker's partitions together. Faust's default is 2 GiB of cache for each.
CACHE_BYTES = 32 << 20
WRITE_BUFFER_BYTES = 128 << 20


class CorruptStateError(Exception):
    """RocksDB cannot be read. The next start discards it."""


class DataDirectory:
    """One worker's directory. Only `state/` within it is ever deleted."""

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
        self._origin = path / "changelog-id"

    def bind(self, changelog: UUID) -> None:
        """Keep the state only if it follows this changelog, or Faust could not recover it."""
        if self._origin.exists() and self._origin.read_bytes() == changelog.hex.encode():
            return
        if self.state.exists():
            log.warning("discarding local state, which the changelog and the audit will restore")
            shutil.rmtree(self.state)
        self._origin.write_text(changelog.hex)

    def disown(self) -> None:
        self._origin.unlink(missing_ok=True)


@contextmanager
def _corruption_named() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # rocksdict raises nothing narrower
        if re.search(r"\block\b|No space left|Permission denied|Too many open files", str(error)):
            raise  # not the files' fault
        raise CorruptStateError(f"RocksDB is damaged ({str(error).split(':')[0]})") from None


class _Store(rocksdb.Store):
    _cache = rocksdict.Cache(CACHE_BYTES)

    def _open_for_partition(self, partition: int) -> rocksdict.Rdict:
        blocks = rocksdict.BlockBasedOptions()
        blocks.set_block_cache(self._cache)
        blocks.set_bloom_filter(10, block_based=False)
        options = rocksdict.Options(raw_mode=True)
        options.set_block_based_table_factory(blocks)
        options.set_write_buffer_size(WRITE_BUFFER_BYTES // (self.table.partitions or 1))
        options.set_compression_type(rocksdict.DBCompressionType.none())  # floats hardly shrink
        with _corruption_named():
            return rocksdict.Rdict(str(self.partition_path(partition)), options)

    def persisted_offset(self, tp: Any) -> int | None:
        with _corruption_named():
            return super().persisted_offset(tp)


class PatientTable(faust.Table[bytes, bytes]):
    def _new_store(self) -> _Store:
        return _Store("rocksdb://", self.app, self, table_name=self.name)


class TableStore:
    """The pipeline's view of some partitions. `get` and `put` may run off the event loop."""

    def __init__(self, table: PatientTable, partitions: Iterable[int]) -> None:
        assert isinstance(table.data, _Store)
        self._table = table
        self._dbs = {number: table.data._db_for_partition(number) for number in partitions}
        self._for_changelog: list[tuple[int, bytes, bytes]] = []

    def get(self, patients: Patients) -> Sequence[bytes | None]:
        snapshots: list[bytes | None] = []
        for number, names in groupby(patients, patients.__getitem__):
            with _corruption_named():
                snapshots += self._dbs[number].get([name.encode() for name in names])
        return snapshots

    def put(self, patients: Patients, snapshots: Sequence[bytes]) -> None:
        batches = {number: rocksdict.WriteBatch(raw_mode=True) for number in self._dbs}
        for (name, number), snapshot in zip(patients.items(), snapshots, strict=True):
            batches[number].put(name.encode(), snapshot)
            if random() < CHANGELOG_SHARE:
                self._for_changelog.append((number, name.encode(), snapshot))
        options: Any = rocksdict.WriteOptions()
        options.disable_wal = True  # the audit is the write-ahead log
        for number, batch in batches.items():
            with _corruption_named():
                self._dbs[number].write(batch, options)

    def send_changelog(self) -> None:
        for entry in self._for_changelog:
            self._table.send_changelog(*entry)
