"""FHIR deletions, from the gateway's records to the audit, over two partitions."""

import json
from itertools import chain, permutations
from types import SimpleNamespace

import pytest

from clinicwatch import fault_points
from clinicwatch.audit.db.connection import ConflictError
from clinicwatch.audit.store import offsets
from clinicwatch.audit.store.offsets import OffsetRange
from clinicwatch.domain.deletion import DELETION_HEADER
from clinicwatch.engine.versions.deletions import OTHER_SENDER, SHARED_ID
from clinicwatch.gateway.fhir_requests import deletion_bundle
from clinicwatch.gateway.translation import OutgoingRecord, Sender
from clinicwatch.ingest.common.feed_config import Positives
from clinicwatch.pipeline import MemoryStore
from tests.gateway.test_translation import new_translator
from tests.log import differences

NORTH, SOUTH = Sender("north"), Sender("south")
UUID = "5b1f0c1e-0000-4000-8000-000000000001"


def observation(resource_id, patient="p", value=39.9, version=1, code="8310-5", day=4):
    resource = {
        "resourceType": "Observation",
        "id": resource_id,
        "meta": {"versionId": str(version)} if version else {},
        "status": "final",
        "code": {"coding": [{"code": code}]},
        "subject": {"reference": f"Patient/{patient}"},
        "effectiveDateTime": f"2021-01-{day:02}T08:00:00Z",
    }
    if isinstance(value, str):
        return resource | {"valueString": value}
    return resource | {
        "valueQuantity": {"value": value, "unit": "Cel" if code == "8310-5" else "/min"}
    }


def accept(content, sender):
    translator = new_translator(positives=Positives(codes=("94500-6", "U07.1")))
    translation = translator.fhir(content, sender=sender)
    assert translation.fault is None
    return translation.records


def put(*arguments, sender=None, **keywords):
    return accept(json.dumps(observation(*arguments, **keywords)).encode(), sender)


def delete(resource_id, sender=None, resource_type="Observation"):
    return accept(deletion_bundle(f"{resource_type}/{resource_id}"), sender)


class Partitions:
    """Deletions are on partition 1 and all else on partition 0. Each has its own store."""

    def __init__(self, log):
        self.log, self.offsets, self.stores = log, [0, 0], [MemoryStore(), MemoryStore()]
        with log.pipeline.database.transaction() as connection:
            offsets.register(connection, log.topic_id, {1: 0})

    def send(self, *batches):
        for batch in batches:
            records, stops = [], list(self.offsets)
            for record in batch:
                partition = int(DELETION_HEADER in dict(record.headers))
                position = {"partition": partition, "offset": stops[partition]}
                records.append(SimpleNamespace(**record._asdict(), **position))
                stops[partition] += 1
            ranges = [
                OffsetRange(self.log.topic_id, partition, start, stop)
                for partition, (start, stop) in enumerate(zip(self.offsets, stops, strict=True))
                if start < stop
            ]
            self.log.pipeline.consume(ranges, records, self.stores[ranges[0].partition])
            for span in ranges:
                self.offsets[span.partition] = span.stop

    def values(self, patient="p"):
        query = "SELECT measurements FROM audit.record WHERE patient_id = %s ORDER BY time"
        return [value for (values,) in self.log.sql(query, patient) for value in values.values()]

    def open_alerts(self):
        query = (
            "SELECT patient_id FROM audit.alerts WHERE alert_id NOT IN (SELECT alert_id FROM {})"
        )
        return sorted(patient for (patient,) in self.log.sql(query.format("audit.retractions")))

    def refusals(self):
        return self.log.column("detail", "dead_letters")


@pytest.fixture
def topic(log, database):
    yield Partitions(log)
    assert log.sql("SELECT max(split_at), max(unkeyed_at) FROM audit.offsets") == [(None, None)]
    assert differences(database) == []


