"""A week in two clinics, through the pipeline and in Chromium. The patients are simulated."""

import re
from contextlib import ExitStack
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.console.client import BEHIND_PROXY, NO_CACHING, PHONE, running_console, staff_of
from tests.log import differences, visit
from tests.merging import merged

pytestmark = pytest.mark.slow

MONDAY, WEDNESDAY, FRIDAY = 18, 20, 22  # of January 2021
ADA, BO, CY, DEE = (f"Simulated {name}" for name in ("Ada", "Bo", "Cy", "Dee"))
NAMES = {"mrn-1": ADA, "mrn-2": BO, "mrn-3": CY, "mrn-4": DEE}
WELL = {"temperature": 36.5, "systolic": 135, "oxygen": 97}


@pytest.fixture
def addresses():
    """Every address that a browser asks for or gives as a referrer."""
    return []


@pytest.fixture
def screens(browser, database, empty_database_url, addresses):
    """North's desktop and south's phone."""
    with ExitStack() as stack:
        console = stack.enter_context(running_console(empty_database_url, BEHIND_PROXY, NO_CACHING))
        pages = []
        for clinic, options in {"north": {}, "south": {"viewport": PHONE}}.items():
            context = browser.new_context(
                base_url=console.url, extra_http_headers=staff_of(clinic), **options
            )
            stack.enter_context(context).on(
                "request",
                lambda sent: addresses.extend([sent.url, sent.headers.get("referer", "")]),
            )
            pages.append(context.new_page())
            pages[-1].goto("/")
        yield pages


def listed(page, tab):
    page.get_by_role("navigation", name="Pages").get_by_role("link", name=tab).click()
    expect(page).to_have_title(re.compile(f"{tab} · clinicwatch"))
    return page.locator("#patients .patient")


def find(page, text):
    page.get_by_label("Patient name or id").fill(text)
    page.get_by_role("button", name="Find").click()


def test_week_with_a_transfer_a_death_a_missed_visit_and_a_merge(
    log, audit, database, screens, addresses
):
    def come(day, clinic, patients):
        more = {"clinic_id": clinic}
        log.send([visit(day, patient=id, more=more, **WELL | ill) for id, ill in patients.items()])

    north, south = screens
    for patient, name in NAMES.items():
        audit.roster(patient, datetime(2021, 1, 1, tzinfo=UTC), name=name)
    for day in (4, 6, 8, 11, 13, 15):
        come(day, "north", {"mrn-1": {}, "mrn-2": {}, "mrn-3": {}})
        come(day, "south", {"mrn-4": {}})

    # On Monday, two of north's patients have an urgent value.
    come(MONDAY, "north", {"mrn-1": {"temperature": 39.6}, "mrn-2": {"systolic": 67}, "mrn-3": {}})
    come(MONDAY, "south", {"mrn-4": {}})
    expect(listed(north, "Alerts")).to_have_count(2)
    expect(listed(south, "Alerts")).to_have_count(0)

    # On Tuesday, the hospital reports that Bo has died. The alert stops waiting, but is not lost.
    audit.roster("mrn-2", datetime(2021, 1, 19, tzinfo=UTC), status="deceased")
    north.reload()
    expect(north.locator("h1")).to_have_text("1 patient waiting for an answer")
    expect(north.locator("#inactive li")).to_contain_text([BO])

    # On Wednesday, Ada comes to south, which answers north's alert. Dee gets a second id.
    come(WEDNESDAY, "south", {"mrn-1": {}, "mrn-9": {"oxygen": 80}})
    listed(south, "Alerts").filter(has_text=ADA).click()
    south.get_by_role("button", name="Confirm").click()
    expect(south.locator("#answer output")).to_contain_text("recorded")
    north.reload()
    expect(north.locator("h1")).to_have_text("No active patient has an open alert")

    # By Friday, Cy has missed two visits. Dee only seems to have, until the ids are merged.
    come(FRIDAY, "south", {"mrn-1": {}, "mrn-9": {}})
    come(FRIDAY, "north", {"mrn-5": {}})
    expect(listed(south, "Overdue")).to_have_text([DEE])
    expect(listed(south, "Alerts")).to_have_text(["mrn-9"])
    log.pipeline.merge([merged("mrn-9", "mrn-4")])
    expect(listed(south, "Overdue")).to_have_count(0)
    expect(listed(south, "Alerts")).to_have_text([DEE])
    find(south, "mrn-9")
    expect(south.locator("#heading")).to_contain_text(f"{DEE} mrn-4 also known as mrn-9")
    south.get_by_role("button", name="Acknowledge").click()
    expect(south.locator("#answer output")).to_contain_text("recorded")

    # North rings Cy, who is travelling.
    expect(listed(north, "Overdue")).to_have_text([CY])
    north.get_by_role("link", name=CY).click()
    north.get_by_text("Status: Active").click()
    north.get_by_role("button", name="Away").click()
    expect(north.locator("#status output")).to_have_text("The status is recorded.")
    expect(north.locator("#notices")).to_contain_text("Away, and so off the lists. Set by north")
    expect(listed(north, "Overdue")).to_have_count(0)

    # Cy is back on Monday. A search finds north's patients only, and Back returns to its results.
    come(MONDAY + 7, "north", {"mrn-3": {"systolic": 67}})
    expect(listed(north, "Alerts")).to_have_text([CY])
    find(north, "simulated")
    north.get_by_role("link", name=BO).click()
    expect(north.locator("#notices")).to_contain_text("Deceased")
    north.go_back()
    expect(north.locator(".matches .patient")).to_have_text([ADA, BO, CY])

    assert {(action, actor) for _, action, actor, _ in audit.answers()} == {
        ("confirmed", "south nurse"),
        ("acknowledged", "south nurse"),
    }
    assert any("/search?found=" in address for address in addresses)
    assert [url for url in addresses if re.search("mrn|simulated", url.lower())] == []
    assert differences(database) == []
