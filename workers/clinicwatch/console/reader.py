"""Runs the console's queries outside the event loop, with timeouts and caching."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from math import inf
from threading import Thread
from typing import Concatenate, ParamSpec, TypeVar

from sqlalchemy import Connection

from clinicwatch.audit.db.connection import LONG_TIMEOUT, Database
from clinicwatch.audit.store.models import stored_model
from clinicwatch.console.cache import QueryCache
from clinicwatch.console.viewer import ClinicFilter
from clinicwatch.model.directory import TrainedModel

P = ParamSpec("P")
T = TypeVar("T")

# Open pages keep polling, so a query that is stuck must soon give up its thread.
QUERY_TIMEOUT_SECONDS = 10


@dataclass(frozen=True)
class CacheSettings:
    """How long the results of costly queries are reused."""

    ttl_seconds: float = 15
    # The result of a full scan of the audit is reused for this many times as long as it took.
    scan_cost_factor: float = 20
    # The request that starts a full scan waits this long, and is then answered without it.
    scan_wait_seconds: float = 3


class AuditReader:
    """The pages' access to the audit. Each query runs on one snapshot, in a thread."""

    def __init__(self, database: Database, settings: CacheSettings) -> None:
        self._database = database
        self._models = QueryCache(ttl=inf)
        self._summaries = QueryCache(settings.ttl_seconds)
        self._scans = QueryCache(
            settings.ttl_seconds, settings.scan_cost_factor, max_wait=settings.scan_wait_seconds
        )

    async def run(
        self, query: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Return `query(connection, *args, **kwargs)`, without caching."""

        def transact() -> T:
            with self._database.transaction(
                snapshot=True, deadline=QUERY_TIMEOUT_SECONDS
            ) as connection:
                return query(connection, *args, **kwargs)

        return await asyncio.to_thread(transact)

    async def model(self, version: str) -> TrainedModel:
        """Return a stored model. Only the one that was last asked for stays in memory."""

        async def load() -> TrainedModel:
            loaded = await self.run(stored_model, version)
            self._summaries.clear()  # They were computed for another model.
            return loaded

        if version not in self._models:
            self._models.clear()
        model: TrainedModel = await self._models.get(version, load)
        return model

    async def cached(
        self,
        query: Callable[Concatenate[Connection, ClinicFilter, P], T],
        clinics: ClinicFilter,
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> T:
        """Return a recent result of a costly query, shared by all requests for these clinics.

        The other arguments are not part of the cache's key, so the feed's clock may move on
        without making the query run again.
        """
        key = query, None if clinics is None else tuple(clinics)
        result: T = await self._summaries.get(
            key, lambda: self.run(query, clinics, *args, **kwargs)
        )
        return result

    def forget_lists(self) -> None:
        """Drop the results that `cached` holds, so that a change by staff shows at once."""
        self._summaries.clear()

    async def full_scan(
        self, query: Callable[[Connection, TrainedModel], T], model: TrainedModel
    ) -> T | None:
        """Return the latest result of a query that reads the whole audit in the background.

        Return None until it has finished once.
        """

        def transact() -> T:
            with self._database.transaction(snapshot=True, deadline=LONG_TIMEOUT) as connection:
                return query(connection, model)

        result: T | None = await self._scans.get(query, partial(_in_daemon_thread, transact))
        return result


async def _in_daemon_thread(function: Callable[[], T]) -> T:
    """Run `function` as `asyncio.to_thread` would, but without delaying the process's exit."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(function())
        except Exception as error:  # noqa: BLE001 (the await below raises it)
            future.set_exception(error)

    Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(future)
