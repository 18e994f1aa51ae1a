"""Record batches written byte by byte, as Kafka's protocol guide lays them out.

They can hold what a broker accepts and no Python client will send.
"""

import struct
from collections import defaultdict

import cramjam
from aiokafka.partitioner import DefaultPartitioner
from aiokafka.record.util import calc_crc32c

from clinicwatch.messages.codec import encode

CODECS = {
    None: (0, bytes),
    "gzip": (1, cramjam.gzip.compress),
    "snappy": (2, cramjam.snappy.compress_raw),
    "zstd": (4, cramjam.zstd.compress),
}


def varint(number):
    """Return the zigzag varint of a 64-bit number."""
    rest = (number << 1) ^ (number >> 63)
    out = bytearray()
    while rest > 127:
        out.append(rest & 127 | 128)
        rest >>= 7
    return bytes([*out, rest])


def with_length(data):
    return varint(-1) if data is None else varint(len(data)) + data


def batch(records, codec=None, timestamp=1_700_000_000_000, base=0):
    """Return a batch's bytes. Each record is a key, a value, and headers whose names are bytes."""
    body = []
    for number, (key, value, headers) in enumerate(records):
        pairs = b"".join(with_length(name) + with_length(content) for name, content in headers)
        start = b"\0" + varint(0) + varint(number)
        body.append(
            with_length(
                start + with_length(key) + with_length(value) + varint(len(headers)) + pairs
            )
        )
    attributes, compress = CODECS[codec]
    fields = attributes, len(records) - 1, timestamp, timestamp, -1, -1, -1, len(records)
    checked = struct.pack(">hiqqqhii", *fields) + bytes(compress(b"".join(body)))
    return struct.pack(">qiibI", base, len(checked) + 9, -1, 2, calc_crc32c(checked)) + checked


def by_partition(visits, partitions):
    """Return the visits' keys and values, by the partition on which `publish` would put them."""
    candidates = list(range(partitions))
    pairs = defaultdict(list)
    for key, value in encode(visits):
        pairs[DefaultPartitioner()(key, candidates, candidates)].append((key, value))
    return pairs
