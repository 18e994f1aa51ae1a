"""The console in Chromium: its script, and nginx in front of it."""

import re

import pytest
from playwright.sync_api import expect

from clinicwatch.console.access import Access
from tests.console.audit_builder import database_outage, day
from tests.console.client import PHONE, running_console
from tests.console.nginx import nginx
from tests.servers import sql

HTML = "<img src=x onerror=\"document.title='run'\"><script>alert(1)</script>"


def name_field(page):
    return page.locator("#answer").get_by_label("Your name")


def advance_to_next_poll(page):
    page.clock.fast_forward(5_000)


def test_new_alert_appears_without_a_reload_and_the_search_box_keeps_its_text(audit, page):
    page.goto("/")
    expect(page.locator("h1")).to_have_text("No visits yet")
    page.get_by_label("Patient name or id").fill("p-")
    audit.alert("p-1")
    advance_to_next_poll(page)
    expect(page.get_by_role("link", name="p-1")).to_be_visible()
    expect(page).to_have_title("New alert · (1) Alerts · clinicwatch")
    page.keyboard.type("1\n")
    expect(page.locator("h1")).to_have_text("p-1")


def test_new_alerts_are_announced_until_they_are_answered_or_noticed(audit, console, page):
    audit.alert("there already")
    page.goto("/")
    announcement = page.locator("#announcement[role=alert]")
    first = audit.alert("p-1")
    advance_to_next_poll(page)
    expect(announcement).to_have_text("New alert")
    audit.urgent_alert("p-2", systolic=67)
    advance_to_next_poll(page)
    expect(announcement).to_have_text("2 new alerts, 1 urgent")
    console.answer(first)
    advance_to_next_poll(page)
    expect(page).to_have_title("New urgent alert · (2) Alerts · clinicwatch")
    page.locator("h1").click()
    expect(announcement).to_be_empty()

    page.goto("/patient?id=p-1")
    audit.alert("p-3")
    advance_to_next_poll(page)
    expect(announcement).to_have_text("New alert: see Alerts")


def test_keyboard_reaches_the_first_alert_at_once_and_keeps_its_place(audit, page):
    for number in range(20):
        audit.visit(f"well-{number}", clinic=f"clinic-{number}")
    alert = audit.alert("p-1")
    link = page.get_by_role("link", name="p-1")
    for keys in (["Tab"] * 9, ["Tab", "Enter", "Tab"]):  # The second way takes the skip link.
        page.goto("/")
        for key in keys:
            page.keyboard.press(key)
        expect(link).to_be_focused()

    audit.urgent_alert("p-2", systolic=67)
    advance_to_next_poll(page)
    expect(page.locator("#patients .patient")).to_have_text(["p-2", "p-1"])
    expect(link).to_be_focused()

    page.keyboard.press("Enter")
    name_field(page).fill("charge nurse")
    for key in ("Tab", "Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#answer output")).to_have_text("Your answer is recorded.")
    expect(page.locator("#listed-alerts .badge")).to_have_text("Confirmed")
    expect(page.get_by_role("button", name="Confirm")).to_be_focused()
    assert audit.answers() == [(alert, "confirmed", "charge nurse", None)]


def test_link_is_read_and_answered_on_a_phone_without_scrolling(audit, page):
    alert = audit.urgent_alert("p-1", systolic=67)
    audit.visit("p-1", day(2), measurements={"oxygen": 68, "temperature": 37.1, "pulse": 90})
    page.set_viewport_size(PHONE)
    page.goto(f"/alert?id={alert}")
    button = page.get_by_role("button", name="Acknowledge")
    for part in (page.locator("#now"), page.locator("#listed-alerts"), button):
        expect(part).to_be_in_viewport(ratio=1)
    name_field(page).fill("on call")
    button.click()
    expect(page.locator("#notices")).to_contain_text("This alert has been acknowledged by on call")
    assert page.url.endswith(f"/alert?id={alert}")


