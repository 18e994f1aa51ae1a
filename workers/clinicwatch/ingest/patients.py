"""Reading who the patients are, and which ids are one person, from a table, HL7 or FHIR."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from clinicwatch.ingest.common.roster import Roster
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import RawValue, Value
from clinicwatch.ingest.tables.columns import Table
from clinicwatch.ingest.tables.patients import PatientTableReader


class PatientMapper(CodeMapper):
    """A mapper that passes over every observation in silence."""

    def choose_code(self, codes: Sequence[str]) -> None:
        return None

    def usable_values(self, source: str, line: int, raw: RawValue, code: str | None) -> list[Value]:
        return []


def read_roster(path: Path, mapper: PatientMapper, as_of: datetime | None = None) -> Roster:
    """Return what a file or folder says about its patients. Raise `InputError` if that is nothing.

    `as_of` is the time of whatever has none of its own.
    """
    roster = mapper.roster = Roster(mapper.diagnostics, as_of)
    tables = PatientTableReader(path, mapper)
    for batch in tables.reader.batches(mapper):
        if not isinstance(batch, Table):
            continue
        # A folder may also hold a table of visits or diagnoses, with a `status` of another kind.
        if path.is_dir():
            warning = "a table in a folder is left out; name the table of patients itself"
            mapper.diagnostics.leave_out(warning, batch.rows.height, "row")
        else:
            tables.add(batch)
    mapper.patient_ids.check_conflicts()
    count = len(roster.updates) + len(roster.merges)
    mapper.diagnostics.finish(count, f"{path} has no usable patient")
    return roster
