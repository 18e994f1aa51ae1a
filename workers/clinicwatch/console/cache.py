"""A cache through which all requests share the results of costly queries."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from math import inf
from time import monotonic
from typing import Any


@dataclass
class _Entry:
    result: Any = None
    expires_at: float = -inf
    refresh: asyncio.Task[None] | None = None  # set until a caller has seen how it ended

    @property
    def is_refreshing(self) -> bool:
        return self.refresh is not None and not self.refresh.done()


class QueryCache:
    """Holds one result for each key, and runs at most one query for a key at a time.

    A result is fresh for `ttl` seconds, or for `cost_factor` times as long as its query took if
    that is longer. Errors are not cached.

    Without `max_wait`, callers wait for a fresh result, whose age counts from the start of its
    query. With `max_wait`, queries run in the background and a result's age counts from their end.
    The caller that starts one waits up to that many seconds for it. Until it ends, callers get the
    previous result, or None if there is none. If it fails, the next caller gets the error.
    """

    def __init__(
        self,
        ttl: float,
        cost_factor: float = 0,
        max_wait: float | None = None,
        clock: Callable[[], float] = monotonic,
    ) -> None:
        self._ttl = ttl
        self._cost_factor = cost_factor
        self._max_wait = max_wait
        self._in_background = max_wait is not None
        self._clock = clock
        self._entries: dict[Hashable, _Entry] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def clear(self) -> None:
        self._entries.clear()

    async def get(self, key: Hashable, query: Callable[[], Awaitable[Any]]) -> Any:
        """Return the result for `key`, running `query` if there is no fresh one."""
        now = self._clock()
        if not self._in_background:
            self._evict_expired(now)
        entry = self._entries.setdefault(key, _Entry())
        starts_query = entry.refresh is None and entry.expires_at <= now
        if starts_query:
            entry.refresh = asyncio.create_task(self._refresh(entry, query))
        if refresh := entry.refresh:
            if not refresh.done() and (starts_query or not self._in_background):
                # If this caller is cancelled, `wait` leaves the query running for the others.
                await asyncio.wait([refresh], timeout=self._max_wait)
            if refresh.done():
                if entry.refresh is refresh:
                    entry.refresh = None
                refresh.result()  # This raises the query's error, if it failed.
        return entry.result

    async def _refresh(self, entry: _Entry, query: Callable[[], Awaitable[Any]]) -> None:
        started = self._clock()
        entry.result = await query()
        ended = self._clock()
        lifetime = max(self._ttl, self._cost_factor * (ended - started))
        entry.expires_at = (ended if self._in_background else started) + lifetime

    def _evict_expired(self, now: float) -> None:
        self._entries = {
            key: entry
            for key, entry in self._entries.items()
            if entry.is_refreshing or now < entry.expires_at
        }
