"""The page of open alerts, the answers to them, and the bar with the feed's status."""

import re
from datetime import UTC, datetime, timedelta

from clinicwatch.console.queries import alerts
from clinicwatch.pipeline import MemoryStore, Pipeline
from tests.console.audit_builder import database_outage, day


def listed_patients(reply):
    return re.findall(r'<td><a class="patient" [^>]*><bdi>(.*?)</bdi>', reply.html)


def test_empty_audit_says_that_nobody_is_watched(console):
    for path in ("/", "/feed"):
        reply = console.get(path)
        assert reply.status == 200
        assert "Nobody is being watched" in reply.words
        assert "not a validated medical device" in reply.words
    assert console.get("/patient", id="p-1").status == 404


def test_alerts_are_grouped_by_clinic_with_new_and_high_risks_first(audit, console):
    seen = audit.alert("seen", clinic="east", risk=0.9)
    audit.alert("low", clinic="south", risk=0.1)
    audit.alert("middle", clinic=None, risk=0.3)
    audit.alert("high", clinic="south", risk=0.5)
    console.answer(seen)

    reply = console.get()
    assert listed_patients(reply) == ["high", "low", "middle", "seen"]
    assert "3 new alerts , 1 acknowledged" in reply.words
    assert "Clinic south high 50% was 1.0% ↑ Temperature 38.2 °C usually 36.6" in reply.words
    assert listed_patients(console.get(clinic="south")) == ["high", "low"]
    assert listed_patients(console.get(clinic="")) == ["middle"]


def test_paging_reaches_every_alert_and_never_ends_on_an_empty_page(audit, console, monkeypatch):
    monkeypatch.setattr(alerts, "PAGE_SIZE", 2)
    for number in range(1, 6):
        audit.alert(f"p-{number}", risk=1 - number / 10)
    pages = [listed_patients(console.get(page=page)) for page in (1, 2, 3, 9)]
    assert pages == [["p-1", "p-2"], ["p-3", "p-4"], ["p-5"], ["p-5"]]


def test_alert_that_ends_unanswered_is_still_listed(audit, console):
    audit.alert("missed")
    console.answer(audit.alert("handled"))
    audit.visit("other", day(8))
    reply = console.get()
    assert listed_patients(reply) == []
    assert "1 alert ended unanswered in the last 7 days missed Decision support" in reply.words


def test_answers_are_audited_and_close_or_reopen_the_alert(audit, console):
    alert = audit.alert("p-1")
    steps = {"confirmed": [], "acknowledged": ["p-1"], "dismissed": []}
    for action, still_open in steps.items():
        reply = console.answer(alert, action, note=" Swab sent. " if still_open else "")
        assert (reply.status, reply.headers["Location"]) == (303, "/patient?id=p-1")
        assert listed_patients(console.get()) == still_open
    assert audit.answers() == [
        (alert, "confirmed", "charge nurse", None),
        (alert, "acknowledged", "charge nurse", "Swab sent."),
        (alert, "dismissed", "charge nurse", None),
    ]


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
    assert sorted(listed_patients(console.get())) == sorted(alert.patient_id for alert in raised)
    shown = console.get("/patient", id=raised[0].patient_id).words.lower()
    assert raised[0].reasons[0].text.partition(",")[0].lower() in shown
    assert "Drifting 0 of" in console.get("/feed").words
