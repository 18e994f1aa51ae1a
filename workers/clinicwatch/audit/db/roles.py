"""The two roles. A role belongs to the server, and so reaches every audit that admits it."""

import re

from sqlalchemy import Connection, text

from clinicwatch.errors import InputError

SHARED = "clinicwatch"  # the prefix of those that a new audit admits
_APPENDED = (
    *("decisions", "revisions", "results", "test_results", "alerts", "retractions"),
    *("alert_actions", "access", "models", "model_files", "dead_letters"),
)


def role_names(prefix: str) -> tuple[str, str]:
    if not re.fullmatch(r"(?!pg_|pg$)[a-z][a-z0-9_]{0,49}", prefix):
        raise InputError(
            "--role-prefix takes up to 50 small letters, digits and underscores, such as north, "
            "and may not begin with a digit or pg_"
        )
    return f"{prefix}_auditor", f"{prefix}_writer"


def admit(connection: Connection, prefix: str) -> None:
    """Make these roles, if need be, and let them into this audit in place of the shared ones."""
    auditor, writer = role_names(prefix)
    statements = [
        f"CREATE ROLE {role} NOLOGIN" for role in (auditor, writer) if not _exists(connection, role)
    ]
    for role in role_names(SHARED):
        if _exists(connection, role):
            statements += [
                f"REVOKE ALL ON ALL TABLES IN SCHEMA audit FROM {role}",
                f"REVOKE ALL ON SCHEMA audit FROM {role}",
            ]
    statements += [
        f"GRANT USAGE ON SCHEMA audit TO {auditor}, {writer}",
        f"GRANT SELECT ON ALL TABLES IN SCHEMA audit TO {auditor}, {writer}",
        f"GRANT INSERT ON {', '.join(f'audit.{table}' for table in _APPENDED)} TO {writer}",
        f"GRANT UPDATE (redriven_at) ON audit.dead_letters TO {writer}",
        f"GRANT INSERT, UPDATE, DELETE ON audit.outbox, audit.offsets, audit.incidence TO {writer}",
    ]
    for statement in statements:
        connection.execute(text(statement))


def shared_with_other_audits(connection: Connection) -> dict[str, list[str]]:
    """The roles of ours that can read this audit, each with the other databases that admit it."""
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


def _exists(connection: Connection, role: str) -> bool:
    return connection.scalar(text("SELECT to_regrole(:role)"), {"role": role}) is not None
