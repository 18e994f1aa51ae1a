import os
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from clinicwatch.console.access import Access
from tests.console.proxy import nginx
from tests.console.ward import console_on, day, outage
from tests.servers import sql

HTML = "<img src=x onerror=\"document.title='run'\"><script>alert(1)</script>"
FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS)


@pytest.fixture
def page(browser, console):
    """With a clock that tests move. It fails on a script's error or a breach of the policy."""
    faults = []
    with browser.new_context(base_url=console.url) as context:
        page = context.new_page()
        page.clock.install()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "Security Policy" in line.text and faults.append(line))
        page.on("request", lambda sent: sent.url.startswith(console.url) or faults.append(sent))
        yield page
    assert faults == []


def next_update(page):
    page.clock.fast_forward(5_000)


def test_new_alert_appears_without_a_reload_and_spares_the_search(ward, page):
    page.goto("/")
    expect(page.locator("h1")).to_have_text("No visits yet")
    page.get_by_label("Patient id").fill("p-")
    ward.alert("p-1")
    next_update(page)
    expect(page.get_by_role("link", name="p-1")).to_be_visible()
    expect(page).to_have_title("(1) Alerts · clinicwatch")
    page.keyboard.type("1\n")
    expect(page.locator("h1")).to_have_text("p-1")


def test_half_typed_note_survives_a_newer_alert_and_goes_to_its_own(ward, console, page):
    first = ward.alert("p-1")
    page.goto("/patient?id=p-1")
    page.get_by_label("Your name").fill("charge nurse")
    page.get_by_label("Note").fill("Swab")
    console.answer(first, actor="night nurse")
    ward.alert("p-1", day(8))
    next_update(page)
    expect(page.get_by_role("heading", name="Alert of")).to_have_count(2)

    page.keyboard.type(" positive.")
    card = page.locator(f"#alert-{first}")
    card.get_by_role("button", name="Confirm").click()
    expect(card.locator(".badge")).to_have_text("Confirmed")
    expect(card.get_by_label("Note")).to_have_value("")
    assert ward.answers()[1:] == [(first, "confirmed", "charge nurse", "Swab positive.")]


def test_enter_answers_nothing_and_the_name_is_remembered(ward, page):
    alert = ward.alert("p-1")
    page.goto("/patient?id=p-1")
    page.get_by_label("Your name").press_sequentially("charge nurse\n")
    page.get_by_role("button", name="Dismiss").click()
    expect(page.locator("summary .badge")).to_have_text("Dismissed")
    page.reload()
    expect(page.get_by_label("Your name")).to_have_value("charge nurse")
    assert ward.answers() == [(alert, "dismissed", "charge nurse", None)]


def test_outage_is_announced_keeps_the_note_and_clears(ward, page, postgres):
    ward.alert("p-1")
    page.goto("/patient?id=p-1")
    page.get_by_label("Your name").fill("charge nurse")
    page.get_by_label("Note").fill("Swab sent.")
    with outage(postgres, ward.database):
        next_update(page)
        expect(page.locator("#stale")).to_contain_text("The audit database cannot be used")
        expect(page.locator(".pulse")).to_be_hidden()
        expect(page).to_have_title("NOT UPDATING · clinicwatch")
        page.get_by_role("button", name="Acknowledge").click()
        expect(page.locator("output")).to_contain_text("may not have been recorded")
    next_update(page)
    expect(page.locator("#stale")).to_be_hidden()
    page.get_by_role("button", name="Acknowledge").click()
    expect(page.locator(".history")).to_contain_text("Swab sent.")


def test_console_that_hangs_or_is_gone_is_announced(ward, page):
    ward.visit("p-1")
    page.goto("/")
    held = []
    page.route("**/*", lambda route: held.append(route))
    page.clock.fast_forward(60_000)
    expect(page.locator("#stale")).to_have_text(re.compile(r"new alerts will not appear\.\s*$"))
    page.route("**/*", lambda route: route.abort())
    next_update(page)
    expect(page.locator("#stale")).to_contain_text("The console does not answer")
    for route in held:
        route.abort()


def test_odd_ids_stay_text_and_link_to_their_patients(ward, page):
    patients = [HTML, "..", "a/../b?c=d&e#f", 'O\'Neil "x" + 50%2F', "Zoë 患者", " a  b "]
    for number, patient in enumerate(patients):
        ward.alert(patient, clinic=patient, risk=0.9 - number / 10)
    for number, patient in enumerate(patients):
        page.goto("/")
        page.locator(".alert .patient").nth(number).click()
        assert page.locator(".heading h1").text_content() == patient
        page.locator(".heading a").click()
        page.wait_for_url("**/?clinic=*")
        assert page.locator(".alert .patient").all_text_contents() == [patient]


