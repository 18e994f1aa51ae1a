"""Names, search, statuses, transfers, the overdue list, withdrawn tests and the link to a chart."""

import re
from datetime import date
from html import unescape
from uuid import uuid4

import pytest
from msgspec.structs import replace

from clinicwatch.audit.db.migrations import migrate
from clinicwatch.console.access import Access
from clinicwatch.console.chart_url import ChartUrl
from clinicwatch.console.queries import overdue
from clinicwatch.errors import InputError
from tests.console.audit_builder import AuditBuilder, database_outage, day, with_watch_limit
from tests.console.client import (
    BEHIND_PROXY,
    linked_patients,
    listed_patients,
    running_console,
    staff_of,
)
from tests.engine.examples import with_profile
from tests.servers import sql

NORTH, SOUTH, LEAD = staff_of("north"), staff_of("south"), staff_of("*")


@pytest.fixture
def audit(database, dialysis_model):
    return AuditBuilder(database, with_watch_limit(dialysis_model, 0.1))


@pytest.fixture
def console(database, empty_database_url):
    with running_console(empty_database_url, BEHIND_PROXY) as client:
        yield client


def clinic_counts(reply):
    """Return how many patients are waiting, by clinic, as the list of clinics has it."""
    pattern = r'<span><bdi>(\w+)</bdi></span>\s*<span class="badge new"[^>]*>(\d+)'
    return {clinic: int(count) for clinic, count in re.findall(pattern, reply.html)}


def test_no_address_that_the_console_offers_has_a_name_or_an_id(audit, console):
    audit.visit("mrn-1", day(-30))
    audit.positive("mrn-1", day(-30))
    alert = audit.alert("mrn-1")
    audit.visit("mrn-2", day(4))
    audit.roster("mrn-1", name="Simulated <Ada>")
    key = audit.key("mrn-1")
    replies = [
        console.post("text=ada", NORTH, "/search"),
        console.post("text=mrn-1", NORTH, "/search"),
        console.post(f"key={key}&status=active", NORTH, "/status"),
        console.answer(alert, headers=NORTH),
    ]
    pending = {"/", *(reply.headers["Location"] for reply in replies)}
    seen, named = set(), set()
    while pending:
        seen.add(path := pending.pop())
        assert not re.search("mrn|simulated|<ada", path.lower())
        reply = console.get(path, NORTH)
        assert (reply.status, reply.headers["Referrer-Policy"]) == (200, "strict-origin")
        assert "<Ada>" not in reply.html
        if "Simulated &lt;Ada&gt;" in reply.html:
            named.add(path.partition("?")[0])
        pending |= set(map(unescape, re.findall(r'<a [^>]*href="(/[^"]*)"', reply.html))) - seen
    assert named == {"/", "/watch", "/overdue", "/risk", "/outcomes", "/search", "/patient"}


def test_list_gives_birth_dates_only_to_tell_namesakes_apart(audit, console):
    for number, name in enumerate(["Simulated Ada", "SIMULATED ADA", "Simulated Bo", None]):
        audit.alert(f"p-{number}")
        audit.roster(f"p-{number}", name=name, birth_date=date(1950 + number, 3, 14))
    assert re.findall(r"born 14 Mar (\d+)", console.get("/", NORTH).words) == ["1950", "1951"]
    page = console.get("/patient", NORTH, key=audit.key("p-2"))
    assert "Simulated Bo p-2 born 14 Mar 1952 north" in page.words


def test_search_by_name_keeps_to_the_viewers_clinics_and_is_logged(
    audit, console, empty_database_url
):
    for patient, clinic in {"n-1": "north", "s-1": "south"}.items():
        audit.visit(patient, clinic=clinic)
        audit.roster(patient, name=f"Zoë Simulated-{clinic}")
    audit.roster("no visit", name="Zoë Simulated-north")

    def found(text, headers=NORTH):
        return linked_patients(console.submit("/search", headers, text=text))

    assert found(" simul ZOE ") == found("-1") == ["Zoë Simulated-north"]
    assert found("south") == found("s-1") == found("' & !(") == found(" ") == []
    for path in ("/search?found=", "/patient?key="):
        foreign, unknown = (
            console.get(path + key, NORTH) for key in (audit.key("s-1"), uuid4().hex)
        )
        assert foreign.status == unknown.status
        assert "Zoë" not in foreign.words
        assert console.get(path + "x", NORTH).status == 400
    logged = sql(empty_database_url, "SELECT actor, patient_id, page FROM audit.access")
    assert logged == [("north nurse", "n-1", "search")]
    assert len(found("zoe", LEAD)) == 2


def test_search_in_an_outage_does_not_turn_into_an_empty_result(audit, console, postgres):
    with database_outage(postgres, audit.database):
        reply = console.submit("/search", NORTH, text="ada")
    assert (reply.status, "data-live" in reply.html) == (503, False)


