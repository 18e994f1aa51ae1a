"""The results in HL7 v2 messages."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime

from clinicwatch.domain import units
from clinicwatch.ingest.hl7.parser import Message, Segment, messages
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.patient_ids import Identifier
from clinicwatch.ingest.observations.types import (
    CORRECTED,
    FINAL,
    NO_VALUE,
    PRELIMINARY,
    UNNAMED_DIAGNOSES,
    UNOBTAINABLE,
    WITHDRAWN,
    Deletion,
    ParsedObservation,
    Part,
    Subject,
    Version,
    milliseconds,
)

_EVENTS = {"ORU": ("R01", "R30", "R31", "R32", ""), "OUL": ("R21", "R22", "R23", "R24")}
_MERGES = ("A18", "A34", "A36", "A39", "A40", "A47")
_WITHDRAWN, _NO_VALUE = ("D", "W"), ("X", "I", "N", "O")
RANKS = {  # by OBX-11
    **dict.fromkeys(("P", "R", "S", *_NO_VALUE), PRELIMINARY),
    "X": UNOBTAINABLE,
    **dict.fromkeys(("F", "U", "V", "B", ""), FINAL),
    **dict.fromkeys(("C", "A", *_WITHDRAWN), CORRECTED),
}
_NOT_MEASURED = frozenset(("INV", "NAV", "CAL", "TEST", "DEMO"))  # a device's flags, in OBX-8
_OF_A_THING = ("Cel", "kg", "cm")  # what a specimen has of its own
_TIME = re.compile(r"(\d{4})(\d\d)(\d\d)(\d\d)?(\d\d)?(\d\d(?:\.\d+)?)?([+-]\d{4})?")


def read_observations(
    name: str, lines: Iterable[str], interpreter: CodeMapper
) -> Iterator[ParsedObservation]:
    source, report = f"{name}, line", interpreter.report
    for message in messages(lines):
        header, *_ = segments = message.segments
        kind, event = header.get(9), header.get(9, 2)
        if not message.marks:
            report.bad(
                source, header.line, "the message has no readable MSH segment", message.results
            )
        elif message.runs_together:
            cause = "the message has several segments on one line; end each with a carriage return"
            report.bad(source, header.line, cause, message.results)
        elif header.get(11).upper() in ("T", "D"):
            _ignore(message, "training and debugging messages are ignored", interpreter)
        elif kind == "ADT" and event in _MERGES:
            _merge(source, segments, interpreter)
            report.leave_out("results in a merge message are ignored", _count(segments))
        elif event not in _EVENTS.get(kind, ()) and not (
            kind == "ADT" and interpreter.reads_diagnoses
        ):
            _ignore(message, "messages other than ORU and OUL results are ignored", interpreter)
        else:
            yield from _Reader(source, header, interpreter).results(segments)


def _count(segments: list[Segment]) -> int:
    return sum(segment.kind == "OBX" for segment in segments)


def _ignore(message: Message, cause: str, interpreter: CodeMapper) -> None:
    interpreter.report.warn(cause, noun="message")
    interpreter.report.left_out[cause] += _count(message.segments)


def _merge(source: str, segments: list[Segment], interpreter: CodeMapper) -> None:
    pid = Segment()
    for segment in segments:
        if segment.kind == "PID":
            pid = segment
        elif segment.kind == "MRG":
            try:
                old, new = _identifiers(segment, 1), _identifiers(pid, 3)
            except ValueError as error:
                interpreter.report.bad(source, segment.line, str(error), 0)
            else:
                interpreter.merge(old, new, source, segment.line)


class _Reader:
    """Of one message. It holds the latest segment of each kind that an OBX can stand under."""

    def __init__(self, source: str, header: Segment, interpreter: CodeMapper) -> None:
        self._source, self._header, self._interpreter = source, header, interpreter
        self._pid = self._pv1 = self._obr = self._spm = Segment()

    def results(self, segments: list[Segment]) -> Iterator[ParsedObservation]:
        for place, segment in enumerate(segments):
            # A new patient or order ends what was said under the last one.
            match segment.kind:
                case "PID":
                    self._pid = segment
                    self._pv1 = self._obr = self._spm = Segment()
                case "PV1":
                    self._pv1 = segment
                case "OBR":
                    self._obr = segment
                    if self._header.get(9) == "ORU":  # in OUL, a specimen comes before its orders
                        self._spm = Segment()
                    rest = (segments[at].kind for at in range(place + 1, len(segments)))
                    if next((k for k in rest if k in ("OBX", "OBR", "PID")), "") != "OBX":
                        self._cancel()
                case "SPM":
                    self._spm = segment
                case "OBX":
                    yield from self._result(segment)
                # On an order, a diagnosis is only the reason for the test.
                case "DG1" if self._interpreter.reads_diagnoses and not self._obr.kind:
                    yield from self._diagnosis(segment)

    def _diagnosis(self, dg1: Segment) -> list[ParsedObservation]:
        interpreter, action = self._interpreter, dg1.get(21).upper()
        counts, codes = interpreter.feed.positives, (dg1.get(3), dg1.get(3, 4))
        excluded = WITHDRAWN if action == "D" else "" if counts.codes else UNNAMED_DIAGNOSES
        part = Part(codes if counts.has_type(dg1.get(6)) else (), "positive", excluded=excluded)
        name, rank = f"DG1 {dg1.get(20)}|{codes[0]}", CORRECTED if action in ("D", "U") else FINAL
        sent = milliseconds(_iso(self._header.get(7)))
        return interpreter.read(
            self._source,
            dg1.line,
            [part],
            Version(name, bool(dg1.get(20)), rank, sent=sent),
            lambda: Subject(_identifiers(self._pid, 3), self._time(dg1.get(5))),
        )

    def _cancel(self) -> None:
        """An order that is cancelled without naming its results."""
        obr, interpreter = self._obr, self._interpreter
        if obr.get(25) == "X" and obr.get(3):
            try:
                patient = interpreter.patient(_identifiers(self._pid, 3), self._source, obr.line)
            except ValueError as error:
                interpreter.report.bad(self._source, obr.line, str(error), 0)
            else:
                revision = self._version("", CORRECTED).revision
                interpreter.delete(
                    f"OBR {obr.get(3)}", Deletion(self._source, obr.line, patient, revision)
                )

    def _result(self, obx: Segment) -> list[ParsedObservation]:
        interpreter, status = self._interpreter, obx.get(11).upper()
        status = "D" if self._obr.get(25) == "X" else status
        codes = obx.get(3), obx.get(3, 4), obx.get(3, 2)
        if (code := interpreter.code(codes)) and status not in RANKS:
            interpreter.report.bad(self._source, obx.line, "OBX-11 is not a result status")
            return []
        # The unit's code, its alternate code or its text; or all of it, for a bare 10^9/L.
        spellings = [obx.get(6), obx.get(6, 4), obx.get(6, 2)]
        spellings = [obx.whole(6)] if spellings[0].endswith("10") else spellings
        part = Part(
            codes, _value(obx), spellings, obx.get(3, 2), self._exclusion(obx, status, code)
        )
        version = self._version(f"{code}|{obx.get(4)}", RANKS.get(status, FINAL))
        return interpreter.read(self._source, obx.line, [part], version, lambda: self._subject(obx))

    def _exclusion(self, obx: Segment, status: str, code: str | None) -> str:
        if status in _WITHDRAWN:
            return WITHDRAWN
        if status in _NO_VALUE:
            return NO_VALUE
        if _NOT_MEASURED & {obx.pick(flag).upper() for flag in obx.repeats(8)}:
            return "results that a device flags as invalid or as a test are left out"
        # Laboratories put their results after SPM too, where the standard describes the specimen.
        if self._spm.kind and (name := self._interpreter.measurement(code or "")):
            unit = self._interpreter.vocabulary.measurements[name].unit
            if units.base(unit) in _OF_A_THING:
                return "a specimen's own temperature or size is left out"
        return ""

    def _version(self, name: str, rank: int) -> Version:
        order = self._obr.get(3)
        changed, sent = (milliseconds(_iso(t)) for t in (self._obr.get(22), self._header.get(7)))
        return Version(f"{order}|{name}", bool(order), rank, changed, sent, f"OBR {order}")

    def _subject(self, obx: Segment) -> Subject:
        pid = self._pid
        return Subject(
            _identifiers(pid, 3),
            time=self._time(obx.get(14) or self._obr.get(7) or self._spm.get(17)),
            clinic_id=self._pv1.get(3, 4) or self._header.get(4),
            region=pid.get(11, 9) or pid.get(12),
        )

    def _time(self, text: str) -> str:
        """Unless the feed names a zone, an offset in MSH-7 is the default for the whole message."""
        interpreter, offset = self._interpreter, re.search(r"[+-]\d{4}$", self._header.get(7))
        if offset and not interpreter.feed.zone and re.fullmatch(r"\d{10,14}(\.\d+)?", text):
            with suppress(ValueError):
                time = datetime.fromisoformat(_iso(text := text + offset[0]))
                if time.utcoffset() != time.replace(tzinfo=interpreter.zone).utcoffset():
                    interpreter.report.warn(
                        "times without a zone take MSH-7's offset, which is not that of "
                        f"{interpreter.zone}; if they are local, give `zone` in a --feed file",
                        noun="result",
                    )
        return _iso(text)


def _value(obx: Segment) -> str:
    """Whole, so that a list or a range is not taken for its first number."""
    if obx.get(2) == "SN" and len(obx.repeats(5)) == 1:
        return "".join(obx.get(5, place) for place in (1, 2, 3, 4)).removeprefix("=")
    return obx.whole(5).strip('" ')


def _identifiers(segment: Segment, field: int) -> list[Identifier]:
    # What cannot be read could be all that tells two patients apart.
    if not segment.marks.is_legible(segment.whole(field)):
        raise ValueError(f"{segment.kind}-{field} has an escape sequence that cannot be read")
    pick = segment.pick
    return [
        Identifier(pick(each), pick(each, 4), pick(each, 5).upper(), pick(each, 4, 2))
        for each in segment.repeats(field)
    ]


def _iso(text: str) -> str:
    if not (parts := _TIME.fullmatch(text)):
        return text
    year, month, day, hour, minute, second = (each or "00" for each in parts.groups()[:6])
    return f"{year}-{month}-{day}T{hour}:{minute}:{second}{parts[7] or ''}"
