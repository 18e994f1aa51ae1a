"""Time the console's pages, `status` and the upgrade, at 0.5 and at 15 million decisions.

python -m benchmarks.console [--copies 30]

The larger audit has thirty times the patients, clinics and alerts. It needs 20 GB of disk.
"""

import argparse
import math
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
from clinicwatch.console.access import Access
from clinicwatch.console.reader import AuditReader, CacheSettings
from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.engine.engine import Engine
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.pipeline import MemoryStore, Pipeline
from tests import servers
from tests.console.client import Client, running_console
from tests.rig import run

PATIENTS = 5650
DAYS = 220
OLD_SCHEMA = "0003"  # the schema from which the upgrade is timed
# The scan behind the outcomes page is timed once, and must not run again while pages are timed.
SCAN_ONCE = CacheSettings(scan_cost_factor=math.inf)
ALL_CLINICS = {"Authorization": "Bearer token", "X-User": "lead", "X-Clinics": "*"}
ONE_CLINIC = ALL_CLINICS | {"X-User": "nurse", "X-Clinics": "1/c-001"}
PAGES = {
    "alerts": ("/", ALL_CLINICS),
    "alerts of one clinic": ("/", ONE_CLINIC),
    "watch list": ("/watch", ALL_CLINICS),
    "watch list of one clinic": ("/watch", ONE_CLINIC),
    "overdue": ("/overdue", ALL_CLINICS),
    "overdue at one clinic": ("/overdue", ONE_CLINIC),
    "highest risk": ("/risk", ALL_CLINICS),
    "highest risk of one clinic": ("/risk", ONE_CLINIC),
    "a patient": ("/patient?id=1/p-000007", ALL_CLINICS),
    "an alert's link": ("/alert?id={alert}", ALL_CLINICS),
    "feed health": ("/feed", ALL_CLINICS),
    "feed health of one clinic": ("/feed", ONE_CLINIC),
    "outcomes": ("/outcomes", ALL_CLINICS),
}
SEARCHES = {
    "a surname": ("Family77x", ALL_CLINICS),
    "a surname at one clinic": ("Family77x", ONE_CLINIC),
    "part of an id": ("00077", ALL_CLINICS),
    "part of an id at one clinic": ("00077", ONE_CLINIC),
}

# Every patient has a name, with one of 500 surnames. One in 50 is away, and one in 100 has a
# duplicate id without visits.
ROSTER = """
CREATE TEMPORARY TABLE numbered AS
SELECT *, row_number() OVER (ORDER BY md5(patient_id)) AS n FROM audit.patients;
INSERT INTO audit.roster_updates
    (patient_id, time, name, search_name, birth_date, clinic_id, status)
SELECT patient_id, time, name, lower(name), date '1940-01-01' + mod(n, 15000)::int, clinic_id,
       CASE mod(n, 50) WHEN 0 THEN 'away' ELSE 'active' END
FROM numbered, concat('Given', mod(n, 199), ' Family', mod(n, 500), 'x') AS name;
INSERT INTO audit.merged_ids (patient_id, merged_into)
SELECT 'duplicate-' || n, patient_id FROM numbered WHERE mod(n, 100) = 1;
ANALYZE audit.roster_updates, audit.merged_ids;
"""

# Each mode says which of the cached queries are run again for every request.
CACHE_MODES = {
    "its own figures anew": lambda query: query is not read_clinic_activity,
    "and the clinics' too": lambda query: True,
}


def copy_audit(source: str, url: str, copies: int) -> None:
    """Fill an audit of the old schema with copies of each patient, in the order of time."""
    migrate(url, to=OLD_SCHEMA).engine.dispose()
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
            columns = (f"n || '/' || {name}" if name.endswith("_id") else name for name in names)
            # Pages announce the alerts of the last hour, which would otherwise be all of them.
            columns = ("time" if column == "raised_at" else column for column in columns)
            new.execute(f"""
                INSERT INTO audit.{table} SELECT {", ".join(columns)}
                FROM (SELECT * FROM {table} ORDER BY time OFFSET 0) AS rows,
                LATERAL (SELECT generate_series(1, {copies}) WHERE rows.time IS NOT NULL) AS c (n)
            """)
    servers.sql(url, "VACUUM ANALYZE")


def restore_watch_limit(url: str, model: TrainedModel) -> None:
    """Store the model's watch limit, for which the old schema had no column."""
    with psycopg.connect(url) as connection:
        connection.execute("SET session_replication_role = replica")  # This lifts the triggers.
        connection.execute(
            "UPDATE audit.models SET watch_limit = %s, window_seconds = %s",
            (model.settings.watch_limit, model.profile.window / 1e6),
        )


