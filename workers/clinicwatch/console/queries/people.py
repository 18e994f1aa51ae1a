"""Who patients are, and the search for them by id or name."""

from collections import Counter
from collections.abc import Collection, Sequence
from datetime import date
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import Connection, text

from clinicwatch.audit.store.labels import implausible_positives
from clinicwatch.audit.store.roster import find_by_name, search_form
from clinicwatch.console.queries.scope import current_id, patient_in_clinics
from clinicwatch.console.viewer import ClinicFilter

MAX_MATCHES = 30


class Person(NamedTuple):
    """A patient as now known."""

    id: str
    key: str  # stands for the patient in an address
    clinic_id: str | None  # of the newest visit
    name: str | None
    birth_date: date | None
    has_namesake: bool  # among those who were read together


class Match(NamedTuple):
    """A patient whom a search has found."""

    patient_id: str
    key: str
    status: str


def read_people(connection: Connection, patient_ids: Collection[str]) -> dict[str, Person]:
    """Return the patient of each id, which may have been merged. An erased one is left out."""
    columns = "name, birth_date" if _may_read(connection, "roster", "name") else "NULL, NULL"
    rows = connection.execute(
        text(f"""
            SELECT given.id, newest.*, named.*
            FROM unnest(CAST(:patients AS text[])) AS given (id), LATERAL (
                SELECT patient_id, page_key, clinic_id FROM audit.newest_visits
                WHERE patient_id = {current_id("given.id")} OFFSET 0
            ) AS newest, LATERAL (
                SELECT {columns} FROM audit.roster WHERE patient_id = newest.patient_id OFFSET 0
            ) AS named (name, birth_date)
        """),
        {"patients": list(patient_ids)},
    ).all()
    names = {row.patient_id: search_form(row.name) for row in rows if row.name}
    bearers = Counter(names.values())
    return {
        given: Person(id, key.hex, clinic, name, born, id in names and bearers[names[id]] > 1)
        for given, id, key, clinic, name, born in rows
    }


def id_of_key(connection: Connection, key: UUID) -> str | None:
    """Return the id that a key stands for, if any."""
    query = text("SELECT patient_id FROM audit.newest_visits WHERE page_key = :key")
    return connection.scalars(query, {"key": key}).first()


def find_by_id(connection: Connection, clinics: ClinicFilter, patient_id: str) -> Match | None:
    """Return the patient of these clinics who has or had exactly this id."""
    found = _matches(connection, clinics, "SELECT CAST(:id AS text)", id=patient_id)
    return found[0] if found else None


def find_by_keys(
    connection: Connection, clinics: ClinicFilter, keys: Sequence[UUID]
) -> list[Match]:
    """Return the patients of these clinics for whom the keys stand."""
    ids_sql = "SELECT patient_id FROM audit.newest_visits WHERE page_key = ANY(:keys)"
    return _matches(connection, clinics, ids_sql, keys=list(keys))


def find_misdated(
    connection: Connection, clinics: ClinicFilter, suspects: Sequence[str]
) -> list[Match]:
    """Return the first few suspects of these clinics who still have an implausible positive."""
    found = _matches(connection, clinics, "SELECT unnest(CAST(:ids AS text[]))", ids=suspects)
    positives = implausible_positives(connection, (match.patient_id for match in found))
    standing = {positive.patient_id for positive in positives}
    return [match for match in found if match.patient_id in standing]


def find_patients(connection: Connection, clinics: ClinicFilter, typed: str) -> list[Match]:
    """Return the first few patients of these clinics with the text in an id, or in a name."""
    may_read_names = _may_read(connection, "roster_updates", "search_name")
    named = find_by_name(connection, typed) if may_read_names else []
    # The C collation is many times faster, but knows the case of ASCII letters only.
    collation = "C" if typed.isascii() else "default"
    ids_sql = f"""
        SELECT patient_id FROM (
            SELECT patient_id FROM audit.newest_visits
            UNION ALL SELECT patient_id FROM audit.merged_ids
        ) AS ids WHERE strpos(lower(patient_id COLLATE "{collation}"), lower(:typed)) > 0
        UNION ALL SELECT unnest(CAST(:named AS text[]))
    """
    return _matches(connection, clinics, ids_sql, typed=typed, named=named)


def _matches(
    connection: Connection, clinics: ClinicFilter, ids_sql: str, **parameters: object
) -> list[Match]:
    """Return the first patients of these clinics among the ids that `ids_sql` selects."""
    query = text(f"""
        SELECT found.id, page_key, (SELECT status FROM audit.roster WHERE patient_id = found.id)
        FROM (
            SELECT DISTINCT {current_id("given.id")} FROM ({ids_sql}) AS given (id)
            ORDER BY 1 OFFSET 0
        ) AS found (id), LATERAL (
            SELECT page_key FROM audit.newest_visits WHERE patient_id = found.id OFFSET 0
        ) AS newest
        WHERE {patient_in_clinics("found.id")} ORDER BY 1 LIMIT {MAX_MATCHES}
    """)
    rows = connection.execute(query, parameters | {"clinics": clinics})
    return [Match(patient_id, key.hex, status) for patient_id, key, status in rows]


def _may_read(connection: Connection, table: str, column: str) -> bool:
    query = text("SELECT has_column_privilege(:table, :column, 'SELECT')")
    return bool(connection.scalar(query, {"table": f"audit.{table}", "column": column}))
