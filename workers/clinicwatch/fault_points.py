"""Named points in the commit protocol, at which a test can delay, freeze or kill a worker."""

from collections.abc import Callable
from typing import Literal

FaultPoint = Literal[
    "decoded",
    "deduplicated",
    "loaded",  # the patients' states are up to date with the audit
    "decided",
    "written",  # the transaction holds every row, and is not yet committed
    "committed",
    "stored",  # RocksDB has the states, and the fetch is not yet acknowledged
    "leased",  # the relay has leased alerts or updates, and has not yet sent them
    "published",  # the broker has them, and they are still in the outbox
]

# Only tests add to this list.
hooks: list[Callable[[FaultPoint], None]] = []


def reached(point: FaultPoint) -> None:
    """Call each hook with the name of the point that the worker has just reached."""
    for hook in hooks:
        hook(point)
