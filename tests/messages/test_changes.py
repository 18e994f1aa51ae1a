"""A database's rows and changes. All patients are simulated."""

import json
import random
from base64 import b64encode
from datetime import UTC, datetime
from itertools import permutations
from pathlib import Path
from types import SimpleNamespace

import msgspec
import polars as pl
import pytest

from clinicwatch.engine.versions.deduplicate import deduplicate
from clinicwatch.ingest.common.feed_config import Feed
from clinicwatch.ingest.tables.changes import row_format
from clinicwatch.messages import codec
from tests.messages.test_codec import PROFILE, present_measurements
from tests.messages.test_foreign_fields import through_gateway

CASES = Path(__file__).with_name("cases")
ROW = {"patient_id": "p", "visit_id": "v", "time": "2021-01-04T08:00:00Z"}
RESULT = ROW | {"code": "8310-5", "value": 39.9, "unit": "Cel"}
T = 1_609_747_200_000


def records(contents, headers=()):
    values = (c if c is None or isinstance(c, bytes) else json.dumps(c).encode() for c in contents)
    return [
        SimpleNamespace(partition=0, offset=offset, key=b"p", value=value, headers=headers)
        for offset, value in enumerate(values)
    ]


def decode(*contents, feed=None):
    rows = feed and row_format(PROFILE, msgspec.convert(feed, Feed))
    return codec.decode(records(contents), PROFILE, row_format=rows)


def case(name):
    """Return a case's messages, moved into the past."""
    [path] = CASES.glob(f"cdc_{name}*")
    lines = path.read_text().replace("2026-12-", "2021-01-").splitlines()
    return [json.loads(line)["value"] for line in lines]


def change(op, temperature=None, **source):
    side = "before" if op == "d" else "after"
    return {"op": op, side: ROW | {"temperature": temperature}, "source": source}


def audit(*contents, known=None):
    """Return the versions that some messages make, when each is a batch."""
    for content in contents:
        decoded = decode(content)
        assert not decoded.dead_letters
        result = deduplicate(decoded.visits, known, [], PROFILE)
        assert result.conflicts.is_empty()
        known = result.new if known is None else pl.concat([known, result.new], how="diagonal")
    return known


def temperatures(versions):
    highest = versions.filter(pl.col("revision") == pl.col("revision").max().over("visit_id"))
    return highest.filter(~pl.col("withdrawn"))["measurements"].struct["temperature"].to_list()


def test_cases_end_with_the_right_alerts(log):
    names = "delete_then", "long", "resnapshot", "tombstone", "unwrap_del", "unwrap_sch", "upper"
    contents = [content for name in (*names, "toast") for content in case(name) if content]
    log.send([record.value for record in records(contents)])
    alerted = {patient for (patient,) in log.sql("SELECT patient_id FROM audit.open_alerts")}
    long_table = {f"PT59{letter}" for letter in "abcdefghijkl"}
    assert alerted == {"PT51", "PT52", "PT53", "PT55", "PT58", "PT61", *long_table}
    [detail] = log.column("detail", "dead_letters")
    assert "__debezium_unavailable_value" in detail
    assert "REPLICA IDENTITY FULL" in detail


@pytest.mark.parametrize(
    "positions",
    [
        [{"lsn": lsn} for lsn in (99, 100, 2**60)],
        [
            {"file": f"b.{file:06}", "pos": pos, "row": row}
            for file, pos, row in ((9, 900, 0), (9, 900, 1), (10, 4, 0))
        ],
        [{"commit_lsn": "27:758:5", "change_lsn": f"27:{block}:3"} for block in ("9", "a", "10")],
        [{"scn": scn} for scn in ("9", "10", "11")],
    ],
    ids=["Postgres", "MySQL", "SQL Server", "Oracle"],
)
def test_changes_of_one_transaction_count_in_order_and_only_once(positions):
    steps = ("u", 39.9), ("d", None), ("c", 39.9)
    changes = [change(*step, ts_ms=T, **at) for step, at in zip(steps, positions, strict=True)]
    for arrival_order in permutations(changes):
        versions = audit(*arrival_order, *changes[:2])
        assert (len(versions), temperatures(versions)) == (3, [39.9])
    forwarded = audit(*(through_gateway(json.dumps(each).encode()) for each in changes))
    assert (len(forwarded), temperatures(forwarded)) == (3, [39.9])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"ts_ms": T, "lsn": 900}, {"ts_ms": T + 1, "lsn": 4}),  # on another server
        ({"ts_ms": T + 1, "lsn": 4}, {"ts_ms": T, "lsn": 5}),  # during a snapshot
        ({"ts_ms": T, "lsn": 4}, {"ts_ms": 0, "lsn": 4}),
        ({"ts_ms": T}, {"ts_ms": T}),
        ({}, {}),
    ],
)
def test_later_change_wins_unless_it_shows_that_it_is_older(first, second):
    assert temperatures(audit(change("u", 36.9, **first), change("r", 39.9, **second))) == [39.9]


