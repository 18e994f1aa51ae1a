"""Answers to alerts, the link to one, and the bar with the feed's status."""

import re
from datetime import UTC, datetime, timedelta

from clinicwatch.console.access import Access
from clinicwatch.pipeline import MemoryStore, Pipeline
from tests.console.audit_builder import database_outage, day
from tests.console.client import basic_auth, listed_patients, running_console
from tests.console.test_users import TOKEN, proxy_headers
from tests.servers import sql


def boxes(reply):
    """Return whether each alert that the form can answer is ticked, in the page's order."""
    found = re.findall(r'type="checkbox" [^>]* value="(.*?)"([^>]*)>', reply.html)
    return [(alert, "checked" in rest) for alert, rest in found]


def test_empty_audit_says_that_nobody_is_watched(console):
    for path in ("/", "/feed"):
        reply = console.get(path)
        assert reply.status == 200
        assert "Nobody is being watched" in reply.words
        assert "not a validated medical device" in reply.words
    assert console.get("/patient", id="p-1").status == 404


def test_answers_are_audited_and_close_or_reopen_the_alert(audit, console):
    alert = audit.alert("p-1")
    steps = {"confirmed": [], "acknowledged": ["p-1"], "dismissed": []}
    for action, still_open in steps.items():
        reply = console.answer(alert, action, note=" Swab sent. " if still_open else "")
        assert (reply.status, reply.headers["Location"]) == (
            303,
            f"/patient?key={audit.key('p-1')}",
        )
        assert listed_patients(console.get()) == still_open
    assert audit.answers() == [
        (alert, "confirmed", "charge nurse", None),
        (alert, "acknowledged", "charge nurse", "Swab sent."),
        (alert, "dismissed", "charge nurse", None),
    ]


def test_form_ticks_the_alerts_that_need_an_answer_and_one_answer_covers_them(audit, console):
    audit.alert("p-1", day(-400), published=False)
    ended, closed, seen, new = (audit.alert("p-1", day(number)) for number in (-300, -3, -2, 0))
    console.answer(closed, "dismissed")
    console.answer(seen)
    page = console.get("/patient", id="p-1")
    assert boxes(page) == [(new, True), (seen, True), (closed, False), (ended, True)]

    unseen = audit.alert("p-1", day(1))
    assert console.answer([new, seen, ended, new], "confirmed", note="Admitted.").status == 303
    assert audit.answers()[2:] == [
        (alert, "confirmed", "charge nurse", "Admitted.") for alert in (new, seen, ended)
    ]
    page = console.get("/patient", id="p-1")
    assert [alert for alert, is_ticked in boxes(page) if is_ticked] == [unseen]
    assert (ended, False) in boxes(page)  # so that a mistake can be corrected


def test_answer_to_several_alerts_is_stored_for_all_or_for_none(audit, console):
    urgent, plain = audit.urgent_alert("p-1", systolic=68), audit.alert("p-1")
    assert console.answer([urgent, "unknown"]).status == 404
    assert console.answer([urgent, audit.alert("p-2")]).status == 404
    assert console.answer([urgent, plain], "usual").status == 400
    assert console.answer([urgent, audit.urgent_alert("p-1", oxygen=70)], "usual").status == 400
    assert console.answer([]).status == 400
    assert audit.answers() == []
    assert console.answer([urgent, audit.urgent_alert("p-1", systolic=69)], "usual").status == 303


def test_link_shows_the_alert_and_the_newest_values_and_never_leads_to_a_patients_id(
    audit, empty_database_url
):
    alert, newer = audit.alert("p-1"), audit.alert("p-1", day(1))
    audit.visit("p-1", day(2), measurements={"oxygen": 68})
    path, signed_in = f"/alert?id={alert}", basic_auth(TOKEN)
    with running_console(empty_database_url, Access.of("127.0.0.1", TOKEN)) as console:
        assert console.get(path).status == 401
        page = console.get(path, signed_in)
        assert "Oxygen saturation 68 % urgent at 85 or less" in page.words
        assert boxes(page) == [(alert, True), (newer, True)]
        assert 'name="actor" value="nurse"' in page.html
        assert "id=p-1" not in page.html
        reply = console.answer(alert, "confirmed", signed_in, linked_alert=alert)
        assert (reply.status, reply.headers["Location"]) == (303, path)
        assert "This alert has been confirmed by charge nurse" in console.get(path, signed_in).words
    logged = sql(empty_database_url, "SELECT actor, patient_id, page FROM audit.access")
    assert logged == [("nurse", "p-1", "patient")]


