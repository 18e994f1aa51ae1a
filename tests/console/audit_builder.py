"""Fills an audit with rows that a test chooses, without running the engine."""

import json
from collections import Counter
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from uuid import UUID, uuid4

import msgspec
from sqlalchemy import text

from clinicwatch.audit.store.models import store_model
from clinicwatch.audit.store.roster import store_roster_updates
from clinicwatch.domain.roster import RosterUpdate
from clinicwatch.engine.alerting.reasons import limit_reason
from clinicwatch.model.directory import CLASSIFIER, TrainedModel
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


def with_watch_limit(model, limit):
    """Return the model with a limit that does not depend on how it was trained."""
    settings = msgspec.structs.replace(model.settings, watch_limit=limit)
    return TrainedModel.assemble(settings, {CLASSIFIER: model.files[CLASSIFIER]})


class AuditBuilder:
    """Inserts visits, alerts and workers' heartbeats, with defaults for most columns."""

    def __init__(self, database, model):
        self.database = database
        self.model = model
        self.seq = Counter()
        with database.transaction() as connection:
            store_model(connection, model)

    def insert(self, table, **row):
        statement = f"INSERT INTO audit.{table} ({', '.join(row)}) VALUES (:{', :'.join(row)})"
        with self.database.transaction() as connection:
            connection.execute(text(statement), row)

    def visit(self, patient, time=START, clinic="north", outcome="no_change", risk=0.01, **columns):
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
        columns["measurements"] = json.dumps(columns.get("measurements", {"temperature": 36.6}))
        self.insert(
            "decisions", **row, **columns, seq=self.seq[patient], outcome=outcome, decided_at=time
        )
        return row

    def alert(self, patient, time=START, clinic="north", risk=0.4, measured=None, **columns):
        measured = {"temperature": 38.2} if measured is None else measured
        row = self.visit(patient, time, clinic, "alert", risk, measurements=measured) | {
            "alert_id": str(uuid4()),
            "onset": time - timedelta(days=2),
            "window_end": time + timedelta(days=7),
            "baseline_risk": 0.01,
            "change_probability": 0.9,
            "reasons": json.dumps([FEVER]),
        }
        self.insert("alerts", **row | columns)
        return row["alert_id"]

    def urgent_alert(self, patient, time=START, clinic="north", risk=0.4, **values):
        reasons = [limit_reason(self.model.profile, *item) for item in values.items()]
        return self.alert(
            patient,
            time,
            clinic,
            risk,
            measured=values,
            rule="limit",
            limits=list(values),
            reasons=msgspec.json.encode(reasons).decode(),
            published=True,
        )

    def positive(self, patient, time, code=None):
        columns = {"positive": True, "result_id": "", "revision": 0, "corrects": False}
        self.insert("test_results", patient_id=patient, time=time, code=code, **columns)

    def roster(self, patient, time=START, **fields):
        with self.database.transaction() as connection:
            store_roster_updates(connection, [RosterUpdate(patient, time, **fields)])

    def key(self, patient):
        """Return what stands for the patient in an address."""
        query = text("SELECT page_key FROM audit.newest_visits WHERE patient_id = :patient")
        with self.database.transaction() as connection:
            return connection.scalar(query, {"patient": patient}).hex

    def delivery(self, alert, route, time=START, **columns):
        row = {"route_id": str(uuid4()), "subject": alert, "event": "alert", "delivered_at": time}
        self.insert("deliveries", alert_id=alert, route=route, **row | columns)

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


@contextmanager
def database_outage(server_url, database):
    """End the database's connections, and refuse new ones until the block ends."""
    name = database.engine.url.database
    database.engine.dispose()
    sql(server_url, f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
    ended = "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE datname = %s"
    sql(server_url, ended, name)
    yield
    sql(server_url, f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
