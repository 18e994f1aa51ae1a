"""The listener for HL7 v2 over MLLP (the Minimal Lower Layer Protocol).

Each message arrives between a start byte and an end byte. It is acknowledged before the next one
on its connection is handled.
"""

import asyncio
import re
from codecs import BOM_UTF8
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple
from uuid import uuid4

from clinicwatch.gateway import metrics
from clinicwatch.gateway.producer import Ack, AckStatus, Producer
from clinicwatch.gateway.settings import Limits
from clinicwatch.gateway.translation import Translation, Translator, rejection
from clinicwatch.ingest.hl7.parser import Delimiters, Segment, split_messages

START = b"\x0b"
END = b"\x1c"

_ACK_CODES = {AckStatus.STORED: "AA", AckStatus.UNUSABLE: "AE", AckStatus.TRY_AGAIN: "AR"}
# A web page can make a browser post an MLLP frame to any port, so HTTP requests are refused.
_HTTP_REQUEST_LINE = re.compile(rb"[A-Z]{3,7} [/*h]")


class Frame(NamedTuple):
    """One message, without its start and end bytes."""

    content: bytes
    is_whole: bool  # If false, the message is over the size limit and this is only its beginning.


class Framer:
    """Splits a byte stream into messages, wherever the reads happen to divide it.

    Bytes between messages are dropped. So is a message that is begun and never ended, which
    therefore gets no acknowledgement.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._content: bytearray | None = None  # None between messages

    def feed(self, data: bytes) -> Iterator[Frame]:
        """Yield each message that `data` completes, or takes over the limit of `limit` bytes."""
        for piece in re.split(b"([\x0b\x1c])", data):
            if piece == START:
                self._content = bytearray()
            elif self._content is None:
                continue
            elif piece == END:
                content = bytes(self._content)
                self._content = None
                yield Frame(content, is_whole=True)
            elif len(self._content) + len(piece) > self._limit:
                content = bytes(self._content + piece)[: self._limit]
                self._content = None
                yield Frame(content, is_whole=False)
            else:
                self._content += piece


class MllpListener:
    """Handles MLLP connections. Pass its `serve` to `asyncio.start_server`."""

    def __init__(self, translator: Translator, producer: Producer, limits: Limits) -> None:
        self._translator = translator
        self._producer = producer
        self._limits = limits
        self._open_connections = 0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Serve one connection, and close it."""
        self._open_connections += 1
        try:
            with metrics.CONNECTIONS.labels("mllp").track_inprogress(), suppress(OSError):
                if reason := await self._handle_messages(reader, writer):
                    metrics.TURNED_AWAY.labels("mllp", reason).inc()
        finally:
            self._open_connections -= 1
            # Unsent bytes mean that the sender is not reading, and `close` would wait for it.
            if writer.transport.get_write_buffer_size():
                writer.transport.abort()
            writer.close()

    async def _handle_messages(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> str | None:
        """Acknowledge messages. Return why the connection must end, or None if the sender left."""
        if self._open_connections > self._limits.connections:
            return "too_many"
        loop = asyncio.get_running_loop()
        framer = Framer(self._limits.message_bytes)
        is_first_read = True
        try:
            async with asyncio.timeout(self._limits.idle_seconds) as idle_timeout:
                while data := await reader.read(1 << 16):
                    if is_first_read and _is_other_protocol(data):
                        return "not_mllp"
                    is_first_read = False
                    for frame in framer.feed(data):
                        idle_timeout.reschedule(None)  # Waiting for Kafka is not idleness.
                        writer.write(await self._handle_frame(frame))
                        idle_timeout.reschedule(loop.time() + self._limits.idle_seconds)
                        await writer.drain()
        except TimeoutError:
            return "idle"
        return None

    async def _handle_frame(self, frame: Frame) -> bytes:
        """Store a message, and return its framed acknowledgement."""
        translate = self._translator.hl7 if frame.is_whole else self._reject_oversized
        ack = await self._producer.submit("mllp", frame.content, translate)
        return START + acknowledgement(frame.content, ack) + END + b"\r"

    def _reject_oversized(self, content: bytes) -> Translation:
        return rejection(content, f"it is over {self._limits.message_bytes} bytes")


def acknowledgement(content: bytes, ack: Ack) -> bytes:
    """Return the ACK for the message `content`, in HL7's original acknowledgement mode.

    Fields are copied from the message by way of Latin-1, which keeps their bytes in any encoding.
    """
    delimiters, header = _read_header(content)
    msh = [
        "MSH",
        header.raw(2) or "".join(delimiters[1:]),  # encoding characters
        header.raw(5),  # The receiving application and facility become the sending ones,
        header.raw(6),
        header.raw(3),  # and the other way round.
        header.raw(4),
        f"{datetime.now(UTC):%Y%m%d%H%M%S%z}",
        "",  # security
        delimiters.component.join(["ACK", delimiters.escaped(header.get(9, 2)), "ACK"]),
        uuid4().hex[:20],  # message control id
        header.raw(11) or "P",  # processing id
        header.raw(12) or "2.5.1",  # version
    ]
    msa = ["MSA", _ACK_CODES[ack.status], header.raw(10)]
    if text := delimiters.escaped(ack.text.encode("ascii", "replace").decode()):
        msa.append(text)
    return "".join(f"{delimiters.field.join(fields)}\r" for fields in (msh, msa)).encode("latin-1")


def _read_header(content: bytes) -> tuple[Delimiters, Segment]:
    """Return a message's delimiters and MSH segment, or defaults if they cannot be read."""
    lines = re.split("[\r\n]", content[:4096].removeprefix(BOM_UTF8).decode("latin-1"))
    message = next(split_messages(lines), None)
    if message and message.declared_delimiters:
        return message.declared_delimiters, message.segments[0]
    return Delimiters(), Segment()


def _is_other_protocol(first_bytes: bytes) -> bool:
    """Return whether a connection begins with an HTTP request, or with HL7 that is not framed."""
    return bool(_HTTP_REQUEST_LINE.match(first_bytes)) or first_bytes.startswith(b"MSH")
