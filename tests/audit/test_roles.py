"""What the auditor and the writer may do, and roles with a prefix of their own."""

from uuid import uuid4

import psycopg
import pytest
from sqlalchemy import make_url

from clinicwatch.audit.db.migrations import migrate
from clinicwatch.errors import InputError
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.pipeline import MemoryStore, Pipeline
from tests.servers import scratch_database, sql

PRIVILEGES = """
    SELECT table_name, column_name, privilege_type FROM information_schema.column_privileges
    WHERE grantee = %s UNION
    SELECT table_name, '', privilege_type FROM information_schema.table_privileges
    WHERE grantee = %s
"""


def acting_as(url, role):
    """Return a URL whose connections have only the rights of this role."""
    parsed = make_url(url).update_query_dict({"options": f"-crole={role}"})
    return parsed.render_as_string(hide_password=False)


def test_auditor_reads_everything_and_writes_nothing(url, feed):
    auditor = acting_as(url, "clinicwatch_auditor")
    assert sql(auditor, "SELECT count(*) FROM audit.timeline") == [(len(feed.visits),)]
    for (name,) in sql(
        url, "SELECT table_name FROM information_schema.tables WHERE table_schema = 'audit'"
    ):
        assert sql(auditor, f"SELECT count(*) FROM audit.{name}")
    for statement in (
        "INSERT INTO audit.models VALUES ('v', 'p')",
        "DELETE FROM audit.dead_letters",
        "SELECT audit.erase_patient('p', 'no')",
    ):
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            sql(auditor, statement)


def test_writer_can_audit_but_not_disable_the_append_only_trigger(
    database, empty_database_url, dialysis_engine, feed
):
    writer = acting_as(empty_database_url, "clinicwatch_writer")
    versions = chart(feed.visits.head(2000), 0, in_pieces=False, mistakes=20).drop("sent")
    result = Pipeline(dialysis_engine, migrate(writer)).backfill(versions, MemoryStore())
    assert result.batch.result.retractions
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        sql(writer, "ALTER TABLE audit.decisions DISABLE TRIGGER append_only")


@pytest.fixture
def prefix(postgres):
    name = f"test_{uuid4().hex[:8]}"
    yield name
    sql(postgres, f"DROP ROLE IF EXISTS {name}_auditor, {name}_writer")


def test_roles_of_one_deployment_reach_no_other(prefix, rig, postgres):
    def privileges(role):
        return {row for row in rig.sql(PRIVILEGES, role, role) if row[0] != "alembic_version"}

    shared = [privileges(f"clinicwatch_{kind}") for kind in ("auditor", "writer")]
    with scratch_database(postgres) as other:
        migrate(other).engine.dispose()
        assert "the role clinicwatch_auditor also reaches" in rig.run("init").stderr
        assert "also reaches" not in rig.run("init", "--role-prefix", prefix).stderr
        migrate(rig.url).engine.dispose()

        assert [privileges(f"{prefix}_{kind}") for kind in ("auditor", "writer")] == shared
        assert sql(acting_as(rig.url, f"{prefix}_auditor"), "SELECT count(*) FROM audit.alerts")
        for url, role in [(other, f"{prefix}_auditor"), (rig.url, "clinicwatch_writer")]:
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                sql(acting_as(url, role), "SELECT count(*) FROM audit.alerts")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["", "North", "a; DROP ROLE b", "pg", "pg_x", "x" * 51])
def test_bad_prefix_changes_nothing(empty_database_url, name):
    with pytest.raises(InputError, match="--role-prefix takes"):
        migrate(empty_database_url, name)
    assert sql(empty_database_url, "SELECT to_regnamespace('audit')") == [(None,)]
