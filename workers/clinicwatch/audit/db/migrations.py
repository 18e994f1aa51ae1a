"""Creating and upgrading the schema, and refusing one that this release does not know."""

import logging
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
_IN_WHEEL, _IN_CHECKOUT = _PACKAGE / "migrations", _PACKAGE.parents[1] / "migrations"
MIGRATIONS = _IN_WHEEL if _IN_WHEEL.is_dir() else _IN_CHECKOUT


def migrate(url: str, role_prefix: str | None = None, *, to: str = "head") -> Database:
    """Bring a database up to date. Safe to repeat, and to run from two places at once."""
    database = Database(url)
    with database.transaction(deadline=LONG_TIMEOUT) as connection:
        connection.execute(text("SELECT pg_advisory_xact_lock(hashtext('clinicwatch'))"))
        if not _is_current(connection):
            if (encoding := connection.scalar(text("SHOW server_encoding"))) != "UTF8":
                raise InputError(f"the database's encoding is {encoding}; it must be UTF8")
            connection.execute(text("CREATE SCHEMA IF NOT EXISTS audit"))
            connection.connection.add_notice_handler(
                lambda notice: log.warning("%s", notice.message_primary)
            )
            config = Config(attributes={"connection": connection})
            config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
            command.upgrade(config, to)
        if role_prefix is not None:  # in one transaction, so that shared roles never get in
            roles.admit(connection, role_prefix)
    return database


def connect(url: str) -> Database:
    """Open a database that is up to date."""
    database = Database(url)
    with database.transaction() as connection:
        if not _is_current(connection):
            raise InputError("the database is not set up for this release: run `clinicwatch init`")
    return database


def _is_current(connection: Connection) -> bool:
    if connection.scalar(text("SELECT to_regclass('audit.alembic_version')")) is None:
        return False
    found = connection.scalar(text("SELECT version_num FROM audit.alembic_version"))
    known = [script.revision for script in ScriptDirectory(MIGRATIONS).walk_revisions()]
    if found is not None and found not in known:
        raise InputError(
            f"the database has schema {found}, from a newer release; "
            f"this one knows up to {known[0]}. Upgrade clinicwatch."
        )
    return bool(found == known[0])
