"""Lab tests in HL7 and FHIR, from the gateway's translation to the audit."""

import json
from types import SimpleNamespace

from clinicwatch.audit.store.offsets import OffsetRange
from clinicwatch.ingest.common.feed_config import Positives
from tests.gateway.test_translation import new_translator
from tests.ingest.samples import CASES

TESTS = Positives(codes=["600-7", "94500-6"])


def send(log, *translations):
    outgoing = [record for translation in translations for record in translation.records]
    records = [
        SimpleNamespace(partition=0, offset=offset, **record._asdict())
        for offset, record in enumerate(outgoing, log.offset)
    ]
    offsets = OffsetRange(log.topic_id, 0, log.offset, log.offset + len(records))
    log.pipeline.consume([offsets], records, log.store)
    log.offset = offsets.stop


def culture(status, **value):
    observation = {
        "resourceType": "Observation",
        "identifier": [{"value": "c1"}],
        "status": status,
        "code": {"coding": [{"code": "600-7"}]},
        "subject": {"reference": "Patient/p"},
        "effectiveDateTime": "2021-01-04T08:00:00Z",
    }
    return new_translator(positives=TESTS).fhir(json.dumps(observation | value).encode())


def test_hl7_results_are_stored_once_as_what_they_say(log):
    translator = new_translator(positives=TESTS)
    files = sorted((CASES / "exports").glob("positives_*.hl7"))
    messages = [text for file in files for text in file.read_text().split("\n\n")]
    translations = [translator.hl7(text.encode()) for text in messages]
    assert [translation.fault for translation in translations] == [None] * 9
    send(log, *translations * 2)
    stored = log.column(
        "CASE WHEN NOT inconclusive THEN positive END", "test_results", "patient_id"
    )
    assert stored == [True, True, True, True, True, False, None, True, True]


def test_inconclusive_result_replaces_a_preliminary_positive_and_an_unknown_one_does_not(log):
    organism = {"coding": [{"code": "3092008", "display": "Staphylococcus aureus"}]}
    unknown = culture("final", valueString="See the note on Mrs X")
    assert "the result of '600-7' is neither positive nor negative" in unknown.fault
    assert "Mrs X" not in unknown.fault
    send(log, culture("preliminary", valueCodeableConcept=organism), unknown)
    assert log.column("code", "positives", "time") == ["600-7"]
    send(log, culture("final", valueString="Indeterminate"))
    assert log.column("code", "positives", "time") == []


def test_boolean_is_a_result_and_a_quantity_is_not():
    assert json.loads(culture("final", valueBoolean=True).records[0].value)["positive"] is True
    assert "neither positive" in culture("final", valueInteger=1).fault
