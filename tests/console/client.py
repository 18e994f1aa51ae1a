"""A console that runs in the test's process, and an HTTP client for it."""

import asyncio
import re
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing, contextmanager
from http.client import HTTPConnection
from typing import NamedTuple
from urllib.parse import urlencode, urlsplit

from markupsafe import Markup
from sqlalchemy import make_url

from clinicwatch.audit.db.connection import Database
from clinicwatch.console.access import Access
from clinicwatch.console.reader import CacheSettings
from clinicwatch.console.server import serving

PHONE = {"width": 390, "height": 844}

# Pages wait for the scan behind the outcomes page, however busy the machine is.
WAIT_FOR_SCANS = CacheSettings(scan_wait_seconds=110)
NO_CACHING = CacheSettings(ttl_seconds=0, scan_cost_factor=0, scan_wait_seconds=110)

BEHIND_PROXY = Access.of("127.0.0.1", "token", (), "X-User", "X-Clinics")


def staff_of(clinic):
    """Return the headers that the proxy of `BEHIND_PROXY` sends for a nurse of one clinic."""
    return {"Authorization": "Bearer token", "X-User": f"{clinic} nurse", "X-Clinics": clinic}


def basic_auth(password):
    return {"Authorization": "Basic " + b64encode(f"nurse:{password}".encode()).decode()}


def listed_patients(reply):
    """Return the names, or else the ids, of the patients in a page's rows."""
    return re.findall(r'<td><a class="patient" [^>]*><bdi>(.*?)</bdi>', reply.html)


def linked_patients(reply):
    """Return the names, or else the ids, of all the patients that a page links to."""
    return re.findall(r'<a class="patient" [^>]*><bdi>(.*?)</bdi>', reply.html)


class Reply(NamedTuple):
    status: int
    headers: dict
    html: str

    @property
    def words(self):
        """The page's text, without tags and with single spaces."""
        return Markup(self.html.replace("<", " <").replace("&nbsp;", " ")).striptags()


class Client(NamedTuple):
    url: str

    def send(self, method, path, body=None, headers=None):
        with closing(HTTPConnection(urlsplit(self.url).netloc, timeout=120)) as connection:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read().decode())

    def get(self, path="/", headers=None, **query):
        return self.send("GET", f"{path}?{urlencode(query)}" if query else path, None, headers)

    def post(self, body, headers=None, path="/actions"):
        defaults = {"Origin": self.url, "Content-Type": "application/x-www-form-urlencoded"}
        sent = {name: value for name, value in (defaults | (headers or {})).items() if value}
        return self.send("POST", path, body, sent)

    def submit(self, path, headers=None, **fields):
        """Post a form, and follow the redirect if there is one."""
        reply = self.post(urlencode({"actor": "charge nurse"} | fields), headers, path)
        return self.get(reply.headers["Location"], headers) if reply.status == 303 else reply

    def answer(self, alert, action="acknowledged", headers=None, **overrides):
        fields = {"alert": alert, "action": action, "actor": "charge nurse"} | overrides
        return self.post(urlencode(fields, doseq=True), headers)


@contextmanager
def running_console(url, access, cache_settings=WAIT_FOR_SCANS, role="writer", **options):
    """Yield a client of a console that runs in a thread, with only one role's rights."""
    as_role = make_url(url).update_query_dict({"options": f"-c role=clinicwatch_{role}"})
    database = Database(as_role.render_as_string(hide_password=False))
    loop, stack = asyncio.new_event_loop(), AsyncExitStack()

    def wait_for(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result()

    with closing(loop), ThreadPoolExecutor(1) as thread:
        thread.submit(loop.run_forever)
        try:
            server = serving(database, access, 0, cache_settings, **options)
            yield Client(wait_for(stack.enter_async_context(server)))
        finally:
            wait_for(stack.aclose())
            wait_for(loop.shutdown_default_executor())
            loop.call_soon_threadsafe(loop.stop)
            database.engine.dispose()