def test_html_stays_text_through_an_answer_and_an_update(ward, page):
    alert = ward.alert(HTML, clinic=HTML)
    page.goto("/feed")
    expect(page.locator(".clinics a")).to_have_text(HTML)
    page.get_by_label("Patient id").press_sequentially("<img\n")
    page.locator("a.patient").click()
    page.get_by_label("Your name").fill(HTML)
    page.get_by_label("Note").fill(HTML)
    page.get_by_role("button", name="Acknowledge").click()
    expect(page.locator(".history q")).to_have_text(HTML)
    expect(page.locator("main img, main script")).to_have_count(0)
    assert ward.answers() == [(alert, "acknowledged", HTML, HTML)]


def test_pages_fit_a_tablet_even_with_the_longest_ids(ward, page):
    ward.alert("p" * 128, clinic="c" * 128)
    page.set_viewport_size({"width": 768, "height": 1024})
    for path in ("/", "/feed", "/outcomes", "/patient?id=" + "p" * 128):
        page.goto(path)
        assert page.evaluate("document.documentElement.scrollWidth") <= 768


@pytest.mark.parametrize("script", [True, False])
def test_signed_in_browser_answers_with_or_without_script(
    ward, browser, empty_database_url, script
):
    alert = ward.alert("p-1")
    sign_in = {"username": "nurse", "password": "token-for-tests"}
    with (
        console_on(empty_database_url, Access.of("127.0.0.1", sign_in["password"])) as console,
        browser.new_context(http_credentials=sign_in, java_script_enabled=script) as context,
    ):
        page = context.new_page()
        page.goto(f"{console.url}/patient?id=p-1")
        page.get_by_label("Your name").fill("charge nurse")
        page.get_by_role("button", name="Confirm").click()
        expect(page.locator("summary .badge")).to_have_text("Confirmed")
    assert ward.answers() == [(alert, "confirmed", "charge nurse", None)]


def test_form_of_another_origin_cannot_dismiss_an_alert(ward, browser, console):
    alert = ward.alert("p-1")
    fields = {"alert": alert, "action": "dismissed", "actor": "nobody"}
    inputs = "".join(f'<input name="{name}" value="{value}">' for name, value in fields.items())
    with browser.new_context() as context:
        page = context.new_page()
        page.set_content(f'<form method="post" action="{console.url}/actions">{inputs}<button>Go')
        with page.expect_response("**/actions") as reply:
            page.get_by_role("button").click()
        assert reply.value.status == 403
    assert ward.answers() == []


def test_two_users_behind_nginx_each_see_and_answer_their_own_clinic(
    ward, browser, empty_database_url
):
    alerts = {name: ward.alert(f"{name}-1", clinic=name) for name in ("north", "south")}
    access = Access.of("127.0.0.1", "token", (), "X-Forwarded-User", "X-Forwarded-Clinics")
    forged = {"X-Forwarded-User": "lead", "X-Forwarded-Clinics": "*"}

    def signed_in(user):
        credentials = {"username": user, "password": user}
        return browser.new_context(
            base_url=url,
            http_credentials=credentials,
            extra_http_headers=forged,
            ignore_https_errors=True,
        )

    with console_on(empty_database_url, access) as console, nginx(console.url, "token") as url:
        for own, other in (("north", "south"), ("south", "north")):
            with signed_in(f"{own}-nurse") as context:
                page = context.new_page()
                page.goto("/")
                expect(page.locator("header .user")).to_have_text(f"{own}-nurse")
                assert other not in page.content()
                page.get_by_role("link", name=f"{own}-1").click()
                page.get_by_role("button", name="Dismiss").click()
                expect(page.locator(".history")).to_contain_text(f"Dismissed by {own}-nurse")
                assert page.goto(f"/patient?id={other}-1").status == 404
                page.goto("/patient?id=-1")
                expect(page.locator("a.patient")).to_have_text([f"{own}-1"])
        with signed_in("lead") as context:
            (page := context.new_page()).goto("/risk")
            expect(page.locator("a.patient")).to_have_count(2)
        for user, status in {"newcomer": 403, "stranger": 401}.items():
            with signed_in(user) as context:
                assert context.request.get("/").status == status
        assert console.get("/", forged).status == 401

    assert ward.answers() == [(alerts[at], "dismissed", f"{at}-nurse", None) for at in alerts]
    who_saw = "SELECT DISTINCT actor FROM audit.access WHERE patient_id = 'north-1' ORDER BY 1"
    assert sql(empty_database_url, who_saw) == [("lead",), ("north-nurse",)]


def test_answer_that_a_proxy_sends_to_its_sign_in_page_is_not_taken_for_recorded(ward, page):
    ward.alert("p-1")
    page.goto("/patient?id=p-1")
    page.route("**/actions", lambda route: route.fulfill(status=302, headers={"Location": "/in"}))
    page.get_by_label("Your name").fill("charge nurse")
    page.get_by_label("Note").fill("Swab sent.")
    page.get_by_role("button", name="Confirm").click()
    expect(page.locator("output")).to_contain_text("may not have been recorded")
    expect(page.get_by_label("Note")).to_have_value("Swab sent.")
