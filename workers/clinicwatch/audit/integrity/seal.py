"""Seals: hashes of the audit's rows, with which a later change or removal can be detected.

A seal is kept where the audit's owner cannot change it, and holds no patient's identifier.

A patient's rows are only ever appended to. So for each patient a seal holds the number of rows in
each table and one hash of them all, and a later check hashes that many rows again. In the tables
that are not read by patient, each row has a hash of its own. That takes about 100 bytes a patient,
and 70 for each of those rows.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import Connection, Row, text

from clinicwatch.audit.db.connection import LONG_TIMEOUT, Database
from clinicwatch.audit.db.roles import IDENTIFYING
from clinicwatch.audit.integrity.verify import Difference, patient_pages
from clinicwatch.errors import InputError

FORMAT = 3
_ROW_HASH_BYTES = 32
_DIGEST_CHARACTERS = 32  # A seal keeps the first half of a SHA-256, in hexadecimal.


class _PatientTable(NamedTuple):
    order_by: str  # The order in which a patient's rows are appended.
    join: str = ""  # The join that gives `patient_id` to a table that lacks it.
    since_format: int = 1  # Seals of an earlier format lack the table.


_JOIN_ALERTS = "JOIN (SELECT alert_id, patient_id FROM audit.alerts) AS alert USING (alert_id)"
# A seal's row counts are in the order of these tables, so that order must not change.
_PATIENT_TABLES = {
    "decisions": _PatientTable("seq"),
    "revisions": _PatientTable("seq"),
    # A live copy can raise an alert at the `seq` of an earlier one.
    "alerts": _PatientTable("seq, raised_at, alert_id"),
    # Once an id is merged its `seq` stands still, while the survivor's versions may retract alerts.
    "retractions": _PatientTable(
        "seq, CASE WHEN merged_as IS NOT NULL THEN retracted_at END NULLS FIRST, alert_id",
        _JOIN_ALERTS,
    ),
    "results": _PatientTable("id"),
    "alert_actions": _PatientTable("id", _JOIN_ALERTS),
    "access": _PatientTable("id"),
    "live_copies": _PatientTable("id", since_format=2),
    "publications": _PatientTable("seq, published_at, alert_id", _JOIN_ALERTS, since_format=2),
    "deliveries": _PatientTable("id", since_format=3),
    "carried_alerts": _PatientTable("seq", since_format=3),
}
# The tables that are sealed row by row, each with the SQL expression for a row's key.
_OTHER_TABLES = {
    "models": "version",
    "model_files": "version || '/' || name",
    "test_results": "id",
    "dead_letters": "id",
    "erasures": "id",
    # These may name an id that has no decision, and so no key of its own.
    "roster_updates": "id",
    "merges": "id",
    "sent_versions": "id",
}
_OTHER_TABLES_SINCE_3 = {"roster_updates", "merges", "sent_versions"}
# A patient's key in a seal is a hash of the patient's first decision, and so it reveals nothing
# once the patient is erased. The SQL function `audit.erase_patient` computes the same key.
_PATIENT_KEY = """'patient ' || left(encode(sha256(convert_to(concat_ws(
    ' ', patient_id, visit_id, extract(epoch FROM decided_at), measurements
), 'UTF8')), 'hex'), 32)"""


class Digest(msgspec.Struct, array_like=True, frozen=True):
    """The hash of one row, or of all of a patient's rows."""

    digest: str
    rows: tuple[int, ...] = ()  # For a patient, the number of rows in each of `_PATIENT_TABLES`.


class _SealHeader(msgspec.Struct):
    format: int


class Seal(_SealHeader):
    """The content of a seal file."""

    sealed_at: datetime
    columns: dict[str, list[str]]  # Each table's hashed columns, so that an upgrade may add others.
    entries: dict[str, Digest]  # The keys are "patient HASH" and "TABLE KEY".

    @classmethod
    def load(cls, path: Path) -> "Seal":
        """Read a seal file. Raise `InputError` if it is unreadable, damaged or too new."""
        try:
            content = path.read_bytes()
            if msgspec.json.decode(content, type=_SealHeader).format > FORMAT:
                raise InputError(f"the seal {path} is from a newer release; upgrade clinicwatch")
            seal = msgspec.json.decode(content, type=cls)
        except OSError as error:
            raise InputError(f"cannot read the seal {path}: {error.strerror}") from None
        except ValueError as error:
            raise InputError(f"{path} is not a seal, or is damaged: {error}") from None
        added = {
            name for name, table in _PATIENT_TABLES.items() if table.since_format > seal.format
        }
        added |= _OTHER_TABLES_SINCE_3 if seal.format < 3 else set()
        if seal.columns.keys() != {*_PATIENT_TABLES, *_OTHER_TABLES} - added:
            raise InputError(f"the seal {path} is damaged: it names other tables")
        return seal


