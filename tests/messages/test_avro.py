"""Avro becomes the JSON that the sender would have written, or else a dead letter."""

import json
import os
from functools import partial
from io import BytesIO
from random import Random
from types import SimpleNamespace
from uuid import UUID

import fastavro
import pytest

from clinicwatch.messages import avro, codec
from clinicwatch.messages.validation import InvalidMessageError

PREFIX = b"\0\0\0\0\x07"
NOON = 1_609_502_400  # on 1 January 2021, in UTC
ID = UUID("0f8fad5b-d9cb-469f-a165-70867728950e")


def record_type(name, **fields):
    fields = [{"name": key, "type": kind} for key, kind in fields.items()]
    return {"type": "record", "name": name, "fields": fields}


def logical(kind, name, **more):
    return {"type": kind, "connect.name" if "." in name else "logicalType": name, **more}


def encoded(schema, content):
    """Return a framed body. Values of logical types are given as their underlying type."""
    plain = json.loads(json.dumps(schema).replace("logicalType", "ignored"))
    fastavro.schemaless_writer(body := BytesIO(), plain, content)
    return PREFIX + body.getvalue()


def as_record(value, headers=()):
    return SimpleNamespace(partition=0, offset=0, key=b"k", value=value, headers=headers)


def reader(schema):
    return partial(avro.as_json, {7: avro.parse_schema([json.dumps(schema)])})


