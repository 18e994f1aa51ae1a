"""The connection to Postgres, and what its errors mean to us."""

import asyncio
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Concatenate, ParamSpec, TypeVar

import psycopg
from psycopg import errors
from sqlalchemy import URL, Connection, create_engine, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError

from clinicwatch.errors import AwayError, InputError

P = ParamSpec("P")
T = TypeVar("T")

# A peer that vanishes without closing its socket must become an error, not an endless wait.
_DEFAULTS = {
    "application_name": "clinicwatch",
    "connect_timeout": "10",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "keepalives_count": "3",
    "tcp_user_timeout": "30000",
}
_REFUSED = re.compile(r"authentication|password|does not exist|pg_hba|invalid|not permitted")


class ConflictError(Exception):
    """Another writer came first, and nothing was written. Read again and retry."""


class BlockedError(ConflictError):
    """Another writer holds a lock for too long."""


class Database:
    def __init__(self, url: str) -> None:
        self.engine = create_engine(_parse(url), hide_parameters=True)

    @contextmanager
    def transaction(self, *, snapshot: bool = False) -> Iterator[Connection]:
        """One transaction. With `snapshot`, all its reads see the same instant."""
        try:
            with self.engine.connect() as connection:
                if snapshot:
                    connection.execution_options(isolation_level="REPEATABLE READ")
                with connection.begin():
                    yield connection
        except (DBAPIError, psycopg.Error) as error:
            cause = error.orig if isinstance(error, DBAPIError) else error
            assert isinstance(cause, psycopg.Error)
            # The original quotes the offending row, and would carry it into a log.
            raise _translate(cause) from None

    async def run(
        self, work: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """`work` in a transaction of its own, off the event loop."""

        def transact() -> T:
            with self.transaction() as connection:
                return work(connection, *args, **kwargs)

        return await asyncio.to_thread(transact)


def _parse(url: str) -> URL:
    # Neither the text nor the parser's complaint is repeated: they may hold the password.
    expected = "the database must be a URL such as postgresql://user:password@host:5432/name"
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError):
        raise InputError(expected) from None
    if parsed.get_backend_name() not in ("postgresql", "postgres"):
        raise InputError(expected)
    if "@" in f"{parsed.host}{parsed.database}":
        raise InputError("in the database URL, write an @ in the password as %40")
    return parsed.set(drivername="postgresql+psycopg", query={**_DEFAULTS, **parsed.query})


def _translate(error: psycopg.Error) -> Exception:
    message = "Postgres: " + (error.diag.message_primary or str(error).partition("\n")[0])
    match error:
        case errors.LockNotAvailable():
            return BlockedError(message)
        case errors.UniqueViolation() | errors.DeadlockDetected():
            return ConflictError(message)
        case errors.InsufficientPrivilege():
            return InputError(message)
        case psycopg.Error(sqlstate=None) if _REFUSED.search(message):
            return InputError(message)
        case psycopg.OperationalError() | errors.ReadOnlySqlTransaction():
            return AwayError(message)
    return RuntimeError(f"{message} (SQLSTATE {error.sqlstate})")
