"""The spool's storage: a queue of records in one SQLite file, which only one process can open."""

import os
import shutil
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import msgspec

from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.gateway.translation import OutgoingRecord

FILE_NAME = "spool.sqlite"
FORMAT_VERSION = 1
# Deleting needs free space too, so a spool that had filled its disk could never empty itself.
RESERVED_DISK_BYTES = 64 << 20

_SETTINGS = """
    PRAGMA auto_vacuum = FULL;  -- The file shrinks as it empties.
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;  -- A commit returns only once the disk has it,
    PRAGMA fullfsync = ON;      -- on macOS too.
    PRAGMA secure_delete = ON;  -- What is deleted is overwritten with zeros.
    PRAGMA temp_store = MEMORY;
"""
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE records (
        id INTEGER PRIMARY KEY AUTOINCREMENT,  -- the order of acceptance
        accepted_at REAL NOT NULL,             -- seconds since 1970
        record BLOB NOT NULL                   -- key, value and headers, as a MessagePack array
    );
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
"""
_decode = msgspec.msgpack.Decoder(tuple[bytes | None, bytes, list[tuple[str, bytes | None]]]).decode


class Entry(NamedTuple):
    """A record in the spool."""

    id: int
    record: OutgoingRecord


class SpoolFile:
    """A queue on disk. Its methods block, and raise `UnavailableError` if the disk fails.

    Only `lack_of_room` and the public attributes may be used by two threads at once.
    """

    def __init__(self, directory: Path, limit_bytes: int) -> None:
        self.directory = directory
        self.limit_bytes = limit_bytes
        try:
            self._connection = _open(directory)
            [(count, size, oldest)] = self._connection.execute(
                "SELECT count(*), total(length(record)), min(accepted_at) FROM records"
            )
        except (OSError, sqlite3.Error) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise InputError(
                    f"another process is using the spool {directory}; give each gateway its own"
                ) from None
            raise InputError(f"the spool {directory} cannot be opened: {error}") from None
        self.stored_bytes = int(size)
        self.waiting: int = count  # records that have not been forwarded
        self.oldest_accepted_at: float | None = oldest  # of those records
        self.kept = 0  # records that Kafka has refused since the file was opened
        self.fault: str | None = None  # why the file could not be used, until `erase` succeeds
        # Forwarding is tracked in memory, so that it goes on while the disk takes no writes.
        self._forwarded_through = 0
        self._ids_to_delete: list[int] = []
        self._needs_erasing = True  # A crash may have left deleted records in the log.

    def lack_of_room(self) -> str | None:
        """Return why no more should be appended, or None if there is room."""
        if self.stored_bytes >= self.limit_bytes:
            return f"the spool {self.directory} has reached --spool-max-bytes"
        try:
            free_bytes = shutil.disk_usage(self.directory).free
        except OSError as error:
            return f"the spool {self.directory} cannot be used: {error.strerror}"
        if free_bytes < RESERVED_DISK_BYTES:
            return f"the disk of the spool {self.directory} is full"
        return None

    def append(self, records: Sequence[OutgoingRecord]) -> None:
        """Add all of the records or none, and return once the disk has them.

        They are taken whenever the spool is under its limit, so no message is too large for it.
        """
        if reason := self.lack_of_room():
            raise UnavailableError(reason)
        now = time.time()
        encoded = [msgspec.msgpack.encode((r.key, r.value, r.headers)) for r in records]
        with self._transaction() as connection:
            connection.executemany(
                "INSERT INTO records (accepted_at, record) VALUES (?, ?)",
                [(now, record) for record in encoded],
            )
        self.stored_bytes += sum(map(len, encoded))
        self.waiting += len(encoded)
        if encoded and self.oldest_accepted_at is None:
            self.oldest_accepted_at = now

    def oldest(self, size_bytes: int) -> list[Entry]:
        """Return the first records that have not been forwarded, up to about this size."""
        entries = []
        query = "SELECT id, record FROM records WHERE id > ? ORDER BY id"
        with (
            self._transaction() as connection,
            closing(connection.execute(query, [self._forwarded_through])) as rows,
        ):
            for entry_id, encoded in rows:
                entries.append(Entry(entry_id, OutgoingRecord(*_decode(encoded))))
                size_bytes -= len(encoded)
                if size_bytes <= 0:
                    break
        return entries

    def mark_forwarded(self, entries: Sequence[Entry], kept_ids: set[int]) -> None:
        """Move past what `oldest` returned, and delete it apart from `kept_ids`.

        A record that is kept is offered again when the file is next opened.
        """
        self._forwarded_through = entries[-1].id
        self._ids_to_delete += (entry.id for entry in entries if entry.id not in kept_ids)
        self._needs_erasing = True
        self.waiting -= len(entries)
        self.kept += len(kept_ids)
        query = "SELECT accepted_at FROM records WHERE id > ? ORDER BY id LIMIT 1"
        with self._transaction() as connection:
            row = connection.execute(query, [self._forwarded_through]).fetchone()
        self.oldest_accepted_at = row[0] if row else None
        self._delete_forwarded()

    def erase(self) -> None:
        """Leave no trace of the forwarded records, and find out whether a fault has ended."""
        if not (self._needs_erasing or self.fault):
            return
        self._delete_forwarded()
        with self._transaction() as connection:
            if self.fault:
                connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")  # a trial write
            # The write-ahead log still holds the pages as they were before the deletions.
            connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        self._needs_erasing = False
        self.fault = None

    def close(self) -> None:
        self._connection.close()

    def _delete_forwarded(self) -> None:
        query = "DELETE FROM records WHERE id = ? RETURNING length(record)"
        with self._transaction() as connection:
            deleted = [row for i in self._ids_to_delete for row in connection.execute(query, [i])]
        self.stored_bytes -= sum(size for (size,) in deleted)
        self._ids_to_delete.clear()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._connection:
                yield self._connection
        except (sqlite3.DatabaseError, msgspec.DecodeError) as error:
            self.fault = f"the spool {self.directory} cannot be used: {error}"
            raise UnavailableError(self.fault) from None


def _open(directory: Path) -> sqlite3.Connection:
    """Open and lock the file, after making it if it is new. Only its owner can read it."""
    path = directory / FILE_NAME
    if not path.exists():
        missing = [folder for folder in (directory, *directory.parents) if not folder.exists()]
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.touch(mode=0o600)
        for created in (path, *missing):
            _sync_directory(created.parent)
    path.chmod(0o600)  # SQLite gives its log the same permissions.
    connection = sqlite3.connect(path, timeout=0, check_same_thread=False)
    try:
        # The lock is held until the connection closes or the process dies.
        connection.executescript("PRAGMA locking_mode = EXCLUSIVE")
        [(version,)] = connection.execute("PRAGMA user_version")
        if version > FORMAT_VERSION:
            raise InputError(
                f"the spool {directory} has format {version}, and this clinicwatch reads only "
                f"{FORMAT_VERSION}; let the newer clinicwatch empty it"
            )
        connection.executescript(_SETTINGS + ("" if version else _SCHEMA))
    except BaseException:
        connection.close()
        raise
    return connection


def _sync_directory(directory: Path) -> None:
    """Make the names in a directory outlast a power cut."""
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
