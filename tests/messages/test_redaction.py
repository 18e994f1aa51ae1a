"""A dead letter loses its names and birth dates, and none of its values."""

import json

import pytest

from clinicwatch.messages.redaction import without_names
from tests.gateway.test_roster import NAMED, bundle, leaks
from tests.ingest.test_hl7_reader import message, obx
from tests.ingest.test_patients import patient
from tests.log import visit
from tests.pipeline.test_deletions import observation

PERSON = {"name": "Ada Tester", "dob": "1950-03-14"}
ROW = json.dumps(PERSON | json.loads(visit(1, patient="4410", temperature=39.4)))
BUNDLE = bundle(patient(), observation("t", "4410", 39.4))
MESSAGES = {
    "row": ROW.encode(),
    "row cut short": ROW[:-2].encode(),
    "row in Latin-1": ROW.replace("Ada", "Ada Zoë").encode("latin-1"),
    "row in UTF-16": ROW[:-2].encode("utf-16-le"),
    "row as Python prints it": repr(json.loads(ROW)).encode(),
    "two rows": f"{ROW}\n{ROW}".encode(),
    "row behind a frame": b"\0\0\0\0\1" + ROW.encode(),
    "row in a string": json.dumps({"payload": ROW}).encode(),
    "row in a string, cut short": json.dumps({"payload": ROW})[:-2].encode(),
    "patient as an object": json.dumps({"patient": PERSON | {"id": 4410}, "t": 39.4}).encode(),
    "bundle cut short": BUNDLE[:-3].encode(),
    "FHIR in XML": (
        b'<Bundle><Patient><id value="4410"/><text><div><p>Ada</p></div></text>'
        b'<name><text value="Ada Tester"/></name><birthDate value="1950-03-14"/></Patient>'
        b'<Observation><subject><display value="Ada"/></subject><value value="39.4"/>'
    ),
    "HL7 in XML": (
        b"<ORU_R01><PID><PID.3><CX.1>4410</CX.1></PID.3><PID.5><XPN.1>Tester</XPN.1></PID.5>"
        b"<PID.7>19500314</PID.7></PID><OBX><OBX.5>39.4</OBX.5></OBX></ORU_R01>"
    ),
    "HL7 with a code like a segment's name": message(
        obx(39.4, "furlongs").replace("Temperature^LN", "Probe Z12"), patient=NAMED
    ).encode(),
}


@pytest.mark.parametrize("case", MESSAGES)
def test_names_go_and_values_stay(case):
    kept, fault = without_names(MESSAGES[case], "fault")
    assert leaks(kept.replace(b"\0", b"")) == []
    assert b"4410" in kept
    assert b"39.4" in kept
    assert fault == "fault; names are removed"


@pytest.mark.parametrize(
    "content",
    [visit(1), visit(1)[:-1], visit(1).decode().encode("utf-16"), b"Obj\1\0<div \1", b"<visit/>"],
)
def test_message_without_names_is_kept_byte_for_byte(content):
    assert without_names(content, "fault") == (content, "fault")


def test_named_visit_can_be_sent_again_from_its_dead_letter_or_erased(log):
    named = visit(1, patient="Zoë", more=PERSON, temperature=39.4).replace(b"\\u00eb", "ë".encode())
    log.send([named.replace(b"2021", b"2999")])
    [kept] = log.column("value", "dead_letters")
    assert leaks(kept) == []
    log.send([kept.replace(b"2999", b"2021")])
    assert log.column("measurements") == [{"temperature": 39.4}]
    log.sql("SELECT audit.erase_patient('Zoë', 'asked')")
    assert log.column("value", "dead_letters") == []
