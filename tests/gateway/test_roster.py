"""ADT messages and FHIR Patients at the gateway. The patients are simulated."""

import json
from datetime import date
from pathlib import Path
from types import SimpleNamespace

import pytest

from clinicwatch.domain.roster import MERGE_HEADER, ROSTER_HEADER
from clinicwatch.messages import codec
from tests import hapi
from tests.gateway.process import running_gateway
from tests.gateway.test_lab_tests import send
from tests.gateway.test_translation import PROFILE, dead_letters, measurements, new_translator
from tests.ingest.test_hl7_reader import message, obx
from tests.ingest.test_patients import DIALYSIS, adt, patient
from tests.log import visit
from tests.pipeline.test_deletions import observation

NAMED = "4410^^^A^MR||Tester^Ada||19500314"
PRIVATE = "Tester", "Ada", "19500314", "1950-03-14"


def bundle(*resources):
    entries = [{"resource": resource} for resource in resources]
    return json.dumps({"resourceType": "Bundle", "type": "collection", "entry": entries})


def row(**columns):
    return visit(1, more={"time": "never"} | columns).decode()


REFUSED = {
    "result with a bad unit": ("hl7", message(obx(38, "furlongs"), patient=NAMED)),
    "death without an id": ("hl7", adt("A08", "NK1|1|Tester^Bo", patient="", death="|Y")),
    "merge without MRG": ("hl7", adt("A40", "GT1|1||Tester^Ada", "ZPD|Ada")),
    "no header": ("hl7", adt("A08").partition("\r")[2]),
    "one line": ("hl7", adt("A08").replace("\r", "\\r")),
    "other delimiters": ("hl7", adt("A40").replace("|", "!")),
    "line break in a name": ("hl7", adt("A40").replace("Tester^", "Tester\n^")),
    "HL7 at the wrong port": ("fhir", adt("A08")),
    "invalid Patient": ("fhir", json.dumps(patient(deceasedBoolean="yes"))),
    "Patient cut short": ("fhir", json.dumps(patient())[:-5]),
    "Patient in XML": ("fhir", '<Patient><name><family value="Tester"/></name></Patient>'),
    "bundle": ("fhir", bundle(patient(), observation("t", "4410", "hot"))),
    "display": (
        "fhir",
        json.dumps(observation("t") | {"subject": {"display": "Ada Tester"}}),
    ),
    "row": ("visits", row(name="Ada Tester", DOB="1950-03-14", Last_Name="Tester")),
}


def leaks(*things):
    return [word for word in PRIVATE if word in repr(things)]


@pytest.mark.parametrize("case", REFUSED)
def test_dead_letter_has_no_names_whatever_the_feed_says(case):
    endpoint, text = REFUSED[case]
    refused = getattr(new_translator(), endpoint)(text.encode())
    assert leaks(refused.records, refused.fault) == []

    named = getattr(new_translator(names=True), endpoint)(text.encode())
    [letter] = dead_letters(named)
    assert leaks(letter, named.fault, named.diagnostics and named.diagnostics.warnings) == []


@pytest.mark.parametrize("case", REFUSED)
def test_worker_removes_names_from_what_was_sent_straight_to_the_topic(case):
    value = REFUSED[case][1].encode()
    record = SimpleNamespace(partition=0, offset=0, key=None, value=value, headers=())
    [letter] = codec.decode([record], PROFILE).dead_letters
    assert leaks(letter) == []


def test_dead_letter_keeps_what_is_needed_to_mend_the_message():
    text = REFUSED["result with a bad unit"][1]
    [letter] = dead_letters(new_translator().hl7(text.encode()))
    assert letter.decode() == text.replace("Tester^Ada", "").replace("19500314", "")