def test_change_is_compared_with_those_that_were_numbered_by_time_alone():
    as_numbered = ROW | {"revision": 3 * T + 1, "measurements": {"temperature": 36.9}}
    known = audit(as_numbered)
    assert len(audit(change("u", 36.9, ts_ms=T, lsn=5), known=known)) == 1
    assert temperatures(audit(change("c", 39.9, ts_ms=T - 1, lsn=4), known=known)) == [36.9]
    for stamp in (0, T, T + 1):
        assert temperatures(audit(change("r", 39.9, ts_ms=stamp, lsn=6), known=known)) == [39.9]


def test_unwrapped_rows_without_a_time_count_in_order_of_arrival():
    fever = ROW | {"measurements": {"temperature": 39.9}, "__deleted": "false"}
    deleted = fever | {"__deleted": "true"}
    assert temperatures(audit(fever, deleted)) == []
    versions = audit(fever, deleted, fever, fever)
    assert (len(versions), temperatures(versions)) == (3, [39.9])


def test_long_rows_of_one_visit_change_only_themselves():
    def result(op, lsn, before=None, after=None):
        return {"op": op, "before": before, "after": after, "source": {"lsn": lsn}}

    pulse = RESULT | {"code": "8867-4", "value": 70, "unit": "/min"}
    later = RESULT | {"time": "2021-01-04T09:00:00Z", "value": "98.6", "unit": "°F"}
    known = audit(*(result("c", n, after=row) for n, row in enumerate((RESULT, pulse, later))))
    known = audit(result("d", 3, pulse), known=known)
    assert temperatures(known) == [39.9, 37]
    for mistake in ({"code": "8302-2"}, {"status": "Entered in error"}):
        assert temperatures(audit(result("u", 4, RESULT, RESULT | mistake), known=known)) == [37]


def test_feed_gives_the_columns_codes_units_and_zone_of_rows():
    feed = {
        "zone": "Europe/Paris",
        "columns": {"patient": "mrn", "time": "taken", "code": "item", "value": "reading"},
        "codes": {"temperature": 223761},
        "units": {"temperature": "degF"},
    }
    ids = {"MRN": 7, "TAKEN": "2021-01-04T08:00:00"}
    for row in ({"ITEM": 223761, "READING": 98.6}, {"VISIT_ID": 1, "TEMP": 98.6}):
        decoded = decode(ids | row, feed=feed)
        assert present_measurements(decoded) == {"temperature": 37}
        assert decoded.visits["patient_id", "time"].row(0) == (
            "7",
            datetime(2021, 1, 4, 7, tzinfo=UTC),
        )


@pytest.mark.parametrize(
    ("content", "detail"),
    [
        (RESULT | {"unit": "kg"}, "temperature: the unit 'kg' cannot be converted"),
        (RESULT | {"unit": None}, "no unit is given"),
        (RESULT | {"code": None}, "no code"),
        (ROW | {"temp": "__debezium_unavailable_value"}, "REPLICA IDENTITY FULL"),
        (ROW | {"temp": 39.9, "time": T}, "schemas.enable"),
        ({"op": "d", "before": RESULT | {"code": None}}, "REPLICA IDENTITY FULL"),
    ],
)
def test_row_that_cannot_be_read_says_why(content, detail):
    [letter] = decode(content).dead_letters
    assert detail in letter.detail


def test_records_with_nothing_of_ours_are_counted_by_source():
    height = RESULT | {"code": "8302-2"}
    decoded = decode(
        None,
        {"ts_ms": T},
        {"schema": {}, "payload": {"status": "END", "id": "5:9", "event_count": 2}},
        {"source": {}, "ddl": "ALTER TABLE"},
        height | {"clinic_id": "NORTH"},
        {"op": "d", "before": height, "source": {"table": "obs"}},
    )
    assert (decoded.dead_letters, len(decoded.visits)) == ([], 0)
    assert decoded.ignored == {codec.CONNECTOR: 4, "NORTH": 1, "table obs": 1}
    assert decoded.unknown == {"8302-2": 2}
    marked = records([b"LAB at NORTH"], [(codec.IGNORED_HEADER, b"no results")])
    assert codec.decode(marked, PROFILE).ignored == {"LAB at NORTH": 1}


