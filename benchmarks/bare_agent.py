"""A Faust agent that only counts raw records, as a baseline for the worker's speed.

python -m benchmarks.bare_agent BROKER TOPIC RECORDS

It prints records a second, leaving out the first tenth as a warm-up.
"""

import asyncio
import os
import sys
import time
from uuid import uuid4

import faust
import uvloop


async def count(broker: str, topic: str, total: int) -> None:
    app = faust.App(
        f"bare-{uuid4().hex}",
        broker=f"kafka://{broker}",
        key_serializer="raw",
        value_serializer="raw",
        web_enabled=False,
        topic_disable_leader=True,
    )

    @app.agent(app.topic(topic))
    async def counter(stream: faust.StreamT[bytes]) -> None:
        seen = 0
        began = 0.0
        async for _ in stream:
            seen += 1
            if seen == total // 10:
                began = time.perf_counter()
            elif seen == total:
                print((total - total // 10) / (time.perf_counter() - began), flush=True)
                os._exit(0)

    app.finalize()
    await app.start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(count(sys.argv[1], sys.argv[2], int(sys.argv[3])))