def test_deletion_withdraws_only_its_value_and_retracts_the_alert_once(topic):
    topic.send(put("t") + put("h", value=70, code="8867-4"))
    assert topic.open_alerts() == ["p"]
    topic.send(delete("t"), delete("t"), delete("unknown"), put("t"), put("n", value=36.5, day=5))
    assert (topic.values(), topic.open_alerts(), topic.refusals()) == ([70, 36.5], [], [])
    assert topic.log.sql("SELECT count(*) FROM audit.results WHERE result_id = 't'") == [(2,)]


@pytest.mark.slow
@pytest.mark.parametrize("versions", [(1, 3), (None, None)])
def test_order_of_partitions_does_not_matter(topic, versions):
    first, second = versions
    for number, order in enumerate([(0, 1, 2), (1, 0, 2), (0, 2, 1), None]):
        gone, again = f"gone{number}", f"again{number}"
        batches = [
            put(gone, gone, version=first) + put(again, again, version=first),
            delete(gone) + delete(again),
            put(again, again, 39.5, version=second),
        ]
        topic.send(*([batches[index] for index in order] if order else [[*chain(*batches)]]))
        assert topic.values(gone) == []
        assert 39.5 in topic.values(again)
    assert sorted(set(topic.open_alerts())) == [f"again{number}" for number in range(4)]
    assert topic.refusals() == []


@pytest.mark.parametrize("deletion_is_first", [True, False])
def test_deletion_and_version_that_cross_in_two_workers_conflict(
    topic, monkeypatch, deletion_is_first
):
    batches = [put("t"), delete("t")]
    slower, faster = batches if deletion_is_first else reversed(batches)

    def overtake(point):
        if point == "decided":
            monkeypatch.undo()
            topic.send(faster)

    monkeypatch.setattr(fault_points, "reached", overtake)
    with pytest.raises(ConflictError):
        topic.send(slower)
    topic.send(slower)
    assert (topic.values(), topic.open_alerts()) == ([], [])


@pytest.mark.slow
def test_id_that_two_patients_share_is_refused_in_any_order(topic):
    patients = []
    for number, order in enumerate(permutations(range(3))):
        id_ = f"id{number}"
        patients += [f"a{number}", f"b{number}"]
        batches = [put(id_, patients[-2]), put(id_, patients[-1]), delete(id_)]
        topic.send(*(batches[index] for index in order))
    assert [topic.values(patient) for patient in patients] == [[39.9]] * 12
    assert topic.open_alerts() == sorted(patients)
    assert topic.refusals() == [SHARED_ID] * 6


def test_deletion_reaches_only_what_its_own_server_sent(topic):
    here, there = Sender(address="192.0.2.1"), Sender(address="192.0.2.2")
    topic.send(put("1", "a", sender=NORTH) + put("1", "b", sender=SOUTH))
    topic.send(
        put("2", "c", sender=NORTH) + put("3", "d", sender=here) + put(UUID, "e", sender=here)
    )
    topic.send(delete("1", SOUTH) + delete("2", SOUTH) + delete("3", there) + delete(UUID, there))
    assert (topic.open_alerts(), topic.refusals()) == (["a", "c", "d"], [OTHER_SENDER])


def test_deleted_lab_test_and_diagnosis_are_no_longer_positive(topic):
    swab = {"value": "Detected", "code": "94500-6"}
    condition = {
        "resourceType": "Condition",
        "id": "kept",
        "code": {"coding": [{"code": "U07.1"}]},
        "subject": {"reference": "Patient/d"},
        "onsetDateTime": "2021-01-04",
    }
    topic.send(put("s", "a", **swab), put("kept", "b", **swab), delete("s"))
    overtaken = put("late", "c", **swab)
    topic.send(delete("late"), overtaken, accept(json.dumps(condition).encode(), None))
    topic.send(delete("kept", resource_type="Condition"))
    assert (topic.log.column("patient_id", "positives", "1"), topic.refusals()) == (["b"], [])


def test_malformed_deletion_is_a_dead_letter(topic):
    value = b'{"result_id": "\\u0000", "revision": 1, "sender": "a", "accepted_at": 1}'
    topic.send([OutgoingRecord(b"t", value, [(DELETION_HEADER, b"1")])])
    assert len(topic.refusals()) == 1