def test_link_says_that_its_alert_was_retracted(audit, console):
    alert = audit.alert("p-1")
    audit.insert("retractions", alert_id=alert, seq=2)
    page = console.get("/alert", id=alert)
    assert "This alert was retracted, and needs no answer" in page.words
    assert "Acknowledge" not in page.words


def test_link_to_an_erased_unknown_or_foreign_alert_gets_the_same_page(audit, empty_database_url):
    erased, foreign = audit.alert("n-1"), audit.alert("s-1", clinic="south")
    sql(empty_database_url, "SELECT audit.erase_patient('n-1', 'asked')")
    access = Access.of("127.0.0.1", TOKEN, (), "X-User", "X-Clinics")
    with running_console(empty_database_url, access) as console:
        replies = [console.get("/alert", proxy_headers(), id=id) for id in (erased, foreign, "")]
    [(status, words)] = {
        (reply.status, re.sub(r"Page updated \S+", "", reply.words)) for reply in replies
    }
    assert status == 404
    assert "That does not mean that the patient is well" in words
    assert sql(empty_database_url, "SELECT * FROM audit.access") == []


def test_alert_says_who_was_told_and_when(audit, console):
    alert = audit.alert("p-1")
    assert "sent no message" in console.get("/alert", id=alert).words
    for minutes in (2, 3):  # The route has two addresses.
        audit.delivery(alert, "<i>ward", day(0) + timedelta(minutes=minutes))
    audit.delivery(alert, "on call", day(0) + timedelta(hours=17), escalated=True)
    for page in (console.get(), console.get("/alert", id=alert)):
        told = "Told: <i>ward at 10:02; on call , Tue 2 Mar 03:00 (escalated)"
        assert told in page.words
        assert "<i>" not in page.html


def test_banner_tells_a_live_feed_from_a_replayed_a_silent_and_a_slow_one(audit, console):
    audit.visit("p-1")
    assert "Replayed data, not a live feed." in console.get().words
    assert "As of the newest visit, Mon 1 Mar 2021 10:00" in console.get().words
    audit.worker()
    assert "No recent visits." in console.get().words
    audit.visit("p-1", datetime.now(UTC))
    assert "Feed live." in console.get().words
    audit.worker(partition=1, lag=5000)
    assert "Running behind. 5,000 messages" in console.get().words


def test_every_page_says_when_a_worker_has_stopped(audit, console):
    audit.visit("p-1", datetime.now(UTC))
    audit.worker()
    audit.worker(partition=1, seen=timedelta(minutes=5))
    for path in ("/", "/feed", "/patient?id=p-1"):
        assert "not being checked. No worker is reading 1 of 2" in console.get(path).words


def test_unknown_clinic_gets_a_warning(audit, console):
    audit.visit("p-1")
    assert "not being checked" not in console.get(clinic="north").words
    assert "not being checked" in console.get(clinic="nort").words


def test_database_outage_is_a_503_and_not_an_empty_list(audit, console, postgres):
    audit.alert("p-1")
    console.get()
    with database_outage(postgres, audit.database):
        reply = console.get()
    assert reply.status == 503
    assert "Alerts cannot be shown" in reply.words
    assert listed_patients(console.get()) == ["p-1"]


def test_pages_show_what_the_pipeline_audited(database, console, dialysis_engine, feed):
    pipeline, store = Pipeline(dialysis_engine, database), MemoryStore()
    few_days = feed.visits.sort("time").iter_slices(500)
    raised = next(
        filter(None, (pipeline.backfill(part, store).batch.result.alerts for part in few_days))
    )
    assert sorted(listed_patients(console.get())) == sorted({a.patient_id for a in raised})
    shown = console.get("/patient", id=raised[0].patient_id).words.lower()
    assert raised[0].reasons[0].text.partition(",")[0].lower() in shown
    assert "Drifting 0 of" in console.get("/feed").words
