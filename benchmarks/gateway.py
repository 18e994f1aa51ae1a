"""The gateway: a charted cohort sent by HAPI, and messages a second through each door.

python -m benchmarks.gateway [--patients 100] [--seconds 10]

It needs a JDK and Maven.
"""

import argparse
import asyncio
import subprocess
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack
from itertools import cycle
from pathlib import Path

import aiohttp
import polars as pl

from benchmarks.bench import deployed, scratch
from clinicwatch.engine.engine import Engine
from clinicwatch.gateway.mllp import END, START
from clinicwatch.messages import codec
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.offline.training.train import train
from tests.gateway import senders
from tests.gateway.gateway import Gateway, listening
from tests.rig import Rig, latest_risks

HAPI = (
    *("ca.uhn.hapi:hapi-base:2.5.1", "ca.uhn.hapi:hapi-structures-v251:2.5.1"),
    *("ca.uhn.hapi.fhir:hapi-fhir-client:8.8.0", "ca.uhn.hapi.fhir:hapi-fhir-structures-r4:8.8.0"),
)
Send = Callable[[bytes], Awaitable[object]]


def fetch_hapi(folder: Path) -> Path:
    dependency = "<groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version>".format
    listed = "".join(f"<dependency>{dependency(*each.split(':'))}</dependency>" for each in HAPI)
    own = f"<modelVersion>4.0.0</modelVersion>{dependency('clinicwatch', 'sender', 1)}"
    (folder / "pom.xml").write_text(
        f"<project>{own}<dependencies>{listed}</dependencies></project>"
    )
    subprocess.run(["mvn", "-q", "-B", "dependency:copy-dependencies"], cwd=folder, check=True)
    return folder / "target/dependency/*"


def through_hapi(folder: Path, engine: Engine, versions: pl.DataFrame) -> None:
    jars, source = fetch_hapi(folder), Path(__file__).with_name("Sender.java")
    expected = [(who, at, risk) for who, _, at, risk in latest_risks(engine, versions)]
    for name, form in {"hl7": senders.as_hl7, "fhir": senders.as_fhir}.items():
        (own := folder / name).mkdir()
        (own / "messages").write_bytes("\n".join(form(versions)).encode())
        with deployed(folder / "model", own) as rig, listening(rig, feed=senders.FEED) as gateway:
            rig.start()
            port = gateway.mllp_port if name == "hl7" else gateway.http_port
            command = ["java", "-cp", jars, source, name, str(port), own / "messages"]
            subprocess.run(command, check=True)
            rig.drain()
            found = rig.sql("SELECT patient_id, time, risk FROM audit.patients ORDER BY 1")
            rig.run("verify")
            print(
                f"{name}: {len(versions):,} versions; {len(set(found) & set(expected))} of "
                f"{len(expected)} patients end at the table's risk, to the bit; "
                f"{rig.count('dead_letters')} dead letters, {rig.count('retractions')} retractions"
            )


async def rate(
    connect: Callable[[AsyncExitStack], Awaitable[Send]],
    messages: Sequence[bytes],
    connections: int,
    seconds: float,
) -> float:
    """Each connection waits for one answer before it sends the next message."""
    waiting, answered = cycle(messages), 0

    async def keep_sending(send: Send) -> None:
        nonlocal answered
        while time.perf_counter() < began + seconds:
            await send(next(waiting))
            answered += 1

    async with AsyncExitStack() as stack:
        sends = [await connect(stack) for _ in range(connections)]
        began = time.perf_counter()
        await asyncio.gather(*map(keep_sending, sends))
        return answered / (time.perf_counter() - began)


async def rates(rig: Rig, gateway: Gateway, versions: pl.DataFrame, seconds: float) -> None:
    async def kafka(stack: AsyncExitStack) -> Send:
        producer = await stack.enter_async_context(rig.kafka.connected(rig.kafka.producer()))
        return lambda value: producer.send_and_wait(rig.topics.visits, value, value[:30])

    async def mllp(stack: AsyncExitStack) -> Send:
        incoming, outgoing = await asyncio.open_connection("127.0.0.1", gateway.mllp_port)
        stack.callback(outgoing.close)

        async def send(content: bytes) -> None:
            outgoing.write(START + content + END + b"\r")
            assert b"MSA|AA" in await incoming.readuntil(END + b"\r")

        return send

    def http(path: str) -> Callable[[AsyncExitStack], Awaitable[Send]]:
        async def connect(stack: AsyncExitStack) -> Send:
            session = aiohttp.ClientSession(f"http://127.0.0.1:{gateway.http_port}")
            await stack.enter_async_context(session)

            async def send(content: bytes) -> None:
                async with session.post(path, data=content, raise_for_status=True) as reply:
                    await reply.read()

            return send

        return connect

    plain = [value for _, value in codec.encode(versions)]
    doors = {
        "straight to Kafka": (kafka, plain),
        "MLLP": (mllp, [each.encode() for each in senders.as_hl7(versions)]),
        "POST /fhir": (http("/fhir"), [each.encode() for each in senders.as_fhir(versions)]),
        "POST /visits": (http("/visits"), plain),
    }
    await rate(kafka, plain, 20, seconds)  # the broker is slow until it is warm
    for connections in (1, 20):
        found = {name: await rate(*door, connections, seconds) for name, door in doors.items()}
        for name, each in found.items():
            share = each / found["straight to Kafka"]
            print(
                f"{name:<18} on {connections:2}: {each:6,.0f} messages/s, {share:.2f} of the first"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=10, help="of each rate")
    options = parser.parse_args()
    past = simulate(patients=2000, days=120, seed=1)
    model = train(past.visits, load_profile("dialysis"), past.positives).model
    charted = chart(simulate(options.patients, days=30, seed=2).visits, seed=2, mistakes=10)
    with scratch() as folder:
        model.save(folder / "model")
        through_hapi(folder, Engine(model), charted)
        with (
            deployed(folder / "model", folder) as rig,
            listening(rig, feed=senders.FEED) as gateway,
        ):
            asyncio.run(rates(rig, gateway, charted, options.seconds))
