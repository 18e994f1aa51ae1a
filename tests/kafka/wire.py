"""Record batches written byte by byte, as Kafka's protocol guide lays them out.

They can hold what a broker accepts and no Python client will send.
"""

import struct
from collections import defaultdict

import cramjam
from aiokafka.partitioner import DefaultPartitioner
from aiokafka.record.util import calc_crc32c

from clinicwatch.messages import codec as message

CODECS = {
    None: (0, bytes),
    "gzip": (1, cramjam.gzip.compress),
    "snappy": (2, cramjam.snappy.compress_raw),
    "zstd": (4, cramjam.zstd.compress),
}


def varint(number):
    rest, out = (number << 1) ^ (number >> 63), bytearray()
    while rest > 127:
        out.append(rest & 127 | 128)
        rest >>= 7
    return bytes([*out, rest])


def sized(data):
    return varint(-1) if data is None else varint(len(data)) + data


def batch(records, codec=None, timestamp=1_700_000_000_000, base=0):
    """Each record is a key, a value, and headers whose names are bytes."""
    body = []
    for number, (key, value, headers) in enumerate(records):
        pairs = b"".join(sized(name) + sized(content) for name, content in headers)
        start = b"\0" + varint(0) + varint(number)
        body.append(sized(start + sized(key) + sized(value) + varint(len(headers)) + pairs))
    attributes, compress = CODECS[codec]
    fields = attributes, len(records) - 1, timestamp, timestamp, -1, -1, -1, len(records)
    checked = struct.pack(">hiqqqhii", *fields) + bytes(compress(b"".join(body)))
    return struct.pack(">qiibI", base, len(checked) + 9, -1, 2, calc_crc32c(checked)) + checked


def by_partition(visits, partitions):
    """The keys and values, where `publish` would put them."""
    every, found = list(range(partitions)), defaultdict(list)
    for key, value in message.encode(visits):
        found[DefaultPartitioner()(key, every, every)].append((key, value))
    return found
