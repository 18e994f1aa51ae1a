"""The syntax of HL7 v2: splitting text into messages, segments, fields and components."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

# White space, MLLP's framing, DOS's end-of-file character and a byte order mark.
_PADDING = " \t\r\n\x0b\x1c\x1a\ufeff"
# Inside a line, MLLP's bytes are framing only before a header. Elsewhere they are pasted text.
_FRAMING_IN_LINE = re.compile(r"[\x0b\x1c](?=\ufeff?(?:MSH|FHS|BHS)[^\w\s]{3})")
_HEADERS = "MSH", "FHS", "BHS"
# The field delimiter and the encoding characters. The fifth is version 2.7's truncation character.
_HEADER_START = re.compile(r"(?:MSH|FHS|BHS)([^\w\s])((?:(?!\1)[^\w\s]){2,5})\1")
_BATCH_SEGMENTS = "FHS", "BHS", "BTS", "FTS"
# The segments that may follow an OBX. After a truncated OBX, any other line is the rest of it.
_SEGMENTS_AFTER_OBX = re.compile("OBX|OBR|ORC|NTE|SPM|SAC|PRT|PID|TCD|SID|TQ1|CTI|FT1|DSC|Z..")
_ESCAPE_LETTERS = "FSRET"  # The escape sequence for each delimiter, in the order of `Delimiters`.
_NULL = '""'
# These bound the work that one damaged segment can cause.
_MAX_FIELDS = 60
_MAX_REPETITIONS = 100


class Delimiters(NamedTuple):
    """The five characters that a message declares in MSH-1 and MSH-2.

    The last two are empty if the message declares none.
    """

    field: str = "|"
    component: str = "^"
    repetition: str = "~"
    escape: str = "\\"
    subcomponent: str = "&"

    def unescaped(self, text: str) -> str:
        """Return text with escaped delimiters and hexadecimal bytes decoded. Others are kept."""
        if not self.escape or self.escape not in text:
            return text
        delimiters = dict(zip(_ESCAPE_LETTERS, self, strict=True))

        def decode(sequence: re.Match[str]) -> str:
            return delimiters.get(sequence[1]) or bytes.fromhex(sequence[1][1:]).decode("latin-1")

        return re.sub(self._escape_pattern(), decode, text)

    def escaped(self, text: str) -> str:
        """Return text with its delimiters escaped. What cannot be written becomes a space."""
        sequences = {
            ord(delimiter): f"{self.escape}{letter}{self.escape}" if self.escape else " "
            for letter, delimiter in zip(_ESCAPE_LETTERS, self, strict=True)
            if delimiter
        }
        return text.translate(dict.fromkeys(range(32), " ") | sequences)

    def can_unescape(self, text: str) -> bool:
        """Return whether `unescaped` understands every escape sequence in the text."""
        return not self.escape or self.escape not in re.sub(self._escape_pattern(), "", text)

    def _escape_pattern(self) -> str:
        escape = re.escape(self.escape)
        return f"{escape}([{_ESCAPE_LETTERS}]|X(?:[0-9A-Fa-f]{{2}})+){escape}"


_DEFAULT_DELIMITERS = Delimiters()


class Segment:
    """One segment. Fields and components are numbered from 1, so `get(3, 4)` of a PID is PID-3.4.

    Whatever is absent or is HL7's null reads as an empty string. `Segment()` therefore stands in
    for a segment that a message lacks.
    """

    def __init__(
        self, text: str = "", delimiters: Delimiters = _DEFAULT_DELIMITERS, line: int = 0
    ) -> None:
        self.delimiters = delimiters
        self.line = line
        self.name = text[:3]
        self._fields = text.split(delimiters.field, _MAX_FIELDS)
        if self.name in _HEADERS:  # MSH-1 is the field delimiter itself.
            self._fields.insert(1, delimiters.field)

    def raw(self, field: int) -> str:
        """Return a field as written, with its repetitions, components and escape sequences."""
        text = self._fields[field].strip() if field < len(self._fields) else ""
        return "" if text == _NULL else text

    def is_null(self, field: int) -> bool:
        """Return whether a field is HL7's null, by which a sender deletes its earlier value."""
        return field < len(self._fields) and self._fields[field].strip() == _NULL

    def repetitions(self, field: int) -> list[str]:
        """Return a field's repetitions as written. There is always at least one."""
        return self.raw(field).split(self.delimiters.repetition, _MAX_REPETITIONS)

    def get(self, field: int, component: int = 1) -> str:
        """Return one component of a field's first repetition, unescaped."""
        return self.component_of(self.repetitions(field)[0], component)

    def component_of(self, repetition: str, component: int = 1, subcomponent: int = 1) -> str:
        """Return one subcomponent of one of the texts from `repetitions`, unescaped."""
        text = _nth_part(repetition, self.delimiters.component, component)
        text = _nth_part(text, self.delimiters.subcomponent, subcomponent)
        return "" if text == _NULL else self.delimiters.unescaped(text).strip()


