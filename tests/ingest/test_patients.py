"""Reading the roster from tables, HL7 and FHIR. The patients are simulated."""

import json
from datetime import UTC, date, datetime

import pytest

from clinicwatch.cli.reading import FileReader
from clinicwatch.domain.roster import FIELDS
from clinicwatch.errors import InputError
from tests.ingest.conftest import PROFILES

NAMES = "names = true\n"
DIALYSIS = NAMES + '[statuses]\nA01 = "away"\nA03 = "active"'
WARD = '[statuses]\nA01 = "active"\nA03 = "left"'
ADA = {"name": "Ada Tester", "birth_date": date(1950, 3, 14)}


def adt(event, *segments, patient="4410", death="|", recorded="20210104090000+0000"):
    """Return an ADT message. `death` is PID-29 and PID-30."""
    lines = [
        f"MSH|^~\\&|register|north|||{recorded}||ADT^{event}|1|P|2.5.1",
        f"EVN||{recorded}",
        f"PID|1||{patient}^^^A^MR||Tester^Ada||19500314{'|' * 22}{death}",
        *segments,
    ]
    return "".join(f"{line}\r" for line in lines)


def patient(**fields):
    name = [{"use": "maiden", "family": "Former"}, {"family": "Tester", "given": ["Ada"]}]
    usual = {"resourceType": "Patient", "id": "4410", "name": name, "birthDate": "1950-03-14"}
    return usual | fields


@pytest.fixture
def load(save):
    def load(content, feed=NAMES, as_of=None, **hints):
        reader = FileReader(**hints, feed=save(feed, "feed.toml"))
        return reader.roster(save(content, "patients"), PROFILES["dialysis"], as_of)

    return load


def facts(roster):
    return {
        update.patient_id: {name: value for name in FIELDS if (value := getattr(update, name))}
        for update in roster.updates
    }


def merges(roster):
    return [(merge.patient_id, merge.merged_into) for merge in roster.merges]


@pytest.mark.parametrize(
    "content",
    [
        "patient_id,name,birth_date\n4410,Ada Tester,1950-03-14",
        "Report\n\nMRN;Last Name;First Name;DOB\n4410;Tester;Ada;14.03.1950",
        "patient_id,name,surname,dob\n4410, Ada ,Tester,3/14/50",
        adt("A08"),
        json.dumps(patient()),
    ],
)
def test_names_and_birth_dates_are_read_only_if_the_feed_says_so(load, stderr_lines, content):
    assert facts(load(content)) == {"4410": ADA}
    assert facts(load(content, feed="")) == {"4410": {}}
    assert "Tester" not in str(stderr_lines())


@pytest.mark.parametrize(
    ("feed", "statuses"),
    [
        (DIALYSIS, ["away", "active", "active", "away", None]),
        (WARD, ["active", "left", "left", "active", None]),
        ("", [None] * 5),
    ],
)
def test_feed_says_what_an_event_and_its_cancellation_mean(load, feed, statuses):
    events = "A01", "A03", "A11", "A13", "A08"
    assert [load(adt(event), feed).updates[0].status for event in events] == statuses


def test_hospital_that_admits_a_dialysis_patient_does_not_become_the_clinic(load):
    admission = adt("A01", "PV1|1|I|ICU^1^1^general")
    assert load(admission, DIALYSIS).updates[0].clinic_id is None
    assert load(admission, WARD).updates[0].clinic_id == "general"


@pytest.mark.parametrize(
    ("content", "status", "alive"),
    [
        (adt("A03", death="|Y"), "deceased", False),
        (adt("A08", death="202101031200|"), "deceased", False),
        (adt("A08", death="|N"), None, True),
        (adt("A08", death='""|'), None, True),
        (adt("A08", death="19000101|"), None, False),  # a placeholder for no date
        (adt("A08", death="20210103|N"), None, False),
        (json.dumps(patient(deceasedBoolean=True)), "deceased", False),
        (json.dumps(patient(deceasedDateTime="2021-01")), "deceased", False),
        ("patient_id,status,date_of_death\n4410,inactive,2021-01-03", "deceased", False),
        ("patient_id,status,as_of\n4410,Active,2021-01-03", "active", True),
        ("patient_id,status\n4410,Active", "active", False),  # The file may be an old one.
    ],
)
def test_death(load, content, status, alive):
    [update] = load(content, DIALYSIS).updates
    assert (update.status, update.alive) == (status, alive)


@pytest.mark.parametrize(
    "content",
    [
        adt("A40", "MRG|77^^^A^MR"),
        adt("A47", "MRG|77^^^A^MR"),
        json.dumps(
            patient(id="77", link=[{"type": "replaced-by", "other": {"reference": "Patient/4410"}}])
        ),
        json.dumps(patient(link=[{"type": "replaces", "other": {"reference": "Patient/77"}}])),
        "patient_id,merged_into\n77,4410\n78,0\n79,\n80,80",
    ],
)
def test_merge(load, content):
    assert merges(load(content)) == [("77", "4410")]


def test_change_of_another_identifier_merges_nobody(load):
    passport = adt("A47", "MRG|77^^^A^PPN", patient="88^^^A^PPN~4410")
    assert merges(load(passport)) == []


def test_doubtful_cells_are_named_and_the_rest_of_their_rows_is_used(load, stderr_lines):
    table = """patient_id,name,dob,status
1,Na,1950-02-30,Hospitalised
2,Bo Tester,14/03/19,inpatient
3,Cy Tester,,left
3,Cy Tester,,away
patient_id,name,dob,status
,Di Tester,,left
Total,5,,
"""
    assert facts(load(table, dates="dmy")) == {
        "1": {"name": "Na", "status": "away"},
        "2": {"name": "Bo Tester"},
        "3": {"name": "Cy Tester"},
    }
    lines = stderr_lines()
    named = sorted(line.split(", line ")[1][0] for line in lines if line.startswith("bad"))
    assert named == ["2", "3", "3", "5", "6", "7", "8"]
    assert "Tester" not in str(lines)


def test_id_in_full_width_digits_draws_a_warning(load, stderr_lines):
    assert list(facts(load("patient_id,status\n\uff17,away\n8,away"))) == ["\uff17", "8"]
    assert stderr_lines() == [
        "warning: patient_id has full-width characters, and is kept so (1 row)"
    ]


def test_feed_gives_a_tables_own_words(load):
    roster = load("patient_id,status\n1,In-patient", '[statuses]\ninpatient = "away"')
    assert facts(roster) == {"1": {"status": "away"}}


def test_ambiguous_birth_dates_need_an_option(load):
    table = "patient_id,dob\n1,03/04/1950"
    with pytest.raises(InputError, match="--dates") as refusal:
        load(table)
    assert "1950" not in str(refusal.value)
    assert facts(load(table, dates="dmy")) == {"1": {"birth_date": date(1950, 4, 3)}}


def test_status_of_a_day_comes_after_that_days_visit_and_as_of_dates_the_rest(load):
    table = "patient_id,status,as_of\n1,away,2021-01-04\n2,away,"
    as_of = datetime(2021, 2, 1, tzinfo=UTC)
    first, second = load(table, 'zone = "UTC"', as_of).updates
    assert (f"{first.time:%d %R}", second.time) == ("04 23:59", as_of)


def test_table_that_says_nothing_about_patients_is_refused(load):
    with pytest.raises(InputError, match="a name, birth date, clinic, status"):
        load("patient_id,pulse\n1,70")
