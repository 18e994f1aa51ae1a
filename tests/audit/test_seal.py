"""A seal detects every change to the audit, and survives what is allowed to happen."""

import json
import time
from types import SimpleNamespace

import psycopg
import pytest

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.integrity import seal
from clinicwatch.audit.store.labels import store_diagnoses
from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.errors import InputError
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.pipeline import MemoryStore, Pipeline
from tests.rig import run
from tests.servers import scratch_database, sql

DISMISS = (
    "INSERT INTO audit.alert_actions (alert_id, action, actor) SELECT alert_id, 'dismissed', 'a'"
)
INSERT_ACCESS = "INSERT INTO audit.access (actor, patient_id) VALUES ('nurse', %s)"
WITHOUT_TRIGGERS = "SET session_replication_role = replica"
INSERT_DEAD_LETTER = """
    INSERT INTO audit.dead_letters (cause, detail, key, headers, kafka_partition, kafka_offset)
    VALUES ('invalid', '', convert_to(%s, 'UTF8'), '', 0, 0)
"""


def create_seal(database):
    return seal.create_seal(database, on_progress=lambda patients: None)


def differences(database, sealed):
    return seal.check_against_seal(database, sealed, on_progress=lambda patients: None).differences


@pytest.fixture
def versions(feed):
    return chart(feed.visits.head(4000), 0, in_pieces=False, mistakes=20).drop("sent")


@pytest.fixture
def patient(database, empty_database_url, dialysis_engine, versions):
    """Audit the first half of the versions, and return a patient who has rows of every kind."""
    url = empty_database_url
    Pipeline(dialysis_engine, database).backfill(versions.head(2000), MemoryStore())
    [(name,)] = sql(
        url, "SELECT min(patient_id) FROM audit.alert_status WHERE status = 'retracted'"
    )
    sql(url, f"{DISMISS} FROM audit.alerts")
    for statement in (INSERT_ACCESS, INSERT_DEAD_LETTER):
        sql(url, statement, name)
    with database.transaction() as connection:
        store_diagnoses(connection, [Diagnosis(name, versions["time"][0], True)])
    return name


@pytest.mark.slow
def test_every_change_breaks_the_seal(database, empty_database_url, postgres, patient):
    sealed = create_seal(database)
    where = f"WHERE patient_id = '{patient}'"
    changes = {
        f"DELETE FROM audit.decisions {where} AND seq > 3": "removed from decisions",
        f"DELETE FROM audit.decisions {where}": "without an erasure",
        f"UPDATE audit.decisions SET decided_at = decided_at + '1 us' {where} AND seq > 1": (
            "changed"
        ),
        f"UPDATE audit.decisions SET patient_id = 'another' {where}": "without an erasure",
        f"DELETE FROM audit.revisions {where}": "removed from revisions",
        f"UPDATE audit.alerts SET raised_at = now() {where}": "changed",
        "DELETE FROM audit.retractions": "removed from retractions",
        "UPDATE audit.alert_actions SET actor = 'b'": "changed",
        "DELETE FROM audit.access": "1 removed from access",
        "UPDATE audit.test_results SET positive = false": "changed",
        "DELETE FROM audit.dead_letters": "without an erasure",
        "UPDATE audit.model_files SET content = ''": "changed",
        "ALTER TABLE audit.access DROP actor": "no column",
    }
    assert differences(database, sealed) == []
    database.engine.dispose()
    for change, description in changes.items():
        with scratch_database(postgres, empty_database_url) as copy_url:
            sql(copy_url, f"{WITHOUT_TRIGGERS}; {change}")
            detected = differences(Database(copy_url), sealed)
        assert detected, change
        assert description in detected[0].audited, change


@pytest.mark.slow
def test_seal_holds_through_growth_an_upgrade_and_a_recorded_erasure(
    database, empty_database_url, patient, dialysis_engine, versions, tmp_path
):
    url = empty_database_url
    path = tmp_path / "seal.json"
    run("verify", "--database", url, "--write-seal", path)
    assert b"p-0" not in path.read_bytes()
    assert "new file" in run("verify", "--database", url, "--write-seal", path, status=2).stderr

    Pipeline(dialysis_engine, database).backfill(versions, MemoryStore())
    sql(url, f"{DISMISS} FROM audit.alerts")
    sql(url, "UPDATE audit.dead_letters SET redriven_at = now()")
    sql(url, "ALTER TABLE audit.access ADD newer integer DEFAULT 1")
    sql(url, f"ALTER DATABASE {database.engine.url.database} SET TimeZone = 'Asia/Tokyo'")
    sql(url, "SELECT audit.erase_patient(%s, 'request 7')", patient)
    messages = run("verify", "--database", url, "--check-seal", path).stderr
    assert "'request 7'" in messages
    assert "holds" in messages

    # Recomputing alone cannot see that these are gone.
    without_alerts = """
        SELECT max(patient_id) FROM audit.decisions
        WHERE patient_id NOT IN (SELECT patient_id FROM audit.alerts)
    """
    [(other,)] = sql(url, without_alerts)
    delete = f"DELETE FROM audit.decisions WHERE patient_id = '{other}' AND seq > 2"
    sql(url, f"{WITHOUT_TRIGGERS}; {delete}")
    broken = run("verify", "--database", url, "--check-seal", path, status=1)
    assert json.loads(broken.stdout)["patient_id"] == other


def test_row_that_commits_after_a_higher_id_does_not_break_the_seal(
    database, empty_database_url, patient, monkeypatch
):
    with psycopg.connect(empty_database_url) as slow_writer:
        slow_writer.execute(INSERT_ACCESS, [patient])
        sql(empty_database_url, INSERT_ACCESS, patient)
        # The slow writer commits when sealing waits for it, or else after the seal is made.
        clock = SimpleNamespace(monotonic=time.monotonic, sleep=lambda _: slow_writer.commit())
        monkeypatch.setattr(seal, "time", clock)
        sealed = create_seal(database)
    assert differences(database, sealed) == []


@pytest.mark.parametrize(("content", "cause"), [("[]", "not a seal"), ('{"format": 2}', "newer")])
def test_damaged_or_newer_seal_is_refused(tmp_path, content, cause):
    (tmp_path / "seal").write_text(content)
    with pytest.raises(InputError, match=cause):
        seal.Seal.load(tmp_path / "seal")
