"""The listener for HL7 v2 over MLLP (the Minimal Lower Layer Protocol).

Each message is acknowledged before the next one on its connection is handled. Senders keep a
connection for days, and many lose the first message that they write to a closed one. So an idle
connection stays open until its place is needed.
"""

import asyncio
import re
import socket
from contextlib import suppress
from functools import partial

from clinicwatch.gateway import metrics
from clinicwatch.gateway.acknowledgements import acknowledgements
from clinicwatch.gateway.framing import Frame, Framer, framed
from clinicwatch.gateway.producer import Producer, Translate
from clinicwatch.gateway.settings import Limits
from clinicwatch.gateway.translation import Translator

# A web page can make a browser post an MLLP frame to any port, so HTTP requests are refused.
_HTTP_REQUEST_LINE = re.compile(rb"[A-Z]{3,7} [/*h]")
# Probes keep a firewall from forgetting a connection, and find a vanished sender in two minutes.
_TCP_KEEPALIVE = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 15, "TCP_KEEPCNT": 4}
_STRAY_FAULT = "these segments came outside a frame; the message before may hold 0x1C 0x0D in text"


class MllpListener:
    """Handles MLLP connections. Pass its `serve` to `asyncio.start_server`."""

    def __init__(self, translator: Translator, producer: Producer, limits: Limits) -> None:
        self._translator = translator
        self._producer = producer
        self._limits = limits
        self._admitted: set[asyncio.StreamWriter] = set()
        # The connections that are between messages, starting with the one idle longest.
        self._idle: dict[asyncio.StreamWriter, None] = {}

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Serve one connection, and close it."""
        try:
            with metrics.CONNECTIONS.labels("mllp").track_inprogress(), suppress(OSError):
                is_admitted = self._admit(writer)
                reason = await self._handle_messages(reader, writer) if is_admitted else "too_many"
                if reason:
                    metrics.TURNED_AWAY.labels("mllp", reason).inc()
        finally:
            self._close(writer)

    def _admit(self, writer: asyncio.StreamWriter) -> bool:
        """Give a connection a place, at the limit that of the one idle longest, if there is one."""
        if writer.is_closing():
            return False
        if len(self._admitted) >= self._limits.connections:
            if not self._idle:
                return False
            self._close(next(iter(self._idle)))
            metrics.TURNED_AWAY.labels("mllp", "made_room").inc()
        _enable_keepalive(writer.get_extra_info("socket"))
        self._admitted.add(writer)
        self._idle[writer] = None
        return True

    def _close(self, writer: asyncio.StreamWriter) -> None:
        self._admitted.discard(writer)
        self._idle.pop(writer, None)
        # Unsent bytes mean that the sender is not reading, and `close` would wait for it.
        if not writer.is_closing() and writer.transport.get_write_buffer_size():
            writer.transport.abort()
        writer.close()

    async def _handle_messages(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> str | None:
        """Acknowledge messages. Return why the connection must end, or None if it has ended."""
        clock = asyncio.get_running_loop().time
        framer = Framer(self._limits.message_bytes)
        is_first_read = True
        waiting_since = clock()  # A trickle of bytes does not move this.
        while True:
            limit = (
                self._limits.stall_seconds if framer.is_in_message else self._limits.idle_seconds
            )
            try:
                async with asyncio.timeout_at(waiting_since + limit if limit else None):
                    data = await _read(reader, framer.silence_that_ends_message)
            except TimeoutError:
                return "idle"
            if writer not in self._admitted:
                return None
            if is_first_read and _is_other_protocol(data):
                return "not_mllp"
            is_first_read = False

            was_in_message = framer.is_in_message
            for frame in framer.feed(data) if data else framer.finish():
                self._idle.pop(writer, None)
                if not await self._send(writer, await self._handle_frame(frame)):
                    return None
                waiting_since = clock()
            if not data and reader.at_eof():
                return None
            if not framer.is_in_message:
                self._idle.setdefault(writer)
            elif not was_in_message:
                self._idle.pop(writer, None)
                waiting_since = clock()

    async def _handle_frame(self, frame: Frame) -> list[bytes]:
        """Store a message, and return its acknowledgements."""
        # An empty frame only keeps the connection alive. Neither it nor a stray segment has a
        # control id, and the sender would take a reply for that to its next message.
        if frame.is_whole and not frame.content.strip(b" \t\r\n\0"):
            metrics.MESSAGES.labels("mllp", "keep_alive").inc()
            return []
        translate: Translate = self._translator.hl7
        if frame.is_stray:
            translate = partial(self._translator.rejection, fault=_STRAY_FAULT)
        elif not frame.is_whole:
            translate = partial(
                self._translator.rejection, fault=f"it is over {self._limits.message_bytes} bytes"
            )
        ack = await self._producer.submit("mllp", frame.content, translate)
        if frame.is_stray:
            return []
        is_enhanced = self._translator.feed.acknowledgements == "enhanced"
        return acknowledgements(frame.content, ack, is_enhanced=is_enhanced)

    async def _send(self, writer: asyncio.StreamWriter, replies: list[bytes]) -> bool:
        """Send replies, and return whether the sender is still there to read them."""
        if not replies:
            return True
        if writer.is_closing():
            return False
        writer.write(b"".join(map(framed, replies)))
        try:
            async with asyncio.timeout(self._limits.stall_seconds):
                await writer.drain()
        except TimeoutError:
            metrics.TURNED_AWAY.labels("mllp", "idle").inc()
            return False
        return True


async def _read(reader: asyncio.StreamReader, seconds: float | None) -> bytes:
    """Return the next bytes, or none if the stream has ended or is silent for `seconds`."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds) as silence:
            return await reader.read(1 << 16)
    if not silence.expired():  # The error was the socket's own, from unanswered probes.
        raise ConnectionAbortedError
    return b""


def _enable_keepalive(connection: socket.socket) -> None:
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _TCP_KEEPALIVE.items():
        if option := getattr(socket, name, None):  # Not every system has all of them.
            connection.setsockopt(socket.IPPROTO_TCP, option, value)


def _is_other_protocol(first_bytes: bytes) -> bool:
    """Return whether a connection begins with an HTTP request, or with HL7 that is not framed."""
    return bool(_HTTP_REQUEST_LINE.match(first_bytes)) or first_bytes.startswith(b"MSH")
