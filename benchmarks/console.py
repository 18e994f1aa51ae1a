"""The console's pages, `status` and the upgrade, on half a million decisions and on 15 million.

python -m benchmarks.console [--copies 30]

The larger audit has thirty times the patients, clinics and alerts. It needs 20 GB of disk.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import psycopg

from benchmarks.bench import dialysis_model, scratch
from clinicwatch.audit.db.migrations import migrate
from clinicwatch.audit.health.clinics import read_clinic_activity
from clinicwatch.audit.store.labels import store_diagnoses
from clinicwatch.console import reader
from clinicwatch.console.access import Access
from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.engine.engine import Engine
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.pipeline import MemoryStore, Pipeline
from tests import servers
from tests.console.ward import Client, console_on
from tests.rig import run

PATIENTS, DAYS, RELEASED = 5650, 220, "0003"
EVERYWHERE = {"Authorization": "Bearer token", "X-User": "lead", "X-Clinics": "*"}
ONE_CLINIC = EVERYWHERE | {"X-User": "nurse", "X-Clinics": "1/c-001"}
PAGES = {
    "alerts": ("/", EVERYWHERE),
    "alerts of one clinic": ("/", ONE_CLINIC),
    "highest risk": ("/risk", EVERYWHERE),
    "highest risk of one clinic": ("/risk", ONE_CLINIC),
    "a patient": ("/patient?id=1/p-000007", EVERYWHERE),
    "part of an id": ("/patient?id=00077", EVERYWHERE),
    "feed health": ("/feed", EVERYWHERE),
    "feed health of one clinic": ("/feed", ONE_CLINIC),
    "outcomes": ("/outcomes", EVERYWHERE),
}

# Which of the results that screens share for 15 seconds are computed again for each request.
STATES = {
    "its own figures anew": lambda query: query is not read_clinic_activity,
    "and the clinics' too": lambda query: True,
}


def multiply(source: str, url: str, copies: int) -> None:
    """Fill an audit of the released schema with copies of each patient, in the order of time."""
    migrate(url, to=RELEASED).engine.dispose()
    with psycopg.connect(source) as old, psycopg.connect(url) as new:
        new.execute("SET maintenance_work_mem = '1GB'; SET work_mem = '1GB'")
        for table in ("models", "model_files", "decisions", "alerts"):
            names = [column.name for column in new.execute(f"TABLE audit.{table}").description]
            new.execute(f"CREATE TEMPORARY TABLE {table} (LIKE audit.{table})")
            with (
                old.cursor().copy(f"COPY audit.{table} ({', '.join(names)}) TO STDOUT") as rows,
                new.cursor().copy(f"COPY {table} FROM STDIN") as staged,
            ):
                for row in rows:
                    staged.write(row)
            if "patient_id" not in names:
                new.execute(f"INSERT INTO audit.{table} TABLE {table}")
                continue
            own = (f"n || '/' || {name}" if name.endswith("_id") else name for name in names)
            new.execute(f"""
                INSERT INTO audit.{table} SELECT {", ".join(own)}
                FROM (SELECT * FROM {table} ORDER BY time OFFSET 0) AS rows,
                LATERAL (SELECT generate_series(1, {copies}) WHERE rows.time IS NOT NULL) AS c (n)
            """)
    servers.sql(url, "VACUUM ANALYZE")


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def compare(name: str, works: list[Callable[[], object]], rounds: int) -> None:
    """In turns, so that whatever else the machine does falls on both."""
    taken = [[seconds(work) for work in works] for _ in range(rounds + 1)][1:]
    small, large = (1000 * statistics.median(each) for each in zip(*taken, strict=True))
    print(f"{name:48} {small:7.0f} ms {large:7.0f} ms {large / small:5.1f}", flush=True)


def fetch(console: Client, path: str, headers: dict[str, str]) -> str:
    reply = console.get(path, headers)
    assert reply.status == (404 if "00077" in path else 200), reply.words
    return reply.html


def await_outcomes(console: Client) -> None:
    while "Reading the audit" in fetch(console, "/outcomes", EVERYWHERE):
        time.sleep(0.5)


def main(copies: int) -> None:
    cohort = simulate(PATIENTS, DAYS, seed=2)
    with scratch() as folder, servers.postgres() as postgres, ExitStack() as stack:
        source, *urls = (stack.enter_context(servers.scratch_database(postgres)) for _ in range(3))
        pipeline, store = Pipeline(Engine(dialysis_model(folder)), migrate(source)), MemoryStore()
        for visits in cohort.visits.iter_slices(20_000):
            pipeline.backfill(visits, store)

        consoles, access = [], Access.of("127.0.0.1", "token", (), "X-User", "X-Clinics")
        for url, times in zip(urls, (1, copies), strict=True):
            multiply(source, url, times)
            upgrade = seconds(partial(migrate, url))
            tests = [
                (f"{n + 1}/{who}", at) for who, at in cohort.positives.rows() for n in range(times)
            ]
            with migrate(url).transaction() as connection:
                store_diagnoses(connection, [Diagnosis(who, at, True) for who, at in tests])
            servers.sql(url, "ANALYZE audit.test_results")
            consoles.append(console := stack.enter_context(console_on(url, access)))
            [(open_alerts,)] = servers.sql(url, "SELECT count(*) FROM audit.open_alerts")
            reading = seconds(partial(await_outcomes, console))
            print(
                f"{times * len(cohort.visits):,} decisions, {open_alerts:,} open alerts: "
                f"upgraded in {upgrade:.0f} s; outcomes read in {reading:.0f} s",
                flush=True,
            )
        measure(consoles, urls)


def measure(consoles: list[Client], urls: list[str]) -> None:
    reader.AuditView.study = _last_study  # its pass over the audit is timed above
    shared = reader.AuditView.survey
    for state, anew in STATES.items():

        async def survey(self, query, *arguments, anew=anew):
            return await (
                self.run(query, *arguments) if anew(query) else shared(self, query, *arguments)
            )

        reader.AuditView.survey = survey
        for name, page in PAGES.items():
            compare(f"{name}, {state}", [partial(fetch, each, *page) for each in consoles], 15)
    compare("status", [partial(run, "status", "--database", url) for url in urls], 5)


async def _last_study(self: reader.AuditView, *arguments: object) -> object:
    return self._studied


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copies", type=int, default=30)
    main(parser.parse_args().copies)