def test_half_typed_note_survives_a_newer_alert_and_is_stored_with_its_own(audit, console, page):
    first = audit.alert("p-1")
    page.goto("/patient?id=p-1")
    name_field(page).fill("charge nurse")
    page.get_by_label("Note").fill("Swab")
    console.answer(first, actor="night nurse")
    newer = audit.alert("p-1", day(8))
    advance_to_next_poll(page)
    expect(page.get_by_role("heading", name="Alert of")).to_have_count(2)

    page.keyboard.type(" positive.")
    page.get_by_role("button", name="Confirm").click()
    expect(page.locator(f"#listed-{first} .badge")).to_have_text("Confirmed")
    expect(page.locator(f"#listed-{newer} .badge")).to_have_text("New")
    expect(page.get_by_label("Note")).to_have_value("")
    assert audit.answers()[1:] == [(first, "confirmed", "charge nurse", "Swab positive.")]


def test_enter_answers_nothing_and_the_name_is_remembered(audit, page):
    alert = audit.alert("p-1")
    page.goto("/patient?id=p-1")
    name_field(page).press_sequentially("charge nurse\n")
    page.get_by_role("button", name="Dismiss").click()
    expect(page.locator("summary .badge")).to_have_text("Dismissed")
    page.reload()
    expect(name_field(page)).to_have_value("charge nurse")
    assert audit.answers() == [(alert, "dismissed", "charge nurse", None)]


def test_outage_is_announced_keeps_the_note_and_clears(audit, page, postgres):
    audit.alert("p-1")
    page.goto("/patient?id=p-1")
    name_field(page).fill("charge nurse")
    page.get_by_label("Note").fill("Swab sent.")
    expect(page.locator(".feed-status")).to_be_visible()
    with database_outage(postgres, audit.database):
        advance_to_next_poll(page)
        expect(page.locator("#stale")).to_contain_text("The audit database cannot be used")
        expect(page.locator(".feed-status")).to_be_hidden()
        expect(page).to_have_title("NOT UPDATING · clinicwatch")
        page.get_by_role("button", name="Acknowledge").click()
        expect(page.locator("#answer output")).to_contain_text("may not have been recorded")
    advance_to_next_poll(page)
    expect(page.locator("#stale")).to_be_hidden()
    page.get_by_role("button", name="Acknowledge").click()
    expect(page.locator(".history")).to_contain_text("Swab sent.")


def test_console_that_hangs_or_is_gone_is_announced(audit, page):
    audit.visit("p-1")
    page.goto("/")
    held = []
    page.route("**/*", lambda route: held.append(route))
    page.clock.fast_forward(60_000)
    expect(page.locator("#stale")).to_have_text(re.compile(r"new alerts will not appear\.\s*$"))
    page.route("**/*", lambda route: route.abort())
    advance_to_next_poll(page)
    expect(page.locator("#stale")).to_contain_text("The console does not answer")
    for route in held:
        route.abort()


def test_odd_ids_stay_text_and_link_to_their_patients(audit, page):
    patients = [HTML, "..", "a/../b?c=d&e#f", 'O\'Neil "x" + 50%2F', "Zoë 患者", " a  b "]
    for number, patient in enumerate(patients):
        audit.alert(patient, clinic=patient, risk=0.9 - number / 10)
    for number, patient in enumerate(patients):
        page.goto("/")
        page.locator("#patients .patient").nth(number).click()
        assert page.locator(".heading h1").text_content() == patient
        page.locator(".heading a").click()
        page.wait_for_url("**/?clinic=*")
        assert page.locator("#patients .patient").all_text_contents() == [patient]


def test_html_stays_text_through_an_answer_and_an_update(audit, page):
    alert = audit.alert(HTML, clinic=HTML)
    page.goto("/feed")
    expect(page.locator(".clinics a")).to_have_text(HTML)
    page.get_by_label("Patient name or id").press_sequentially("<img\n")
    page.locator("a.patient").click()
    name_field(page).fill(HTML)
    page.get_by_label("Note").fill(HTML)
    page.get_by_role("button", name="Acknowledge").click()
    expect(page.locator(".history q")).to_have_text(HTML)
    expect(page.locator("main img, main script")).to_have_count(0)
    assert audit.answers() == [(alert, "acknowledged", HTML, HTML)]


