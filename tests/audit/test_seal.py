import json
import threading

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
from tests.servers import sql

ANSWER = (
    "INSERT INTO audit.alert_actions (alert_id, action, actor) SELECT alert_id, 'dismissed', 'a'"
)
LOOK = "INSERT INTO audit.access (actor, patient_id) VALUES ('nurse', %s)"
LETTER = """
    INSERT INTO audit.dead_letters (cause, detail, key, headers, kafka_partition, kafka_offset)
    VALUES ('invalid', '', convert_to(%s, 'UTF8'), '', 0, 0)
"""


def quietly(count):
    pass


@pytest.fixture
def versions(feed):
    return chart(feed.visits.head(4000), 0, in_pieces=False, mistakes=20).drop("sent")


@pytest.fixture
def patient(database, empty_database_url, dialysis_engine, versions):
    """One with a row in every table, in an audit of the first half of the versions."""
    url = empty_database_url
    Pipeline(dialysis_engine, database).backfill(versions.head(2000), MemoryStore())
    [(name,)] = sql(
        url, "SELECT min(patient_id) FROM audit.alert_status WHERE status = 'retracted'"
    )
    sql(url, f"{ANSWER} FROM audit.alerts")
    for statement in (LOOK, LETTER):
        sql(url, statement, name)
    with database.transaction() as connection:
        store_diagnoses(connection, [Diagnosis(name, versions["time"][0], True)])
    return name


def test_every_change_breaks_it(database, empty_database_url, patient):
    sealed, own = seal.make(database, quietly), f"WHERE patient_id = '{patient}'"
    changes = {
        f"DELETE FROM audit.decisions {own} AND seq > 3": "removed from decisions",
        f"DELETE FROM audit.decisions {own}": "without an erasure",
        f"UPDATE audit.decisions SET decided_at = decided_at + '1 us' {own} AND seq > 1": "changed",
        f"UPDATE audit.decisions SET patient_id = 'another' {own}": "without an erasure",
        f"DELETE FROM audit.revisions {own}": "removed from revisions",
        f"UPDATE audit.alerts SET raised_at = now() {own}": "changed",
        "DELETE FROM audit.retractions": "removed from retractions",
        "UPDATE audit.alert_actions SET actor = 'b'": "changed",
        "DELETE FROM audit.access": "1 removed from access",
        "UPDATE audit.test_results SET positive = false": "changed",
        "DELETE FROM audit.dead_letters": "without an erasure",
        "UPDATE audit.model_files SET content = ''": "changed",
        "ALTER TABLE audit.access DROP actor": "no column",
    }
    assert seal.check(database, sealed, quietly).differences == []
    database.engine.dispose()
    name, server = database.engine.url.database, database.engine.url.set(database="postgres")
    server = server.set(drivername="postgresql").render_as_string(hide_password=False)
    for change, words in changes.items():
        sql(server, f"CREATE DATABASE {name}_copy TEMPLATE {name}")
        try:
            url = empty_database_url.replace(name, f"{name}_copy")
            sql(url, f"SET session_replication_role = replica; {change}")
            found = seal.check(Database(url), sealed, quietly).differences
        finally:
            sql(server, f"DROP DATABASE {name}_copy WITH (FORCE)")
        assert found, change
        assert words in found[0].audited, change


def test_it_holds_through_growth_an_upgrade_and_a_recorded_erasure(
    database, empty_database_url, patient, dialysis_engine, versions, tmp_path
):
    url, path = empty_database_url, tmp_path / "seal.json"
    run("verify", "--database", url, "--write-seal", path)
    assert b"p-0" not in path.read_bytes()
    assert "new file" in run("verify", "--database", url, "--write-seal", path, status=2).stderr

    Pipeline(dialysis_engine, database).backfill(versions, MemoryStore())
    sql(url, f"{ANSWER} FROM audit.alerts")
    sql(url, "UPDATE audit.dead_letters SET redriven_at = now()")
    sql(url, "ALTER TABLE audit.access ADD newer integer DEFAULT 1")
    sql(url, f"ALTER DATABASE {database.engine.url.database} SET TimeZone = 'Asia/Tokyo'")
    sql(url, "SELECT audit.erase_patient(%s, 'request 7')", patient)
    said = run("verify", "--database", url, "--check-seal", path).stderr
    assert "'request 7'" in said
    assert "holds" in said

    # Recomputing alone cannot see that these are gone.
    quiet = "SELECT max(patient_id) FROM audit.decisions EXCEPT SELECT patient_id FROM audit.alerts"
    [(other,)] = sql(url, quiet)
    gone = f"DELETE FROM audit.decisions WHERE patient_id = '{other}' AND seq > 2"
    sql(url, f"SET session_replication_role = replica; {gone}")
    broken = run("verify", "--database", url, "--check-seal", path, status=1)
    assert json.loads(broken.stdout)["patient_id"] == other


def test_row_that_is_committed_out_of_turn_does_not_break_it(database, empty_database_url, patient):
    with psycopg.connect(empty_database_url) as slow:
        slow.execute(LOOK, [patient])
        sql(empty_database_url, LOOK, patient)
        committing = threading.Timer(1.5, slow.commit)
        committing.start()
        sealed = seal.make(database, quietly)
        committing.join()
    assert seal.check(database, sealed, quietly).differences == []


@pytest.mark.parametrize(("content", "cause"), [("[]", "not a seal"), ('{"format": 2}', "newer")])
def test_other_file_is_refused(tmp_path, content, cause):
    (tmp_path / "seal").write_text(content)
    with pytest.raises(InputError, match=cause):
        seal.Seal.load(tmp_path / "seal")
