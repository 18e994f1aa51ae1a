"""Turning what an HL7 or FHIR message says about a patient into roster updates."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import NamedTuple

from msgspec.structs import replace

from clinicwatch.domain.roster import RosterUpdate, Status
from clinicwatch.ingest.common.files import REPLACEMENT_CHARACTER
from clinicwatch.ingest.common.roster import full_name, is_plausible_day
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.patient_ids import Identifier, clean_identifier
from clinicwatch.messages.codec import from_micros

# The start of a date in HL7 or FHIR. Both allow a year or a month alone.
_DATE = re.compile(r"([0-9]{4})(?:-?([0-9]{2})(?:-?([0-9]{2}))?)?")


class PatientFacts(NamedTuple):
    """What a message says about a patient, as text that has not been validated."""

    get_identifiers: Callable[[], Sequence[Identifier]]  # It may raise `ValueError`.
    time: datetime | None
    name_parts: Sequence[str] = ()
    birth_date: str = ""
    clinic_id: str = ""
    status: Status | None = None
    is_deceased: bool | None = None
    death_date: str = ""
    in_passing: bool = False  # The message is about results, and only repeats who the patient is.


def note_patient(mapper: CodeMapper, source: str, line: int, facts: PatientFacts) -> None:
    """Add a patient's facts to the mapper's roster.

    A death or a status that cannot be used is a bad row, unless it comes with results. Any other
    fault is only a warning, so that a mistyped birth date does not have a message refused.
    """
    roster, diagnostics = mapper.roster, mapper.diagnostics
    assert roster
    is_deceased = _is_deceased(mapper, source, line, facts)
    status = "deceased" if is_deceased else facts.status
    alive = is_deceased is False and not facts.in_passing
    name, birth_date = _name_and_birth_date(mapper, facts) if mapper.feed.names else (None, None)
    is_wanted = not (roster.is_live or facts.in_passing)  # A file is loaded for its patients.
    if not (status or alive or name or birth_date or facts.clinic_id or is_wanted):
        return
    try:
        patient_id = mapper.resolve_patient(facts.get_identifiers(), source, line)
    except ValueError as error:
        if (status and not facts.in_passing) or is_wanted:
            diagnostics.bad_row(source, line, str(error), 0)
        else:
            diagnostics.warn(f"a patient is left out of the roster: {error}", noun="patient")
        return
    clinic_id = None
    with suppress(ValueError):  # The patient's visits report a clinic that cannot be read.
        clinic_id = clean_identifier(facts.clinic_id)
    update = RosterUpdate(
        patient_id, facts.time or roster.now, name, birth_date, clinic_id, status, alive
    )
    # Only a change is stored of these, so a mistaken death is not renewed with each newer visit.
    # A death without a time is undated, which has the same effect and goes by the feed's clock.
    if facts.in_passing and (facts.time or not status):
        update = replace(update, basis="result")
    roster.add(source, line, update)


def statement_time(mapper: CodeMapper, text: str) -> datetime | None:
    """Return when a message says that it was written, or None if it does not say that usably."""
    if not text:
        return None
    try:
        return from_micros(mapper.parse_time(text))
    except ValueError as error:
        mapper.diagnostics.warn(f"a patient's record counts as undated: its {error}", noun="record")
        return None


def _is_deceased(mapper: CodeMapper, source: str, line: int, facts: PatientFacts) -> bool | None:
    if facts.is_deceased or not facts.death_date:
        return facts.is_deceased
    if not _plausible_date(facts.death_date, is_whole=False):
        mapper.diagnostics.warn("a date of death is not plausible, and is ignored", noun="patient")
        return facts.is_deceased
    if facts.is_deceased is False:
        cause = "the patient is alive, with a date of death"
        if facts.in_passing:
            mapper.diagnostics.warn(f"{cause}; both are ignored", noun="patient")
        else:
            mapper.diagnostics.bad_value(source, line, cause)
        return None
    return True


def _name_and_birth_date(mapper: CodeMapper, facts: PatientFacts) -> tuple[str | None, date | None]:
    warn = mapper.diagnostics.warn
    name = full_name(facts.name_parts)
    if name and REPLACEMENT_CHARACTER in name:
        warn("a name is not UTF-8, and is ignored; give its --encoding", noun="patient")
        name = None
    birth_date = _plausible_date(facts.birth_date, is_whole=True)
    if facts.birth_date and not birth_date:
        warn("a birth date is not a whole, plausible date, and is ignored", noun="patient")
    return name, birth_date


def _plausible_date(text: str, *, is_whole: bool) -> date | None:
    """Return the date as it is written, in whatever zone. With `is_whole`, it must have a day."""
    match = _DATE.match(text)
    if not match or (is_whole and not match[3]):
        return None
    try:
        day = date(*map(int, match.groups("1")))
    except ValueError:
        return None
    return day if is_plausible_day(day) else None
