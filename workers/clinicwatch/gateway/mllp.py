"""HL7 v2 over MLLP: each message between its marks, and an acknowledgement for each in turn."""

import asyncio
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple
from uuid import uuid4

from clinicwatch.gateway import metrics
from clinicwatch.gateway.producer import AckStatus, Producer, Reply
from clinicwatch.gateway.settings import Limits
from clinicwatch.gateway.translation import Reading, Translator, dead_letter
from clinicwatch.ingest.hl7.parser import Delimiters, Segment, messages

START, END = b"\x0b", b"\x1c"

_CODES = {AckStatus.STORED: "AA", AckStatus.UNUSABLE: "AE", AckStatus.TRY_AGAIN: "AR"}
_HTTP = re.compile(rb"[A-Z]{3,7} [/*h]")  # a web page can make a browser post to any port


class Frame(NamedTuple):
    content: bytes
    is_whole: bool  # or else the start of one that is too large


class Framer:
    """Finds the messages in a stream, however it is cut. What lies between them is dropped."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._content: bytearray | None = None  # None between messages

    def feed(self, data: bytes) -> Iterator[Frame]:
        for piece in re.split(b"([\x0b\x1c])", data):
            if piece == START:  # a message that was begun and not ended is never acknowledged
                self._content = bytearray()
            elif self._content is None:
                continue
            elif piece == END:
                content, self._content = self._content, None
                yield Frame(bytes(content), is_whole=True)
            elif len(self._content) + len(piece) > self._limit:
                content, self._content = self._content + piece, None
                yield Frame(bytes(content[: self._limit]), is_whole=False)
            else:
                self._content += piece


class MllpListener:
    def __init__(self, reader: Translator, store: Producer, limits: Limits) -> None:
        self._reader, self._store, self._limits = reader, store, limits
        self._open = 0

    async def serve(self, incoming: asyncio.StreamReader, outgoing: asyncio.StreamWriter) -> None:
        self._open += 1
        try:
            with metrics.CONNECTIONS.labels("mllp").track_inprogress(), suppress(OSError):
                if reason := await self._converse(incoming, outgoing):
                    metrics.TURNED_AWAY.labels("mllp", reason).inc()
        finally:
            self._open -= 1
            if outgoing.transport.get_write_buffer_size():  # the sender is not reading
                outgoing.transport.abort()
            outgoing.close()

    async def _converse(
        self, incoming: asyncio.StreamReader, outgoing: asyncio.StreamWriter
    ) -> str | None:
        """Until the sender hangs up; or else why we do."""
        if self._open > self._limits.connections:
            return "too_many"
        framer, is_first = Framer(self._limits.message_bytes), True
        clock, idle = asyncio.get_running_loop().time, self._limits.idle_seconds
        try:
            async with asyncio.timeout(idle) as deadline:
                while data := await incoming.read(1 << 16):
                    if is_first and (_HTTP.match(data) or data.startswith(b"MSH")):
                        return "not_mllp"
                    is_first = False
                    for frame in framer.feed(data):
                        deadline.reschedule(None)
                        outgoing.write(await self._acknowledge(frame))
                        deadline.reschedule(clock() + idle)
                        await outgoing.drain()
        except TimeoutError:
            return "idle"
        return None

    async def _acknowledge(self, frame: Frame) -> bytes:
        read = self._reader.hl7 if frame.is_whole else self._too_large
        answer = await self._store.take("mllp", frame.content, read)
        return START + acknowledgement(frame.content, answer) + END + b"\r"

    def _too_large(self, content: bytes) -> Reading:
        fault = f"it is over {self._limits.message_bytes} bytes"
        return Reading([dead_letter(content, fault)], fault)


def acknowledgement(content: bytes, answer: Reply) -> bytes:
    """In HL7's original mode. What it repeats of the message, it repeats byte for byte."""
    lines = re.split("[\r\n]", content[:4096].removeprefix(b"\xef\xbb\xbf").decode("latin-1"))
    first = next(messages(lines), None)
    marks, header = (
        (first.marks, first.segments[0]) if first and first.marks else (Delimiters(), Segment())
    )
    code, text = (
        _CODES[answer.outcome],
        marks.escaped(answer.text.encode("ascii", "replace").decode()),
    )
    kind = marks.component.join(["ACK", marks.escaped(header.get(9, 2)), "ACK"])
    segments = [
        [
            *("MSH", header.whole(2) or "".join(marks[1:]), *map(header.whole, (5, 6, 3, 4))),
            *(f"{datetime.now(UTC):%Y%m%d%H%M%S%z}", "", kind, uuid4().hex[:20]),
            *(header.whole(11) or "P", header.whole(12) or "2.5.1"),
        ],
        ["MSA", code, header.whole(10), text][: 4 if text else 3],
    ]
    return "".join(f"{marks.field.join(fields)}\r" for fields in segments).encode("latin-1")
