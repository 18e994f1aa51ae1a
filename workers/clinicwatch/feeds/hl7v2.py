"""HL7 v2 ORU^R01 messages, one or many a file."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import TextIO

import hl7

from clinicwatch.events.results import CORRECTED, FINAL, PRELIMINARY, revision_of
from clinicwatch.events.values import read_value
from clinicwatch.events.vocabulary import Vocabulary
from clinicwatch.feeds.report import Report
from clinicwatch.feeds.results import (
    Result,
    Value,
    known_code,
    milliseconds,
    unreadable,
    value,
)

_FRAMING = "\x0b\x1c\x1a \t\n"  # a capture from the wire keeps MLLP's marks
_WITHDRAWN, _NO_VALUE = ("D", "W"), ("X", "I", "N", "O")
_RANKS = {  # by OBX-11
    **dict.fromkeys(("P", "R", "S"), PRELIMINARY),
    **dict.fromkeys(("F", "U", "V", "B", ""), FINAL),
    **dict.fromkeys(("C", "A", *_WITHDRAWN), CORRECTED),
}
_HEADER = re.compile(r"MSH(([^\w\s])[^\w\s]{4})#?\2")  # five separators, all different
_READ = ("MSH", "PID", "PV1", "OBR", "OBX", "SPM")

# The parser logs any field whose escapes it cannot read, and fields hold patient data.
hl7.util.logger.disabled = True

Segments = dict[str, hl7.Segment]  # the latest of each kind


def is_message(text: str) -> bool:
    return bool(re.match(r"(MSH|FHS|BHS)[^\w\s]{3}", text.lstrip(_FRAMING)))


def results(name: str, text: TextIO, vocabulary: Vocabulary, report: Report) -> Iterator[Result]:
    source = f"{name}, line"
    for lines, segments in _messages(text):
        if not (header := _HEADER.match(segments[0])) or len(set(header[1])) < 5:
            report.bad(source, lines[0], "the message has no readable MSH segment")
            continue
        message = hl7.parse("\r".join(segments))
        if (_field(message[0], 9), _field(message[0], 9, 2)) not in (("ORU", "R01"), ("ORU", "")):
            report.warn("messages other than ORU^R01 are ignored", noun="message")
            continue
        latest: Segments = {}
        for line, raw, segment in zip(lines, segments, message, strict=True):
            kind = raw[:3]
            # A new patient or order ends what was said under the last one.
            for ended in {"PID": ("PV1", "OBR", "SPM"), "OBR": ("SPM",)}.get(kind, ()):
                latest.pop(ended, None)
            latest[kind] = segment
            if kind == "OBX" and "SPM" not in latest:  # after SPM, it describes the specimen
                try:
                    yield from _result(source, line, latest, vocabulary, report)
                except ValueError as error:
                    report.bad(source, line, str(error))


def _messages(text: TextIO) -> Iterator[tuple[list[int], list[str]]]:
    """The segments that matter in each message, with their lines."""
    lines: list[int] = []
    segments: list[str] = []
    for line, raw in enumerate(text, 1):
        segment = raw.strip(_FRAMING).lstrip("\ufeff")
        if segment.startswith("MSH") and segments:
            yield lines, segments
            lines, segments = [], []
        if segment.startswith(_READ):
            lines.append(line)
            segments.append(segment)
    if segments:
        yield lines, segments


def _result(
    source: str, line: int, latest: Segments, vocabulary: Vocabulary, report: Report
) -> Iterator[Result]:
    obx, obr, pid = latest["OBX"], latest.get("OBR"), latest.get("PID")
    status = _field(obx, 11).upper()
    withdrawn = status in _WITHDRAWN or _field(obr, 25) == "X"
    if not withdrawn and (status in _NO_VALUE or not (status == "C" or _whole(obx, 5))):
        return
    if not (code := known_code([_field(obx, 3), _field(obx, 3, 4)], vocabulary, report)):
        return
    if withdrawn:
        report.warn("withdrawn results are left out", noun="result")
    elif status not in _RANKS:
        raise ValueError("OBX-11 is not a result status")
    # Only a correction is stamped: a message's time does not make a repeated result a new version.
    rank, sent = CORRECTED if withdrawn else _RANKS[status], _field(latest["MSH"], 7)
    stamp = _stamp(_field(obr, 22) or sent) if rank == CORRECTED else 0
    values = [] if withdrawn else _values(obx, code, vocabulary)
    report.unreadable(source, line, [v.measurement for v in values if isinstance(v.number, str)])
    yield Result(
        source,
        line,
        patient_id=_patient(pid),
        time=_time(_field(obx, 14) or _field(obr, 7), sent),
        clinic_id=_field(latest.get("PV1"), 3, 4) or _field(latest["MSH"], 4),
        region=_field(pid, 11, 9) or _field(pid, 12),
        result_id=f"{_field(obr, 3)}|{code}|{_field(obx, 4)}",
        is_named=bool(_field(obr, 3)),
        revision=revision_of(rank, stamp),
        values=values,
    )


def _stamp(time: str) -> int:
    return milliseconds(re.sub(r"^(\d{8})(?=\d)", r"\1T", time))


def _values(obx: hl7.Segment, code: str, vocabulary: Vocabulary) -> list[Value]:
    text = _whole(obx, 5)  # whole, so that a list or a range is not taken for its first number
    if _field(obx, 2) == "SN" and not _field(obx, 5, 3) and len(obx(5)) == 1:
        text = _field(obx, 5).removeprefix("=") + _field(obx, 5, 2)
    try:
        number = read_value(text)
    except ValueError:
        return [unreadable(code, text, vocabulary)]
    if number is None:
        return []
    # The unit's code, or failing that its alternate code or its text.
    for spelling in filter(None, (_field(obx, 6, component) for component in (1, 4, 2))):
        with suppress(ValueError):
            return [value(code, number, spelling, vocabulary)]
    return [value(code, number, _field(obx, 6) or _field(obx, 6, 2), vocabulary)]


def _patient(pid: hl7.Segment | None) -> str:
    """The medical record number, or else the first identifier."""
    if not pid or not _whole(pid, 3):
        return ""
    # The parser would drop what it cannot read, and two patients could end with one id.
    escape = re.escape(pid.esc)
    if pid.esc in re.sub(f"{escape}([FSTRE]|X([0-9A-Fa-f]{{2}})+){escape}", "", _whole(pid, 3)):
        raise ValueError("PID-3 has an escape sequence that cannot be read")
    repeats = range(1, len(pid(3)) + 1)
    return _field(pid, 3, repeat=next((r for r in repeats if _field(pid, 3, 5, r) == "MR"), 1))


def _time(text: str, sent: str) -> str:
    """An offset in MSH-7 is the default for the whole message."""
    if offset := re.search(r"[+-]\d{4}$", sent):
        return text + offset[0] if re.fullmatch(r"\d{10,14}(\.\d+)?", text) else text
    return text


def _field(segment: hl7.Segment | None, field: int, component: int = 1, repeat: int = 1) -> str:
    try:
        text = str(segment.extract_field(1, field, repeat, component, 1)) if segment else ""
    except IndexError:
        return ""
    return "" if text == '""' else text.strip()  # two quotation marks are HL7's null


def _whole(segment: hl7.Segment, field: int) -> str:
    return str(segment(field)).strip('" ') if field < len(segment) else ""