VARIABLE = record_type("io.debezium.data.VariableScaleDecimal", scale="int", value="bytes")
DECIMAL = logical("bytes", "decimal", precision=4, scale=1)
TYPES = [
    (DECIMAL, b"\x01\x8f", 39.9),
    (DECIMAL, b"\xff", -0.1),
    (DECIMAL, b"\x01" * 5000, "a decimal out of range"),
    (logical("bytes", "decimal", precision=20), (2**60 + 1).to_bytes(9), 2**60 + 1),
    ({**DECIMAL, "type": "fixed", "name": "Fixed", "size": 3}, b"\0\x01\x8f", 39.9),
    (VARIABLE, {"scale": 2, "value": (3805).to_bytes(2)}, 38.05),
    (VARIABLE, {"scale": -2, "value": b"\x03"}, 300),
    (VARIABLE, {"scale": 2**31 - 1, "value": b"\x03"}, "a decimal out of range"),
    ("float", 37.8, 37.8),
    ("double", float("inf"), "inf"),
    (logical("long", "timestamp-millis"), NOON * 10**3, "2021-01-01T12:00:00+00:00"),
    (logical("long", "timestamp-micros"), NOON * 10**6 + 1, "2021-01-01T12:00:00.000001+00:00"),
    (logical("long", "local-timestamp-millis"), NOON * 10**3, "2021-01-01T12:00:00"),
    (logical("long", "io.debezium.time.Timestamp"), NOON * 10**3, "2021-01-01T12:00:00"),
    (logical("long", "io.debezium.time.MicroTimestamp"), NOON * 10**6, "2021-01-01T12:00:00"),
    (logical("long", "io.debezium.time.NanoTimestamp"), NOON * 10**9, "2021-01-01T12:00:00"),
    (logical("long", "io.debezium.time.MicroTimestamp"), 2**63 - 1, "a time out of range"),
    (logical("long", "io.debezium.time.MicroTime"), 3_600_000_000, "01:00:00"),
    (logical("int", "io.debezium.time.Date"), -1, "1969-12-31"),
    (logical("int", "date"), NOON // 86_400, "2021-01-01"),
    (logical("string", "uuid"), str(ID).upper(), str(ID).upper()),
    ({"type": "fixed", "name": "Id", "size": 16, "logicalType": "uuid"}, ID.bytes, str(ID)),
    (logical("long", "unheard-of"), 5, 5),
    ({"type": "enum", "name": "Site", "symbols": ["north", "south"]}, "south", "south"),
    (
        {"type": "map", "values": ["null", DECIMAL]},
        {"a": b"\x05", "b": None},
        {"a": 0.5, "b": None},
    ),
    ({"type": "array", "items": "float"}, [0.1], [0.1]),
]


@pytest.mark.parametrize(("kind", "sent", "expected"), TYPES, ids=range(len(TYPES)))
def test_each_type_becomes_its_json_value(kind, sent, expected):
    schema = record_type("Row", column=["null", kind])
    content = json.loads(reader(schema)(as_record(encoded(schema, {"column": sent}))))
    assert repr(content) == repr({"column": expected})


def test_withdrawal_may_have_nulls_for_its_time_and_measurements(dialysis_model):
    ids = {"patient_id": "string", "visit_id": "string", "revision": "int"}
    schema = record_type("Visit", **ids, withdrawn="boolean", time="null", measurements="null")
    sent = {"patient_id": "p", "visit_id": "v", "revision": 1, "withdrawn": True}
    record = as_record(encoded(schema, sent))
    decoded = codec.decode([record], dialysis_model.profile, reader(schema))
    assert decoded.visits["withdrawn"].to_list() == [True]


def doubling(levels):
    """Return a small schema whose one value, of no bytes at all, has 2**levels nulls."""
    schema = record_type("T0", a="null")
    for level in range(levels):
        schema = record_type(f"T{level + 1}", a=schema, b=f"T{level}")
    return schema


TRILLION = b"\x80\x80\x80\x80\x80\x40"
LONG_NAME = {"type": "enum", "name": "E", "symbols": ["a" * 100_000]}


@pytest.mark.parametrize(
    ("schema", "body", "words"),
    [
        ({"type": "array", "items": "null"}, TRILLION, "hold too much"),
        ({"type": "array", "items": LONG_NAME}, TRILLION + bytes(60_000), "hold too much"),
        ("string", TRILLION, "does not fit"),
        ("long", b"\xff" * 60_000, "does not fit"),
        ("long", b"\x02\x02", "left over"),
        (record_type("List", next=["null", "List"]), b"\x02" * 60_000, "contains itself"),
        (doubling(30), b"", "too large"),
        ({"type": "record"}, b"", "not valid Avro"),
    ],
    ids=range(8),
)
def test_hostile_message_is_refused_with_its_cause(schema, body, words):
    with pytest.raises(InvalidMessageError, match=words):
        reader(schema)(as_record(PREFIX + body))


def test_without_a_registry_avro_names_the_flag_and_json_passes():
    header = [("__value_schema_id", b"\x01" + ID.bytes)]
    for record in (as_record(PREFIX + b"\x02p"), as_record(b"\x02p", header)):
        with pytest.raises(InvalidMessageError, match="--schema-registry"):
            avro.as_json({}, record)
    for record in (as_record(PREFIX + b" {}"), as_record(b"{}", header), as_record(b"{}")):
        assert avro.read_frame(record) is None


def test_avro_that_begins_like_json_is_still_avro():
    schema = record_type("Row", id="string")
    value = encoded(schema, {"id": "{0123456789abcd}"})
    assert value[5:7] == b" {"
    assert json.loads(reader(schema)(as_record(value))) == {"id": "{0123456789abcd}"}


def test_damaged_bodies_and_schemas_raise_nothing(dialysis_model):
    """CLINICWATCH_TEST_FUZZ_ROUNDS makes it run for longer."""
    columns = {f"c{n}": ["null", TYPES[n][0]] for n in (0, 4, 5, 8, 10, 14, 18, 21, 23, 24, 25)}
    ids = {"patient_id": "string", "visit_id": "string", "time": TYPES[10][0]}
    row = record_type("Value", **ids, temperature=DECIMAL, flag="boolean", **columns)
    schema = record_type("db.Envelope", before=["null", row], after=["null", "Value"], op="string")
    after = {"patient_id": "p", "visit_id": "v", "time": NOON * 1000, "temperature": b"\x01\x8f"}
    after |= {"flag": True} | {name: TYPES[int(name[1:])][1] for name in columns}
    sound = encoded(schema, {"after": after, "op": "c"})
    decoded = codec.decode([as_record(sound)], dialysis_model.profile, reader(schema))
    assert decoded.visits["measurements"].struct["temperature"].to_list() == [39.9]

    random = Random(0)
    junk = [None, -1, 2**70, 1.5, "", "null", "Value", "record", "fixed", "bytes", [], {}, VARIABLE]

    def damaged_schema(node, rate):
        if random.random() < rate:
            return random.choice(junk)
        if isinstance(node, dict):
            return {key: damaged_schema(value, rate) for key, value in node.items()}
        return [damaged_schema(item, rate) for item in node] if isinstance(node, list) else node

    def damaged_body():
        value = bytearray(sound)
        for _ in range(random.randint(1, 3)):
            start = random.randrange(len(PREFIX), len(sound))
            piece = random.choice([random.randbytes(1), random.randbytes(1), b"", TRILLION])
            value[start : start + 1] = piece
        return bytes(value)

    for round_number in range(int(os.environ.get("CLINICWATCH_TEST_FUZZ_ROUNDS", 30))):
        json_of = reader(damaged_schema(schema, rate=0.005 * (round_number % 3)))
        records = [as_record(damaged_body()) for _ in range(50)]
        decoded = codec.decode(records, dialysis_model.profile, json_of)
        assert len(decoded.visits) + len(decoded.dead_letters) + sum(decoded.ignored.values()) >= 50
