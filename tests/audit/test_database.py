"""Postgres as hospitals run it: behind a pooler, on several hosts, and failing over."""

import subprocess
from contextlib import contextmanager
from urllib.parse import quote

import psutil
import pytest
from sqlalchemy import make_url, text

from clinicwatch.audit.db.connection import Database
from clinicwatch.errors import UnavailableError
from tests import servers
from tests.rig import deployment, wait_until
from tests.servers import sql


@pytest.fixture(scope="module")
def local_postgres():
    with servers.local_postgres() as server:
        yield server


def test_whole_path_runs_through_pgbouncer(
    local_postgres, broker, model_dir, feed, dialysis_engine, tmp_path
):
    with (
        servers.pgbouncer(local_postgres) as url,
        deployment(broker, url, model_dir, tmp_path, 0) as rig,
    ):
        feed.write(tmp_path)
        rig.run("init")
        workers = rig.start("a"), rig.start("b")
        rig.wait(lambda: all(worker.is_ready() for worker in workers))
        for part in feed.visits.iter_slices(1000):
            rig.publish(part)
        rig.assert_undisturbed(dialysis_engine, feed.visits)
        assert not any("Postgres" in worker.log for worker in workers)
        rig.run("hazard", tmp_path / "hazard.csv")
        rig.run("verify")
        rig.run("status", "--check")


@pytest.mark.parametrize(
    ("hosts", "expected"),
    [
        ("a:5433,b/audit", {"host": "a,b", "port": "5433,"}),
        ("user:p,w@a,b:6432/audit?sslmode=require", {"host": "a,b", "port": ",6432"}),
        ("[::1]:5433,%2Frun%2Fpg/audit", {"host": "::1,/run/pg", "port": "5433,"}),
        ("/audit?host=a,b&port=1,2", {"host": "a,b", "port": "1,2"}),
        ("user:p,w@a:5433/audit", {"host": "a", "port": 5433, "password": "p,w"}),
    ],
)
def test_hosts_are_read_as_libpq_reads_them(hosts, expected):
    engine = Database(f"postgresql://{hosts}").engine
    _, options = engine.dialect.create_connect_args(engine.url)
    assert {name: options[name] for name in expected} == expected
    assert options["dbname"] == "audit"


@contextmanager
def standby_of(primary, directory):
    """Give the URL of a streaming replica, which the block may promote."""
    program = primary.bin_path / "pg_basebackup"
    copy = [
        program,
        "-d",
        primary.get_uri(),
        "-D",
        directory,
        "--write-recovery-conf",
        "-c",
        "fast",
    ]
    subprocess.run(copy, check=True, user=primary.system_user, cwd="/")
    (directory / ".s.PGSQL.5432.lock").unlink(missing_ok=True)
    control = [primary.bin_path / "pg_ctl", "--silent", "-D", directory]
    start = ["-o", f"-h '' -k {directory}", "-l", directory / "log", "start"]
    subprocess.run([*control, *start], check=True, user=primary.system_user, cwd="/")
    try:
        yield f"postgresql://postgres@/postgres?host={directory}"
    finally:
        subprocess.run([*control, "-m", "immediate", "stop"], user=primary.system_user, cwd="/")


def test_worker_follows_a_switchover(broker, model_dir, feed, dialysis_engine, tmp_path):
    first, second = feed.visits.iter_slices(len(feed.visits) // 2 + 1)
    with servers.local_postgres() as old, standby_of(old, old.pgdata / "standby") as new:
        sockets = [quote(make_url(url).query["host"], safe="") for url in (new, old.get_uri())]
        both = f"postgresql://postgres@{','.join(sockets)}/postgres"
        with deployment(broker, both, model_dir, tmp_path) as rig:
            rig.url = old.get_uri()
            worker = rig.start()
            rig.publish(first)
            rig.drain()
            # The old primary stays up, and so do the worker's connections to it.
            sql(rig.url, "ALTER SYSTEM SET default_transaction_read_only = on")
            sql(rig.url, "SELECT pg_reload_conf()")
            wait_until(lambda: sql(rig.url, "SHOW default_transaction_read_only") == [("on",)])
            [(written,)] = sql(rig.url, "SELECT pg_current_wal_flush_lsn()::text")
            has_replayed = "SELECT pg_last_wal_replay_lsn() >= %s::pg_lsn"
            wait_until(lambda: sql(new, has_replayed, written) == [(True,)])
            assert sql(new, "SELECT pg_promote()") == [(True,)]
            rig.url = new
            rig.publish(second)
            rig.assert_undisturbed(dialysis_engine, feed.visits)
            assert "read-only" in worker.log
            assert "starting over" not in worker.log


@pytest.mark.slow
def test_frozen_backend_is_given_up_and_a_slow_statement_cancelled(local_postgres):
    database = Database(local_postgres.get_uri(), statement_timeout=1)

    def ask(query):
        with database.transaction() as connection:
            return connection.scalar(text(query))

    backend = psutil.Process(ask("SELECT pg_backend_pid()"))
    backend.suspend()
    try:
        with pytest.raises(UnavailableError, match="no answer within 1 s"):
            ask("SELECT 1")
        assert ask("SELECT pg_backend_pid()") != backend.pid
    finally:
        backend.resume()
    with pytest.raises(UnavailableError, match="statement timeout"):
        ask("SELECT pg_sleep(60)")