@pytest.mark.parametrize("names", [False, True])
def test_name_in_a_result_reaches_the_roster_once_and_only_if_the_feed_says_so(log, names):
    translator = new_translator(names=names)
    texts = [message(obx(39.9), patient=NAMED, sent=f"2021010409000{n}") for n in range(3)]
    translations = [translator.hl7(text.encode()) for text in texts]
    for translation in translations:
        send(log, translation)
    assert bool(leaks([translation.records for translation in translations])) == names
    assert log.sql("SELECT name FROM audit.roster") == [("Ada Tester" if names else None,)]
    assert log.sql("SELECT count(*) FROM audit.roster_updates") == [(int(names),)]
    [alert] = log.sql("SELECT * FROM audit.alerts")
    assert leaks(alert) == []


@pytest.mark.parametrize(
    ("endpoint", "text"),
    [
        ("hl7", message(obx(39), patient="4410||Tester||19501399" + "|" * 22 + "20210103|N")),
        ("fhir", bundle(patient(name="Ada", deceasedBoolean="no"), observation("t", "4410", 39))),
    ],
)
def test_fault_in_a_patients_details_does_not_have_results_refused(endpoint, text):
    translation = getattr(new_translator(names=True), endpoint)(text.encode())
    assert (translation.fault, measurements(translation)) == (None, [{"temperature": 39}])


def test_merge_goes_to_the_partition_of_the_corrections_that_follow_it():
    translation = new_translator().hl7(adt("A40", "MRG|77^^^A^MR", death="|Y").encode())
    assert translation.fault is None
    assert [(record.key, record.headers[0][0]) for record in translation.records] == [
        (b"4410", ROSTER_HEADER),
        (b"4410", MERGE_HEADER),
    ]


def test_mistaken_death_that_every_result_repeats_ends_with_a_newer_visit(log):
    def send_result(day, code="8310-5"):
        result = obx(37, time=f"202101{day}080000").replace("8310-5^Temperature", code)
        text = message(result, patient="4410" + "|" * 27 + "Y", sent=f"202101{day}090000")
        send(log, new_translator().hl7(text.encode()))
        return log.column("status", "roster", "1")

    assert send_result("04", code="2823-3") == ["deceased"]  # A potassium is nothing of ours.
    assert send_result("02") == ["deceased"]
    assert send_result("06") == ["active"]


def test_id_in_another_authoritys_adt_does_not_have_results_refused():
    translator = new_translator(names=True)
    admission = adt("A01").replace("^^^A^", "^^^HOSPITAL^").encode()
    assert translator.hl7(admission).fault is None
    assert translator.hl7(message(obx(39), patient=NAMED).encode()).fault is None
    assert "give out the same id" in translator.hl7(admission).fault


def test_hapi_sends_an_admission_deaths_and_merges(rig, tmp_path):
    messages = [
        adt("A01^ADT_A01", patient="admitted"),
        adt("A03^ADT_A03", patient="died", death="20210104080000|Y"),
        adt("A40^ADT_A39", "MRG|duplicate^^^A^MR", patient="admitted"),
    ]
    (tmp_path / "messages").write_bytes("\n".join(messages).encode())
    worker = rig.start()
    with running_gateway(rig, feed=DIALYSIS) as gateway:
        here = Path(__file__).parent
        hapi.run_java(here / "MllpSender.java", hapi.HL7, gateway.mllp_port, tmp_path / "messages")
        address = f"http://127.0.0.1:{gateway.http_port}/fhir"
        hapi.run_java(here / "PatientSender.java", hapi.FHIR, address)
        metrics = gateway.http("GET", "/metrics")[1]
    rig.drain()
    ada = "Ada Tester", date(1950, 3, 14)
    columns = "patient_id, name, birth_date, status, merged_into"
    assert rig.sql(f"SELECT {columns} FROM audit.roster ORDER BY 1") == [
        ("admitted", *ada, "away", None),
        ("died", *ada, "deceased", None),
        ("duplicate", None, None, "active", "admitted"),
        ("fhir-died", *ada, "deceased", None),
        ("fhir-duplicate", None, None, "active", "fhir-kept"),
        ("fhir-kept", *ada, "active", None),
    ]
    assert rig.count("dead_letters") == 0
    assert leaks(gateway.log, metrics, worker.log) == []
