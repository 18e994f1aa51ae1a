"""HL7 v2 as text: its messages, segments and fields."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

_FRAMING = "\x1a \t\r\n\ufeff"
_HEADER = re.compile(r"MSH(([^\w\s])[^\w\s]{4})#?\2")  # five separators, all different
_BATCH = "FHS", "BHS", "BTS", "FTS"
# What may follow an OBX. Any other start of a line, after one that is cut short, is the rest of it.
_AFTER_OBX = re.compile("OBX|OBR|ORC|NTE|SPM|SAC|PRT|PID|TCD|SID|TQ1|CTI|FT1|DSC|Z..")


class Delimiters(NamedTuple):
    field: str = "|"
    component: str = "^"
    repeat: str = "~"
    escape: str = "\\"
    subcomponent: str = "&"

    def unescaped(self, text: str) -> str:
        """A sequence that cannot be read stays as it is."""
        if self.escape not in text:
            return text
        plain, escape = dict(zip("FSRET", self, strict=True)), re.escape(self.escape)
        return re.sub(
            f"{escape}([FSRET]|X(?:[0-9A-Fa-f]{{2}})+){escape}",
            lambda found: plain.get(found[1]) or bytes.fromhex(found[1][1:]).decode("latin-1"),
            text,
        )

    def escaped(self, text: str) -> str:
        sequences = {
            ord(mark): f"{self.escape}{name}{self.escape}"
            for name, mark in zip("FSRET", self, strict=True)
        }
        return text.translate(dict.fromkeys(range(32), " ") | sequences)

    def is_legible(self, text: str) -> bool:
        escape = re.escape(self.escape)
        return self.escape not in re.sub(
            f"{escape}([FSRET]|X([0-9A-Fa-f]{{2}})+){escape}", "", text
        )


class Segment:
    def __init__(self, text: str = "", marks: Delimiters = Delimiters(), line: int = 0) -> None:  # noqa: B008
        self.marks, self.line, self.kind = marks, line, text[:3]
        self._fields = text.split(marks.field, 60)
        if self.kind == "MSH":  # whose first field is the separator itself
            self._fields.insert(1, marks.field)

    def whole(self, field: int) -> str:
        """As written. Two quotation marks are HL7's null."""
        text = self._fields[field].strip() if field < len(self._fields) else ""
        return "" if text == '""' else text

    def repeats(self, field: int) -> list[str]:
        return self.whole(field).split(self.marks.repeat, 100)

    def get(self, field: int, component: int = 1) -> str:
        return self.pick(self.repeats(field)[0], component)

    def pick(self, repeat: str, component: int = 1, subcomponent: int = 1) -> str:
        text = repeat
        for mark, place in (
            (self.marks.component, component),
            (self.marks.subcomponent, subcomponent),
        ):
            parts = text.split(mark, place)
            text = parts[place - 1] if place <= len(parts) else ""
        return "" if text == '""' else self.marks.unescaped(text).strip()


class Message(NamedTuple):
    lines: list[tuple[int, str]]
    marks: Delimiters | None  # None if it has no readable MSH

    @property
    def segments(self) -> list[Segment]:
        return [Segment(text, self.marks or Delimiters(), line) for line, text in self.lines]

    @property
    def results(self) -> int:
        """Its OBX segments, wherever on a line they are."""
        mark = re.escape(self.marks.field) if self.marks else r"[^\w\s]"
        return sum(len(re.findall(f"OBX{mark}", text)) for _, text in self.lines)

    @property
    def runs_together(self) -> bool:
        """Segments share a line, as when a program writes their ends as `\\r`."""
        mark = re.escape((self.marks or Delimiters()).field)
        start = re.compile(
            rf"OBX{mark}\d*{mark}[A-Z]{{2,3}}{mark}|MSH{mark}[^\w\s]{{4}}|"
            rf"(\\[rn]|[>\\])(OBX|OBR|PID){mark}"
        )
        return any(start.search(text, 1) for _, text in self.lines)


def is_message(text: str) -> bool:
    """A capture from the wire keeps MLLP's marks."""
    return bool(re.match(r"(MSH|FHS|BHS)[^\w\s]{3}", text.lstrip(f"\x0b\x1c{_FRAMING}")))


def messages(lines: Iterable[str]) -> Iterator[Message]:
    message, pieces = Message([], None), list[str]()

    def end_segment() -> None:
        """Lines that are no segment continue the last one, as far as they hold fields."""
        if pieces and (message.lines[-1][1][:3] != "OBX" or _ends_short(message)):
            mark = (message.marks or Delimiters()).field
            last = max((n for n, piece in enumerate(pieces, 1) if mark in piece), default=0)
            line, text = message.lines[-1]
            message.lines[-1] = line, " ".join([text, *pieces[:last]])
        pieces.clear()

    for line, raw in enumerate(lines, 1):
        for text in filter(None, (each.strip(_FRAMING) for each in re.split("[\x0b\x1c]", raw))):
            if text.startswith(("MSH", *_BATCH)) and not text[3:4].isalnum():
                end_segment()
                if message.lines:
                    yield message
                header = _HEADER.match(text)
                marks = Delimiters(*header[1]) if header and len(set(header[1])) == 5 else None
                message = Message([], marks)
                if text.startswith(_BATCH) and "OBX" not in text:
                    continue
            elif message.lines and not _is_segment(text, message):
                pieces.append(text)
                continue
            end_segment()
            message.lines.append((line, text))
    end_segment()
    if message.lines:
        yield message


def _is_segment(text: str, message: Message) -> bool:
    mark = (message.marks or Delimiters()).field
    if not re.match("[A-Z][A-Z0-9]{2}", text) or text[3:4] not in (mark, ""):
        return False
    return not _ends_short(message) or bool(_AFTER_OBX.match(text))


def _ends_short(message: Message) -> bool:
    """In an OBX that stops before its status."""
    last = message.lines[-1][1]
    return (
        last.startswith("OBX") and len(last.split((message.marks or Delimiters()).field, 11)) <= 11
    )
