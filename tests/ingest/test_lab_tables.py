"""Finding the test, the result and the status in laboratories' tables. All are simulated."""

import pytest

from clinicwatch.cli.reading import FileReader
from clinicwatch.errors import InputError
from clinicwatch.ingest.lab_results import INCONCLUSIVE
from clinicwatch.model.profile import load_profile
from tests.ingest.samples import CASES

DIALYSIS = load_profile("dialysis")
EXPORTS = CASES / "exports"
COVID = '[positives]\ncodes = ["94500-6"]'


@pytest.fixture
def diagnoses(save):
    """Return a function that reads rows such as "a,Detected" as (patient, positive) pairs."""

    def read(header, rows, feed=None):
        table = f"time,patient_id,{header}\n" + "".join(
            f"2021-01-04,{r}\n" for r in rows.split("|")
        )
        reader = FileReader(feed=feed and save(feed, "feed.toml"))
        return [
            (row.patient_id, None if row.inconclusive else row.positive)
            for row in reader.diagnoses(save(table), DIALYSIS)
        ]

    return read


@pytest.mark.parametrize(
    ("name", "patients"),
    [
        ("mimic_no_growth_counted.csv", "a"),
        ("not_detected_counted_under_other_header.csv", "a"),
        ("omop_measurement_refused.csv", "a"),
        ("other_test_counted_despite_feed.csv", "a"),
        ("table_wordings_refused.csv", "acdfhik"),
        ("organism_stored_as_negative.hl7", "0"),
        ("wordings_stored_as_negative.hl7", "abcdgh"),
    ],
)
def test_exports_give_their_positives_and_no_bad_row(name, patients, stderr_lines):
    path = EXPORTS / f"positives_{name}"
    own_feed = path.with_suffix(".toml")
    reader = FileReader(feed=own_feed if own_feed.exists() else EXPORTS / "positives.toml")
    assert "".join(id_[-1] for id_ in reader.positives(path, DIALYSIS)["patient_id"]) == patients
    assert not [line for line in stderr_lines() if "bad row" in line]


@pytest.mark.parametrize(
    ("header", "rows", "feed"),
    [
        ("Lab Result", "a,Detected|b,Not detected", None),
        ("value", "a,1|b,0", None),
        ("is_positive", "a,true|b,false", None),
        ("outcome", "a,Positive|b,Negative", None),
        ("status", "a,Positive|b,Negative", None),
        ("covid_result,previous_result", "a,Positive,Negative|b,Negative,Positive", None),
        ("result,interpretation", "a,23.4,Positive|b,45,Negative", None),
        ("result,interpretation", "a,Detected,|b,Detected,Negative", None),
        ("result,organism", "a,Detected,MRSA|b,Not detected,MRSA|c,,MRSA", None),
        ("result,reference_value", "a,Detected,Not detected", None),
        ("org_name,interpretation", "a,E. coli,S|b,,|c,NO GROWTH,", None),
        ("value_as_concept_id", "a,45877985.0|b,45880296|c,0|d,1", None),
        ("loinc,result", "a,94500-6,Detected|b,2106-3,Positive", COVID),
        ("panel_code,result", "a,94500-6,Detected|b,2106-3,Positive", COVID),
        ("test_name", "a,Swab|b,Pregnancy", '[positives]\ncodes = ["swab"]'),
        ("result,result_status", "a,Detected,Final|b,Detected,Cancelled|c,Detected,I", None),
        ("result,status", "a,Detected,confirmed|b,Detected,pending", None),
        ("result,state", "a,Detected,F|b,Detected,X", '[columns]\nstatus = "state"'),
        ("pcr", "a,Detected|b,Not detected", '[columns]\nvalue = "pcr"'),
        ("hiv", "a,Negative", '[columns]\nignore = ["HIV"]'),
        ("result", "a,Spur|b,Flora", '[positives]\npositive = ["spur"]\nnegative = ["flora"]'),
        # In these lists of positives, the other columns only resemble a result or a status.
        ("ct_value,result_date,result_id", "a,23.4,2021-01-05,1", None),
        ("value", "a,23.4", None),
        ("outcome,status,rh", "a,recovered,D,Negative", None),
        ("test_name", "a,SARS-CoV-2 PCR", COVID),
        ("organism", "a,Klebsiella oxytoca", None),
    ],
)
def test_only_the_first_row_is_positive(header, rows, feed, diagnoses):
    assert diagnoses(header, rows, feed) == [("a", True)]


@pytest.mark.parametrize(
    ("header", "rows", "feed", "cause"),
    [
        ("pcr", "a,Detected|b,Not detected", None, "'pcr' seems to hold results.*`value`"),
        ("test_name", "a,Swab|b,Pregnancy", COVID, "'test_name' names several tests"),
        ("test_code", "a,2106-3", COVID, "does not name"),
        ("result_value", "a,0.02|b,7.5", None, "neither positive nor negative"),
    ],
)
def test_table_in_doubt_is_refused_with_the_cause(header, rows, feed, cause, diagnoses):
    with pytest.raises(InputError, match=cause):
        diagnoses(header, rows, feed)


def test_later_status_replaces_and_withdraws_only_its_own_test(diagnoses):
    rows = [
        *("a,x,Detected,preliminary", "a,x,Not detected,final"),
        *("b,x,Detected,final", "b,x,Not detected,corrected"),
        "c,x,Detected,Entered in Error",
        *("d,x,Detected,final", "d,y,Detected,entered-in-error", "d,x,,cancelled"),
    ]
    assert diagnoses("code,result,result_status", "|".join(rows)) == [
        ("b", False),
        ("c", False),
        ("d", True),
    ]


def test_unknown_status_is_named(diagnoses, stderr_lines):
    assert diagnoses("result,result_status", "a,Detected,Freigegeben") == [("a", True)]
    assert "'result_status' has statuses that are not known" in stderr_lines()[0]


def test_inconclusive_revision_is_neither_positive_nor_negative(diagnoses, stderr_lines):
    assert diagnoses("result,revision", "a,Equivocal,1|b,Equivocal,0") == [("a", None)]
    assert stderr_lines() == [f"warning: {INCONCLUSIVE} (1 row)"]


def test_withdrawn_of_a_half_is_reported(diagnoses, stderr_lines):
    diagnoses("withdrawn", "a,0.5|b,0")
    assert "withdrawn is not true or false" in stderr_lines()[0]


def test_revision_that_is_too_high_to_be_ours_is_ignored(diagnoses, stderr_lines):
    assert diagnoses("revision", "a,20210104083000") == [("a", True)]
    assert "is ignored" in stderr_lines()[0]
