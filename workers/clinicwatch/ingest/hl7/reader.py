"""Reading observations, diagnoses and cancelled orders from HL7 v2 messages.

These are the fields that are read:

    MSH   4 sending facility, 7 time sent, 9 type and trigger event, 11 processing id
    PID   3 identifiers, 11.9 or 12 county
    EVN   2 time recorded, 6 time of the event
    PV1   3.4 facility, 44 time admitted
    OBR   3 filler order number, 7 time observed, 22 time of the last change, 25 status
    SPM   17 time collected
    OBX   2 value type, 3 code, 4 sub-id, 5 value, 6 unit, 8 flags, 11 status, 14 time observed
    DG1   3 code, 5 time, 6 type, 20 identifier, 21 action
"""

import re
from collections.abc import Iterable, Iterator
from itertools import takewhile
from typing import NamedTuple

from clinicwatch.domain import units
from clinicwatch.domain.numbers import interpretations
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.files import REPLACEMENT_CHARACTER
from clinicwatch.ingest.hl7 import patients
from clinicwatch.ingest.hl7.fields import identifiers, iso_time, to_iso
from clinicwatch.ingest.hl7.parser import Segment, split_messages
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.grouping import as_separate_readings
from clinicwatch.ingest.observations.types import (
    CORRECTED,
    DIAGNOSES_NEED_CODES,
    FINAL,
    NO_VALUE,
    PRELIMINARY,
    UNOBTAINABLE,
    WITHDRAWN,
    Deletion,
    ParsedObservation,
    RawValue,
    SourceVersion,
    Subject,
    epoch_milliseconds,
)

# The trigger events that carry observations, by message type.
_OBSERVATION_EVENTS = {"ORU": ("R01", "R30", "R31", "R32", ""), "OUL": ("R21", "R22", "R23", "R24")}
# Other ADT events repeat old observations, so only these can lend them their own time.
_ARRIVAL_EVENTS = ("A01", "A04")

# The statuses of OBX-11, from HL7's table 0085.
WITHDRAWN_STATUSES = ("D", "W")  # Deleted, and posted in error.
_NO_VALUE_STATUSES = ("X", "I", "N", "O")  # Unobtainable, pending, not asked, and order detail.
STATUS_RANKS = {
    **dict.fromkeys(("P", "R", "S", "I", "N", "O"), PRELIMINARY),
    "X": UNOBTAINABLE,
    **dict.fromkeys(("F", "U", "V", "B", ""), FINAL),
    **dict.fromkeys(("C", "A", *WITHDRAWN_STATUSES), CORRECTED),
}

# A device puts these flags in OBX-8 when a value is not a real measurement.
_INVALID_FLAGS = frozenset(("INV", "NAV", "CAL", "TEST", "DEMO"))
# A specimen has a temperature, a weight and a size of its own.
_SPECIMEN_UNITS = ("Cel", "kg", "cm")


def read_observations(
    name: str, lines: Iterable[str], mapper: CodeMapper
) -> Iterator[ParsedObservation]:
    """Yield the observations in the messages of one file, which is called `name` in errors.

    Patients, merges and cancelled orders are noted in `mapper`. Whatever is left out is reported.
    """
    source = f"{name}, line"
    diagnostics = mapper.diagnostics
    for message in split_messages(lines):
        segments = message.segments
        msh = segments[0]
        message_type, event = msh.get(9), msh.get(9, 2)
        has_observations = event in _OBSERVATION_EVENTS.get(message_type, ())
        if not message.declared_delimiters:
            cause = "the message has no readable MSH segment"
            diagnostics.bad_row(source, msh.line, cause, message.apparent_obx_count)
        elif message.has_joined_segments:
            cause = "the message has several segments on one line; end each with a carriage return"
            diagnostics.bad_row(source, msh.line, cause, message.apparent_obx_count)
        elif msh.get(11).upper() in ("T", "D"):
            _ignore(segments, "training and debugging messages are ignored", diagnostics)
        elif has_observations or message_type == "ADT":
            yield from _read_message(source, segments, mapper)
        elif not message_type:
            diagnostics.bad_row(source, msh.line, "MSH-9 is missing", _count_obx(segments))
        elif not mapper.reads_diagnoses and _has_known_code(segments, mapper):
            cause = "results are read only from ORU, OUL and ADT messages of the usual events"
            diagnostics.bad_row(source, msh.line, cause, _count_obx(segments))
        else:
            _ignore(segments, "messages other than ORU, OUL and ADT are ignored", diagnostics)


def _read_message(
    source: str, segments: list[Segment], mapper: CodeMapper
) -> list[ParsedObservation]:
    msh = segments[0]
    observations = []
    if msh.get(9) == "ADT" and patients.trigger_event(segments) in patients.MERGE_EVENTS:
        patients.read_merges(source, segments, mapper)
        mapper.diagnostics.leave_out("results in a merge message are ignored", _count_obx(segments))
    else:
        observations = _MessageReader(source, msh, mapper).read(segments)
    if mapper.roster:
        patients.read_patients(source, segments, mapper)
    return observations