@pytest.mark.parametrize("script", [True, False])
def test_signed_in_browser_answers_with_or_without_script(
    audit, browser, empty_database_url, script
):
    alert = audit.alert("p-1")
    sign_in = {"username": "nurse", "password": "token-for-tests"}
    with (
        running_console(empty_database_url, Access.of("127.0.0.1", sign_in["password"])) as console,
        browser.new_context(http_credentials=sign_in, java_script_enabled=script) as context,
    ):
        page = context.new_page()
        page.goto(f"{console.url}/patient?id=p-1")
        name_field(page).fill("charge nurse")
        page.get_by_role("button", name="Confirm").click()
        expect(page.locator("summary .badge")).to_have_text("Confirmed")
    assert audit.answers() == [(alert, "confirmed", "charge nurse", None)]


def test_form_of_another_origin_cannot_dismiss_an_alert(audit, browser, console):
    alert = audit.alert("p-1")
    fields = {"alert": alert, "action": "dismissed", "actor": "nobody"}
    inputs = "".join(f'<input name="{name}" value="{value}">' for name, value in fields.items())
    with browser.new_context() as context:
        page = context.new_page()
        page.set_content(f'<form method="post" action="{console.url}/actions">{inputs}<button>Go')
        with page.expect_response("**/actions") as reply:
            page.get_by_role("button").click()
        assert reply.value.status == 403
    assert audit.answers() == []


@pytest.mark.slow
def test_two_users_behind_nginx_each_see_and_answer_their_own_clinic(
    audit, browser, empty_database_url
):
    alerts = {name: audit.alert(f"{name}-1", clinic=name) for name in ("north", "south")}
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

    with running_console(empty_database_url, access) as console, nginx(console.url, "token") as url:
        for clinic, other in (("north", "south"), ("south", "north")):
            with signed_in(f"{clinic}-nurse") as context:
                page = context.new_page()
                page.goto("/")
                expect(page.locator("header .user")).to_have_text(f"{clinic}-nurse")
                assert other not in page.content()
                page.get_by_role("link", name=f"{clinic}-1").click()
                page.get_by_role("button", name="Dismiss").click()
                expect(page.locator(".history")).to_contain_text(f"Dismissed by {clinic}-nurse")
                assert page.goto(f"/patient?id={other}-1").status == 404
                page.goto("/patient?id=-1")
                expect(page.locator("a.patient")).to_have_text([f"{clinic}-1"])
        with signed_in("lead") as context:
            page = context.new_page()
            page.goto("/risk")
            expect(page.locator("a.patient")).to_have_count(2)
        for user, status in {"newcomer": 403, "stranger": 401}.items():
            with signed_in(user) as context:
                assert context.request.get("/").status == status
        assert console.get("/", forged).status == 401

    assert audit.answers() == [(alerts[at], "dismissed", f"{at}-nurse", None) for at in alerts]
    who_saw = "SELECT DISTINCT actor FROM audit.access WHERE patient_id = 'north-1' ORDER BY 1"
    assert sql(empty_database_url, who_saw) == [("lead",), ("north-nurse",)]


def test_answer_that_a_proxy_sends_to_its_sign_in_page_is_reported_as_failed(audit, page):
    audit.alert("p-1")
    page.goto("/patient?id=p-1")
    page.route("**/actions", lambda route: route.fulfill(status=302, headers={"Location": "/in"}))
    name_field(page).fill("charge nurse")
    page.get_by_label("Note").fill("Swab sent.")
    page.get_by_role("button", name="Confirm").click()
    expect(page.locator("#answer output")).to_contain_text("may not have been recorded")
    expect(page.get_by_label("Note")).to_have_value("Swab sent.")


def test_value_is_marked_as_usual_and_that_is_ended_long_after_the_alert(audit, page):
    alert = audit.urgent_alert("p-1", systolic=68)
    page.goto("/patient?id=p-1")
    name_field(page).fill("charge nurse")
    page.get_by_role("button", name="Mark as usual for this patient").click()
    usual = page.locator(".usual-values")
    expect(usual).to_contain_text("It alerts again at 55 mmHg or lower")
    expect(usual.get_by_label("Your name")).to_have_value("charge nurse")

    audit.visit("p-1", day(60))
    page.reload()
    usual.get_by_label("Note").fill("New medication.")
    usual.get_by_role("button", name="No longer usual").click()
    expect(usual).to_have_count(0)
    assert audit.answers()[1:] == [(alert, "dismissed", "charge nurse", "New medication.")]