def seconds(action: Callable[[], object]) -> float:
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def compare(name: str, actions: list[Callable[[], object]], rounds: int) -> None:
    """Print the median times on both audits. They take turns, so other load affects both alike."""
    timings = [[seconds(action) for action in actions] for _ in range(rounds + 1)][1:]
    small, large = (1000 * statistics.median(times) for times in zip(*timings, strict=True))
    print(f"{name:48} {small:7.0f} ms {large:7.0f} ms {large / small:5.1f}", flush=True)


def fetch(console: Client, path: str, headers: dict[str, str]) -> str:
    reply = console.get(path, headers)
    assert reply.status == 200, reply.words
    return reply.html


def search(console: Client, text: str, headers: dict[str, str]) -> None:
    reply = console.submit("/search", headers, text=text)
    assert reply.status == 200, reply.words


def wait_for_outcomes(console: Client) -> None:
    while "Reading the audit" in fetch(console, "/outcomes", ALL_CLINICS):
        time.sleep(0.5)


def main(copies: int) -> None:
    cohort = simulate(PATIENTS, DAYS, seed=2)
    with scratch() as folder, servers.postgres() as postgres, ExitStack() as stack:
        source, *urls = (stack.enter_context(servers.scratch_database(postgres)) for _ in range(3))
        model = dialysis_model(folder)
        pipeline, store = Pipeline(Engine(model), migrate(source)), MemoryStore()
        for visits in cohort.visits.iter_slices(20_000):
            pipeline.backfill(visits, store)

        consoles, access = [], Access.of("127.0.0.1", "token", (), "X-User", "X-Clinics")
        for url, times in zip(urls, (1, copies), strict=True):
            copy_audit(source, url, times)
            upgrade = seconds(partial(migrate, url))
            restore_watch_limit(url, model)
            with psycopg.connect(url) as connection:
                connection.execute(ROSTER)
            positives = [
                (f"{n + 1}/{patient}", at)
                for patient, at in cohort.positives.rows()
                for n in range(times)
            ]
            with migrate(url).transaction() as connection:
                store_diagnoses(
                    connection, [Diagnosis(patient, at, True) for patient, at in positives]
                )
            servers.sql(url, "ANALYZE audit.test_results")
            console = stack.enter_context(running_console(url, access, SCAN_ONCE))
            consoles.append(console)
            [(open_alerts,)] = servers.sql(url, "SELECT count(*) FROM audit.open_alerts")
            [(overdue,)] = servers.sql(url, "SELECT count(*) FROM audit.overdue")
            scan = seconds(partial(wait_for_outcomes, console))
            print(
                f"{times * len(cohort.visits):,} decisions, {open_alerts:,} open alerts, "
                f"{overdue:,} overdue: upgraded in {upgrade:.0f} s; outcomes read in {scan:.0f} s",
                flush=True,
            )
        measure(consoles, urls)
        measure_backlog(consoles, urls)


def measure(consoles: list[Client], urls: list[str]) -> None:
    """Time each page in each cache mode, and then searches and the command `status`."""
    [(alert,)] = servers.sql(urls[0], "SELECT min(alert_id) FROM audit.open_alerts")
    original = AuditReader.cached
    for mode, skips_cache in CACHE_MODES.items():

        async def cached(self, query, *arguments, skips_cache=skips_cache):
            if skips_cache(query):
                return await self.run(query, *arguments)
            return await original(self, query, *arguments)

        AuditReader.cached = cached
        for name, (path, headers) in PAGES.items():
            page = path.format(alert=alert), headers
            actions = [partial(fetch, console, *page) for console in consoles]
            compare(f"{name}, {mode}", actions, 15)
    AuditReader.cached = original
    for name, arguments in SEARCHES.items():
        compare(name, [partial(search, console, *arguments) for console in consoles], 15)
    compare("status", [partial(run, "status", "--database", url) for url in urls], 5)


def measure_backlog(consoles: list[Client], urls: list[str]) -> None:
    """Time the board as it would be if every alert had been published, and none ever answered."""
    for url in urls:
        servers.sql(url, "INSERT INTO audit.publications SELECT alert_id, seq FROM audit.alerts")
        servers.sql(url, "ANALYZE audit.publications, audit.unanswered")
        [(count,)] = servers.sql(url, "SELECT count(*) FROM audit.unanswered")
        print(f"{count:,} unanswered alerts")
    for name in ("alerts", "alerts of one clinic"):
        actions = [partial(fetch, console, *PAGES[name]) for console in consoles]
        compare(f"{name}, none ever answered", actions, 15)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copies", type=int, default=30)
    main(parser.parse_args().copies)
