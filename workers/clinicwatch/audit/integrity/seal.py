"""A seal: hashes of all that the audit holds, to be kept where the audit's owner cannot reach.

A patient's rows are only ever added to, so the seal has how many there were in each table and one
hash of them all. Rows that belong to no audited patient have a hash each. It holds no identifier.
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
from clinicwatch.audit.integrity.verify import Difference, patient_pages
from clinicwatch.errors import InputError

FORMAT = 1
_HASH = 32  # bytes
_OF_AN_ALERT = "JOIN (SELECT alert_id, patient_id FROM audit.alerts) AS alert USING (alert_id)"

# Each table of a patient's, with the order in which its rows come, and the way to their patient.
_OF_A_PATIENT = {
    "decisions": ("seq", ""),
    "revisions": ("seq", ""),
    "alerts": ("seq, alert_id", ""),
    "retractions": ("seq, alert_id", _OF_AN_ALERT),
    "results": ("id", ""),
    "alert_actions": ("id", _OF_AN_ALERT),
    "access": ("id", ""),
}
# Each other table, with what names a row.
_LOOSE = {
    "models": "version",
    "model_files": "version || '/' || name",
    "test_results": "id",
    "dead_letters": "id",
    "erasures": "id",
}
# From the first decision, and so it says nothing of a patient who is gone. `erase_patient` agrees.
_PATIENT_NAME = """'patient ' || left(encode(sha256(convert_to(concat_ws(
    ' ', patient_id, visit_id, extract(epoch FROM decided_at), measurements
), 'UTF8')), 'hex'), 32)"""


class Digest(msgspec.Struct, array_like=True, frozen=True):
    digest: str
    rows: tuple[int, ...] = ()  # a patient's, in each table


class _SealHeader(msgspec.Struct):
    format: int


class Seal(_SealHeader):
    sealed_at: datetime
    columns: dict[str, list[str]]  # of each table, so that an upgrade may add others
    entries: dict[str, Digest]

    @classmethod
    def load(cls, path: Path) -> "Seal":
        try:
            content = path.read_bytes()
            if msgspec.json.decode(content, type=_SealHeader).format > FORMAT:
                raise InputError(f"the seal {path} is from a newer release; upgrade clinicwatch")
            seal = msgspec.json.decode(content, type=cls)
        except OSError as error:
            raise InputError(f"cannot read the seal {path}: {error.strerror}") from None
        except ValueError as error:
            raise InputError(f"{path} is not a seal, or is damaged: {error}") from None
        if seal.columns.keys() != {*_OF_A_PATIENT, *_LOOSE}:
            raise InputError(f"the seal {path} is damaged: it names other tables")
        return seal


@dataclass
class SealCheck:
    differences: list[Difference] = field(default_factory=list)
    erasures: Sequence[Row[Any]] = ()  # since the seal


class _Patient(NamedTuple):
    id: str
    name: str
    hashes: list[bytes]  # of the rows in each table, joined

    @property
    def rows(self) -> tuple[int, ...]:
        return tuple(len(each) // _HASH for each in self.hashes)

    def entry(self, rows: Sequence[int]) -> Digest:
        """Of the first so many rows of each table."""
        firsts = [each[: count * _HASH] for each, count in zip(self.hashes, rows, strict=False)]
        digest = sha256(b"".join(firsts)).hexdigest()[:32]
        return Digest(digest, tuple(len(each) // _HASH for each in firsts))


def make(database: Database, on_progress: Callable[[int], None]) -> Seal:
    """Workers and consoles may be running."""
    with database.transaction() as connection:
        now, columns = connection.scalar(text("SELECT now()")), _columns(connection)
    last_ids = _settled_ids(database)
    entries = dict(_loose(database, columns))
    for number, patient in enumerate(_patients(database, columns, last_ids), 1):
        entries[patient.name] = patient.entry(patient.rows)
        on_progress(number)
    return Seal(FORMAT, now, columns, entries)


def check(database: Database, seal: Seal, on_progress: Callable[[int], None]) -> SealCheck:
    """Each change to what the seal covers, but for what a recorded erasure removed."""
    with database.transaction() as connection:
        present = _columns(connection)
    if lost := [f"{t}.{c}" for t, own in seal.columns.items() for c in own if c not in present[t]]:
        return SealCheck([Difference("", "", "seal", f"no column {name}", name) for name in lost])

    differences, unseen = [], dict(seal.entries)
    for name, entry in _loose(database, seal.columns):
        if unseen.pop(name, entry) != entry:
            differences.append(Difference("", "", "seal", "changed", name))
    for number, patient in enumerate(_patients(database, seal.columns, {}), 1):
        if (was := unseen.pop(patient.name, None)) and (now := patient.entry(was.rows)) != was:
            counts = zip(_OF_A_PATIENT, was.rows, now.rows, strict=False)
            fewer = [f"{had - has} removed from {table}" for table, had, has in counts if has < had]
            change = ", ".join(fewer) or "changed"
            differences.append(Difference(patient.id, "", "seal", change, patient.name))
        on_progress(number)

    with database.transaction() as connection:
        erasures = connection.execute(text("SELECT * FROM audit.erasures ORDER BY id")).all()
    erasures = [each for each in erasures if f"erasures {each.id}" not in seal.entries]
    for erasure in erasures:
        if sum(name.startswith("patient ") for name in erasure.removed) <= 1:
            for name in erasure.removed:
                unseen.pop(name, None)
    gone = "removed without an erasure, or changed in its first row"
    differences += [Difference("", "", "seal", gone, name) for name in unseen]
    return SealCheck(differences, erasures)


def _columns(connection: Connection) -> dict[str, list[str]]:
    query = text("""
        SELECT attname FROM pg_attribute
        WHERE attrelid = to_regclass('audit.' || :table) AND attnum > 0 AND NOT attisdropped
          AND attname <> 'redriven_at'
        ORDER BY attnum
    """)
    tables = *_OF_A_PATIENT, *_LOOSE
    return {table: list(connection.scalars(query, {"table": table})) for table in tables}


def _settled_ids(database: Database) -> dict[str, int]:
    """Ids below which no row can appear any more. One with a lower id may yet be uncommitted."""
    numbered = [table for table, (order, _) in _OF_A_PATIENT.items() if order == "id"]
    writers = text("""
        SELECT virtualtransaction FROM pg_locks JOIN pg_database ON oid = database
        WHERE datname = current_database() AND mode = 'RowExclusiveLock'
          AND relation = ANY(CAST(:tables AS regclass[]))
    """)

    def writing() -> set[str]:
        with database.transaction() as connection:
            return set(connection.scalars(writers, {"tables": [f"audit.{t}" for t in numbered]}))

    with database.transaction() as connection:
        last = {t: connection.scalar(text(f"SELECT max(id) FROM audit.{t}")) or 0 for t in numbered}
    awaited, deadline = writing(), time.monotonic() + 60
    while awaited := awaited & writing():
        if time.monotonic() > deadline:
            raise InputError("a transaction has been writing to the audit for a minute; try later")
        time.sleep(0.1)
    return last


def _loose(database: Database, columns: Mapping[str, list[str]]) -> Iterator[tuple[str, Digest]]:
    for table, name in _LOOSE.items():
        with _canonical(database) as connection:
            query = f"SELECT {name}, {_row_hash(columns[table])} FROM audit.{table} AS own"
            for key, digest in connection.execute(text(query)):
                yield f"{table} {key}", Digest(digest.hex()[:32])


def _patients(
    database: Database, columns: Mapping[str, list[str]], last_ids: Mapping[str, int]
) -> Iterator[_Patient]:
    names = text(f"""
        SELECT p, first.* FROM unnest(CAST(:patients AS text[])) AS p, LATERAL (
            SELECT {_PATIENT_NAME} FROM audit.decisions WHERE patient_id = p ORDER BY seq LIMIT 1
        ) AS first
    """)
    queries = [
        text(f"""
            SELECT patient_id, string_agg({_row_hash(columns[table])}, '' ORDER BY {order})
            FROM audit.{table} AS own {join} WHERE patient_id = ANY(:patients)
            {f"AND id <= {last_ids[table]}" if table in last_ids else ""} GROUP BY 1
        """)
        for table, (order, join) in _OF_A_PATIENT.items()
    ]
    for patients in patient_pages(database):
        with _canonical(database) as connection:
            found = [
                connection.execute(query, {"patients": patients}) for query in (names, *queries)
            ]
            named, *tables = ({row[0]: row[1] for row in rows} for rows in found)
        for patient, name in named.items():
            yield _Patient(patient, name, [table.get(patient, b"") for table in tables])


def _row_hash(columns: Sequence[str]) -> str:
    quoted = ", ".join('own."{}"'.format(name.replace('"', '""')) for name in columns)
    return f"sha256(convert_to(ROW({quoted})::text, 'UTF8'))"


@contextmanager
def _canonical(database: Database) -> Iterator[Connection]:
    """A transaction in which a row has one text, whatever the server's and the user's settings."""
    with database.transaction(snapshot=True, deadline=LONG_TIMEOUT) as connection:
        connection.execute(
            text("""
                SET LOCAL TimeZone = 'UTC'; SET LOCAL DateStyle = 'ISO'; SET LOCAL search_path = '';
                SET LOCAL extra_float_digits = 1; SET LOCAL bytea_output = 'hex'
            """)
        )
        yield connection
