import json

import pytest

from tests.log import visit

ROW = {"visit_id": 7, "patient_id": 4410, "time": "2021-01-04T08:00:00Z", "temp": 39.9, "ward": "a"}


def change(op, millisecond, before=None, after=None):
    """Return a Debezium change event."""
    return {"before": before, "after": after, "op": op, "source": {"ts_ms": millisecond}}


def send(log, *contents):
    return log.send([json.dumps(content).encode() for content in contents])


@pytest.mark.parametrize(
    "wrap",
    [
        lambda plain: b"\0\0\0\0{" + plain,
        lambda plain: b'{"schema": {"type": "struct"}, "payload": %b}' % plain,
        lambda plain: b'\0\0\0\0\7{"schema": null, "payload": %b}' % plain,
        lambda plain: b'{"before": null, "after": %b, "op": "c"}' % plain,
        lambda plain: json.dumps({"after": plain.decode(), "op": "r"}).encode(),
    ],
)
def test_wrapped_visit_is_the_same_visit(log, wrap):
    log.send([wrap(visit(1))])
    assert log.column("measurements") == [{"temperature": 36.5}]
    assert log.send([visit(1)]).repeats == 1


@pytest.mark.parametrize("order", [1, -1])
def test_database_changes_revise_the_history_in_whatever_order_they_come(log, order):
    corrected = ROW | {"temp": 36.9}
    other = ROW | {"visit_id": 8}
    changes = [
        change("c", 1000, after=ROW),
        change("u", 1000, ROW, corrected),
        change("c", 1001, after=other),
        change("d", 1002, before=other),
        change("u", 1003, corrected, corrected | {"patient_id": 5}),
    ]
    send(log, *({"schema": {}, "payload": payload} for payload in changes[::order]))
    history = log.sql("SELECT patient_id, visit_id, measurements FROM audit.record")
    assert history == [("5", "7", {"temperature": 36.9})]
    assert log.column("cause", "dead_letters") == []


def test_row_keeps_its_own_revision_and_may_hold_its_measurements_as_json(log):
    row = ROW | {"revision": 4, "measurements": '{"pulse": 70}'}
    send(log, change("c", 9, after=row), change("d", 10, before=row))
    versions = log.column("(revision, withdrawn, measurements)::text", "versions")
    assert versions == ['(4,f,"{""pulse"": 70.0}")', "(5,t,{})"]


def test_time_as_a_bare_number_is_refused_since_its_zone_and_unit_are_unknown(log):
    send(log, change("c", 1, after=ROW | {"time": 1609747200000}))
    [detail] = log.column("detail", "dead_letters")
    assert detail.startswith("it looks like a Debezium envelope")
    assert "$.time" in detail