def _has_known_code(segments: list[Segment], mapper: CodeMapper) -> bool:
    return any(mapper.choose_code(_codes(each)) for each in segments if each.name == "OBX")


def _count_obx(segments: list[Segment]) -> int:
    return sum(segment.name == "OBX" for segment in segments)


def _ignore(segments: list[Segment], cause: str, diagnostics: Diagnostics) -> None:
    """Warn about one message, and count its observations as left out."""
    diagnostics.warn(cause, noun="message")
    diagnostics.left_out[cause] += _count_obx(segments)


class _Order(NamedTuple):
    """What the segments under an OBR say together."""

    has_obx: bool = False
    marks_corrections: bool = False  # Whether any OBX-11 corrects or withdraws.
    collected: str = ""  # SPM-17, if the specimens agree on it.


class _MessageReader:
    """Reads one message, and tracks the patient, visit, order and specimen of the current OBX."""

    def __init__(self, source: str, msh: Segment, mapper: CodeMapper) -> None:
        self._source = source
        self._mapper = mapper
        self._msh = msh
        self._evn = self._pid = self._pv1 = self._obr = self._spm = Segment()
        self._order = _Order()

    def read(self, segments: list[Segment]) -> list[ParsedObservation]:
        return as_separate_readings(self._read_segments(segments))

    def _read_segments(self, segments: list[Segment]) -> Iterator[ParsedObservation]:
        for index, segment in enumerate(segments):
            # A new patient or order must inherit nothing from the segments under the last one.
            match segment.name:
                case "EVN":
                    self._evn = segment
                case "PID":
                    self._pid = segment
                    self._pv1 = self._obr = self._spm = Segment()
                    self._order = _Order()
                case "PV1":
                    self._pv1 = segment
                case "OBR":
                    self._obr = segment
                    self._order = _read_order(segments, index)
                    if self._msh.get(9) == "ORU":  # In OUL, a specimen comes before its orders.
                        self._spm = Segment()
                    if self._is_order_cancelled and not self._order.has_obx:
                        self._delete_order()
                case "SPM":
                    self._spm = segment
                case "OBX":
                    yield from self._read_obx(segment)
                # Under an order, a diagnosis is only the reason for the test.
                case "DG1" if self._mapper.reads_diagnoses and not self._obr.name:
                    yield from self._read_diagnosis(segment)

    @property
    def _is_order_cancelled(self) -> bool:
        return self._obr.get(25) == "X"

    def _read_obx(self, obx: Segment) -> list[ParsedObservation]:
        status = self._status(obx)
        codes = _codes(obx)
        code = self._mapper.choose_code(codes)
        if code and status not in STATUS_RANKS:
            self._mapper.diagnostics.bad_row(
                self._source, obx.line, "OBX-11 is not a result status"
            )
            return []
        exclusion = self._exclusion(obx, status, code)
        value = _with_decimal_point(_value_text(obx), self._mapper.hints.decimal)
        raw = RawValue(codes, value, _unit_spellings(obx), obx.get(3, 2), exclusion)
        version = self._version(f"{code}|{obx.get(4)}", STATUS_RANKS.get(status, FINAL))
        return self._mapper.map_observation(
            self._source, obx.line, [raw], version, lambda: self._subject(obx)
        )

    def _status(self, obx: Segment) -> str:
        """Return an OBX's status, taking into account what OBR-25 says of its whole order."""
        if self._is_order_cancelled:
            return "D"
        status, order_status = obx.get(11).upper(), self._obr.get(25).upper()
        if not status and order_status in ("C", "P"):
            return order_status
        # A sender that marks the corrected observations leaves the unchanged ones final. If it
        # marks none, any of them may have changed.
        if status == "F" and order_status == "C" and not self._order.marks_corrections:
            return "C"
        return status

    def _read_diagnosis(self, dg1: Segment) -> list[ParsedObservation]:
        positives = self._mapper.feed.positives
        action = dg1.get(21).upper()  # A adds, U updates and D deletes.
        exclusion = "" if positives.codes else DIAGNOSES_NEED_CODES
        if action == "D":
            exclusion = WITHDRAWN
        codes = (dg1.get(3), dg1.get(3, 4)) if positives.matches_type(dg1.get(6)) else ()
        version = SourceVersion(
            name=f"DG1 {dg1.get(20)}|{dg1.get(3)}",
            has_id=bool(dg1.get(20)),
            rank=CORRECTED if action in ("D", "U") else FINAL,
            sent=epoch_milliseconds(to_iso(self._msh.get(7))),
        )
        return self._mapper.map_observation(
            self._source,
            dg1.line,
            [RawValue(codes, "positive", exclusion=exclusion)],
            version,
            lambda: Subject(
                identifiers(self._pid, 3), iso_time(dg1.get(5), self._msh, self._mapper)
            ),
        )

    def _delete_order(self) -> None:
        """Note that the current order is cancelled, where the message does not repeat its OBXs."""
        if not self._obr.get(3):
            return
        line = self._obr.line
        try:
            patient_id = self._mapper.resolve_patient(identifiers(self._pid, 3), self._source, line)
        except ValueError as error:
            self._mapper.diagnostics.bad_row(self._source, line, str(error), 0)
        else:
            version = self._version("", CORRECTED)
            deletion = Deletion(self._source, line, patient_id, version.revision)
            self._mapper.add_deletion(version.order, deletion)

    def _exclusion(self, obx: Segment, status: str, code: str | None) -> str:
        """Return the reason why an OBX's value must not be used, or an empty string."""
        if status in WITHDRAWN_STATUSES:
            return WITHDRAWN
        if status in _NO_VALUE_STATUSES:
            return NO_VALUE
        if _INVALID_FLAGS & {obx.component_of(flag).upper() for flag in obx.repetitions(8)}:
            return "results that a device flags as invalid or as a test are left out"
        # By the standard, an OBX after an SPM describes the specimen. Laboratories also put the
        # patient's observations there, so only what a specimen can have itself is left out.
        if self._spm.name and (name := self._mapper.measurement_for(code or "")):
            unit = self._mapper.vocabulary.measurements[name].unit
            if units.base(unit) in _SPECIMEN_UNITS:
                return "a specimen's own temperature or size is left out"
        return ""

    def _version(self, name_in_order: str, rank: int) -> SourceVersion:
        order_number = self._obr.get(3)
        return SourceVersion(
            name=f"{order_number}|{name_in_order}",
            has_id=bool(order_number),
            rank=rank,
            changed=epoch_milliseconds(to_iso(self._obr.get(22))),
            sent=epoch_milliseconds(to_iso(self._msh.get(7))),
            order=f"OBR {order_number}",
        )

    def _subject(self, obx: Segment) -> Subject:
        return Subject(
            identifiers(self._pid, 3),
            time=iso_time(obx.get(14) or self._default_time(), self._msh, self._mapper),
            clinic_id=self._pv1.get(3, 4) or self._msh.get(4),
            region=self._pid.get(11, 9) or self._pid.get(12),
        )

    def _default_time(self) -> str:
        """Return the timestamp of an OBX that has none of its own, or an empty string."""
        if time := self._obr.get(7) or self._spm.get(17):
            return time
        message_type, event = self._msh.get(9), self._msh.get(9, 2)
        if message_type == "ORU":  # In OUL, a later specimen may belong to the next order.
            return self._order.collected
        if message_type == "ADT" and event in _ARRIVAL_EVENTS:
            return self._evn.get(6) or self._pv1.get(44) or self._evn.get(2)
        return ""


