import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from clinicwatch.console.access import Access
from tests.console.audit_builder import AuditBuilder
from tests.console.client import WAIT_FOR_SCANS, running_console

CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-sync",
    "--disable-background-networking",
    "--disable-component-update",
]

expect.set_options(timeout=30_000)


@pytest.fixture
def audit(database, dialysis_model):
    return AuditBuilder(database, dialysis_model)


@pytest.fixture
def cache_settings():
    """The settings of `console`. A test overrides them by parametrizing this name."""
    return WAIT_FOR_SCANS


@pytest.fixture
def console(database, empty_database_url, cache_settings):
    with running_console(empty_database_url, Access.of("127.0.0.1"), cache_settings) as client:
        yield client


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)


@pytest.fixture
def page(browser, console):
    """A page whose clock the test moves.

    The test fails on a script error, a Content Security Policy violation or a request elsewhere.
    """
    errors = []
    with browser.new_context(base_url=console.url) as context:
        page = context.new_page()
        page.clock.install()
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda line: "Security Policy" in line.text and errors.append(line))
        page.on("request", lambda sent: sent.url.startswith(console.url) or errors.append(sent))
        yield page
    assert errors == []
