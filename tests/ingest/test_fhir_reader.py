"""Reading visits from FHIR resources."""

import json
from datetime import UTC, datetime

import pytest

from clinicwatch.errors import InputError

TEMPERATURE, PULSE, WEIGHT, SYSTOLIC, DIASTOLIC = "8310-5", "8867-4", "29463-7", "8480-6", "8462-4"


def coded_value(code, value=None, unit=None):
    quantity = {"value": value, "system": "http://unitsofmeasure.org", "code": unit}
    absent = {"dataAbsentReason": {"coding": [{"code": "not-performed"}]}}
    content = absent if value is None else {"valueQuantity": quantity}
    return {"code": {"coding": [{"code": "local"}, {"code": code}]}} | content


def observation(*content, **fields):
    base = {
        "resourceType": "Observation",
        "status": "final",
        "subject": {"reference": "Patient/007"},
    }
    return (
        base | {"effectiveDateTime": "2021-01-04T08:30:00-05:00"} | coded_value(*content) | fields
    )


def pressure(systolic, diastolic, **fields):
    components = [
        coded_value(SYSTOLIC, systolic, "mm[Hg]"),
        coded_value(DIASTOLIC, diastolic, "mm[Hg]"),
    ]
    return observation("85354-9", component=components, **fields)


def ndjson(*resources):
    return "\n".join(map(json.dumps, resources))


def bundle(*resources):
    entries = [{"fullUrl": f"urn:uuid:{n}", "resource": r} for n, r in enumerate(resources)]
    return json.dumps({"resourceType": "Bundle", "type": "collection", "entry": entries}, indent=1)


def measurements(visits):
    return [{k: v for k, v in visit.items() if isinstance(v, float)} for visit in visits]


@pytest.mark.parametrize("pack", [ndjson, bundle])
def test_observations_at_one_instant_are_the_visit_that_a_table_would_give(
    pack, read, stderr_lines
):
    resources = observation(TEMPERATURE, 98.6, "[degF]"), observation(WEIGHT, 200, "[lb_av]")
    table = "patient_id,time,temp,weight,sbp,dbp\n007,2021-01-04 08:30,37,90.718474,120,80"
    assert read(pack(*resources, pressure(120, 80))) == read(table)
    assert stderr_lines() == []


def test_observations_of_one_visit_may_lie_in_different_files(read, save):
    save(ndjson(observation(PULSE, 70, "{beats}/min")), "in/a.json")
    folder = save(bundle(observation(TEMPERATURE, 37, "Cel")), "in/b.json").parent
    assert measurements(read(folder)) == [{"temperature": 37, "pulse": 70}]


def test_bundle_resolves_the_patient_the_clinic_and_the_region(read):
    links = {"subject": {"reference": "urn:uuid:1"}, "encounter": {"reference": "urn:uuid:2"}}
    patient = {"resourceType": "Patient", "id": "p-1", "address": [{"district": "25017"}]}
    encounter = {"resourceType": "Encounter", "serviceProvider": {"reference": "Organization/c-2"}}
    [visit] = read(bundle(observation(PULSE, 70, "/min", **links), patient, encounter))
    assert (visit["patient_id"], visit["clinic_id"], visit["region"]) == ("p-1", "c-2", "25017")


@pytest.mark.parametrize(
    "subject",
    [
        {"reference": "https://example.org/fhir/Patient/007/_history/2"},
        {"identifier": {"value": "007"}},
    ],
)
def test_patient_may_be_named_by_address_or_identifier(subject, read):
    assert read(ndjson(observation(PULSE, 70, "/min", subject=subject)))[0]["patient_id"] == "007"


def test_period_counts_from_its_start(read):
    resource = observation(PULSE, 70, "/min", effectivePeriod={"start": "2021-07-04"})
    del resource["effectiveDateTime"]
    assert read(ndjson(resource))[0]["time"] == datetime(2021, 7, 4, 4, tzinfo=UTC)


def test_absent_value_is_missing(read):
    assert measurements(read(ndjson(pressure(120, None), observation(PULSE)))) == [
        {"systolic": 120}
    ]


@pytest.mark.parametrize("status", ["cancelled", "entered-in-error"])
def test_withdrawn_observation_is_left_out_with_its_earlier_version(status, read, stderr_lines):
    withdrawn = observation("85354-9", id="bp", status=status)
    resources = withdrawn, pressure(120, 80, id="bp"), observation(PULSE, 70, "/min")
    other = observation(TEMPERATURE, 41, "Cel", status=status)
    assert measurements(read(ndjson(*resources, other))) == [{"pulse": 70}]
    assert stderr_lines() == [
        "warning: withdrawn results are left out (2 results)",
        "warning: versions that a newer one replaces are left out (2 results)",
    ]


def test_correction_replaces_the_final_result_which_replaces_the_preliminary(read):
    corrected, final, preliminary = (
        observation(PULSE, value, "/min", id="a", status=status)
        for value, status in [(72, "corrected"), (71, "final"), (70, "preliminary")]
    )
    assert measurements(read(ndjson(final, preliminary))) == [{"pulse": 71}]
    assert measurements(read(ndjson(corrected, final, preliminary))) == [{"pulse": 72}]


def test_observations_that_disagree_are_two_visits_and_components_stay_together(read):
    visits = measurements(read(ndjson(pressure(140, 70, id="a"), pressure(120, 80, id="b"))))
    assert sorted(tuple(visit.values()) for visit in visits) == [(120, 80), (140, 70)]


