"""Reading positive lab tests and diagnoses from tables, HL7 and FHIR."""

import json
from datetime import UTC, datetime

import pytest

from clinicwatch.cli.reading import FileReader
from clinicwatch.errors import InputError
from clinicwatch.ingest.lab_results import INCONCLUSIVE, NOT_UNDERSTOOD
from clinicwatch.model.profile import load_profile

DIALYSIS = load_profile("dialysis")


def test_bare_date_is_midnight_in_the_profiles_zone_and_repeats_count_once(save):
    path = save("Patient ID;Test date\n007;24.07.2021\n012;04.01.2021\n007;24.07.2021\n")
    assert FileReader().positives(path, DIALYSIS).rows() == [
        ("012", datetime(2021, 1, 4, 5, tzinfo=UTC)),
        ("007", datetime(2021, 7, 24, 4, tzinfo=UTC)),
    ]


def test_only_positive_results_count(save, stderr_lines):
    results = ["Detected", "Not detected", "pending", "", "see note"]
    rows = "".join(f"p{n},2021-01-04,{result}\n" for n, result in enumerate(results))
    positives = FileReader().positives(save(f"patient_id,time,result\n{rows}"), DIALYSIS)
    assert positives["patient_id"].to_list() == ["p0"]
    assert stderr_lines() == [
        f"bad row: visits.csv, line 6: result {NOT_UNDERSTOOD}",
        "warning: results without a value are left out (1 row)",
        "warning: negative tests are left out (1 row)",
        f"warning: {INCONCLUSIVE} (1 row)",
        "warning: 1 bad row left out",
    ]


def test_folder_is_refused_since_its_visits_would_pass_for_tests(save):
    with pytest.raises(InputError, match="name the file of positive tests"):
        FileReader().positives(save("patient_id,time,pulse\np,2021-01-04,70").parent, DIALYSIS)


def positive_patients(save, content, feed=None):
    reader = FileReader(feed=feed and save(f"[positives]\n{feed}", "feed.toml"))
    return reader.positives(save(content), DIALYSIS)["patient_id"].to_list()


def test_feed_says_which_types_and_codes_of_a_table_count(save, stderr_lines):
    table = "patient_id,date,type\na,2021-01-04,Agitation\nb,2021-01-05,Fever\n"
    assert positive_patients(save, table) == ["a", "b"]
    assert any("every positive of type 'Agitation' counts" in line for line in stderr_lines())
    assert (
        positive_patients(save, table, 'types = ["fever"]')
        == positive_patients(save, table, 'codes = ["Fever"]')
        == ["b"]
    )
    results = (
        "DATE,PATIENT,CODE,VALUE,TYPE\n2021-01-04,a,94531-1,Detected (qualifier value),text\n"
        "2021-01-04,b,94531-1,Not detected (qualifier value),text\n2021-01-04,c,8310-5,1,numeric\n"
    )
    assert positive_patients(save, results, 'codes = ["94531-1"]') == ["a"]
    assert not [line for line in stderr_lines() if "bad row" in line]


def admission(patient, *segments):
    return "\r".join(["MSH|^~\\&|||||20210105||ADT^A08|1|P|2.5", f"PID|||{patient}", *segments, ""])


def test_diagnoses_in_hl7_count_by_code_and_type(save):
    text = "".join(
        [
            admission("final", "DG1|1||A41.9^Sepsis^I10||20210104|F"),
            admission("working", "DG1|1||A41.9^Sepsis^I10||20210104|W"),
            admission("other", "DG1|1||I10^Hypertension^I10||20210104|F"),
            admission("deleted", "DG1|1||A41.0||20210104|F" + "|" * 14 + "d1|A"),
            admission("deleted", "DG1|1||A41.0|||F" + "|" * 14 + "d1|D"),
        ]
    )
    assert positive_patients(save, text, 'codes = ["A41*"]\ntypes = ["F"]') == ["final"]
    with pytest.raises(InputError, match="names their codes"):
        positive_patients(save, admission("final", "DG1|1||A41.9^Sepsis^I10||20210104|F"))


def test_conditions_count_unless_they_are_in_doubt_or_refuted(save):
    def condition(patient, status, version="1"):
        resource = {
            "resourceType": "Condition",
            "id": patient,
            "meta": {"versionId": version},
            "verificationStatus": {"coding": [{"code": status}]},
            "code": {"coding": [{"code": "840539006"}]},
            "subject": {"reference": f"Patient/{patient}"},
            "onsetDateTime": "2021-01-04",
        }
        return json.dumps(resource) + "\n"

    text = condition("a", "confirmed") + condition("b", "provisional")
    text += condition("c", "refuted", "2") + condition("c", "confirmed")
    assert positive_patients(save, text, "codes = [840539006]") == ["a"]
