"""Every page in Chromium: it fits a phone and a tablet, and axe-core finds nothing wrong."""

from datetime import date

import pytest
from playwright.sync_api import expect

from tests.console.audit_builder import AuditBuilder, database_outage, day, with_watch_limit
from tests.console.axe import fetch_axe, violations
from tests.console.client import PHONE

pytestmark = pytest.mark.slow

DESKTOP_WIDTH = 1280
LONGEST_ID = "W" * 128
UNFOLD = "(open) => document.querySelectorAll('details').forEach((part) => part.open = open)"
# A table of patients hides what overflows it, so the page's width alone would not tell.
OVERFLOW = """Math.max(...[document.documentElement, ...document.querySelectorAll(".patients")].map(
    (box) => box.scrollWidth - box.clientWidth
))"""


@pytest.fixture(scope="module")
def axe():
    return fetch_axe()


@pytest.fixture
def audit(database, dialysis_model):
    return AuditBuilder(database, with_watch_limit(dialysis_model, 0.1))


@pytest.fixture
def pages(audit, console):
    """Fill the audit so that the pages have all their parts. Return a text on each, by its path."""
    long = LONGEST_ID
    audit.visit(long, day(-30), long, measurements={"pulse": 999}, out_of_range=["pulse"])
    audit.positive(long, day(-30), long)
    console.answer(audit.alert(long, day(-20), long), "confirmed", actor=long[:80], note=long)
    console.answer(audit.urgent_alert(long, day(-10), long, systolic=68), "usual")
    retracted = audit.alert(long, day(-3), long)
    audit.insert("retractions", alert_id=retracted, seq=5)
    audit.alert(long, day(-2), long)
    urgent = audit.urgent_alert(long, day(0), long, 0.98, oxygen=68, temperature=39.5)
    audit.delivery(urgent, long, escalated=True, in_summary=True)
    console.answer(audit.alert("acknowledged"), note="Swab sent.")
    audit.alert("ended", day(-40))
    audit.visit("missed", day(-30), long)
    audit.positive("missed", day(-30))
    audit.worker(lag=5000)
    audit.positive(long, day(-4000))
    audit.insert("merged_ids", patient_id=long.lower(), merged_into=long)
    audit.alert("overdue", day(-5), long)
    audit.alert("away", day(0), long)
    audit.roster("overdue", day(-4), clinic_id=long.lower())
    console.submit("/status", key=audit.key("away"), status="away", actor=long[:80])
    for patient in (long, "overdue", "away", "missed"):
        audit.roster(patient, day(-50), name=long, birth_date=date(1950, 3, 14))
    return {
        "/": "Ended unanswered",
        f"/?clinic={long}": "1 patient not active",
        "/watch": "with a raised risk",
        "/overdue": "Since moved to",
        "/risk": "98%",
        f"/patient?id={long}": "Marked as usual",
        f"/alert?id={urgent}": "Your link is to this alert",
        f"/alert?id={retracted}": "This alert was retracted",
        "/alert?id=unknown": "This alert cannot be shown",
        f"/patient?id={long[1:]}": "It is part of the id or name",
        f"/search?found={audit.key(long)}&found={audit.key('away')}": "2 patients found",
        f"/patient?key={audit.key('away')}": "and so off the lists",
        f"/patient?key={'0' * 32}": "This patient cannot be shown",
        "/outcomes": "missed episode",
        f"/outcomes?clinic={long}": "By month",
        "/feed": "Visits each day",
        "/?page=0": "The request cannot be used",
    }


def test_every_page_fits_its_screen_and_passes_axe_even_with_the_longest_ids(page, pages, axe):
    found = []
    for path, words in pages.items():
        page.goto(path)
        expect(page.locator("main")).to_contain_text(words)
        # An alert's page differs from its patient's only in what is above the folded parts.
        page.evaluate(UNFOLD, not path.startswith("/alert"))
        for width in (320, PHONE["width"], 768, 1024, DESKTOP_WIDTH):
            page.set_viewport_size(PHONE | {"width": width})
            if pixels := page.evaluate(OVERFLOW):
                found.append((path[:30], width, f"overflows by {pixels} px"))
            if width in (PHONE["width"], DESKTOP_WIDTH):
                # Contrast is the slowest rule, and no colour depends on the width.
                faults = violations(page, axe, contrast=width == DESKTOP_WIDTH)
                found += [(path[:30], width, text) for text in faults]
    assert found == []


def test_axe_finds_nothing_before_the_first_visit_at_a_new_alert_or_in_an_outage(
    audit, page, postgres, axe
):
    page.goto("/")
    assert violations(page, axe) == []
    audit.alert("p-1")
    page.clock.fast_forward(5_000)
    expect(page.locator("#announcement")).to_have_text("New alert")
    assert violations(page, axe) == []
    with database_outage(postgres, audit.database):
        page.clock.fast_forward(5_000)
        expect(page.locator("#stale")).to_be_visible()
        assert violations(page, axe) == []
        assert page.reload().status == 503
        assert violations(page, axe) == []


def test_axe_reports_text_that_cannot_be_read(page, axe):
    page.goto("/")
    page.locator("h1").evaluate("(heading) => heading.style.color = '#eee'")
    [found] = violations(page, axe)
    assert found.startswith("serious color-contrast")
