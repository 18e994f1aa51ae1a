"""Waiting for a server that is away, and starting over when waiting will not do."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import TypeVar

from clinicwatch.errors import UnavailableError
from clinicwatch.worker import metrics

log = logging.getLogger(__name__)
T = TypeVar("T")

LONGEST_PAUSE = 5.0


class RestartError(Exception):
    """Faust cannot go on in this process, but can in a new one."""


async def retry_with_backoff(attempt: Callable[[], Awaitable[T]]) -> T:
    """Try until Postgres and Kafka answer. Any other error is not ours to catch."""
    pause = 0.1
    while True:
        try:
            return await attempt()
        except UnavailableError as error:
            metrics.RETRIES.labels("away").inc()
            log.warning("%s; trying again in %.1f s", error, pause)
        await asyncio.sleep(pause)
        pause = min(2 * pause, LONGEST_PAUSE)
