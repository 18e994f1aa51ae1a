"""The simulated clinics at work: they send each visit and each test when its time comes."""

import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, TypeVar

import polars as pl
from sqlalchemy import Row, text

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.health.partitions import read_partitions
from clinicwatch.audit.store.labels import store_diagnoses
from clinicwatch.demo.feeds import Feed
from clinicwatch.demo.processes import Processes
from clinicwatch.demo.scenario import Scenario
from clinicwatch.domain.diagnosis import Diagnosis

T = TypeVar("T")

_TICK_SECONDS = 0.5


class Clinics:
    """Runs a scenario by the real clock, and reads from the audit what has come of it."""

    def __init__(
        self, scenario: Scenario, feed: Feed, database: Database, processes: Processes
    ) -> None:
        self.sent = 0  # visits
        self._feed = feed
        self._database = database
        self._processes = processes
        self._visits = scenario.future
        self._positives = scenario.positives

    def send(self, visits: pl.DataFrame) -> None:
        self._feed.send(visits)
        self.sent += len(visits)

    def run_until(self, find: Callable[[], T | None]) -> T:
        """Keep the clinics running until `find` returns something true, and return that."""
        while True:
            self._processes.check()
            self._feed.attend()
            self._send_what_is_due()
            if found := find():
                return found
            time.sleep(_TICK_SECONDS)

    def read(self, query: str, **values: object) -> Row[Any] | None:
        """Return the first row of a query on the audit."""
        with self._database.transaction() as connection:
            return connection.execute(text(query), values).first()

    def is_live(self) -> bool:
        """Return whether every partition of the feed is being read."""
        with self._database.transaction() as connection:
            partitions = read_partitions(connection)
        return bool(partitions) and all(partition.attended for partition in partitions)

    def _send_what_is_due(self) -> None:
        now = datetime.now(UTC)
        visits, self._visits = _split(self._visits, now)
        if len(visits):
            self.send(visits)
        positives, self._positives = _split(self._positives, now)
        if len(positives):
            diagnoses = [Diagnosis(patient, at, True) for patient, at in positives.iter_rows()]
            with self._database.transaction() as connection:
                store_diagnoses(connection, diagnoses)


def _split(table: pl.DataFrame, now: datetime) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the rows up to `now` and the rest, of a table that is in time order."""
    due = int((table["time"] <= now).sum())
    return table[:due], table[due:]
