"""Reading a table that says who the patients are."""

import re
from collections.abc import Mapping
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

import polars as pl

from clinicwatch.domain.measurements import normalize_name
from clinicwatch.domain.numbers import is_missing
from clinicwatch.domain.roster import RosterUpdate, Status
from clinicwatch.domain.visit import CLOCK_SKEW, EARLIEST
from clinicwatch.ingest.common.roster import full_name, is_plausible_day, time_on
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.table_reader import BOOLEANS, SPREADSHEET_SERIAL_DATE, TableReader
from clinicwatch.ingest.tables.columns import Table, TableSpec

NAME_ROLES = "name", "given_name", "middle_name", "family_name"
_DATE_ROLES = "time", "birth_date", "death_date"
# The roles that say something about a patient, and their headers. The best comes first.
FACT_HEADERS = {
    "name": ("name", "patient_name", "full_name", "pat_name", "display_name"),
    "given_name": (
        *("given_name", "given_names", "given", "first_name", "patient_first_name"),
        *("pat_first_name", "first", "forename", "forenames", "fname"),
    ),
    "middle_name": ("middle_name", "middle_names", "middle"),
    "family_name": (
        *("family_name", "family", "last_name", "patient_last_name", "pat_last_name", "last"),
        *("surname", "lname"),
    ),
    "birth_date": ("birth_date", "date_of_birth", "dob", "birth_datetime", "birthday", "born"),
    "status": ("status", "patient_status", "roster_status"),
    "active": ("active", "is_active"),
    "deceased": ("deceased", "is_deceased", "dead", "died", "death_indicator"),
    "death_date": ("death_date", "date_of_death", "dod", "deceased_date", "death_datetime"),
    "merged_into": ("merged_into", "merged_into_id", "merged_to", "replaced_by", "surviving_id"),
}
_TIME_HEADERS = (
    *("as_of", "status_date", "effective_date", "updated", "updated_at", "last_updated"),
    *("modified", "modified_at", "last_modified", "time", "datetime", "timestamp", "date"),
)
# "Admitted" and "inpatient" are absent: they mean away to a dialysis clinic, and here to a ward.
_WORDS_BY_STATUS: dict[Status, tuple[str, ...]] = {
    "active": ("active", "current", "enrolled", "on treatment", "in treatment", "returned"),
    "away": (
        *("away", "absent", "hospitalized", "hospitalised", "in hospital", "on leave", "on hold"),
        *("vacation", "on vacation", "holiday", "on holiday", "travelling", "traveling"),
    ),
    "left": (
        *("left", "inactive", "discharged", "transferred", "transferred out", "moved"),
        *("transplanted", "recovered", "discontinued"),
    ),
    "deceased": ("deceased", "dead", "died", "death", "expired"),
}
_STATUS_BY_WORD = {
    normalize_name(word): status for status, words in _WORDS_BY_STATUS.items() for word in words
}
_UNKNOWN_STATUS = "status is not active, away, left, deceased or a word in the feed's [statuses]"
_FULL_WIDTH = "[\uff01-\uff5e]"  # An id that was typed so by mistake would match no visit.
_NAMES_THAT_SPELL_MISSING = ("Na", "Nan", "Nil", "Null")

Row = Mapping[str, Any]


