import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import msgspec
import pytest
from jsonschema import Draft7Validator

from clinicwatch.cli.reading import FileReader
from clinicwatch.domain.alert import Alert, Reason, Screening, alert_id
from clinicwatch.messages import codec
from clinicwatch.messages.fhir_alert import risk_assessment
from clinicwatch.messages.schemas import documents
from clinicwatch.model.profile import load_profile

FOLDER = Path(__file__).parents[2] / "schemas"
NOW = datetime(2021, 1, 4, 13, 30, tzinfo=UTC)
ALERT = Alert(
    alert_id=alert_id("p-7", "v-1"),
    patient_id="p-7",
    clinic_id=None,
    visit_id="v-1",
    time=NOW,
    onset=NOW - timedelta(days=2),
    window_end=NOW + timedelta(days=7),
    risk=0.31,
    baseline_risk=None,
    change_probability=0.9,
    screening=Screening(3.2, None),
    reasons=[Reason("temperature", 38.1, 36.6, 1.2, "temperature is up")],
    rule="posterior",
    model_version="abc",
)


def validator(name):
    schema = json.loads((FOLDER / f"{name}.schema.json").read_text())
    Draft7Validator.check_schema(schema)
    return Draft7Validator(schema, format_checker=Draft7Validator.FORMAT_CHECKER)


def test_published_schemas_match_the_message_types():
    published = {path.name: path.read_text() for path in FOLDER.iterdir()}
    assert published == documents(), "run: python -m clinicwatch.messages.schemas schemas"


def test_published_visit_is_valid(tmp_path):
    path = tmp_path / "visits.csv"
    path.write_text("patient_id,time,pulse\np,2021-01-04,70\n")
    [batch] = FileReader().visits(path, load_profile("dialysis"))
    [(_, value)] = codec.encode(batch)
    visit = json.loads(value)
    assert validator("visit").is_valid(visit)
    assert validator("visit").is_valid(visit | {"ward": 3, "time": "2021-01-04T08:30:00"})
    for fault in ({"patient_id": ""}, {"time": "Monday"}, {"measurements": [70]}, {"revision": -1}):
        assert not validator("visit").is_valid(visit | fault)
    ids = {"patient_id": "p", "visit_id": "v", "revision": 1}
    assert validator("visit").is_valid(ids | {"withdrawn": True})
    assert not validator("visit").is_valid(ids | {"withdrawn": False})


@pytest.mark.parametrize("fault", [{"risk": 31}, {"onset": None}, {"reasons": [{}]}])
def test_alert_is_valid_and_a_faulty_one_is_not(fault):
    alert = json.loads(msgspec.json.encode(ALERT))
    assert validator("alert").is_valid(alert)
    assert not validator("alert").is_valid(alert | fault)


def test_risk_assessment_gives_a_percentage_for_the_patient_and_the_window():
    resource = risk_assessment(ALERT)
    assert (resource["id"], resource["subject"]["reference"]) == (ALERT.alert_id, "Patient/p-7")
    [prediction] = resource["prediction"]
    assert (prediction["probabilityDecimal"], prediction["rationale"]) == (31, "temperature is up")
    assert list(prediction["whenPeriod"].values()) == [
        "2021-01-02T13:30:00Z",
        "2021-01-11T13:30:00Z",
    ]


def test_risk_assessment_leaves_out_what_fhir_forbids():
    resource = risk_assessment(msgspec.structs.replace(ALERT, patient_id="a/b", reasons=[]))
    assert resource["subject"] == {"type": "Patient", "identifier": {"value": "a/b"}}
    assert "rationale" not in resource["prediction"][0]