@dataclass
class SealCheck:
    """What has become of the sealed rows."""

    differences: list[Difference] = field(default_factory=list)
    erasures: Sequence[Row[Any]] = ()  # The rows added to `audit.erasures` since the seal.


class _PatientHashes(NamedTuple):
    patient_id: str
    key: str
    row_hashes: list[bytes]  # For each of `_PATIENT_TABLES`, the rows' hashes end to end.

    @property
    def row_counts(self) -> tuple[int, ...]:
        return tuple(len(hashes) // _ROW_HASH_BYTES for hashes in self.row_hashes)

    def digest(self, row_counts: Sequence[int]) -> Digest:
        """Return the digest of the first `row_counts[i]` rows of each table i, where they exist."""
        prefixes = [
            hashes[: count * _ROW_HASH_BYTES]
            for hashes, count in zip(self.row_hashes, row_counts, strict=False)
        ]
        return Digest(
            digest=sha256(b"".join(prefixes)).hexdigest()[:_DIGEST_CHARACTERS],
            rows=tuple(len(prefix) // _ROW_HASH_BYTES for prefix in prefixes),
        )


def create_seal(database: Database, on_progress: Callable[[int], None]) -> Seal:
    """Return a seal of the audit as it is. Workers and consoles may be running.

    `on_progress` is called with the number of patients sealed so far.
    """
    with database.transaction() as connection:
        now = connection.scalar(text("SELECT now()"))
        columns = _sealable_columns(connection)
    last_ids = _wait_for_committed_ids(database)
    entries = dict(_hash_other_rows(database, columns))
    for number, patient in enumerate(_hash_patients(database, columns, last_ids), 1):
        entries[patient.key] = patient.digest(patient.row_counts)
        on_progress(number)
    return Seal(FORMAT, now, columns, entries)


def check_against_seal(
    database: Database, seal: Seal, on_progress: Callable[[int], None]
) -> SealCheck:
    """Return every change to the sealed rows, except the removals that an erasure recorded.

    `on_progress` is called with the number of patients checked so far.
    """
    if dropped := _dropped_columns(database, seal):
        return SealCheck([_difference(name, f"no column {name}") for name in dropped])

    differences = []
    unmatched = dict(seal.entries)
    for key, current in _hash_other_rows(database, seal.columns):
        sealed = unmatched.pop(key, None)
        if sealed is not None and current != sealed:
            differences.append(_difference(key, "changed"))
    for number, patient in enumerate(_hash_patients(database, seal.columns, last_ids={}), 1):
        sealed = unmatched.pop(patient.key, None)
        if sealed is not None:
            current = patient.digest(sealed.rows)
            if current != sealed:
                change = _describe_change(sealed, current)
                differences.append(_difference(patient.key, change, patient.patient_id))
        on_progress(number)

    erasures = _erasures_since(database, seal)
    for erasure in erasures:
        # `erase_patient` writes a row for each id, so a row that lists several excuses nothing.
        if sum(key.startswith("patient ") for key in erasure.removed) <= 1:
            for key in erasure.removed:
                unmatched.pop(key, None)
    missing = "removed without an erasure, or changed in its first row"
    differences += [_difference(key, missing) for key in unmatched]
    return SealCheck(differences, erasures)


def _difference(key: str, change: str, patient_id: str = "") -> Difference:
    return Difference(patient_id, "", "seal", change, key)


def _describe_change(sealed: Digest, current: Digest) -> str:
    removals = [
        f"{before - after} removed from {table}"
        for table, before, after in zip(_PATIENT_TABLES, sealed.rows, current.rows, strict=False)
        if after < before
    ]
    return ", ".join(removals) or "changed"


def _erasures_since(database: Database, seal: Seal) -> list[Row[Any]]:
    with database.transaction() as connection:
        erasures = connection.execute(text("SELECT * FROM audit.erasures ORDER BY id")).all()
    return [erasure for erasure in erasures if f"erasures {erasure.id}" not in seal.entries]


def _dropped_columns(database: Database, seal: Seal) -> list[str]:
    """Return the sealed columns that the audit no longer has, each as `table.column`."""
    with database.transaction() as connection:
        present = _sealable_columns(connection)
    return [
        f"{table}.{column}"
        for table, columns in seal.columns.items()
        for column in columns
        if column not in present[table]
    ]


def _sealable_columns(connection: Connection) -> dict[str, list[str]]:
    """Return each sealed table's columns, except `redriven_at`, which `redrive` sets later.

    Names and birth dates are left out too, since the auditor who makes a seal may not read them.
    """
    query = text("""
        SELECT attname FROM pg_attribute
        WHERE attrelid = to_regclass('audit.' || :table) AND attnum > 0 AND NOT attisdropped
          AND attname <> 'redriven_at' AND NOT (:table = 'roster_updates' AND attname = ANY(:names))
        ORDER BY attnum
    """)
    tables = [*_PATIENT_TABLES, *_OTHER_TABLES]
    return {
        table: list(connection.scalars(query, {"table": table, "names": list(IDENTIFYING)}))
        for table in tables
    }


def _wait_for_committed_ids(database: Database) -> dict[str, int]:
    """Return the highest id of each patient table that is ordered by id, once it is safe to seal.

    An open transaction may hold a lower id, and its row would later appear among the sealed ones.
    So this waits until the transactions that are writing to those tables have ended.
    """
    tables = [name for name, table in _PATIENT_TABLES.items() if table.order_by == "id"]
    writers_query = text("""
        SELECT virtualtransaction FROM pg_locks JOIN pg_database ON oid = database
        WHERE datname = current_database() AND mode = 'RowExclusiveLock'
          AND relation = ANY(CAST(:tables AS regclass[]))
    """)

    def open_writers() -> set[str]:
        with database.transaction() as connection:
            names = [f"audit.{table}" for table in tables]
            return set(connection.scalars(writers_query, {"tables": names}))

    with database.transaction() as connection:
        last_ids = {
            table: connection.scalar(text(f"SELECT max(id) FROM audit.{table}")) or 0
            for table in tables
        }
    # A transaction that starts writing after this point gets higher ids, and does not matter.
    writers = open_writers()
    deadline = time.monotonic() + 60
    while writers := writers & open_writers():
        if time.monotonic() > deadline:
            raise InputError("a transaction has been writing to the audit for a minute; try later")
        time.sleep(0.1)
    return last_ids


def _hash_other_rows(
    database: Database, columns: Mapping[str, list[str]]
) -> Iterator[tuple[str, Digest]]:
    """Yield the key and the digest of every row in `_OTHER_TABLES`."""
    for table, key_sql in _OTHER_TABLES.items():
        if table not in columns:
            continue
        with _canonical_transaction(database) as connection:
            query = f"SELECT {key_sql}, {_row_hash_sql(columns[table])} FROM audit.{table} AS own"
            for key, row_hash in connection.execute(text(query)):
                yield f"{table} {key}", Digest(row_hash.hex()[:_DIGEST_CHARACTERS])


def _hash_patients(
    database: Database, columns: Mapping[str, list[str]], last_ids: Mapping[str, int]
) -> Iterator[_PatientHashes]:
    """Yield each patient's row hashes. A table that is in `last_ids` is read up to that id."""
    keys_query = f"""
        SELECT p, first.* FROM unnest(CAST(:patients AS text[])) AS p, LATERAL (
            SELECT {_PATIENT_KEY} FROM audit.decisions WHERE patient_id = p ORDER BY seq LIMIT 1
        ) AS first
    """
    hash_queries = [
        f"""
            SELECT patient_id, string_agg({_row_hash_sql(columns[table])}, '' ORDER BY {order_by})
            FROM audit.{table} AS own {join} WHERE patient_id = ANY(:patients)
            {f"AND id <= {last_ids[table]}" if table in last_ids else ""} GROUP BY 1
        """
        for table, (order_by, join, _) in _PATIENT_TABLES.items()
        if table in columns
    ]
    for patients in patient_pages(database):
        with _canonical_transaction(database) as connection:
            keys = _by_patient(connection, keys_query, patients)
            tables = [_by_patient(connection, query, patients) for query in hash_queries]
        for patient, key in keys.items():
            yield _PatientHashes(patient, key, [hashes.get(patient, b"") for hashes in tables])


def _by_patient(connection: Connection, query: str, patients: Sequence[str]) -> dict[str, Any]:
    """Run a query whose rows are a patient's id and one value, and return the values by id."""
    return {row[0]: row[1] for row in connection.execute(text(query), {"patients": patients})}


def _row_hash_sql(columns: Sequence[str]) -> str:
    """Return the SQL for the SHA-256 of these columns of the table whose alias is `own`."""
    quoted = ", ".join('own."{}"'.format(name.replace('"', '""')) for name in columns)
    return f"sha256(convert_to(ROW({quoted})::text, 'UTF8'))"


@contextmanager
def _canonical_transaction(database: Database) -> Iterator[Connection]:
    """Open a snapshot in which no setting of the server or the user changes a row's text."""
    with database.transaction(snapshot=True, deadline=LONG_TIMEOUT) as connection:
        connection.execute(
            text("""
                SET LOCAL TimeZone = 'UTC'; SET LOCAL DateStyle = 'ISO'; SET LOCAL search_path = '';
                SET LOCAL extra_float_digits = 1; SET LOCAL bytea_output = 'hex'
            """)
        )
        yield connection