class Message(NamedTuple):
    """One message, as the text of its segments."""

    lines: list[tuple[int, str]]  # Each segment's line number and text.
    declared_delimiters: (
        Delimiters | None
    )  # The declared delimiters, or None if there is no readable MSH.

    @property
    def delimiters_or_default(self) -> Delimiters:
        return self.declared_delimiters or _DEFAULT_DELIMITERS

    @property
    def segments(self) -> list[Segment]:
        return [Segment(text, self.delimiters_or_default, line) for line, text in self.lines]

    @property
    def apparent_obx_count(self) -> int:
        """The number of OBX segments in a malformed message, wherever on a line they start."""
        delimiter = (
            re.escape(self.declared_delimiters.field) if self.declared_delimiters else r"[^\w\s]"
        )
        return sum(len(re.findall(f"OBX{delimiter}", text)) for _, text in self.lines)

    @property
    def has_joined_segments(self) -> bool:
        """Whether segments share a line, as when a sender writes a backslash and "r" for a CR."""
        delimiter = re.escape(self.delimiters_or_default.field)
        segment_start = re.compile(
            rf"OBX{delimiter}\d*{delimiter}[A-Z]{{2,3}}{delimiter}|MSH{delimiter}[^\w\s]{{4}}|"
            rf"(\\[rn]|[>\\])(OBX|OBR|PID){delimiter}"
        )
        return any(segment_start.search(text, 1) for _, text in self.lines)


def looks_like_hl7(text: str) -> bool:
    """Return whether text starts as a message or batch does. A capture may keep MLLP's framing."""
    return bool(re.match(r"(MSH|FHS|BHS)[^\w\s]{3}", text.lstrip(_PADDING)))


def split_messages(lines: Iterable[str]) -> Iterator[Message]:
    """Split lines into messages, without MLLP's framing and the headers and trailers of batches.

    A segment that was broken by a line end inside one of its fields is joined up again.
    """
    message = Message([], None)
    continuations: list[str] = []  # The lines since the last segment that are not segments.
    for line_number, text in _unframed_lines(lines):
        is_boundary = text.startswith(("MSH", *_BATCH_SEGMENTS)) and not text[3:4].isalnum()
        if not is_boundary and message.lines and not _starts_segment(text, message):
            continuations.append(text)
            continue
        _extend_last_segment(message, continuations)
        continuations = []
        if is_boundary:
            if message.lines:
                yield message
            message = Message([], declared_delimiters(text) if text.startswith("MSH") else None)
            # A batch segment with observations on its line is kept, so that they are reported.
            if text.startswith(_BATCH_SEGMENTS) and "OBX" not in text:
                continue
        message.lines.append((line_number, text))
    _extend_last_segment(message, continuations)
    if message.lines:
        yield message


def _unframed_lines(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """Yield each piece of text between line ends and MLLP's framing, with its line number."""
    for line_number, line in enumerate(lines, 1):
        for piece in _FRAMING_IN_LINE.split(line):
            if text := piece.strip(_PADDING):
                yield line_number, text


def declared_delimiters(text: str) -> Delimiters | None:
    """Return the delimiters of an MSH, BHS or FHS segment, or None if they cannot be read."""
    if not (start := _HEADER_START.match(text)):
        return None
    # A sender's own string handling often doubles the backslash, or swallows it.
    characters = start[2].replace("\\\\", "\\")
    if len(set(characters)) != len(characters) or len(characters) < 2:
        return None
    component, repetition, rest = characters[0], characters[1], characters[2:]
    if rest == "&":
        return Delimiters(start[1], component, repetition, escape="", subcomponent=rest)
    if rest[2:] not in ("", "#"):
        return None
    return Delimiters(start[1], component, repetition, rest[:1], rest[1:2])


def _extend_last_segment(message: Message, continuations: list[str]) -> None:
    """Join continuation lines to the last segment, up to the last of them that holds a field.

    What follows that, or follows a complete OBX, is other text, such as the lines of a log.
    """
    if not continuations:
        return
    line_number, text = message.lines[-1]
    if text.startswith("OBX") and not _ends_in_truncated_obx(message):
        return
    delimiter = message.delimiters_or_default.field
    end = max((n for n, line in enumerate(continuations, 1) if delimiter in line), default=0)
    message.lines[-1] = line_number, " ".join([text, *continuations[:end]])


def _starts_segment(text: str, message: Message) -> bool:
    delimiter = message.delimiters_or_default.field
    if not re.match("[A-Z][A-Z0-9]{2}", text) or text[3:4] not in (delimiter, ""):
        return False
    return not _ends_in_truncated_obx(message) or bool(_SEGMENTS_AFTER_OBX.match(text))


def _ends_in_truncated_obx(message: Message) -> bool:
    """Return whether the last segment is an OBX that stops before its status, OBX-11."""
    _, text = message.lines[-1]
    return text.startswith("OBX") and text.count(message.delimiters_or_default.field) < 11


def _nth_part(text: str, delimiter: str, number: int) -> str:
    parts = text.split(delimiter, number) if delimiter else [text]
    return parts[number - 1] if number <= len(parts) else ""
