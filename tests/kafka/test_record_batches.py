import pytest
from aiokafka.record.memory_records import MemoryRecords
from hypothesis import given
from hypothesis import strategies as st

from clinicwatch.kafka import record_batches
from clinicwatch.kafka.record_batches import BatchReader
from tests.kafka import wire

CONTENT = st.none() | st.binary(max_size=300)


def records_with(names):
    headers = st.lists(st.tuples(names, CONTENT), max_size=3)
    return st.lists(st.tuples(CONTENT, CONTENT, headers), min_size=1, max_size=5)


def read(batches):
    records = []
    while batches.has_next():
        records += [
            (record.offset, record.key, record.value, list(record.headers))
            for record in batches.next_batch()
        ]
    return records


@given(
    records_with(st.text().map(str.encode)), st.sampled_from(list(wire.CODECS)), st.integers(0, 70)
)
def test_ordinary_batches_read_as_aiokafka_reads_them(records, codec, cut):
    whole = wire.batch(records, codec, base=7)
    data = whole + wire.batch(records, codec, base=20) + whole[: min(cut, len(whole) - 1)]
    assert read(BatchReader(data)) == read(MemoryRecords(data))
    assert len(read(BatchReader(data))) == 2 * len(records)


@given(records_with(st.binary(max_size=6)), st.sampled_from(list(wire.CODECS)))
def test_header_name_of_any_bytes_is_read(records, codec):
    assert read(BatchReader(wire.batch(records, codec))) == [
        (
            offset,
            key,
            value,
            [(name.decode(errors="backslashreplace"), data) for name, data in headers],
        )
        for offset, (key, value, headers) in enumerate(records)
    ]


@pytest.mark.parametrize("codec", ["gzip", "zstd"])
def test_memory_is_bounded_however_well_batches_compress(codec, monkeypatch):
    monkeypatch.setattr(record_batches, "MAX_UNPACKED_BYTES", 10_000)
    too_much = wire.batch([(None, bytes(6000), [])] * 2, codec)
    assert read(BatchReader(too_much)) == [(1, None, too_much, [])]
    many = b"".join(wire.batch([(None, bytes(6000), [])], codec, base=n) for n in range(10))
    assert [offset for offset, *_ in read(BatchReader(many))] == [0, 1]
