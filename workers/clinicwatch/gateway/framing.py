"""MLLP's frames: 0x0B, the message, and then 0x1C 0x0D.

Pasted text can hold either control byte, so inside a message neither counts by itself.
"""

import re
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

START = b"\x0b"
END = b"\x1c"

# Inside a message, a start byte begins another only before a header or as an empty frame.
_RESTART = rb"\x0b(?=[ \r\n\xef\xbb\xbf]{0,8}(?:MSH|FHS|BHS)[^\w\s]{3}|\x1c\r)"
_BOUNDARY = re.compile(rb"(?P<end>\x1c(?:\r|\n?(?=%b)))|%b" % (_RESTART, _RESTART))
_BEGINNING = re.compile(rb"\x0b|(?P<stray>(?=OBX\|))")
_LOOKAHEAD_BYTES = 20  # No match of those patterns depends on more bytes than this.
# Some senders leave out the final carriage return, so silence after an end byte also ends a frame.
# In the middle of a segment, the byte may be text that the network has parted from the rest.
_SILENCE_AFTER_SEGMENT_SECONDS = 0.1
_SILENCE_IN_SEGMENT_SECONDS = 3.0


class Frame(NamedTuple):
    """One message, without its start and end bytes."""

    content: bytes
    is_whole: bool = True  # If false, it is over the size limit and this is only its beginning.
    is_stray: bool = False  # If true, these are observations that came outside any frame.


class _State(Enum):
    BETWEEN = auto()
    MESSAGE = auto()
    STRAY = auto()
    OVERSIZED = auto()  # The frame has been yielded, and the rest of it is being dropped.


# The keys are the patterns' groups. A start byte matches no group.
_STATE_AFTER = {None: _State.MESSAGE, "stray": _State.STRAY, "end": _State.BETWEEN}


class Framer:
    """Splits a byte stream into messages, wherever the reads happen to divide it.

    Bytes between messages are dropped, unless they hold observations. A message that is begun and
    never ended is dropped too, and therefore gets no acknowledgement.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._state = _State.BETWEEN
        self._buffer = bytearray()

    @property
    def is_in_message(self) -> bool:
        return self._state != _State.BETWEEN

    @property
    def silence_that_ends_message(self) -> float | None:
        """After this many seconds without data, call `finish`. None means that more must come."""
        tail = bytes(self._buffer[-3:]).removesuffix(b"\n")
        if not self.is_in_message or not tail.endswith(END):
            return None
        is_after_segment = tail[-2:-1] in (b"", b"\r", b"\n")
        return _SILENCE_AFTER_SEGMENT_SECONDS if is_after_segment else _SILENCE_IN_SEGMENT_SECONDS

    def feed(self, data: bytes) -> Iterator[Frame]:
        """Yield each message that `data` completes, or takes over the limit of `limit` bytes."""
        searched = max(len(self._buffer) - _LOOKAHEAD_BYTES, 0)
        self._buffer += data
        while found := self._search(searched):
            searched = 0
            kind, (length, consumed) = found.lastgroup, found.span()
            is_due = kind == "end" or length > self._limit or self._state == _State.STRAY
            frame = self._frame(length) if is_due else None
            del self._buffer[:consumed]
            self._state = _STATE_AFTER[kind]
            if frame:
                yield frame
        is_oversized = len(self._buffer) > self._limit + _LOOKAHEAD_BYTES
        if is_oversized and (frame := self._frame(len(self._buffer))):
            self._state = _State.OVERSIZED
            yield frame
        if self._state in (_State.BETWEEN, _State.OVERSIZED):
            del self._buffer[:-_LOOKAHEAD_BYTES]

    def finish(self) -> Iterator[Frame]:
        """Yield the message that lacks only the carriage return after its end byte, if any."""
        if self.silence_that_ends_message is not None:
            del self._buffer[self._buffer.rindex(END) :]
            yield from self.feed(END + b"\r")

    def _search(self, start: int) -> re.Match[bytes] | None:
        return (_BOUNDARY if self.is_in_message else _BEGINNING).search(self._buffer, start)

    def _frame(self, length: int) -> Frame | None:
        """Return the frame of the buffer's first `length` bytes, unless they are being dropped."""
        if self._state in (_State.BETWEEN, _State.OVERSIZED):
            return None
        content = bytes(self._buffer[: min(length, self._limit)])
        return Frame(content, length <= self._limit, self._state == _State.STRAY)


def framed(content: bytes) -> bytes:
    return START + content + END + b"\r"
