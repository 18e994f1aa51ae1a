import re
import threading
from datetime import timedelta

import pytest

from clinicwatch.audit.store.labels import store_diagnoses
from clinicwatch.console import pages, reader
from clinicwatch.domain.diagnosis import Diagnosis
from tests.console.ward import day


@pytest.fixture(autouse=True)
def patient_console(monkeypatch):
    monkeypatch.setattr(reader, "STUDY_PATIENCE", 25)


@pytest.fixture
def spring(ward):
    """Four episodes. Two are caught, one of them early; and there are three false alerts."""
    clinics = {
        "early": "north",
        "late": "south",
        "<missed>": "north",
        "april": "south",
        "well": None,
    }
    for patient, clinic in clinics.items():
        for number in range(0, 61, 4):
            ward.visit(patient, day(number), clinic, risk=0.005)
    raised = {"raised_at": day(17.1)}
    first = ward.alert("early", day(17.1), **raised)
    ward.alert("late", day(23.1), "south")
    false = [ward.alert("well", day(number), None, **raised) for number in (1, 9, 17)]
    for alert, action, hours in [
        (first, "acknowledged", 3),
        (first, "confirmed", 90),
        (false[0], "dismissed", 5),
    ]:
        acted = day(17.1) + timedelta(hours=hours)
        ward.insert("alert_actions", alert_id=alert, action=action, actor="nurse", acted_at=acted)
    tests = {"early": 20, "late": 20, "<missed>": 20, "april": 40, "well": 58, "stranger": 3}
    with ward.database.transaction() as connection:
        store_diagnoses(connection, [Diagnosis(who, day(n), True) for who, n in tests.items()])


def test_figures_match_a_case_worked_by_hand(spring, console):
    words = console.get("/outcomes").words
    for expected in (
        "Episodes caught 50% 2 of 4",
        "Before the test 25% 1 of 4",
        "Alerts a catch 2.5 3 false alerts",
        "Time to answer 4 hours median; 2 of 5 answered",
        "Confirmed 1 of 5 alerts Dismissed 1 of 5 alerts",
        "2021-04 1 0% 0% – 0",
        "2021-03 3 67% 33% 2.5 5",
        "north 2 50% 50% 1.0 1 3 hours 1 0",
        "20% to 50% 5 40.0% 20.0%",
        "1 positive without a visit",
    ):
        assert expected in words


def test_missed_episodes_lead_to_their_patients_and_follow_the_choice(spring, console):
    def missed(**query):
        html = console.get("/outcomes", **query).html
        return re.findall(r'class="patient" href="(.*?)"', html)

    assert missed() == ["/patient?id=april", "/patient?id=%3Cmissed%3E"]
    assert missed(clinic="north") == missed(month="2021-03") == missed()[1:]
    assert missed(clinic="north", month="2021-04") == missed(model="another") == []
    assert "Positive on Sun 21 Mar 2021" in console.get(missed()[1]).words
    assert "<missed>" not in console.get("/outcomes").html


def test_audit_without_positives_says_so_and_still_shows_the_answers(ward, console):
    console.answer(ward.alert("p-1"), "dismissed")
    words = console.get("/outcomes").words
    assert "does not know who fell ill" in words
    assert "Dismissed 1 of 1 alert" in words


def test_long_reading_holds_up_no_page(ward, console, monkeypatch):
    ward.visit("p-1")
    allowed, read = threading.Event(), pages.read_outcomes
    monkeypatch.setattr(reader, "STUDY_PATIENCE", 0.01)
    monkeypatch.setattr(pages, "read_outcomes", lambda *given: allowed.wait() and read(*given))
    assert "Reading the audit" in console.get("/outcomes").words
    allowed.set()
    assert any("Episodes caught" in console.get("/outcomes").words for _ in range(2000))
