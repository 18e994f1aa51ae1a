"""What the gateway stores of a message, and what it says of it, without Kafka."""

import json

import pytest

from clinicwatch.domain.source import SOURCE_HEADER
from clinicwatch.gateway.translation import MAX_BAD_LINES, Translator
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import Feed
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import Hints
from clinicwatch.messages.codec import IGNORED_HEADER, REFUSED_HEADER
from clinicwatch.model.profile import load_profile
from tests.ingest.test_hl7_reader import PULSE, message, obx, with_order_status

PROFILE = load_profile("dialysis")
HEIGHT = "OBX|1|NM|8302-2||170|cm|||||F"


def new_translator(**feed):
    return Translator(CodeMapper(PROFILE, Feed(**feed), Hints(), Diagnostics.silent()))


def measurements(translation):
    records = (each for each in translation.records if dict(each.headers).keys() <= {SOURCE_HEADER})
    visits = (json.loads(record.value) for record in records)
    return [visit["measurements"] for visit in visits]


def dead_letters(translation):
    return [each.value for each in translation.records if REFUSED_HEADER in dict(each.headers)]


def test_unreadable_hl7_value_is_a_fault_and_the_rest_is_stored():
    translation = new_translator().hl7(message(PULSE, obx("hot")).encode())
    assert translation.fault == "message, line 5: temperature is not a number"
    assert measurements(translation) == [{"pulse": 70, "temperature": "hot"}]


def test_unreadable_fhir_value_is_a_fault():
    observation = {
        "resourceType": "Observation",
        "status": "final",
        "code": {"coding": [{"code": "8310-5"}]},
        "subject": {"reference": "Patient/p"},
        "effectiveDateTime": "2021-01-04T08:00:00Z",
        "valueString": "hot",
    }
    translation = new_translator().fhir(json.dumps(observation).encode())
    assert translation.fault.endswith("temperature is not a number")


def test_visits_with_unreadable_values_are_a_fault_and_are_all_stored():
    values = {"temperature": "hot", "pulse": 70}
    visit = {"visit_id": "v", "patient_id": "p", "time": "2021-01-04T08:00:00Z"}
    line = json.dumps(visit | {"measurements": values}).encode() + b"\n"
    translation = new_translator().visits(line * (MAX_BAD_LINES + 1))
    assert translation.fault == "line 1: temperature is not a number"
    assert measurements(translation) == [values] * (MAX_BAD_LINES + 1)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (message(kind="ADT^A08"), "no results"),
        (message(kind="SIU^S12"), "no results"),
        (message(HEIGHT), "unknown codes"),
        (message(obx("", status="I")), "results left out"),
        (message(obx(39)).replace("|P|", "|T|"), "results left out"),
    ],
)
def test_message_with_nothing_of_ours_leaves_only_the_name_of_its_source(text, reason):
    translation = new_translator().hl7(text.encode())
    assert (translation.fault, translation.ignored) == (None, reason)
    source = b"engine at c-2"
    assert translation.records == [(source, source, [(IGNORED_HEADER, reason.encode())])]


@pytest.mark.parametrize(
    "text", ["hello", "BHS|^~\\&|\rOBX|1", "MSH|^~\\&|cut short", message(obx(39), kind="MDM^T02")]
)
def test_message_that_was_not_understood_is_never_just_ignored(text):
    translation = new_translator().hl7(text.encode())
    assert (translation.ignored, dead_letters(translation)) == (None, [text.encode()])


def test_each_message_of_a_batch_has_its_own_outcome():
    bad = message(obx(38, "furlongs"), patient="2")
    batch = f"BHS|^~\\&|\r{message(obx(39))}{bad}{message(HEIGHT)}BTS|3\r"
    translation = new_translator().hl7(batch.encode())
    outcomes = [(bool(part.fault), bool(part.ignored)) for part in translation.parts]
    assert outcomes == [(False, False), (True, False), (False, True)]
    assert measurements(translation) == [{"temperature": 39}]
    assert dead_letters(translation) == [bad.encode()]


def test_order_that_its_own_batch_cancels_is_withdrawn():
    batch = message(obx(39)) + with_order_status(message(), "X")
    translation = new_translator().hl7(batch.encode())
    assert (translation.fault, measurements(translation)) == (None, [{}])
