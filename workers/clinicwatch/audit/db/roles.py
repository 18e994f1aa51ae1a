"""The audit's two Postgres roles: the auditor, which reads, and the writer, which also appends.

A role belongs to the server and not to a database. Two audits on one server therefore share their
roles, and each other's readers, unless each has roles with a prefix of its own.
"""

import re

from sqlalchemy import Connection, text

from clinicwatch.errors import InputError

SHARED_PREFIX = "clinicwatch"  # The migrations give the roles with this prefix access.
_WRITER_APPENDS_TO = (
    "decisions",
    "revisions",
    "results",
    "test_results",
    "alerts",
    "retractions",
    "publications",
    "live_copies",
    "alert_actions",
    "access",
    "models",
    "model_files",
    "dead_letters",
    "deletions",
    "deliveries",
    "roster_updates",
    "merges",
    "merged_ids",
    "sent_versions",
    "carried_alerts",
)
_WRITER_CHANGES = (
    "outbox",
    "offsets",
    "incidence",
    "sources",
    "routes",
    "pending_deliveries",
    "ongoing_problems",
)
# The auditor reads all but these columns, in whichever of these tables and views they are.
IDENTIFYING = "name", "birth_date", "search_name"
_ROSTER = "roster_updates", "roster"


def role_names(prefix: str) -> tuple[str, str]:
    """Return the names of the auditor and the writer, which are safe to put in SQL unquoted."""
    if not re.fullmatch(r"(?!pg_|pg$)[a-z][a-z0-9_]{0,49}", prefix):
        raise InputError(
            "--role-prefix takes up to 50 small letters, digits and underscores, such as north, "
            "and may not begin with a digit or pg_"
        )
    return f"{prefix}_auditor", f"{prefix}_writer"


def grant_access(connection: Connection, prefix: str) -> None:
    """Give the roles with this prefix access in place of the shared ones. Create any missing."""
    auditor, writer = role_names(prefix)
    statements = [
        f"CREATE ROLE {role} NOLOGIN" for role in (auditor, writer) if not _exists(connection, role)
    ]
    for role in role_names(SHARED_PREFIX):
        if _exists(connection, role):
            statements += [
                f"REVOKE ALL ON ALL TABLES IN SCHEMA audit FROM {role}",
                f"REVOKE ALL ON SCHEMA audit FROM {role}",
            ]
    appended_tables = ", ".join(f"audit.{table}" for table in _WRITER_APPENDS_TO)
    changed_tables = ", ".join(f"audit.{table}" for table in _WRITER_CHANGES)
    statements += [
        f"GRANT USAGE ON SCHEMA audit TO {auditor}, {writer}",
        f"GRANT SELECT ON ALL TABLES IN SCHEMA audit TO {auditor}, {writer}",
        f"GRANT INSERT ON {appended_tables} TO {writer}",
        f"GRANT UPDATE (redriven_at) ON audit.dead_letters TO {writer}",
        f"GRANT UPDATE ON audit.merged_ids TO {writer}",
        f"GRANT INSERT, UPDATE, DELETE ON {changed_tables} TO {writer}",
    ]
    for table, columns in _anonymous_columns(connection).items():
        statements += [
            f"REVOKE SELECT ON audit.{table} FROM {auditor}",
            f"GRANT SELECT ({columns}) ON audit.{table} TO {auditor}",
        ]
    for statement in statements:
        connection.execute(text(statement))


def shared_with_other_audits(connection: Connection) -> dict[str, list[str]]:
    """Return each of this audit's roles that also has rights in other databases, with those."""
    rows = connection.execute(
        text("""
            SELECT rolname, array_agg(DISTINCT datname::text ORDER BY datname::text)
            FROM pg_class, aclexplode(relacl) AS acl
            JOIN pg_roles ON pg_roles.oid = acl.grantee
            JOIN pg_shdepend ON refobjid = acl.grantee AND deptype = 'a'
            JOIN pg_database ON pg_database.oid = dbid
            WHERE pg_class.oid = 'audit.decisions'::regclass AND datname <> current_database()
              AND rolname ~ '_(auditor|writer)$'
            GROUP BY 1 ORDER BY 1
        """)
    )
    return {row[0]: row[1] for row in rows}


def _anonymous_columns(connection: Connection) -> dict[str, str]:
    """Return, for each part of the roster, the list of its columns that name nobody."""
    query = text("""
        SELECT table_name, string_agg(quote_ident(column_name), ', ')
        FROM information_schema.columns
        WHERE table_schema = 'audit' AND table_name = ANY(:tables) AND column_name <> ALL(:hidden)
        GROUP BY 1
    """)
    rows = connection.execute(query, {"tables": list(_ROSTER), "hidden": list(IDENTIFYING)})
    return {row[0]: row[1] for row in rows}


def _exists(connection: Connection, role: str) -> bool:
    return connection.scalar(text("SELECT to_regrole(:role)"), {"role": role}) is not None
