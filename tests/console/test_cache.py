"""The query cache, on a clock that the tests move."""

import asyncio

import pytest

from clinicwatch.console.cache import QueryCache


class FakeQuery:
    """Returns the number of its calls. Each call takes `seconds` of the clock `now`."""

    def __init__(self, seconds):
        self.seconds = seconds
        self.now = 0
        self.calls = 0
        self.error = None
        self.may_finish = asyncio.Event()
        self.may_finish.set()

    async def __call__(self):
        self.calls += 1
        await self.may_finish.wait()
        self.now += self.seconds
        if self.error:
            raise self.error
        return self.calls

    async def finish(self):
        self.may_finish.set()
        await asyncio.sleep(0)


def test_callers_share_one_result_for_each_key_until_it_expires():
    async def scenario():
        query = FakeQuery(seconds=5)
        cache = QueryCache(ttl=15, clock=lambda: query.now)
        assert await asyncio.gather(cache.get("a", query), cache.get("a", query)) == [1, 1]
        query.now = 14
        assert await cache.get("a", query) == 1
        query.now = 15
        assert await cache.get("b", query) == 2
        assert "a" not in cache
        assert await cache.get("a", query) == 3

    asyncio.run(scenario())


def test_error_reaches_every_waiting_caller_and_is_not_cached():
    async def scenario():
        query = FakeQuery(seconds=0)
        cache = QueryCache(ttl=15, clock=lambda: query.now)
        query.error = error = OSError()
        callers = cache.get("a", query), cache.get("a", query)
        assert await asyncio.gather(*callers, return_exceptions=True) == [error, error]
        query.error = None
        assert await cache.get("a", query) == 2

    asyncio.run(scenario())


def test_cancelled_caller_leaves_the_query_running_for_the_next():
    async def scenario():
        query = FakeQuery(seconds=0)
        cache = QueryCache(ttl=15, clock=lambda: query.now)
        query.may_finish.clear()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(cache.get("a", query), 0.01)
        await query.finish()
        assert await cache.get("a", query) == 1

    asyncio.run(scenario())


def test_background_query_serves_its_previous_result_and_reports_a_failure_once():
    async def scenario():
        query = FakeQuery(seconds=10)
        cache = QueryCache(ttl=15, cost_factor=20, max_wait=0.01, clock=lambda: query.now)
        query.may_finish.clear()
        assert await cache.get("a", query) is None
        await query.finish()
        assert await cache.get("a", query) == 1
        query.now = 209  # The query ended at 10, and its result is fresh for 20 * 10 seconds.
        assert (await cache.get("a", query), query.calls) == (1, 1)

        query.now = 210
        query.may_finish.clear()
        assert (await cache.get("a", query), query.calls) == (1, 2)
        query.error = OSError("down")
        await query.finish()
        with pytest.raises(OSError, match="down"):
            await cache.get("a", query)
        query.error = None
        assert await cache.get("a", query) == 3

    asyncio.run(scenario())