def test_code_listed_first_in_the_profile_wins(read):
    resources = observation(WEIGHT, 70, "kg", id="a"), observation("8347-7", 72, "kg", id="b")
    assert measurements(read(ndjson(*resources))) == [{"weight": 72}]


@pytest.mark.parametrize(
    ("resource", "cause"),
    [
        (observation(WEIGHT, 12, "[stone_av]"), "the unit '[stone_av]' cannot be converted to kg"),
        (observation(WEIGHT, 12, ""), "no unit is given"),
        (observation(WEIGHT, "secret", "kg"), "got `str` - at `$.valueQuantity.value`"),
        (observation(WEIGHT, float("nan"), "kg"), "weight is not a number"),
        (observation(WEIGHT, valueCodeableConcept={"text": "secret"}), "weight is not a number"),
        (observation(WEIGHT, 70, "kg", status="secret"), "status is missing or is not one of"),
        (observation(WEIGHT, 70, "kg", subject={"reference": "Device/1"}), "is not a Patient"),
        (observation(WEIGHT, 70, "kg", subject={}), "patient_id is missing"),
        (observation(WEIGHT, 70, "kg", effectiveDateTime="2021"), "time is not a date or a time"),
    ],
)
def test_bad_observation_is_reported_by_its_entry_and_the_rest_are_read(
    resource, cause, read, stderr_lines
):
    assert measurements(read(bundle(observation(PULSE, 70, "/min"), resource))) == [{"pulse": 70}]
    [line, _] = stderr_lines()
    noun = "value" if "not a number" in cause else "row"
    assert line.startswith(f"bad {noun}: visits.csv, entry 2: ")
    assert cause in line
    assert "secret" not in line


def test_unknown_code_is_reported_once_and_alone_makes_no_visit(read, stderr_lines):
    with pytest.raises(InputError, match="no usable visit"):
        read(ndjson(*[observation("8302-2", 170, "cm")] * 3))
    assert stderr_lines() == [
        "warning: code 'local' is not in the profile, and is ignored (3 results)"
    ]


@pytest.mark.parametrize(
    ("fields", "is_used"),
    [
        ({"modifierExtension": [{"url": "urn:example:not"}]}, False),
        ({"focus": [{"reference": "Patient/fetus"}]}, False),
        ({"focus": [{"display": "the donor"}]}, False),
        ({"meta": {"security": [{"code": "HTEST"}]}}, False),
        ({"interpretation": [{"coding": [{"code": "demo-data"}]}]}, False),
        ({"focus": [{"reference": "Patient/007"}]}, True),
        ({"interpretation": [{"coding": [{"code": "H"}]}]}, True),
    ],
)
def test_value_that_is_not_a_real_measurement_of_the_patient_is_left_out_and_counted(
    fields, is_used, read, stderr_lines
):
    [visit] = read(ndjson(observation(PULSE, 70, "/min"), observation(WEIGHT, 70, "kg", **fields)))
    assert ("weight" in visit) == is_used
    assert [line[-19:] for line in stderr_lines()] == ([] if is_used else ["left out (1 result)"])


@pytest.mark.parametrize(
    ("newer", "older"),
    [
        ({"meta": {"versionId": "10"}}, {"meta": {"versionId": "9"}, "status": "corrected"}),
        (
            {"meta": {"lastUpdated": "2021-01-05T01:00:00-05:00"}},
            {"meta": {"lastUpdated": "2021-01-05T05:00:00Z"}},
        ),
        ({"issued": "2021-01-06T00:00:00Z"}, {"issued": "2021-01-05T00:00:00Z"}),
        ({"meta": {"versionId": "3"}}, {"meta": {"versionId": "2"}, "status": "entered-in-error"}),
    ],
)
def test_version_number_or_timestamp_decides_which_version_is_newest(newer, older, read):
    resources = (observation(PULSE, x, "/min", id="a", **f) for x, f in ((72, newer), (71, older)))
    assert measurements(read(ndjson(*resources))) == [{"pulse": 72}]


def test_contained_observation_and_patient_are_read(read):
    patient = {"resourceType": "Patient", "id": "p", "identifier": [{"system": "s", "value": "44"}]}
    inner = observation(PULSE, 70, "/min", id="o", subject={"reference": "#p"})
    report = {"resourceType": "DiagnosticReport", "contained": [patient, inner]}
    assert [(v["patient_id"], v["pulse"]) for v in read(ndjson(report))] == [("44", 70)]


def test_uuid_that_is_not_in_its_bundle_is_not_a_patient_id(read):
    with pytest.raises(InputError, match="patient_id is missing"):
        read(bundle(observation(PULSE, 70, "/min", subject={"reference": "urn:uuid:99"})))


def test_one_id_on_two_servers_stops_the_reading(read):
    subjects = ({"reference": f"https://{name}.example/Patient/1"} for name in "ab")
    with pytest.raises(InputError, match="same id"):
        read(ndjson(*(observation(PULSE, 70, "/min", subject=subject) for subject in subjects)))


def test_authority_is_looked_up_in_the_patients_own_resource(read, save):
    identifiers = [{"system": "urn:ssn", "value": "9"}, {"system": "urn:mrn", "value": "4410"}]
    save(
        ndjson({"resourceType": "Patient", "id": "007", "identifier": identifiers}),
        "in/Patient.ndjson",
    )
    folder = save(ndjson(observation(PULSE, 70, "/min")), "in/Observation.ndjson").parent
    assert read(folder)[0]["patient_id"] == "007"
    assert read(folder, feed='authority = ["NORTH", "urn:mrn"]')[0]["patient_id"] == "4410"
