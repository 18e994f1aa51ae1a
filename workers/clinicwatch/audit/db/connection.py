"""Connections to Postgres, and the translation of its errors into ours.

Nothing here outlives a transaction, neither a setting nor a prepared statement, so that a pooler
such as PgBouncer may hand each transaction to another backend.
"""

import asyncio
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Concatenate, ParamSpec, TypeVar
from urllib.parse import unquote

import psycopg
from psycopg import errors
from sqlalchemy import URL, Connection, create_engine, event, make_url, text
from sqlalchemy.exc import ArgumentError, DBAPIError

from clinicwatch.errors import InputError, UnavailableError

P = ParamSpec("P")
T = TypeVar("T")

STATEMENT_TIMEOUT = 20  # seconds
LONG_TIMEOUT = 3600  # seconds, for a statement that reads or indexes the whole audit
_CANCEL_GRACE = 2  # seconds for Postgres to cancel a statement, before we drop the connection

# A peer that vanishes without closing its socket must become an error, not an endless wait.
_DEFAULT_OPTIONS = {
    "application_name": "clinicwatch",
    "connect_timeout": "10",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "keepalives_count": "3",
    "tcp_user_timeout": "30000",
}
# A connection error with these words is a mistake in the settings, and a retry will not help.
_REFUSED = re.compile(
    r"authentication|password|does not exist|no such (user|database)|pg_hba|invalid|not permitted"
)
# The groups are the scheme with the user, the hosts with commas, and the rest of the URL.
_HOST_LIST = re.compile(r"([\w+]+://(?:[^@]*@)?)([^/?@]*,[^/?@]*)((?:[/?].*)?)")
_HOST = re.compile(r"\[?(.*?)\]?(?::(\d+))?")


class ConflictError(Exception):
    """Another writer came first, and nothing was written. Read again and retry."""


class BlockedError(ConflictError):
    """Another writer holds a lock for too long."""


class _Connection(psycopg.Connection[Any]):
    """A connection that also enforces the statement timeout on the client's side.

    A frozen backend cancels nothing, and TCP does not notice because its kernel still answers.
    """

    statement_timeout = STATEMENT_TIMEOUT

    def wait(self, gen: Any, interval: float = 0.1, timeout: float | None = None) -> Any:
        try:
            return super().wait(gen, interval, timeout or self.statement_timeout + _CANCEL_GRACE)
        except errors._WaitTimeout:
            self.close()
            raise errors.OperationalError(f"no answer within {self.statement_timeout} s") from None


class Database:
    """A pool of connections to the audit database. `statement_timeout` is in seconds."""

    def __init__(self, url: str, statement_timeout: int = STATEMENT_TIMEOUT) -> None:
        self.statement_timeout = statement_timeout
        try:
            # Connections are renewed, since a server that was demoted goes on answering reads.
            self.engine = create_engine(_parse_url(url), hide_parameters=True, pool_recycle=60)
        except (ArgumentError, ValueError):
            # Neither the URL nor the parser's message is repeated: they may hold the password.
            raise InputError(
                "the database must be a URL such as postgresql://user:password@host:5432/name"
            ) from None
        event.listen(self.engine, "do_connect", _connect)

    @contextmanager
    def transaction(
        self, *, snapshot: bool = False, deadline: int | None = None
    ) -> Iterator[Connection]:
        """Run the block in one transaction, and translate the errors of Postgres.

        With `snapshot`, all reads see the same instant. `deadline` replaces the statement timeout,
        in seconds.
        """
        seconds = deadline or self.statement_timeout
        try:
            with self.engine.connect() as connection:
                if snapshot:
                    connection.execution_options(isolation_level="REPEATABLE READ")
                driver: Any = connection.connection.driver_connection
                with connection.begin():
                    driver.statement_timeout = min(seconds, self.statement_timeout)
                    # JIT compilation of our queries would take longer than running them.
                    settings = f"SET LOCAL statement_timeout = '{seconds}s'; SET LOCAL jit = off"
                    connection.execute(text(settings))
                    driver.statement_timeout = seconds
                    yield connection
        except (DBAPIError, psycopg.Error) as error:
            cause = error.orig if isinstance(error, DBAPIError) else error
            assert isinstance(cause, psycopg.Error)
            translated = _translate_error(cause)
            if isinstance(translated, UnavailableError):
                self.engine.dispose()  # The pool's other connections lead to the same server.
            # The original quotes the offending row, and would carry it into a log.
            raise translated from None

    async def run(
        self, work: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Return `work(connection, ...)`, run in its own transaction and off the event loop."""

        def transact() -> T:
            with self.transaction() as connection:
                return work(connection, *args, **kwargs)

        return await asyncio.to_thread(transact)


def _connect(_: object, __: object, arguments: list[Any], options: dict[str, Any]) -> _Connection:
    if "," in options.get("host", ""):
        options = {"target_session_attrs": "read-write"} | options
    return _Connection.connect(*arguments, **options, prepare_threshold=None)


def _parse_url(url: str) -> URL:
    # SQLAlchemy takes libpq's list of hosts only as parameters.
    hosts = {}
    if parts := _HOST_LIST.fullmatch(url):
        prefix, host_list, suffix = parts.groups()
        addresses = [_HOST.fullmatch(address) for address in host_list.split(",")]
        hosts["host"] = ",".join(unquote(address[1]) for address in addresses if address)
        hosts["port"] = ",".join(address[2] or "" for address in addresses if address)
        url = prefix + suffix
    parsed = make_url(url)
    if parsed.get_backend_name() not in ("postgresql", "postgres"):
        raise ValueError
    if "@" in f"{parsed.host}{parsed.database}":
        raise InputError("in the database URL, write an @ in the password as %40")
    return parsed.set(
        drivername="postgresql+psycopg", query={**_DEFAULT_OPTIONS, **hosts, **parsed.query}
    )


def _translate_error(error: psycopg.Error) -> Exception:
    # Without a message from a server, the text is libpq's, with a line for each host.
    message = "Postgres: " + (error.diag.message_primary or " ".join(str(error).split()))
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
            return UnavailableError(message)
    return RuntimeError(f"{message} (SQLSTATE {error.sqlstate})")
