"""Each of the made-up inputs in `cases/` is read as expected, or refused with its cause."""

import shutil

import pytest

from clinicwatch.cli.reading import FileReader
from clinicwatch.errors import InputError
from clinicwatch.model.profile import load_profile
from tests.ingest.samples import CASES


def patients_and_values(visits):
    return [(v["patient_id"], {k: x for k, x in v.items() if isinstance(x, float)}) for v in visits]


def temperatures(patient, *values):
    return [(patient, {"temperature": value}) for value in values]


CUFF = {"temperature": 39, "pulse": 104, "systolic": 88, "diastolic": 50, "weight": 81.2}
# The visits of each input, and a part of its warning if it has one.
EXPECTED = {
    "csv-long.csv": ([("4410", {"temperature": 38.9, "pulse": 104})], None),
    "fhir-bulk-deleted": ([("a1", {"pulse": 70})], "withdrawn"),
    "fhir-edited-still-final.ndjson": (temperatures("a1", 39.2), "replaces"),
    "fhir-moved-to-right-patient.ndjson": (temperatures("b2", 39.6), "moved"),
    "fhir-pre-post-weight.ndjson": ([("a1", {"weight": 82.4}), ("a1", {"weight": 82.1})], "8344-4"),
    "fhir-replaced-by.ndjson": (temperatures("a1", 36.5, 38.9), "merge"),
    "fhir-transaction-new-uuid.ndjson": (temperatures("4410", 36.5, 36.6, 39.3), None),
    "hl7-bp-one-obx.hl7": ([("4410", {"pulse": 80, "systolic": 92, "diastolic": 54})], None),
    "hl7-correction-new-time.hl7": (temperatures("4410", 39.2), "replaces"),
    "hl7-cuff-codes.hl7": ([("4410", CUFF | {"blood_flow": 320, "dialysate_flow": 600})], None),
    "hl7-merge-a40.hl7": (temperatures("4410", 36.5, 38.9), "merge"),
    "hl7-newline-in-range.hl7": ([], "withdrawn"),
    "hl7-obx-after-spm.hl7": (
        [("4410", {"pulse": 80}), ("4410", {"albumin": 2.4, "lymphocytes": 0.4})],
        None,
    ),
    "hl7-one-line-message.hl7": ([("4410", {"pulse": 80})], "bad row"),
    "hl7-oul-r22.hl7": ([("4410", {"albumin": 2.4})], None),
    "hl7-wrong-patient-withdrawn.hl7": ([], "withdrawn"),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_input_gives_the_expected_visits_and_warning(name, read, stderr_lines):
    expected, warning = EXPECTED[name]
    assert patients_and_values(read(CASES / name)) == expected
    if warning:
        assert warning in "".join(stderr_lines())
    else:
        assert stderr_lines() == []


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("hl7-same-mrn-two-authorities.hl7", "'NORTH' and 'SOUTH'.*`authority`.*`qualify"),
        ("fhir-two-identifier-systems.ndjson", "`authority`.*`qualify"),
        ("hl7-machine-as-patient.hl7", "type is not a person's"),
        ("hl7-training-message.hl7", "training"),
        ("hl7-invalid-flag.hl7", "invalid or as a test"),
    ],
)
def test_input_is_refused_with_its_cause(name, cause, read):
    with pytest.raises(InputError, match=cause) as refusal:
        read(CASES / name)
    assert "4410" not in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "feed", "patients"),
    [
        ("hl7-same-mrn-muted-alert.hl7", "qualify = true", {"NORTH/4410", "SOUTH/4410"}),
        ("hl7-same-mrn-two-authorities.hl7", 'authority = "SOUTH"', {"4410"}),
        (
            "fhir-two-identifier-systems.ndjson",
            "qualify = true",
            {"urn:example:north/4410", "urn:example:south/4410"},
        ),
    ],
)
def test_feed_chooses_or_qualifies_the_assigning_authority(
    name, feed, patients, read, stderr_lines
):
    visits = read(CASES / name, feed=feed)
    assert {visit["patient_id"] for visit in visits} == patients
    if "authority" in feed:
        assert [visit["weight"] for visit in visits] == [112]
        assert "has no identifier of the feed's `authority`" in stderr_lines()[0]


def test_utc_offset_in_msh7_gives_a_warning_and_the_feeds_zone_overrides_it(read, stderr_lines):
    assert read(CASES / "hl7-msh7-utc.hl7")[0]["time"].hour == 8
    assert "give `zone`" in stderr_lines()[0]
    assert read(CASES / "hl7-msh7-utc.hl7", feed='zone = "America/New_York"')[0]["time"].hour == 13
    assert stderr_lines() == []


def test_everyday_units_are_read_and_a_missing_one_needs_the_feed(read, stderr_lines):
    [visit] = read(CASES / "hl7-units.hl7")
    assert [line[-50:] for line in stderr_lines() if "bad row:" in line] == [
        "pulse: no unit is given, and the profile's is /min"
    ]
    assert (visit["lymphocytes"], round(visit["temperature"], 1)) == (0.6, 38.4)
    assert read(CASES / "hl7-units.hl7", feed='units.pulse = "/min"')[0]["pulse"] == 88


def test_bulk_export_has_its_clinics_in_another_file(read):
    assert read(CASES / "fhir-bulk-clinic")[0]["clinic_id"] == "north"


def test_observations_in_the_wrong_unit_give_the_same_warning_as_a_table(read, stderr_lines):
    read(CASES / "fhir-all-f-labelled-c.ndjson")
    assert "temperature is mostly outside its plausible range" in stderr_lines()[0]


def test_deletion_of_what_the_input_lacks_is_a_bad_row(read, stderr_lines, tmp_path):
    (folder := tmp_path / "later").mkdir()
    shutil.copy(CASES / "fhir-bulk-deleted/deleted.ndjson", folder)
    with pytest.raises(InputError, match="deletes or cancels what is not in this input"):
        read(folder)


def test_positive_test_is_read_from_hl7_and_a_withdrawn_one_is_not(save):
    profile, text = load_profile("dialysis"), (CASES / "positives.hl7").read_text()
    [(patient, time)] = FileReader().positives(CASES / "positives.hl7", profile).rows()
    assert (patient, f"{time:%F %R}") == ("4410", "2024-03-04 13:00")
    negative = text.replace("260373001^Detected^SCT||||||F", "260415000^Not detected^SCT||||||C")
    with pytest.raises(InputError, match="no usable positive test"):
        FileReader().positives(save(text + negative), profile)


def test_profile_may_begin_with_a_byte_order_mark():
    assert load_profile(str(CASES / "profile-bom.toml")).name == "renal unit"
