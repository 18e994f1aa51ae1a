"""Messages whose `revision`, `withdrawn` or `results` has the source's own meaning."""

import json

import pytest

from clinicwatch.gateway.translation import Translator
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import Feed
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import Hints
from tests import log as logs
from tests.messages.test_codec import PROFILE, decode, present_measurements, visit
from tests.messages.test_envelopes import ROW, change, send

FOREIGN = [
    *(("revision", value) for value in ("A", "2", "2021-01-04", -1, 1.5, 2**60, True, [1], {})),
    *(("withdrawn", value) for value in ("no", "yes", "2021-01-04", 0, 1, [])),
    *(("results", value) for value in ("normal", 3, [{"test": "pcr"}], {"pcr": "negative"})),
]


def through_gateway(message):
    mapper = CodeMapper(PROFILE, Feed(), Hints(), Diagnostics.silent())
    translation = Translator(mapper).visits(message)
    assert translation.fault is None
    return translation.records[0].value


@pytest.mark.parametrize(
    "route",
    [
        lambda plain: plain,
        lambda plain: b'\0\0\0\0\7{"schema": null, "payload": %b}' % plain,
        lambda plain: b'{"before": null, "after": %b, "op": "c"}' % plain,
        through_gateway,
    ],
    ids=["plain", "connect", "debezium", "gateway"],
)
def test_foreign_value_is_ignored_and_counted_by_its_field(route):
    for field, value in FOREIGN:
        decoded = decode(route(visit(**{field: value})))
        assert (decoded.dead_letters, decoded.unknown) == ([], {f"$.{field}": 1})
        assert present_measurements(decoded) == {"temperature": 37.4}
        assert {"revision", "withdrawn", "results"}.isdisjoint(decoded.visits.columns)


def test_our_fields_keep_their_meaning_beside_a_foreign_one():
    results = {"r": {"revision": 1, "measurements": ["temperature"]}}
    withdrawal = {"patient_id": "p", "visit_id": "v", "revision": 3, "withdrawn": True}
    decoded = decode(
        visit(revision=2, withdrawn="no", op="dialysis", after="lunch"),
        json.dumps(withdrawal | {"results": []}).encode(),
        through_gateway(visit(revision="A", results=results)),
    )
    assert decoded.visits["revision", "withdrawn"].rows() == [(2, False), (3, True), (0, False)]
    assert json.loads(decoded.visits["results"][2]) == results
    assert decoded.unknown == {"$.revision": 1, "$.withdrawn": 1, "$.results": 1}


def test_correction_with_a_foreign_revision_is_kept_as_a_conflict(log):
    first = logs.visit(1, more={"revision": "A"})
    log.send([first, logs.visit(1, more={"revision": "B"}, temperature=39.9)])
    assert log.send([first]).repeats == 1
    assert log.column("measurements") == [{"temperature": 36.5}]
    assert log.column("cause", "dead_letters") == ["conflict"]


def test_database_change_with_a_foreign_revision_is_numbered_by_its_time(log):
    first, second = ROW | {"revision": "A"}, ROW | {"revision": -2, "temp": 36.9}
    send(log, change("c", 1, after=first), change("u", 2, first, second))
    assert log.sql("SELECT measurements FROM audit.record") == [({"temperature": 36.9},)]
    send(log, change("d", 3, before=second))
    assert log.sql("SELECT measurements FROM audit.record") == []