def test_role_that_may_not_read_names_shows_ids(audit, empty_database_url):
    audit.alert("p-1")
    audit.visit("p-2", day(4))
    audit.roster("p-1", name="Simulated Ada")
    with running_console(empty_database_url, Access.of("127.0.0.1"), role="auditor") as console:
        for path in ("/", "/watch", "/overdue", "/risk"):
            assert listed_patients(console.get(path))[0] == "p-1"
        assert "Status: Active" in console.submit("/search", text="p-1").words
        assert "No patient was found" in console.submit("/search", text="Ada").words


@pytest.mark.parametrize("status", ["away", "left", "deceased"])
def test_status_takes_a_patient_off_the_lists_until_a_newer_visit(audit, console, status):
    def lists():
        paths = "/", "/watch", "/overdue", "/risk"
        return [path for path in paths if "p-1" in listed_patients(console.get(path, NORTH))]

    audit.urgent_alert("p-1", day(-100), systolic=67)
    alert = audit.urgent_alert("p-1", systolic=67)
    audit.visit("p-2", day(4))
    assert len(lists()) == 4
    page = console.submit("/status", NORTH, key=audit.key("p-1"), status=status)
    assert f"{status.title()} , and so off the lists. Set by north nurse" in page.words
    assert lists() == []
    board = console.get("/", NORTH)
    assert clinic_counts(board) == {}
    assert f"not active, with an unanswered alert p-1 north {status.title()} Urgent" in board.words
    assert audit.answers() == []

    assert console.answer(alert, headers=NORTH).status == 303
    assert linked_patients(console.get("/", NORTH)) == []
    audit.visit("p-1", day(5))
    assert listed_patients(console.get("/", NORTH)) == ["p-1"]


def test_only_the_present_clinic_changes_a_patients_record(audit, console, empty_database_url):
    audit.visit("p-1", day(-2), "north")
    audit.visit("p-1", day(0), "south")
    audit.positive("p-1", day(0))
    fields = {"key": audit.key("p-1"), "status": "left", "time": day(0).isoformat()}
    assert 'method="post" action="/status"' not in console.get("/patient?id=p-1", NORTH).html
    for path in ("/status", "/withdrawals"):
        assert console.submit(path, NORTH, **fields).status == 403
        assert console.submit(path, staff_of("west"), **fields).status == 404
        assert console.submit(path, SOUTH, **fields | {"status": "x", "time": "x"}).status == 400
    written = "SELECT actor FROM audit.roster_updates UNION SELECT actor FROM audit.test_results"
    assert sql(empty_database_url, written) == [(None,)]


def test_alert_follows_its_patient_and_the_counts_agree(audit, console):
    alert = audit.alert("moved", day(0), "north")
    audit.visit("moved", day(1), "west")
    audit.visit("moved", day(3), "south")
    audit.alert("stayed", day(3), "south", risk=0.9)
    for clinic, expected in {"north": ["moved"], "south": ["stayed", "moved"], "west": []}.items():
        for board in (console.get("/", staff_of(clinic)), console.get("/", LEAD, clinic=clinic)):
            assert listed_patients(board) == expected
            assert clinic_counts(board).get(clinic, 0) == len(expected)
    assert "2 patients waiting" in console.get("/", LEAD).words
    assert "moved Last seen at south" in console.get("/?clinic=north", LEAD).words
    assert "south" not in console.get("/", NORTH).html
    assert console.answer(alert, headers=staff_of("west")).status == 404
    assert console.answer(alert, "confirmed", SOUTH).status == 303
    assert listed_patients(console.get("/", NORTH)) == []


def test_alert_without_a_clinic_is_for_the_one_that_last_saw_the_patient(audit, console):
    audit.visit("p-1", day(-4), "south")
    audit.visit("p-1", day(-2), "north")
    alert = audit.alert("p-1", clinic=None)
    board = console.get("/", NORTH)
    assert (listed_patients(board), clinic_counts(board)) == (["p-1"], {"north": 1})
    assert console.answer(alert, headers=SOUTH).status == 404
    assert console.answer(alert, headers=NORTH).status == 303


def test_visit_without_a_clinic_leaves_the_patient_on_the_lists_of_the_last_one(
    audit, console, empty_database_url
):
    audit.visit("p-1", day(-4), "south")
    audit.visit("p-1", day(-2), "north")
    audit.visit("p-1", day(0), None, risk=0.3)
    audit.visit("p-2", day(5), "south")
    for page in ("/watch", "/risk", "/overdue"):
        assert listed_patients(console.get(page, NORTH)) == ["p-1"]
        assert "p-1" not in listed_patients(console.get(page, SOUTH))
    assert sql(empty_database_url, "SELECT clinic_id FROM audit.patients ORDER BY patient_id") == [
        (None,),
        ("south",),
    ]

    # Such a visit does not undo an earlier transfer.
    audit.roster("p-1", day(-1), clinic_id="south")
    query = "SELECT roster_clinic_id FROM audit.overdue"
    assert sql(empty_database_url, query) == [("south",)]