def _read_order(segments: list[Segment], obr_index: int) -> _Order:
    """Look ahead from an OBR to the next order or patient."""
    following = (segments[index] for index in range(obr_index + 1, len(segments)))
    order = list(takewhile(lambda segment: segment.name not in ("OBR", "PID"), following))
    statuses = {segment.get(11).upper() for segment in order if segment.name == "OBX"}
    times = {segment.get(17) for segment in order if segment.name == "SPM"} - {""}
    return _Order(
        has_obx=bool(statuses),
        marks_corrections=any(STATUS_RANKS.get(status) == CORRECTED for status in statuses),
        collected=times.pop() if len(times) == 1 else "",
    )


def _codes(obx: Segment) -> tuple[str, str, str]:
    """Return the code, the alternate code and the text of OBX-3."""
    return obx.get(3), obx.get(3, 4), obx.get(3, 2)


def _with_decimal_point(text: str, decimal_mark: str | None) -> str:
    """Return a number that has a comma in its plain form, and any other text as it is.

    "39,9" has one meaning. "1,250" has two, and stays unreadable unless `decimal_mark` chooses.
    """
    if "," not in text:
        return text
    numbers = interpretations(text)
    meanings = {number for mark, number in numbers.items() if decimal_mark in (mark, None)}
    return str(meanings.pop()) if len(meanings) == 1 else text


def _value_text(obx: Segment) -> str:
    """Return all of OBX-5, so that a list or a range is not mistaken for its first number."""
    if obx.get(2) == "SN" and len(obx.repetitions(5)) == 1:
        # A structured numeric is a comparator, a number, a separator and a second number.
        return "".join(obx.get(5, component) for component in (1, 2, 3, 4)).removeprefix("=")
    return obx.raw(5).strip('" ')


def _unit_spellings(obx: Segment) -> list[str]:
    """Return the code, the alternate code and the text of an OBX's unit."""
    code = obx.get(6)
    if code.endswith("10"):  # In an unescaped "10^9/L", the caret is not a delimiter.
        return [_repair_signs(obx.raw(6))]
    return [_repair_signs(spelling) for spelling in (code, obx.get(6, 4), obx.get(6, 2))]


def _repair_signs(unit: str) -> str:
    """Restore the degree or micro sign of a unit that was sent in an undeclared encoding."""
    unit = re.sub("Â(?=[°ºµ])", "", unit)  # UTF-8 was read as Latin-1.
    unit = re.sub(f"^{REPLACEMENT_CHARACTER}(?= ?[CF]$)", "°", unit)
    return re.sub(f"(^|/){REPLACEMENT_CHARACTER}(?=mol|[gLl]\\b)", r"\1µ", unit)
