"""Users named by a proxy, their clinics, the access log, and the limit on guessing the token."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from clinicwatch.console.access import Access
from clinicwatch.console.throttle import Throttle
from clinicwatch.errors import InputError
from tests.console.audit_builder import AuditBuilder, day, with_watch_limit
from tests.console.client import NO_CACHING, basic_auth, running_console
from tests.servers import sql

TOKEN = "token-for-tests"
ROUTES = (
    "/",
    "/watch",
    "/risk",
    "/overdue",
    "/feed",
    "/outcomes",
    "/patient?id=n-1",
    "/patient?id=-",
)


def proxy_headers(user="nurse", clinics="north", token=TOKEN):
    headers = {"Authorization": token and f"Bearer {token}", "X-User": user, "X-Clinics": clinics}
    return {name: value.encode() for name, value in headers.items() if value is not None}


@pytest.fixture
def audit(database, dialysis_model):
    return AuditBuilder(database, with_watch_limit(dialysis_model, 0.1))


@pytest.fixture
def throttle():
    return Throttle()


@pytest.fixture
def console(database, empty_database_url, cache_settings, throttle):
    access = replace(Access.of("127.0.0.1", TOKEN, (), "X-User", "X-Clinics"), throttle=throttle)
    with running_console(empty_database_url, access, cache_settings) as client:
        yield client


@pytest.fixture
def access_log(empty_database_url):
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


def test_name_without_the_token_or_token_without_a_name_opens_nothing(audit, console, access_log):
    alert = audit.alert("n-1")
    for status, headers in [
        (401, proxy_headers(token=None)),
        (403, proxy_headers(user=None)),
        (403, proxy_headers(user=" ")),
        (403, proxy_headers(user="x" * 257)),
        (403, proxy_headers() | {"X-User": b"\xff"}),
        (403, proxy_headers() | {"x-user": b"another"}),
        (403, proxy_headers(clinics=None)),
        (403, proxy_headers(clinics="")),
        (403, basic_auth(TOKEN)),
    ]:
        for path in (*ROUTES, "/static/console.js"):
            assert console.get(path, headers).status == status
        assert console.answer(alert, headers=headers).status == status
    assert console.get("/", proxy_headers(token="wrong")).status == 401
    assert audit.answers() == access_log() == []


def test_answer_carries_the_proxys_name_whatever_the_form_says(audit, console, empty_database_url):
    alert = audit.alert("n-1")
    assert (
        console.answer(alert, "dismissed", proxy_headers("Zoë <b>"), actor="another").status == 303
    )
    assert sql(empty_database_url, "SELECT actor, signed_in FROM audit.alert_actions") == [
        ("Zoë <b>", True)
    ]
    html = console.get("/patient?id=n-1", proxy_headers("Zoë <b>")).html
    assert "Zoë &lt;b&gt;" in html
    assert "Your name" not in html


@pytest.mark.parametrize("cache_settings", [NO_CACHING], ids=["uncached"])
def test_nothing_that_a_restricted_user_sees_depends_on_other_clinics(
    audit, console, empty_database_url
):
    def pages(clinics="north"):
        paths = (
            *ROUTES,
            "/patient?id=s-1",
            "/?clinic=south",
            "/watch?clinic=south",
            "/risk?clinic=",
            "/overdue?clinic=south",
            "/outcomes?clinic=south",
        )
        replies = (console.get(path, proxy_headers(clinics=clinics)) for path in paths)
        return [
            (reply.status, re.sub(r"(Page updated|Computed) [^<]*", "", reply.html))
            for reply in replies
        ]

    audit.visit("n-1", day(-20))
    audit.alert("n-1")
    audit.positive("n-1", day(-20))
    audit.worker()
    alone = pages()
    assert [status for status, _ in alone] == [200] * 7 + [404, 404] + [403] * 5

    audit.visit("s-1", day(-20), "south")
    audit.positive("s-1", day(-20))
    audit.positive("stranger", day(-20))
    foreign = audit.alert("s-1", clinic="south")
    audit.alert("s-2", day(-9), "south")
    audit.insert("retractions", alert_id=audit.alert("s-3", clinic="south"), seq=1)
    audit.alert("u-1", clinic=None)
    audit.visit("q-1", day(-6), "quiet", outcome="late")
    for number in range(8):
        audit.visit(f"s-{number}", clinic="south", out_of_range=["temperature"])
    letter = {"detail": "", "headers": b"", "kafka_partition": 0, "kafka_offset": 0}
    audit.insert("dead_letters", cause="malformed", **letter)

    assert pages() == alone
    assert all(full != restricted for full, restricted in zip(pages("*"), alone, strict=True))
    assert console.answer(foreign, headers=proxy_headers()).status == 404
    assert audit.answers() == []
    assert console.answer(foreign, headers=proxy_headers(clinics="north, south")).status == 303


def test_patient_of_two_clinics_is_seen_by_both_and_each_answers_its_own(audit, console):
    audit.visit("p-1", day(-2), "a,b")
    alert = audit.alert("p-1", clinic="south")
    headers = proxy_headers(clinics="a%2Cb")
    assert "another clinic's to answer" in console.get("/patient?id=p-1", headers).words
    assert console.answer(alert, headers=headers).status == 404
    assert console.get("/patient?id=p-1", proxy_headers(clinics="a,b")).status == 404


def test_access_is_logged_once_however_often_the_page_polls(audit, console, access_log):
    audit.alert("n-1")
    audit.alert("s-1", clinic="south")
    for _ in range(5):
        for path in (*ROUTES, "/patient?id=s-1"):
            console.get(path, proxy_headers())
    console.get("/patient?id=n-1", proxy_headers("lead", "*"))
    pages = "alerts", "watch", "risk", "patient", "search"
    expected = [("nurse", True, "n-1", page) for page in pages]
    assert access_log() == [*expected, ("lead", True, "n-1", "patient")]


def test_patient_page_is_logged_again_sooner_than_a_list(audit, console, access_log):
    audit.alert("n-1")
    earlier = {"time": datetime.now(UTC) - timedelta(minutes=16), "signed_in": True}
    for page in ("alerts", "patient"):
        audit.insert("access", actor="nurse", patient_id="n-1", page=page, **earlier)
    for path in ("/", "/patient?id=n-1"):
        console.get(path, proxy_headers())
    assert access_log()[2:] == [("nurse", True, "n-1", "patient")]


def test_erasure_deletes_and_counts_the_access_log_rows(
    audit, console, access_log, empty_database_url
):
    for patient in ("n-1", "n-2"):
        audit.visit(patient)
    console.get("/risk", proxy_headers())
    sql(empty_database_url, "SELECT audit.erase_patient('n-1', 'asked')")
    console.get("/risk", proxy_headers("another"))
    assert {patient for _, _, patient, _ in access_log()} == {"n-2"}
    assert sql(empty_database_url, "SELECT looks FROM audit.erasures") == [(1,)]


def test_access_that_cannot_be_logged_is_refused_only_where_users_are_named(
    audit, console, access_log, empty_database_url
):
    audit.alert("n-1")
    with running_console(empty_database_url, Access.of("127.0.0.1", TOKEN)) as shared:
        shared.get("/", basic_auth(TOKEN))
        assert access_log() == [("nurse", False, "n-1", "alerts")]
        sql(empty_database_url, "REVOKE INSERT ON audit.access FROM clinicwatch_writer")
        assert shared.get("/patient?id=n-1", basic_auth(TOKEN)).status == 200
    refused = console.get("/patient?id=n-1", proxy_headers())
    assert (refused.status, "n-1" in refused.html) == (503, False)


@pytest.mark.parametrize("throttle", [Throttle(interval=1000, queue=0)], ids=["no-queue"])
def test_guessing_is_slowed_and_a_browser_that_was_let_in_is_not(console):
    cookie = console.get("/", proxy_headers()).headers["Set-Cookie"].partition(";")[0]
    for _ in range(20):
        assert console.get("/", proxy_headers(token=None)).status == 401
    with ThreadPoolExecutor(8) as pool:
        guesses = pool.map(lambda n: console.get("/", proxy_headers(token=f"guess-{n}")), range(40))
    assert sorted(reply.status for reply in guesses) == [401] * 10 + [429] * 30
    assert console.get("/", proxy_headers()).status == 429
    assert console.get("/", proxy_headers() | {"Cookie": cookie + "0"}).status == 429
    assert console.get("/", proxy_headers() | {"Cookie": cookie}).status == 200


@pytest.mark.parametrize("throttle", [Throttle(burst=1, interval=0.5)], ids=["no-burst"])
def test_correct_token_is_admitted_after_its_turn(console):
    began = time.monotonic()
    assert console.get("/", proxy_headers(token="wrong")).status == 401
    assert console.get("/", proxy_headers()).status == 200
    assert time.monotonic() - began >= 0.5
