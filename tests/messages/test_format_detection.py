from types import SimpleNamespace

import pytest

from clinicwatch.messages import codec
from clinicwatch.model.profile import load_profile

VISIT = b'{"visit_id":"v","patient_id":"p","time":"2021-01-04T08:30:00Z","measurements":{}}'


def dead_letter_details(value):
    record = SimpleNamespace(partition=0, offset=0, key=b"p", value=value, headers=())
    decoded = codec.decode([record], load_profile("dialysis"))
    return [letter.detail for letter in decoded.dead_letters]


@pytest.mark.parametrize(
    ("value", "name"),
    [
        (b"MSH|^~\\&|LAB|||||ORU^R01\rPID|||4410", "HL7 v2"),
        (b"\x0bMSH|^~\\&|LAB\x1c\r", "HL7 v2"),
        (b"\xef\xbb\xbfFHS|^~\\&", "HL7 v2"),
        (b'{"id": "4410", "resourceType" : "Observation"}', "FHIR"),
        (b'<Bundle xmlns="http://hl7.org/fhir"/>', "FHIR"),
        (b'{"resourceType":"Bundle","entry":[%b]}' % b",".join([b"{}"] * 40_000), "FHIR"),
        (b"\0\0\0\0\x07\x084410", "schema-registry framing"),
        (b'{"before":null,"after":{"id":"4410"},"op":"c"}', "a Debezium envelope"),
        (b'{"schema":{},\n"payload":{"after":null,"op":"t"}}', "a Debezium envelope"),
        (b'{"schema":{},"payload":{"id":"4410"}}', "a Kafka Connect envelope"),
    ],
    ids=lambda parameter: parameter if isinstance(parameter, str) else "",
)
def test_dead_letter_names_the_format(value, name):
    [detail] = dead_letter_details(value)
    assert detail.startswith(f"it looks like {name}, not a visit (")
    assert "4410" not in detail


def test_format_is_named_only_for_a_refused_message_in_a_recognised_format():
    assert dead_letter_details(VISIT.replace(b"{", b'{"resourceType":"Visit",', 1)) == []
    [detail] = dead_letter_details(b'{"visit_id": 1}')
    assert "looks like" not in detail