def with_schema(column, value, name, **more):
    fields = [{"field": column, "name": name, **more}]
    row = ROW | {"temperature": 39.9, column: value}
    return {"schema": {"name": "db.visits.Value", "fields": fields}, "payload": row}


DECIMAL = "org.apache.kafka.connect.data.Decimal"


def test_decimal_is_decoded_where_its_scale_is_given_and_else_unreadable():
    negative = b64encode((-15).to_bytes(1, signed=True)).decode()
    decoded = decode(with_schema("idwg", negative, DECIMAL, parameters={"scale": "1"}))
    assert present_measurements(decoded) == {"temperature": 39.9, "weight_gain": -1.5}
    decoded = decode(ROW | {"temp": {"scale": 1, "value": "AY8="}})
    assert present_measurements(decoded) == {"temperature": 39.9}
    [text] = decode(case("default_decimals")[0]).visits["unreadable"]
    assert json.loads(text) == {"temperature": "AY8="}


@pytest.mark.parametrize(
    ("name", "value", "hour"),
    [
        ("io.debezium.time.Timestamp", T, 13),
        ("io.debezium.time.MicroTimestamp", T * 10**3, 13),
        ("io.debezium.time.NanoTimestamp", T * 10**6, 13),
        ("io.debezium.time.IsoTimestamp", "2021-01-04T08:00:00Z", 13),
        ("io.debezium.time.ZonedTimestamp", "2021-01-04T08:00:00Z", 8),
        ("io.debezium.time.Date", 18631, 5),
        (None, "2021-01-04", 5),
    ],
)
def test_time_from_a_column_without_a_zone_is_in_the_profiles_zone(name, value, hour):
    [time] = decode(with_schema("time", value, name)).visits["time"]
    assert time == datetime(2021, 1, 4, hour, tzinfo=UTC)


SAMPLES = [
    *(content for path in sorted(CASES.iterdir()) for content in case(path.name[4:])[:2]),
    with_schema("temperature", "AY8=", DECIMAL, parameters={"scale": "1"}),
    with_schema("time", T, "io.debezium.time.Timestamp"),
    RESULT | {"id": 1, "status": "F", "__deleted": "true", "__lsn": 5},
    {"op": "u", "before": RESULT, "after": RESULT, "source": {"commit_lsn": "1:2:3", "table": "t"}},
]
ODD_VALUES = (
    *(
        None,
        True,
        0,
        -1,
        2**53,
        10**30,
        -(10**400),
        1e308,
        "",
        "\0",
        "é",
        "9" * 5000,
        "d",
        "1.",
        [],
    ),
    *({}, [{}], {"scale": -(10**9), "value": "AQ=="}, {"scale": [], "value": 1}, "{}", "[" * 5000),
    *("0001-01-01", "__debezium_unavailable_value", ROW, RESULT, "8867-4", "1e308"),
)
ODD_KEYS = (
    *(
        "op",
        "schema",
        "payload",
        "before",
        "after",
        "source",
        "measurements",
        "revision",
        "results",
    ),
    *("withdrawn", "code", "value", "unit", "id", "status", "lsn", "source_position", "__op", "\0"),
)


def mutated(content, rng):
    if isinstance(content, list) and content:
        return [mutated(item, rng) for item in content]
    if not isinstance(content, dict) or not content or rng.random() < 0.05:
        return rng.choice(ODD_VALUES)
    key = rng.choice([*content] if rng.random() < 0.75 else ODD_KEYS)
    nested = [name for name, value in content.items() if isinstance(value, dict | list)]
    if nested and rng.random() < 0.6:
        key = rng.choice(nested)
    others = {name: value for name, value in content.items() if name != key}
    return others if rng.random() < 0.1 else others | {key: mutated(content.get(key), rng)}


def fuzz(seed, size=1000):
    """Check that each of many damaged messages becomes visits, a dead letter or a count."""
    rng = random.Random(seed)
    contents = rng.choices(SAMPLES, k=size)
    for _ in range(rng.randint(1, 3)):
        contents = [mutated(content, rng) for content in contents]
    decoded = decode(*contents)
    used = decoded.visits["kafka_offset"].n_unique()
    assert used + len(decoded.dead_letters) + sum(decoded.ignored.values()) == size
    assert not any("\0" in letter.detail for letter in decoded.dead_letters)
    assert deduplicate(decoded.visits, None, [], PROFILE).new["revision"].min() >= 0


@pytest.mark.parametrize("seed", range(3))
def test_no_damaged_change_stops_the_worker(seed):
    fuzz(seed)
