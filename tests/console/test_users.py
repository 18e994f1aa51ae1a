"""Users named by a proxy, their clinics, and the record of their looks."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from clinicwatch.console import reader, throttle
from clinicwatch.console.access import Access
from clinicwatch.console.queries import access_log
from clinicwatch.errors import InputError
from tests.console.test_access import signed
from tests.console.ward import console_on, day
from tests.servers import sql

TOKEN = "token-for-tests"
ROUTES = "/", "/risk", "/feed", "/outcomes", "/patient?id=n-1", "/patient?id=-"


def proxied(user="nurse", clinics="north", token=TOKEN):
    headers = {"Authorization": token and f"Bearer {token}", "X-User": user, "X-Clinics": clinics}
    return {name: value.encode() for name, value in headers.items() if value is not None}


@pytest.fixture
def console(database, empty_database_url, monkeypatch):
    monkeypatch.setattr(reader, "STUDY_PATIENCE", 25)
    with console_on(
        empty_database_url, Access.of("127.0.0.1", TOKEN, (), "X-User", "X-Clinics")
    ) as it:
        yield it


@pytest.fixture
def seen(empty_database_url):
    query = "SELECT actor, signed_in, patient_id, page FROM audit.access ORDER BY id"
    return lambda: sql(empty_database_url, query)


def test_headers_need_a_token_and_each_other():
    for arguments, cause in {
        (None, (), "X-User"): "CLINICWATCH_TOKEN",
        (TOKEN, (), None, "X-Clinics"): "needs --user-header",
        (TOKEN, (), "X-User: me"): "not the name of a header",
    }.items():
        with pytest.raises(InputError, match=cause):
            Access.of("127.0.0.1", *arguments)


def test_name_without_the_token_or_token_without_a_name_opens_nothing(ward, console, seen):
    alert = ward.alert("n-1")
    for status, headers in [
        (401, proxied(token=None)),
        (403, proxied(user=None)),
        (403, proxied(user=" ")),
        (403, proxied(user="x" * 257)),
        (403, proxied() | {"X-User": b"\xff"}),
        (403, proxied() | {"x-user": b"another"}),
        (403, proxied(clinics=None)),
        (403, proxied(clinics="")),
        (403, signed(TOKEN)),
    ]:
        for path in (*ROUTES, "/static/console.js"):
            assert console.get(path, headers).status == status
        assert console.answer(alert, headers=headers).status == status
    assert console.get("/", proxied(token="wrong")).status == 401
    assert ward.answers() == seen() == []


def test_answer_carries_the_proxys_name_whatever_the_form_says(ward, console, empty_database_url):
    alert = ward.alert("n-1")
    assert console.answer(alert, "dismissed", proxied("Zoë <b>"), actor="another").status == 303
    assert sql(empty_database_url, "SELECT actor, signed_in FROM audit.alert_actions") == [
        ("Zoë <b>", True)
    ]
    html = console.get("/patient?id=n-1", proxied("Zoë <b>")).html
    assert "Zoë &lt;b&gt;" in html
    assert "Your name" not in html


def test_nothing_that_a_confined_user_sees_depends_on_other_clinics(
    ward, console, empty_database_url, monkeypatch
):
    def pages(clinics="north"):
        paths = (
            *ROUTES,
            "/patient?id=s-1",
            "/?clinic=south",
            "/risk?clinic=",
            "/outcomes?clinic=south",
        )
        replies = (console.get(path, proxied(clinics=clinics)) for path in paths)
        return [
            (it.status, re.sub(r"(Page updated|Computed) [^<]*", "", it.html)) for it in replies
        ]

    def positive(patient):
        columns = {"positive": True, "result_id": "", "revision": 0, "corrects": False}
        ward.insert("test_results", patient_id=patient, time=day(-20), **columns)

    monkeypatch.setattr(reader, "SURVEY_LIFE", 0)
    monkeypatch.setattr(reader, "STUDY_REST", 0)
    ward.visit("n-1", day(-20))
    ward.alert("n-1")
    positive("n-1")
    ward.worker()
    alone = pages()
    assert [status for status, _ in alone] == [200] * 5 + [404, 404, 403, 403, 403]

    ward.visit("s-1", day(-20), "south")
    positive("s-1")
    positive("stranger")
    foreign = ward.alert("s-1", clinic="south")
    ward.alert("s-2", day(-9), "south")
    ward.insert("retractions", alert_id=ward.alert("s-3", clinic="south"), seq=1)
    ward.alert("u-1", clinic=None)
    ward.visit("q-1", day(-6), "quiet", outcome="late")
    for number in range(8):
        ward.visit(f"s-{number}", clinic="south", out_of_range=["temperature"])
    letter = {"detail": "", "headers": b"", "kafka_partition": 0, "kafka_offset": 0}
    ward.insert("dead_letters", cause="malformed", **letter)

    assert pages() == alone
    assert all(whole != own for whole, own in zip(pages("*"), alone, strict=True))
    assert console.answer(foreign, headers=proxied()).status == 404
    assert ward.answers() == []
    assert console.answer(foreign, headers=proxied(clinics="north, south")).status == 303


def test_patient_of_two_clinics_is_seen_by_both_and_each_answers_its_own(ward, console):
    ward.visit("p-1", day(-2), "a,b")
    alert = ward.alert("p-1", clinic="south")
    own = proxied(clinics="a%2Cb")
    assert "another clinic's to answer" in console.get("/patient?id=p-1", own).words
    assert console.answer(alert, headers=own).status == 404
    assert console.get("/patient?id=p-1", proxied(clinics="a,b")).status == 404


def test_each_look_is_recorded_once_however_often_the_page_asks(ward, console, seen, monkeypatch):
    ward.alert("n-1")
    ward.alert("s-1", clinic="south")
    for _ in range(5):
        for path in (*ROUTES, "/patient?id=s-1"):
            console.get(path, proxied())
    console.get("/patient?id=n-1", proxied("lead", "*"))
    looked = [("nurse", True, "n-1", page) for page in ("alerts", "risk", "patient", "search")]
    assert seen() == [*looked, ("lead", True, "n-1", "patient")]
    monkeypatch.setattr(access_log, "ONE_LOOK", timedelta(0))
    console.get("/patient?id=n-1", proxied())
    assert seen()[5:] == [("nurse", True, "n-1", "patient")]


def test_erasure_takes_the_looks_and_says_how_many(ward, console, seen, empty_database_url):
    for patient in ("n-1", "n-2"):
        ward.visit(patient)
    console.get("/risk", proxied())
    sql(empty_database_url, "SELECT audit.erase_patient('n-1', 'asked')")
    console.get("/risk", proxied("another"))
    assert {patient for _, _, patient, _ in seen()} == {"n-2"}
    assert sql(empty_database_url, "SELECT looks FROM audit.erasures") == [(1,)]


def test_look_that_cannot_be_recorded_is_refused_only_where_users_are_named(
    ward, console, seen, empty_database_url
):
    ward.alert("n-1")
    with console_on(empty_database_url, Access.of("127.0.0.1", TOKEN)) as shared:
        shared.get("/", signed(TOKEN))
        assert seen() == [("nurse", False, "n-1", "alerts")]
        sql(empty_database_url, "REVOKE INSERT ON audit.access FROM clinicwatch_writer")
        assert shared.get("/patient?id=n-1", signed(TOKEN)).status == 200
    refused = console.get("/patient?id=n-1", proxied())
    assert (refused.status, "n-1" in refused.html) == (503, False)


def test_guessing_is_slowed_and_a_browser_that_was_let_in_is_not(console, monkeypatch):
    monkeypatch.setattr(throttle, "INTERVAL", 1000)
    monkeypatch.setattr(throttle, "QUEUE", 0)
    cookie = console.get("/", proxied()).headers["Set-Cookie"].partition(";")[0]
    for _ in range(20):
        assert console.get("/", proxied(token=None)).status == 401
    with ThreadPoolExecutor(8) as pool:
        guesses = pool.map(lambda n: console.get("/", proxied(token=f"guess-{n}")), range(40))
    assert sorted(each.status for each in guesses) == [401] * 10 + [429] * 30
    assert console.get("/", proxied()).status == 429
    assert console.get("/", proxied() | {"Cookie": cookie + "0"}).status == 429
    assert console.get("/", proxied() | {"Cookie": cookie}).status == 200


def test_right_token_gets_in_after_its_turn(console, monkeypatch):
    monkeypatch.setattr(throttle, "BURST", 1)
    began = time.monotonic()
    assert console.get("/", proxied(token="wrong")).status == 401
    assert console.get("/", proxied()).status == 200
    assert time.monotonic() - began >= throttle.INTERVAL
