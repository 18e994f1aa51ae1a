"""Kafka's record batches, unpacked so that nothing a producer can write stops a consumer.

A broker accepts a header name that is not UTF-8, on which aiokafka raises, and a small compressed
batch that would fill the memory. `Batches` stands in for aiokafka's `MemoryRecords`.
"""

import mmap
from collections.abc import Iterator
from functools import cache
from threading import get_ident
from typing import Any

import cramjam
from aiokafka.codec import snappy_decode
from aiokafka.errors import CorruptRecordException
from aiokafka.record.default_records import (
    DefaultRecordBatch,
    _DefaultRecordBatchPy,
    _DefaultRecordPy,
)
from aiokafka.record.memory_records import MemoryRecords

MAX_UNPACKED_BYTES = 32 << 20  # of one batch, and about as much of one fetch

# Places in a batch's header.
_LENGTH, _MAGIC, _CODEC, _RECORDS = slice(8, 12), 16, 22, 61
_CODEC_BITS, _SNAPPY = 0b111, 2
_BOUNDED: dict[int, Any] = {1: cramjam.gzip, 3: cramjam.lz4, 4: cramjam.zstd}


class Batches:
    """The batches of one partition's fetch. Those that it leaves are fetched again."""

    def __init__(self, data: bytes) -> None:
        self._data, self._start, self._unpacked = data, 0, 0

    def size_in_bytes(self) -> int:
        return len(self._data)

    def has_next(self) -> bool:
        return self._stop() <= len(self._data) and self._unpacked < MAX_UNPACKED_BYTES

    def next_batch(self) -> Any:
        packed = self._data[self._start : self._stop()]
        self._start += len(packed)
        if packed[_MAGIC] < 2:  # a format from before headers
            return MemoryRecords(packed).next_batch()
        batch = _Batch(packed)
        self._unpacked += batch.size
        return batch

    def _stop(self) -> int:
        header = self._data[self._start : self._start + _LENGTH.stop]
        return self._start + _LENGTH.stop + int.from_bytes(header[_LENGTH])


class _Batch(Iterator[Any]):
    """Its header is aiokafka's reading, and its records are ours."""

    def __init__(self, packed: bytes) -> None:
        self._header, self.size = DefaultRecordBatch(packed), len(packed)
        try:
            plain = _unpack(packed)
            self.size, records = len(plain), _records(plain)
        except (cramjam.DecompressionError, CorruptRecordException):
            # One message stands for it all, and becomes a dead letter.
            records = [_DefaultRecordPy(self._header.next_offset - 1, 0, 0, None, packed, [])]
        self._records = iter(records)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._header, name)

    def __iter__(self) -> Iterator[Any]:
        return self._records

    def __next__(self) -> Any:
        return next(self._records)


def _unpack(packed: bytes) -> bytes:
    """The same batch without compression."""
    if not (codec := packed[_CODEC] & _CODEC_BITS):
        return packed
    header = bytearray(packed[:_RECORDS])
    header[_CODEC] ^= codec
    if codec == _SNAPPY:  # it cannot expand more than some twenty times
        return b"".join((header, snappy_decode(packed[_RECORDS:])))
    room = _room(get_ident(), MAX_UNPACKED_BYTES)
    size = _BOUNDED[codec].decompress_into(packed[_RECORDS:], room)
    return b"".join((header, room[:size]))


@cache
def _room(thread: int, size: int) -> memoryview:
    """Kept, since fresh pages cost more than unpacking. Only what is written takes memory."""
    return memoryview(mmap.mmap(-1, size))


def _records(plain: bytes) -> list[Any]:
    try:
        return list(DefaultRecordBatch(plain))
    except UnicodeDecodeError:
        slow = _DefaultRecordBatchPy(plain)
        slow._buffer = _Forgiving(plain)
        return list(slow)


class _Forgiving(bytearray):
    r"""Its slices decode a byte that is not UTF-8 as an escape, such as \xff."""

    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        return _Forgiving(part) if isinstance(index, slice) else part

    def decode(self, encoding: str = "utf-8", errors: str = "backslashreplace") -> str:
        return super().decode(encoding, errors)
