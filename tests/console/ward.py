"""An audit whose rows a test chooses, and a console that serves it."""

import asyncio
import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing, contextmanager
from datetime import UTC, datetime, timedelta
from http.client import HTTPConnection
from typing import NamedTuple
from urllib.parse import urlencode, urlsplit
from uuid import UUID, uuid4

from markupsafe import Markup
from sqlalchemy import make_url, text

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.store.models import store_model
from clinicwatch.console.server import serving
from tests.servers import sql

START = datetime(2021, 3, 1, 15, tzinfo=UTC)  # Monday, 10:00 in New York
FEVER = {
    "measurement": "temperature",
    "value": 38.2,
    "baseline": 36.6,
    "contribution": 2.0,
    "text": "temperature 38.2 °C, usually 36.6",
}


def day(number):
    return START + timedelta(days=number)


class Ward:
    def __init__(self, database, model):
        self.database, self.model, self.seq = database, model, Counter()
        with database.transaction() as connection:
            store_model(connection, model)

    def insert(self, table, **row):
        statement = f"INSERT INTO audit.{table} ({', '.join(row)}) VALUES (:{', :'.join(row)})"
        with self.database.transaction() as connection:
            connection.execute(text(statement), row)

    def visit(self, patient, time=START, clinic="north", outcome="no_change", risk=0.01, **more):
        self.seq[patient] += 1
        row = {
            "patient_id": patient,
            "visit_id": f"v-{self.seq.total()}",
            "time": time,
            "clinic_id": clinic,
            "risk": risk,
            "rule": "posterior",
            "model_version": self.model.version,
        }
        more["measurements"] = json.dumps(more.get("measurements", {"temperature": 36.6}))
        self.insert(
            "decisions", **row, **more, seq=self.seq[patient], outcome=outcome, decided_at=time
        )
        return row

    def alert(self, patient, time=START, clinic="north", risk=0.4, measured=None, **more):
        measured = {"temperature": 38.2} if measured is None else measured
        row = self.visit(patient, time, clinic, "alert", risk, measurements=measured) | {
            "alert_id": str(uuid4()),
            "onset": time - timedelta(days=2),
            "window_end": time + timedelta(days=7),
            "baseline_risk": 0.01,
            "change_probability": 0.9,
            "reasons": json.dumps([FEVER]),
        }
        self.insert("alerts", **row | more)
        return row["alert_id"]

    def worker(self, partition=0, lag=0, seen=timedelta(0)):
        self.insert(
            "offsets",
            topic_id=UUID(int=1),
            partition=partition,
            next_offset=10,
            end_offset=10 + lag,
            model_version=self.model.version,
            seen_at=datetime.now(UTC) - seen,
        )

    def answers(self):
        query = text("SELECT alert_id, action, actor, note FROM audit.alert_actions ORDER BY id")
        with self.database.transaction() as connection:
            return connection.execute(query).all()


class Reply(NamedTuple):
    status: int
    headers: dict
    html: str

    @property
    def words(self):
        return Markup(self.html.replace("<", " <")).striptags()


class Client(NamedTuple):
    url: str

    def send(self, method, path, body=None, headers=None):
        with closing(HTTPConnection(urlsplit(self.url).netloc, timeout=30)) as connection:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read().decode())

    def get(self, path="/", headers=None, **query):
        return self.send("GET", f"{path}?{urlencode(query)}" if query else path, None, headers)

    def post(self, body, headers=None):
        usual = {"Origin": self.url, "Content-Type": "application/x-www-form-urlencoded"}
        given = {name: value for name, value in (usual | (headers or {})).items() if value}
        return self.send("POST", "/actions", body, given)

    def answer(self, alert, action="acknowledged", headers=None, **more):
        fields = {"alert": alert, "action": action, "actor": "charge nurse"} | more
        return self.post(urlencode(fields), headers)


@contextmanager
def console_on(url, access):
    """In a thread, and with no rights but those of clinicwatch_writer."""
    writer = make_url(url).update_query_dict({"options": "-c role=clinicwatch_writer"})
    database = Database(writer.render_as_string(hide_password=False))
    loop, stack = asyncio.new_event_loop(), AsyncExitStack()

    def wait_for(work):
        return asyncio.run_coroutine_threadsafe(work, loop).result()

    with closing(loop), ThreadPoolExecutor(1) as thread:
        thread.submit(loop.run_forever)
        try:
            yield Client(wait_for(stack.enter_async_context(serving(database, access, 0))))
        finally:
            wait_for(stack.aclose())
            wait_for(loop.shutdown_default_executor())
            loop.call_soon_threadsafe(loop.stop)
            database.engine.dispose()


@contextmanager
def outage(server_url, database):
    name = database.engine.url.database
    database.engine.dispose()
    sql(server_url, f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
    ended = "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE datname = %s"
    sql(server_url, ended, name)
    yield
    sql(server_url, f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
