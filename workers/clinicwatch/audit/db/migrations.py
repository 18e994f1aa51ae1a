"""Create and upgrade the audit's schema, and refuse one that this release does not know."""

import logging
from functools import cache
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, text

from clinicwatch.audit.db import roles
from clinicwatch.audit.db.connection import LONG_TIMEOUT, Database
from clinicwatch.errors import InputError

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).parents[2]
_IN_WHEEL = _PACKAGE / "migrations"
_IN_CHECKOUT = _PACKAGE.parents[1] / "migrations"
MIGRATIONS = _IN_WHEEL if _IN_WHEEL.is_dir() else _IN_CHECKOUT
_LOCK = text("SELECT pg_advisory_xact_lock(hashtext('clinicwatch'))")


def migrate(url: str, role_prefix: str | None = None, *, to: str = "head") -> Database:
    """Upgrade the schema to the revision `to`, and return the database.

    This is safe to repeat, and to run from two places at once. With `role_prefix`, the roles with
    that prefix get access to the audit in place of the shared roles.
    """
    database = Database(url)
    with database.transaction(deadline=LONG_TIMEOUT) as connection:
        connection.execute(_LOCK)
        if _revision(connection) != _known_revisions()[0]:
            _upgrade(connection, to)
        # Doing this in the same transaction means that the shared roles never see a new audit.
        if role_prefix is not None:
            roles.grant_access(connection, role_prefix)
    return database


def connect(url: str, *, create: bool = False) -> Database:
    """Return the database. Raise `InputError` unless its schema is this release's.

    With `create`, a database that has no audit is given one. An older audit is never upgraded
    here, because workers of its own release may still be running on it.
    """
    database = Database(url)
    with database.transaction(deadline=LONG_TIMEOUT if create else None) as connection:
        if create:
            connection.execute(_LOCK)
            if _revision(connection) is None:
                _upgrade(connection, "head")
        revision = _revision(connection)
    if revision != _known_revisions()[0]:
        advice = "run `clinicwatch init`"
        if revision:
            advice = f"stop the older release's workers, and then {advice} to upgrade it"
        raise InputError(f"the database is not set up for this release: {advice}")
    return database


def _upgrade(connection: Connection, revision: str) -> None:
    encoding = connection.scalar(text("SHOW server_encoding"))
    if encoding != "UTF8":
        raise InputError(f"the database's encoding is {encoding}; it must be UTF8")
    connection.execute(text("CREATE SCHEMA IF NOT EXISTS audit"))
    # A migration speaks to the user through Postgres's notices.
    connection.connection.add_notice_handler(
        lambda notice: log.warning("%s", notice.message_primary)
    )
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    command.upgrade(config, revision)


def _revision(connection: Connection) -> str | None:
    """Return the schema's revision, or None if there is no audit. Refuse a newer release's."""
    if connection.scalar(text("SELECT to_regclass('audit.alembic_version')")) is None:
        return None
    revision: str | None = connection.scalar(text("SELECT version_num FROM audit.alembic_version"))
    known = _known_revisions()
    if revision is not None and revision not in known:
        raise InputError(
            f"the database has schema {revision}, from a newer release; "
            f"this one knows up to {known[0]}. Upgrade clinicwatch."
        )
    return revision


@cache
def _known_revisions() -> list[str]:
    """Return this release's revisions, newest first."""
    return [script.revision for script in ScriptDirectory(MIGRATIONS).walk_revisions()]