@pytest.mark.slow
def test_upgrade_finds_the_last_clinic_that_was_named(empty_database_url, dialysis_model):
    earlier = migrate(empty_database_url, to="0016")
    audit = AuditBuilder(earlier, dialysis_model)
    for number, clinic in enumerate(["south", "north", None, None]):
        audit.visit("p-1", day(number), clinic)
    earlier.engine.dispose()
    migrate(empty_database_url).engine.dispose()
    query = "SELECT clinic_id, time FROM audit.newest_visits"
    assert sql(empty_database_url, query) == [("north", day(3))]


def test_overdue_list_has_the_highest_last_risk_first_at_both_clinics_of_a_transfer(
    audit, console, monkeypatch
):
    monkeypatch.setattr(overdue, "PAGE_SIZE", 3)
    audit.visit("low", day(-40), risk=0.011)
    audit.visit("lowest", day(0), risk=0.01)
    audit.alert("alerted", day(0), risk=0.65)
    audit.visit("moved", day(0), risk=0.2)
    audit.roster("moved", day(1), clinic_id="south")
    audit.visit("weekend", day(4), risk=0.9)
    audit.visit("today", day(7))

    def listed(headers, **query):
        return listed_patients(console.get("/overdue", headers, **query))

    assert listed(LEAD) == listed(NORTH) == listed(NORTH, page=9) == ["alerted", "moved", "low"]
    assert listed(LEAD, page=2) == listed(NORTH, page=2) == ["lowest"]
    assert listed(SOUTH) == ["moved"]
    assert "Change" in console.get("/patient", SOUTH, key=audit.key("moved")).words
    words = console.get("/overdue", LEAD).words
    assert "65% 7 days ago Mon 1 Mar 2021 Alert New" in words
    assert "Was on the watch list Since moved to south" in words


def test_profile_without_regular_visits_has_no_overdue_list(database, dialysis_model, console):
    profile = replace(dialysis_model.profile, name="ward", overdue=None)
    audit = AuditBuilder(database, with_profile(dialysis_model, profile))
    audit.visit("p-1", day(0))
    audit.visit("p-2", day(30))
    assert "/overdue" not in console.get("/", LEAD).html
    assert "There is no overdue list" in console.get("/overdue", LEAD).words


def test_implausible_positive_is_pointed_out_and_withdrawn(audit, console, empty_database_url):
    audit.visit("p-1")
    audit.visit("s-1", clinic="south")
    for time in (day(-3650), day(0)):
        audit.positive("p-1", time)
    assert "first visit. Check it on the page of p-1" in console.get("/outcomes", NORTH).words
    assert "p-1" not in console.get("/outcomes", SOUTH).words
    page = console.get("/patient?id=p-1", NORTH)
    assert page.words.count("Check the date") == 1
    _, wrong = re.findall(r'name="time" value="(.*?)"', page.html)

    page = console.submit("/withdrawals", NORTH, key=audit.key("p-1"), time=wrong)
    assert "The positive of 4 Mar 2011 was withdrawn by north nurse" in page.words
    assert "implausible" not in page.words
    assert "Check it" not in console.get("/outcomes", NORTH).words
    assert sql(empty_database_url, "SELECT time FROM audit.positives") == [(day(0),)]
    again = console.submit("/withdrawals", NORTH, key=audit.key("p-1"), time=wrong)
    assert (again.status, "withdrawn already" in again.words) == (404, True)


def test_link_to_the_health_record_has_the_id_encoded(audit, empty_database_url):
    chart_url = ChartUrl("https://ehr.example/{patient_id}?a=1&b=2")
    with running_console(empty_database_url, BEHIND_PROXY, chart_url=chart_url) as console:
        for patient, expected in {
            'a/b?&#"é +': ["https://ehr.example/a%2Fb%3F%26%23%22%C3%A9%20%2B?a=1&amp;b=2"],
            "..": [],
        }.items():
            audit.visit(patient)
            html = console.get("/patient", NORTH, id=patient).html
            assert re.findall(r'href="(.*?)" target="_blank" rel="noreferrer"', html) == expected


@pytest.mark.parametrize(
    ("template", "fault"),
    [
        ("https://ehr.example/{id}", "has no {patient_id}"),
        ("ehr.example/{patient_id}", "must begin with"),
        ("javascript:{patient_id}", "must begin with"),
        ("https://ehr.example{patient_id}", "fixed host"),
        ("https://me:secret@ehr.example/{patient_id}", "without a password"),
        ("https://ehr.example/{patient_id}/{name}", "no braces"),
    ],
)
def test_bad_chart_url_is_named(template, fault):
    with pytest.raises(InputError, match=f"--chart-url.*{re.escape(fault)}"):
        ChartUrl(template)
