"""The migrations, the guards on the audit's tables, and erasure."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.db.migrations import connect, migrate
from clinicwatch.audit.health.status import read_status
from clinicwatch.errors import InputError
from tests.servers import sql

APPEND_ONLY = ["decisions", "alerts", "alert_actions", "models", "model_files", "erasures"]
APPEND_ONLY += ["revisions", "results", "retractions", "test_results", "access"]


def test_migrating_twice_at_once_is_safe(empty_database_url):
    with pytest.raises(InputError, match="clinicwatch init"):
        connect(empty_database_url)
    with ThreadPoolExecutor() as pool:
        list(pool.map(migrate, [empty_database_url] * 2))
    connect(empty_database_url)


@pytest.mark.parametrize("open_database", [connect, migrate])
def test_database_from_a_newer_release_is_refused(database, empty_database_url, open_database):
    sql(empty_database_url, "UPDATE audit.alembic_version SET version_num = '9999'")
    with pytest.raises(InputError, match="9999, from a newer release"):
        open_database(empty_database_url)


def test_every_column_has_a_comment(database, empty_database_url):
    query = """
        SELECT table_name, column_name, col_description(('audit.' || table_name)::regclass,
               ordinal_position)
        FROM information_schema.columns
        WHERE table_schema = 'audit' AND table_name <> 'alembic_version'
    """
    columns = sql(empty_database_url, query)
    assert {"decisions", "timeline", "open_alerts"} <= {table for table, _, _ in columns}
    assert [column for column in columns if not column[2]] == []


def test_not_even_the_owner_can_change_what_was_decided(url):
    statements = ["UPDATE audit.decisions SET risk = 0"]
    for table in APPEND_ONLY:
        statements += [f"DELETE FROM audit.{table}", f"TRUNCATE audit.{table} CASCADE"]
    for statement in statements:
        with pytest.raises(psycopg.errors.RestrictViolation, match="append-only"):
            sql(url, statement)


def test_erasure_removes_one_patient_and_is_recorded(url, feed):
    [(patient, alert)] = sql(url, "SELECT patient_id, alert_id FROM audit.alerts LIMIT 1")
    insert_action = (
        "INSERT INTO audit.alert_actions (alert_id, action, actor) VALUES (%s, 'confirmed', 'ward')"
    )
    sql(url, insert_action, alert)
    insert_dead_letter = """
        INSERT INTO audit.dead_letters (cause, detail, key, value, headers, kafka_partition,
        kafka_offset) VALUES ('invalid', '', %s, %s, '', 0, 0)
    """
    other_patients_message = f'{{"patient_id": "{patient}0"'.encode()
    sql(url, insert_dead_letter, patient.encode(), b"\xff\0")
    sql(url, insert_dead_letter, None, f'{{"patient_id": "{patient}"'.encode())
    sql(url, insert_dead_letter, None, other_patients_message)
    visits = (feed.visits["patient_id"] == patient).sum()

    assert sql(url, "SELECT audit.erase_patient(%s, 'order 12')", patient) == [(visits,)]

    assert sql(url, "SELECT count(*) FROM audit.decisions") == [(len(feed.visits) - visits,)]
    with connect(url).transaction() as connection:
        counted = sql(url, "SELECT outcome, count(*) FROM audit.decisions GROUP BY 1")
        assert read_status(connection).outcomes == dict(counted)
    assert sql(url, "SELECT 1 FROM audit.alerts WHERE patient_id = %s", patient) == []
    assert sql(url, "SELECT value FROM audit.dead_letters") == [(other_patients_message,)]
    assert sql(url, "SELECT reason, decisions FROM audit.erasures") == [("order 12", visits)]
    with pytest.raises(psycopg.errors.RestrictViolation):
        sql(url, "DELETE FROM audit.decisions")


@pytest.mark.parametrize(
    "address",
    [
        "postgresql://user:hunter2@127.0.0.1:notaport/audit",
        "postgresql://user:a@hunter2@127.0.0.1/audit",
        "mysql://user:hunter2@127.0.0.1/audit",
        "host=127.0.0.1 password=hunter2",
    ],
)
def test_bad_url_is_refused_without_its_password(address):
    with pytest.raises(InputError, match="URL") as refusal:
        Database(address)
    assert "hunter2" not in str(refusal.value)


def test_database_error_does_not_quote_the_row(database):
    insert = "INSERT INTO audit.decisions (patient_id) VALUES ('patient-7')"
    with (
        pytest.raises(RuntimeError, match="null value") as failure,
        database.transaction() as connection,
    ):
        connection.exec_driver_sql(insert)
    assert "patient-7" not in str(failure.value)
    assert failure.value.__suppress_context__