class PatientTableReader:
    """Adds the rows of one file's tables to the mapper's roster."""

    def __init__(self, path: Path, mapper: CodeMapper) -> None:
        assert mapper.roster
        self._mapper = mapper
        self._roster = mapper.roster
        self._diagnostics = mapper.diagnostics
        self.reader = TableReader(
            path, _table_spec(mapper), mapper.vocabulary.zone, mapper.hints, mapper.diagnostics
        )

    def add(self, table: Table) -> None:
        """Parse a batch from `reader`, and report its bad rows and values."""
        rows = self._without_report_rows(table.rows)
        private = [role for role in (*NAME_ROLES, "birth_date") if role in rows]
        if private and not self._mapper.feed.names:
            warning = "names and birth dates are left out; a --feed file can say `names = true`"
            self._diagnostics.warn(warning, rows.height)
            rows = rows.drop(private)
        rows = self.reader.parse_identifiers(rows, "patient_id", required=True)
        for role in ("clinic_id", "merged_into"):
            rows = self.reader.parse_identifiers(rows, role, required=False)
        for role in ("patient_id", "merged_into"):
            if count := int(rows[role].str.contains(_FULL_WIDTH).sum()):
                self._diagnostics.warn(f"{role} has full-width characters, and is kept so", count)
        for role in (*NAME_ROLES, "status"):
            if role in rows:
                self.reader.require_decoded(rows, role)
        rows = rows.with_columns(
            self.reader.iso_texts(rows, role).alias(f"iso_{role}")
            for role in _DATE_ROLES
            if role in rows
        )
        for row in rows.iter_rows(named=True):
            self._add_row(row)

    def _without_report_rows(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Drop a report's repeated headers and its totals, which would pass for patients."""
        headers = [normalize_name(header) for header in _patient_headers(self._mapper)]
        cell = pl.col("patient_id").str.to_lowercase().str.replace_all(r"[\s_.\ufeff-]+", "")
        is_no_patient = cell.is_in(headers) | cell.str.contains("^(grand|sub)?totals?:?$")
        return self._diagnostics.reject(rows, is_no_patient, "patient_id", "is a header or a total")

    def _add_row(self, row: Row) -> None:
        source, line, patient_id = row["source"], row["line"], row["patient_id"]
        status, alive = self._status(row)
        try:
            time = self._time(row, status)
        except ValueError as error:
            self._diagnostics.bad_row(source, line, str(error))
            return
        self._diagnostics.used += 1
        name, birth_date = _name(row), self._birth_date(row)
        update = RosterUpdate(
            patient_id, time or self._roster.now, name, birth_date, row["clinic_id"], status, alive
        )
        self._roster.add(source, line, update)
        if not row["merged_into"]:
            return
        # Were such a cell an id, every patient who has it would become one person.
        if re.fullmatch("0+|-1|t|f|y|n|true|false|yes|no", row["merged_into"], re.IGNORECASE):
            self._bad_value(row, "merged_into is not a patient's id")
        else:
            self._roster.add_merge(patient_id, row["merged_into"], time)

    def _status(self, row: Row) -> tuple[Status | None, bool]:
        """Return a row's status, and whether it says that the patient is alive."""
        status = None
        if not is_missing(word := row.get("status") or ""):
            status = self._mapper.feed.status_of(word) or _STATUS_BY_WORD.get(normalize_name(word))
            if not status and not (row["merged_into"] and normalize_name(word) == "merged"):
                self._bad_value(row, _UNKNOWN_STATUS)
        elif (is_active := self._flag(row, "active")) is not None:
            status = "active" if is_active else "left"
        is_deceased = self._flag(row, "deceased")
        has_death_date = self._day(row, "death_date") is not None
        if not (is_deceased or has_death_date or status == "deceased"):
            # A patient who has died is often listed as having left.
            return status, is_deceased is False or status in ("active", "away")
        if is_deceased is False:
            self._bad_value(row, "status is both alive and deceased")
            return None, False
        return "deceased", False

    def _flag(self, row: Row, role: str) -> bool | None:
        if is_missing(text := row.get(role) or ""):
            return None
        text = text.strip().lower().removesuffix(".0")
        digit = BOOLEANS.get(text, text)
        if digit in ("0", "1"):
            return digit == "1"
        self._bad_value(row, f"{role} is not yes or no")
        return None

    def _birth_date(self, row: Row) -> date | None:
        if not row.get("iso_birth_date") or re.search(r"\d{4}", row["birth_date"]):
            return self._day(row, "birth_date")
        # The year has two digits. Its century is known only if the later one is yet to come.
        day = self._parse(row, "birth_date")
        if day and day.year >= 2000 and is_plausible_day(day.date()):
            self._bad_value(row, "birth_date could be in either century; write the year in full")
            return None
        if day and day.year >= 2000:
            return day.date().replace(year=day.year - 100)
        return self._day(row, "birth_date")

    def _day(self, row: Row, role: str) -> date | None:
        if not row.get(f"iso_{role}"):
            return None
        parsed = self._parse(row, role)
        if parsed and is_plausible_day(parsed.date()):
            return parsed.date()
        self._bad_value(row, f"{role} is not a plausible date{self._date_advice(row[role])}")
        return None

    def _time(self, row: Row, status: Status | None) -> datetime | None:
        """Return the time as of which a row holds. Raise `ValueError` if it is not usable."""
        if not row.get("iso_time"):
            return None
        parsed, zone = self._parse(row, "time"), self._mapper.zone
        if not parsed or parsed.year < EARLIEST.year:
            raise ValueError(f"time is not a date or a time{self._date_advice(row['time'])}")
        time = parsed.replace(tzinfo=parsed.tzinfo or zone)
        if time > datetime.now(UTC) + CLOCK_SKEW:
            raise ValueError("time is more than a day ahead of the clock")
        is_day = parsed.time() == datetime.min.time()  # So a spreadsheet gives a bare date.
        return time_on(parsed.date(), status, zone) if is_day else time

    def _parse(self, row: Row, role: str) -> datetime | None:
        try:
            return datetime.fromisoformat(row[f"iso_{role}"])
        except ValueError:
            return None

    def _date_advice(self, cell: str) -> str:
        if re.search(SPREADSHEET_SERIAL_DATE, cell):
            return "; if it is a spreadsheet's serial number, format the column as dates"
        return f" under --dates {order}" if (order := self._mapper.hints.dates) else ""

    def _bad_value(self, row: Row, cause: str) -> None:
        self._diagnostics.bad_value(row["source"], row["line"], cause)


def _name(row: Row) -> str | None:
    name, given, middle, family = (
        cell if cell in _NAMES_THAT_SPELL_MISSING or not is_missing(cell) else ""
        for cell in ((row.get(role) or "").strip() for role in NAME_ROLES)
    )
    # Beside only one of the two parts, as in "Name, Surname", `name` may be the other part.
    if given and not family and given not in name:
        return full_name([given, middle, name])
    if family and not given and family not in name:
        return full_name([name, middle, family])
    return full_name([name]) or full_name([given, middle, family])


def _patient_headers(mapper: CodeMapper) -> tuple[str, ...]:
    # In a list of people, "patient" may head their names, and "id" may number the rows.
    return (
        *(mapper.vocabulary.columns.patient, "patient_id", "person_id", "mrn", "patient_mrn"),
        *("medical_record_number", "patient_number", "pat_id", "subject_id", "patient", "id"),
    )


def _table_spec(mapper: CodeMapper) -> TableSpec:
    columns = mapper.vocabulary.columns
    facts = FACT_HEADERS | {"clinic_id": (columns.clinic, "clinic_id", "clinic", "facility_id")}
    headers = facts | {"patient_id": _patient_headers(mapper), "time": _TIME_HEADERS}
    ignores = mapper.feed.columns.ignores
    return TableSpec(
        kind="patients",
        headers={
            role: [name for name in names if not ignores(name)] for role, names in headers.items()
        },
        required={
            columns.patient: ["patient_id"],
            "a name, birth date, clinic, status or merged_into": list(facts),
        },
        date_roles=_DATE_ROLES,
    )
