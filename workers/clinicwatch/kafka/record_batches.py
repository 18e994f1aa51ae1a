"""Kafka's record batches, unpacked so that nothing a producer can write stops a consumer.

A broker accepts two things that aiokafka cannot read: a header name that is not UTF-8, on which it
raises, and a small compressed batch that expands to fill the memory. `BatchReader` replaces
aiokafka's `MemoryRecords`, and handles both.
"""

import mmap
from collections.abc import Iterator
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

# The limit for one batch. A fetch is also cut short once its batches add up to this much.
MAX_UNPACKED_BYTES = 32 << 20

# Byte positions in a batch.
_LENGTH = slice(8, 12)
_MAGIC = 16
_ATTRIBUTES = 22
_FIRST_RECORD = 61

# The lowest bits of the attributes name the compression codec.
_CODEC_MASK = 0b111
_SNAPPY = 2
_DECOMPRESSORS: dict[int, Any] = {1: cramjam.gzip, 3: cramjam.lz4, 4: cramjam.zstd}


class BatchReader:
    """Reads the batches of one partition's fetch. The consumer fetches any that it leaves again."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._position = 0
        self._unpacked_bytes = 0

    def size_in_bytes(self) -> int:
        return len(self._data)

    def has_next(self) -> bool:
        is_complete = self._batch_end() <= len(self._data)
        return is_complete and self._unpacked_bytes < MAX_UNPACKED_BYTES

    def next_batch(self) -> Any:
        packed = self._data[self._position : self._batch_end()]
        self._position += len(packed)
        if packed[_MAGIC] < 2:  # These old formats have no headers.
            return MemoryRecords(packed).next_batch()
        batch = _Batch(packed)
        self._unpacked_bytes += batch.size
        return batch

    def _batch_end(self) -> int:
        prefix = self._data[self._position : self._position + _LENGTH.stop]
        return self._position + _LENGTH.stop + int.from_bytes(prefix[_LENGTH])


class _Batch(Iterator[Any]):
    """A batch whose records we unpack ourselves. Its other attributes come from aiokafka's."""

    def __init__(self, packed: bytes) -> None:
        self._header = DefaultRecordBatch(packed)
        self.size = len(packed)
        try:
            unpacked = _decompress(packed)
            records = _parse_records(unpacked)
            self.size = len(unpacked)
        except (cramjam.DecompressionError, CorruptRecordException):
            # One record holds the whole batch as its value, and becomes a dead letter.
            last_offset = self._header.next_offset - 1
            records = [_DefaultRecordPy(last_offset, 0, 0, None, packed, [])]
        self._records = iter(records)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._header, name)

    def __iter__(self) -> Iterator[Any]:
        return self._records

    def __next__(self) -> Any:
        return next(self._records)


def _decompress(packed: bytes) -> bytes:
    """Return the batch without compression. Raise `DecompressionError` if it is too large."""
    codec = packed[_ATTRIBUTES] & _CODEC_MASK
    if not codec:
        return packed
    header = bytearray(packed[:_FIRST_RECORD])
    header[_ATTRIBUTES] &= ~_CODEC_MASK
    compressed = packed[_FIRST_RECORD:]
    if codec == _SNAPPY:  # It needs no limit, since it expands some twenty times at most.
        return b"".join((header, snappy_decode(compressed)))
    # The buffer's size is the limit. Only the pages that are written take memory.
    with mmap.mmap(-1, MAX_UNPACKED_BYTES) as buffer:
        size = _DECOMPRESSORS[codec].decompress_into(compressed, buffer)
        return b"".join((header, buffer[:size]))


def _parse_records(unpacked: bytes) -> list[Any]:
    try:
        return list(DefaultRecordBatch(unpacked))
    except UnicodeDecodeError:
        # aiokafka's slower, pure Python parser can be given bytes that always decode.
        batch = _DefaultRecordBatchPy(unpacked)
        batch._buffer = _LenientBytes(unpacked)
        return list(batch)


class _LenientBytes(bytearray):
    r"""Bytes whose slices decode a byte that is not UTF-8 as an escape, such as \xff."""

    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        return _LenientBytes(part) if isinstance(index, slice) else part

    def decode(self, encoding: str = "utf-8", errors: str = "backslashreplace") -> str:
        return super().decode(encoding, errors)
