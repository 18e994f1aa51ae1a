"""The outcomes page."""

import re
import threading
from datetime import timedelta

import pytest

from clinicwatch.audit.store.labels import store_diagnoses
from clinicwatch.console import pages
from clinicwatch.console.reader import CacheSettings
from clinicwatch.domain.diagnosis import Diagnosis
from tests.console.audit_builder import day


@pytest.fixture
def four_episodes(audit):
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
            audit.visit(patient, day(number), clinic, risk=0.005)
    raised = {"raised_at": day(17.1)}
    first = audit.alert("early", day(17.1), **raised)
    audit.alert("late", day(23.1), "south")
    false_alerts = [audit.alert("well", day(number), None, **raised) for number in (1, 9, 17)]
    for alert, action, hours in [
        (first, "acknowledged", 3),
        (first, "confirmed", 90),
        (false_alerts[0], "dismissed", 5),
    ]:
        acted = day(17.1) + timedelta(hours=hours)
        audit.insert("alert_actions", alert_id=alert, action=action, actor="nurse", acted_at=acted)
    tests = {"early": 20, "late": 20, "<missed>": 20, "april": 40, "well": 58, "stranger": 3}
    with audit.database.transaction() as connection:
        store_diagnoses(
            connection, [Diagnosis(patient, day(n), True) for patient, n in tests.items()]
        )


def test_figures_match_a_worked_example(four_episodes, console):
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


def test_missed_episodes_lead_to_their_patients_and_follow_the_filters(
    four_episodes, audit, console
):
    def missed(**query):
        html = console.get("/outcomes", **query).html
        return re.findall(r'class="patient" href="(.*?)"', html)

    assert missed() == [f"/patient?key={audit.key(id)}" for id in ("april", "<missed>")]
    assert missed(clinic="north") == missed(month="2021-03") == missed()[1:]
    assert missed(clinic="north", month="2021-04") == missed(model="another") == []
    assert "Positive on Sun 21 Mar 2021" in console.get(missed()[1]).words
    assert "<missed>" not in console.get("/outcomes").html


def test_watch_list_is_credited_only_for_what_it_showed_and_when(four_episodes, audit, console):
    def flagged(patient, number, clinic, **columns):
        audit.visit(patient, day(number), clinic, risk=0.9, **columns)

    flagged("<missed>", 18.5, "north")
    flagged("<missed>", 19.5, "north")  # It is in the same window.
    # A late visit's own risk is not the patient's newest, and so was never on the list.
    flagged("april", 39, "south", in_order=False, newest_time=day(60), newest_risk=0.005)
    # This visit came before the test, but arrived after it.
    live = {"patient_id": "late", "visit_id": "slow", "seq": 99, "time": day(19), "risk": 0.9}
    same = {"measurements": "{}", "outcome": "no_change", "rule": "posterior", "clinic_id": "south"}
    arrival = {"kafka_partition": 0, "decided_at": day(21), "model_version": audit.model.version}
    audit.insert("decisions", **live, **same, **arrival)

    words = console.get("/outcomes").words
    assert "It flagged 50% of episodes before the test (2 of 4), and 75% at some time." in words
    assert "Of 6 flags, 3 fell in no episode." in words
    assert "april 10 Apr 2021 south No <missed> 21 Mar 2021 north Before the test" in words
    assert "before the test (0 of 2)" in console.get("/outcomes", clinic="south").words


def test_audit_without_positives_says_so_and_still_shows_the_answers(audit, console):
    console.answer(audit.alert("p-1"), "dismissed")
    words = console.get("/outcomes").words
    assert "does not know who fell ill" in words
    assert "Dismissed 1 of 1 alert" in words


@pytest.mark.parametrize("cache_settings", [CacheSettings(scan_wait_seconds=0.01)], ids=["short"])
def test_slow_scan_of_the_audit_delays_no_page(audit, console, monkeypatch):
    audit.visit("p-1")
    may_finish, read = threading.Event(), pages.read_outcomes
    monkeypatch.setattr(pages, "read_outcomes", lambda *args: may_finish.wait() and read(*args))
    assert "Reading the audit" in console.get("/outcomes").words
    may_finish.set()
    assert any("Episodes caught" in console.get("/outcomes").words for _ in range(2000))
