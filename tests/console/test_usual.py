"""Dismissing an urgent alert as usual for the patient."""

import json

import msgspec

from clinicwatch.audit.store.outbox import claim_updates
from clinicwatch.console.access import Access
from tests.console.audit_builder import day
from tests.console.client import running_console
from tests.console.test_users import TOKEN, proxy_headers
from tests.messages.test_schemas import validator
from tests.servers import sql

HEADING = "Marked as usual for this patient"


def patient_page(console, headers=None):
    reply = console.get("/patient", headers, id="p")
    assert reply.status == 200
    return reply.words


def test_only_an_urgent_alert_can_be_dismissed_as_usual(audit, console):
    alert = audit.alert("p")
    assert "Mark as usual for this patient" not in patient_page(console)
    reply = console.answer(alert, "usual")
    assert reply.status == 400
    assert "Only an urgent value" in reply.words
    assert console.answer(audit.urgent_alert("p", pulse=30), "usual", actor=" ").status == 400
    assert "Mark as usual for this patient" in patient_page(console)
    assert audit.answers() == []


def test_page_shows_what_is_usual_for_ninety_days_of_the_feed(audit, console):
    console.answer(audit.urgent_alert("p", systolic=68, pulse=140), "usual")
    audit.visit("p", day(90), outcome="muted", measurements={"systolic": 68})
    page = patient_page(console)
    assert "Systolic pressure as low as 68 mmHg raises no urgent alert" in page
    assert "It alerts again at 55 mmHg or lower" in page
    assert "It alerts again at 151.5 /min or higher" in page
    assert "Until Sun 30 May 2021 11:00. Marked by charge nurse" in page
    assert "Dismissed as usual for this patient by charge nurse" in page
    assert "Urgent value at the latest visit" in page
    audit.visit("p", day(90.01))
    page = patient_page(console)
    assert HEADING not in page
    assert "Mark as usual for this patient" not in page


def test_furthest_of_two_usual_values_says_what_alerts_again(audit, console):
    first, second = audit.urgent_alert("p", systolic=68), audit.urgent_alert("p", systolic=55)
    for alert in (first, second):
        console.answer(alert, "usual")
    assert patient_page(console).count("alerts again at 42 mmHg or lower") == 2
    audit.insert("retractions", alert_id=second, seq=2)
    assert patient_page(console).count("alerts again at 55 mmHg or lower") == 1


def test_any_later_answer_ends_it(audit, console):
    alert = audit.urgent_alert("p", systolic=68)
    for action in ("acknowledged", "confirmed", "dismissed"):
        console.answer(alert, "usual")
        assert HEADING in patient_page(console)
        console.answer(alert, action)
        assert HEADING not in patient_page(console)


def test_former_clinic_sees_what_is_usual_but_cannot_change_it(audit, empty_database_url):
    audit.visit("p", day(-1), clinic="south")
    alert = audit.urgent_alert("p", systolic=68)
    not_urgent = audit.alert("p")
    access = Access.of("127.0.0.1", TOKEN, (), "X-User", "X-Clinics")
    south = proxy_headers(clinics="south")
    with running_console(empty_database_url, access) as console:
        assert console.answer(alert, "usual", south).status == 404
        assert console.answer(not_urgent, "usual", south).status == 404
        assert console.answer(alert, "usual", proxy_headers("north nurse")).status == 303
        assert console.answer(alert, "dismissed", south).status == 404
        page = patient_page(console, south)
    assert "Marked by north nurse" in page
    assert "No longer usual" not in page


def test_update_has_the_key_usual_only_when_it_is_true(audit, database, empty_database_url):
    urgent, other = audit.urgent_alert("p", systolic=68), audit.alert("p", published=True)
    sql(
        empty_database_url,
        """
        INSERT INTO audit.alert_actions (alert_id, action, usual, actor)
        VALUES (%s, 'dismissed', true, 'a'), (%s, 'dismissed', false, 'a'),
               (%s, 'dismissed', true, 'a')
        """,
        *(urgent, urgent, other),
    )
    with database.transaction() as connection:
        updates = list(claim_updates(connection).values())
    usual, *plain = (json.loads(msgspec.json.encode(update)) for update in updates)
    assert (usual["status"], usual["usual"]) == ("dismissed", True)
    assert [list(update) for update in plain] == [["alert_id", "patient_id", "time", "status"]] * 2
    assert all(map(validator("update").is_valid, [usual, *plain]))
    assert len({update.event_id for update in updates}) == 3
