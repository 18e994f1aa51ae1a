from uuid import uuid4

import psycopg
import pytest

from clinicwatch.audit.db.migrations import migrate
from clinicwatch.errors import InputError
from tests.audit.test_schema import acting_as
from tests.servers import scratch_database, sql

RIGHTS = """
    SELECT table_name, column_name, privilege_type FROM information_schema.column_privileges
    WHERE grantee = %s UNION
    SELECT table_name, '', privilege_type FROM information_schema.table_privileges
    WHERE grantee = %s
"""


@pytest.fixture
def prefix(postgres):
    yield (name := f"test_{uuid4().hex[:8]}")
    sql(postgres, f"DROP ROLE IF EXISTS {name}_auditor, {name}_writer")


def test_roles_of_one_deployment_reach_no_other(prefix, rig, postgres):
    def rights(role):
        return {row for row in rig.sql(RIGHTS, role, role) if row[0] != "alembic_version"}

    shared = [rights(f"clinicwatch_{kind}") for kind in ("auditor", "writer")]
    with scratch_database(postgres) as other:
        migrate(other).engine.dispose()
        assert "the role clinicwatch_auditor also reaches" in rig.run("init").stderr
        assert "also reaches" not in rig.run("init", "--role-prefix", prefix).stderr
        migrate(rig.url).engine.dispose()

        assert [rights(f"{prefix}_{kind}") for kind in ("auditor", "writer")] == shared
        assert sql(acting_as(rig.url, f"{prefix}_auditor"), "SELECT count(*) FROM audit.alerts")
        for url, role in [(other, f"{prefix}_auditor"), (rig.url, "clinicwatch_writer")]:
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                sql(acting_as(url, role), "SELECT count(*) FROM audit.alerts")


@pytest.mark.parametrize("name", ["", "North", "a; DROP ROLE b", "pg", "pg_x", "x" * 51])
def test_bad_prefix_changes_nothing(empty_database_url, name):
    with pytest.raises(InputError, match="--role-prefix takes"):
        migrate(empty_database_url, name)
    assert sql(empty_database_url, "SELECT to_regnamespace('audit')") == [(None,)]
