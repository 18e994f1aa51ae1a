"""The connection to Postgres, and what its errors mean to us.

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

DEADLINE = 20  # seconds for a statement
LONG_TIMEOUT = 3600  # for one that reads or indexes the whole audit
_GRACE = 2  # for Postgres to cancel a statement itself, before we give up on the connection

# A peer that vanishes without closing its socket must become an error, not an endless wait.
_DEFAULTS = {
    "application_name": "clinicwatch",
    "connect_timeout": "10",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "keepalives_count": "3",
    "tcp_user_timeout": "30000",
}
_REFUSED = re.compile(
    r"authentication|password|does not exist|no such (user|database)|pg_hba|invalid|not permitted"
)
_HOST_LIST = re.compile(r"([\w+]+://(?:[^@]*@)?)([^/?@]*,[^/?@]*)((?:[/?].*)?)")
_HOST = re.compile(r"\[?(.*?)\]?(?::(\d+))?")


class ConflictError(Exception):
    """Another writer came first, and nothing was written. Read again and retry."""


class BlockedError(ConflictError):
    """Another writer holds a lock for too long."""


class _Connection(psycopg.Connection[Any]):
    """Keeps the deadline itself: a frozen backend cancels nothing, and its kernel still answers."""

    seconds = DEADLINE

    def wait(self, gen: Any, interval: float = 0.1, timeout: float | None = None) -> Any:
        try:
            return super().wait(gen, interval, timeout or self.seconds + _GRACE)
        except errors._WaitTimeout:
            self.close()
            raise errors.OperationalError(f"no answer within {self.seconds} s") from None


class Database:
    def __init__(self, url: str) -> None:
        try:
            # Connections are renewed, since a server that was demoted goes on answering reads.
            self.engine = create_engine(_parse(url), hide_parameters=True, pool_recycle=60)
        except (ArgumentError, ValueError):
            # Neither the text nor the parser's complaint is repeated: they may hold the password.
            raise InputError(
                "the database must be a URL such as postgresql://user:password@host:5432/name"
            ) from None
        event.listen(self.engine, "do_connect", _connect)

    @contextmanager
    def transaction(
        self, *, snapshot: bool = False, deadline: int | None = None
    ) -> Iterator[Connection]:
        """One transaction. With `snapshot`, all its reads see the same instant."""
        seconds = deadline or DEADLINE
        try:
            with self.engine.connect() as connection:
                if snapshot:
                    connection.execution_options(isolation_level="REPEATABLE READ")
                driver: Any = connection.connection.driver_connection
                with connection.begin():
                    driver.seconds = min(seconds, DEADLINE)
                    # Compiling our queries would take longer than running them.
                    settings = f"SET LOCAL statement_timeout = '{seconds}s'; SET LOCAL jit = off"
                    connection.execute(text(settings))
                    driver.seconds = seconds
                    yield connection
        except (DBAPIError, psycopg.Error) as error:
            cause = error.orig if isinstance(error, DBAPIError) else error
            assert isinstance(cause, psycopg.Error)
            if isinstance(translated := _translate(cause), UnavailableError):
                self.engine.dispose()  # the other connections lead to the same server
            # The original quotes the offending row, and would carry it into a log.
            raise translated from None

    async def run(
        self, work: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """`work` in a transaction of its own, off the event loop."""

        def transact() -> T:
            with self.transaction() as connection:
                return work(connection, *args, **kwargs)

        return await asyncio.to_thread(transact)


def _connect(_: object, __: object, arguments: list[Any], options: dict[str, Any]) -> _Connection:
    if "," in options.get("host", ""):
        options = {"target_session_attrs": "read-write"} | options
    return _Connection.connect(*arguments, **options, prepare_threshold=None)


def _parse(url: str) -> URL:
    # SQLAlchemy takes libpq's list of hosts only as parameters.
    hosts = {}
    if listed := _HOST_LIST.fullmatch(url):
        found = [_HOST.fullmatch(each) for each in listed[2].split(",")]
        hosts["host"] = ",".join(unquote(each[1]) for each in found if each)
        hosts["port"] = ",".join(each[2] or "" for each in found if each)
        url = listed[1] + listed[3]
    parsed = make_url(url)
    if parsed.get_backend_name() not in ("postgresql", "postgres"):
        raise ValueError
    if "@" in f"{parsed.host}{parsed.database}":
        raise InputError("in the database URL, write an @ in the password as %40")
    return parsed.set(drivername="postgresql+psycopg", query={**_DEFAULTS, **hosts, **parsed.query})


def _translate(error: psycopg.Error) -> Exception:
    # Without a diagnosis from a server, the text is libpq's, with a line for each host.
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
