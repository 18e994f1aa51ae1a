"""Reading who a patient is, their status and their merges from HL7 v2 messages.

These are the fields that are read:

    MSH   4 sending facility, 7 time sent, 9 type and trigger event
    EVN   1 trigger event, 2 time recorded
    PID   3 identifiers, 5 name, 7 birth date, 29 time of death, 30 death indicator
    MRG   1 identifiers before the merge
    PV1   3.4 facility
"""

from collections.abc import Iterator
from datetime import datetime
from functools import partial

from clinicwatch.domain.roster import Status
from clinicwatch.ingest.common.feed_config import Feed
from clinicwatch.ingest.hl7.fields import identifiers, iso_time
from clinicwatch.ingest.hl7.parser import Segment
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.patient_facts import PatientFacts, note_patient, statement_time

MERGE_EVENTS = ("A18", "A34", "A36", "A39", "A40", "A47")
_DISCHARGE = "A03"
# For each cancellation: the event that it cancels, and the event that is the reverse of that one.
_CANCELLATIONS = {
    "A11": ("A01", _DISCHARGE),
    "A13": (_DISCHARGE, "A01"),
    "A52": ("A21", "A22"),  # A leave of absence, and the return from it.
    "A53": ("A22", "A21"),
    "A33": ("A09", "A10"),  # A departure and an arrival, as tracking systems send them.
    "A32": ("A10", "A09"),
    "A12": ("A02", ""),  # A transfer.
    "A25": ("A16", ""),  # A pending discharge, transfer and admission, and a pre-admission.
    "A26": ("A15", ""),
    "A27": ("A14", ""),
    "A38": ("A05", ""),
}
_DEATH_INDICATORS = {"Y": True, "N": False}
_LEGAL_NAME = "L"


def trigger_event(segments: list[Segment]) -> str:
    """Return a message's event. Early versions of HL7 give it only in EVN."""
    return segments[0].get(9, 2) or _first(segments, "EVN").get(1)


def event_status(event: str, feed: Feed) -> Status | None:
    """Return the status that an ADT event means in a feed, if any."""
    if status := feed.status_of(event):
        return status
    cancelled, reverse = map(feed.status_of, _CANCELLATIONS.get(event, ("", "")))
    if not cancelled:
        return None
    return reverse or (None if cancelled == "active" else "active")


def read_merges(source: str, segments: list[Segment], mapper: CodeMapper) -> None:
    """Merge the patient of each MRG segment into the patient of the PID before it."""
    time = _time_recorded(segments, mapper) if mapper.roster else None
    if mapper.roster and not _first(segments, "MRG").name and trigger_event(segments) != "A18":
        mapper.diagnostics.bad_row(source, segments[0].line, "a merge has no MRG segment", 0)
    pid = Segment()
    for segment in segments:
        if segment.name == "PID":
            pid = segment
        elif segment.name == "MRG":
            try:
                old, new = identifiers(segment, 1), identifiers(pid, 3)
            except ValueError as error:
                mapper.diagnostics.bad_row(source, segment.line, str(error), 0)
            else:
                mapper.merge_patients(old, new, source, segment.line, time)


def read_patients(source: str, segments: list[Segment], mapper: CodeMapper) -> None:
    """Add each patient of an ADT message, or of a message with results, to the mapper's roster."""
    msh = segments[0]
    is_adt = msh.get(9) == "ADT"
    event = trigger_event(segments) if is_adt else ""
    status = event_status(event, mapper.feed)
    if event in ("A01", _DISCHARGE) and not mapper.feed.statuses:
        warning = "admissions and discharges set no status without [statuses] in a --feed file"
        mapper.diagnostics.warn(warning, noun="message")
    for pid, pv1 in _patients(segments):
        is_deceased = _DEATH_INDICATORS.get(pid.get(30).upper())
        if pid.get(30) and is_deceased is None:
            mapper.diagnostics.warn("PID-30 is not Y or N, and is ignored", noun="patient")
        if not (is_adt or mapper.feed.names or is_deceased or pid.get(29)):
            continue
        if is_deceased is None and pid.is_null(29):  # The sender has deleted the time of death.
            is_deceased = False
        # A place that a patient leaves, or is away at, is not the patient's clinic.
        is_at_clinic = is_adt and status in (None, "active") and event != _DISCHARGE
        clinic_id = pv1.get(3, 4) or (msh.get(4) if status else "")
        facts = PatientFacts(
            partial(identifiers, pid, 3),
            _time_recorded(segments, mapper),
            _name_parts(pid),
            pid.get(7),
            clinic_id if is_at_clinic else "",
            status,
            is_deceased,
            pid.get(29),
            in_passing=not is_adt,
        )
        note_patient(mapper, source, pid.line, facts)


def _time_recorded(segments: list[Segment], mapper: CodeMapper) -> datetime | None:
    """Return when a message's event was recorded.

    The time at which it occurred, EVN-6, would not do. A cancellation repeats that of the event
    that it cancels, and an admission that is entered again keeps it too.
    """
    msh = segments[0]
    timestamp = _first(segments, "EVN").get(2)
    if len(timestamp) < len("YYYYMMDDHHMM"):  # A day alone cannot order that day's events.
        timestamp = msh.get(7) or timestamp
    return statement_time(mapper, iso_time(timestamp, msh, mapper))


def _patients(segments: list[Segment]) -> Iterator[tuple[Segment, Segment]]:
    """Yield each PID with its PV1."""
    pid = pv1 = Segment()
    for segment in segments:
        if segment.name == "PID":
            if pid.name:
                yield pid, pv1
            pid, pv1 = segment, Segment()
        elif segment.name == "PV1":
            pv1 = segment
    if pid.name:
        yield pid, pv1


def _name_parts(pid: Segment) -> list[str]:
    """Return the given, middle and family name, and the suffix, of the legal name or the first."""
    names = pid.repetitions(5)
    legal = (name for name in names if pid.component_of(name, 7).upper() == _LEGAL_NAME)
    name = next(legal, names[0])
    return [pid.component_of(name, component) for component in (2, 3, 1, 4)]


def _first(segments: list[Segment], name: str) -> Segment:
    return next((segment for segment in segments if segment.name == name), Segment())
