import asyncio
from contextlib import ExitStack, closing

import pytest
from msgspec.structs import replace

from clinicwatch.engine.engine import Engine
from clinicwatch.model.directory import CLASSIFIER, TrainedModel
from clinicwatch.notify import events
from clinicwatch.notify.routes import load_routes
from clinicwatch.notify.service import Timing, deliver_next
from tests.engine import examples
from tests.log import Log
from tests.notify.receivers import SECRET, HttpReceiver, MailServer
from tests.notify.routes_file import write_routes


@pytest.fixture
def http():
    """A function that starts an HTTP receiver."""
    with ExitStack() as stack:
        yield lambda status=200: stack.enter_context(closing(HttpReceiver(status)))


@pytest.fixture
def hook(http):
    return http()


@pytest.fixture
def smtp():
    with closing(MailServer()) as server:
        yield server


@pytest.fixture
def routes(tmp_path, monkeypatch):
    """A function that writes its arguments to routes.toml, and loads that."""
    monkeypatch.setenv("HOOK_SECRET", SECRET)
    return lambda *entries: load_routes(write_routes(tmp_path / "routes.toml", *entries))


@pytest.fixture(scope="session")
def ward_engine():
    """A temperature of 37.5 °C reaches the watch list, 39 alerts, and a pulse of 200 is urgent."""
    plain = examples.model(charted=True)
    profile = replace(plain.profile, overdue=3.5)
    settings = replace(plain.settings, profile=profile, watch_limit=0.04)
    return Engine(TrainedModel.assemble(settings, {CLASSIFIER: plain.files[CLASSIFIER]}))


@pytest.fixture
def log(ward_engine, database, empty_database_url):
    return Log(ward_engine, database, empty_database_url)


@pytest.fixture
def deliver(database):
    """A function that does one round of the service's work: it fills the queue and sends."""

    async def one_round(routes):
        await database.run(events.forget_replaced, routes)
        await database.run(events.queue_alerts, routes)
        for event, fill in events.SLOW.items():
            if any(event in route.events for route in routes):
                await database.run(fill, routes)
        for route in routes:
            while await deliver_next(database.run, route, Timing(first_retry=30)):
                pass

    return lambda routes: asyncio.run(one_round(routes))
