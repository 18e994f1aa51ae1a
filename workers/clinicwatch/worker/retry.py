"""Retries while a server is unavailable, and the error that restarts the worker."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import TypeVar

from clinicwatch.errors import UnavailableError
from clinicwatch.worker import metrics
from clinicwatch.worker.timeouts import Timeouts

log = logging.getLogger(__name__)
T = TypeVar("T")


class RestartError(Exception):
    """Faust cannot go on in this process, but can in a new one."""


async def retry_with_backoff(attempt: Callable[[], Awaitable[T]], timeouts: Timeouts) -> T:
    """Return the result of `attempt`, calling it again for as long as a server is unavailable."""
    pause = 0.1
    while True:
        try:
            return await attempt()
        except UnavailableError as error:
            metrics.RETRIES.labels("away").inc()
            log.warning("%s; trying again in %.1f s", error, pause)
        await asyncio.sleep(pause)
        pause = min(2 * pause, timeouts.max_retry_pause)
