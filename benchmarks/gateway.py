"""Check the gateway against HAPI's HL7 and FHIR clients, and measure its messages a second.

python -m benchmarks.gateway [--patients 100] [--seconds 10]

It needs a JDK and Maven.
"""

import argparse
import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack
from itertools import cycle
from pathlib import Path

import aiohttp
import polars as pl

from benchmarks.bench import deployed, scratch
from clinicwatch.engine.engine import Engine
from clinicwatch.gateway.framing import END, framed
from clinicwatch.messages import codec
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.offline.training.train import train
from tests import hapi
from tests.gateway.messages import FEED_CONFIG, as_fhir, as_hl7
from tests.gateway.process import Gateway, running_gateway
from tests.rig import Rig, latest_risks

Send = Callable[[bytes], Awaitable[object]]


def check_delivery_from_hapi(folder: Path, engine: Engine, versions: pl.DataFrame) -> None:
    """Send the versions with HAPI, and print how many patients end at the risk of a replay."""
    source = Path(__file__).with_name("Sender.java")
    expected = [(patient, at, risk) for patient, _, at, risk in latest_risks(engine, versions)]
    for name, encode in {"hl7": as_hl7, "fhir": as_fhir}.items():
        run_folder = folder / name
        run_folder.mkdir()
        (run_folder / "messages").write_bytes("\n".join(encode(versions)).encode())
        with (
            deployed(folder / "model", run_folder) as rig,
            running_gateway(rig, feed=FEED_CONFIG) as gateway,
        ):
            rig.start()
            port = gateway.mllp_port if name == "hl7" else gateway.http_port
            hapi.run_java(source, hapi.HL7 + hapi.FHIR, name, port, run_folder / "messages")
            rig.drain()
            audited = rig.sql("SELECT patient_id, time, risk FROM audit.patients ORDER BY 1")
            rig.run("verify")
            print(
                f"{name}: {len(versions):,} versions; {len(set(audited) & set(expected))} of "
                f"{len(expected)} patients end at the table's risk, to the bit; "
                f"{rig.count('dead_letters')} dead letters, {rig.count('retractions')} retractions"
            )


async def measure_rate(
    connect: Callable[[AsyncExitStack], Awaitable[Send]],
    messages: Sequence[bytes],
    connections: int,
    seconds: float,
) -> float:
    """Return messages a second, when each connection waits for a reply before it sends again."""
    pending = cycle(messages)
    answered = 0

    async def keep_sending(send: Send) -> None:
        nonlocal answered
        while time.perf_counter() < started + seconds:
            await send(next(pending))
            answered += 1

    async with AsyncExitStack() as stack:
        sends = [await connect(stack) for _ in range(connections)]
        started = time.perf_counter()
        await asyncio.gather(*map(keep_sending, sends))
        return answered / (time.perf_counter() - started)


async def print_rates(rig: Rig, gateway: Gateway, versions: pl.DataFrame, seconds: float) -> None:
    """Print the rate through each listener, beside that of producing straight to Kafka."""

    async def kafka(stack: AsyncExitStack) -> Send:
        producer = await stack.enter_async_context(rig.kafka.connected(rig.kafka.producer()))
        return lambda value: producer.send_and_wait(rig.topics.visits, value, value[:30])

    async def mllp(stack: AsyncExitStack) -> Send:
        reader, writer = await asyncio.open_connection("127.0.0.1", gateway.mllp_port)
        stack.callback(writer.close)

        async def send(content: bytes) -> None:
            writer.write(framed(content))
            assert b"MSA|AA" in await reader.readuntil(END + b"\r")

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

    json_visits = [value for _, value in codec.encode(versions)]
    routes = {
        "straight to Kafka": (kafka, json_visits),
        "MLLP": (mllp, [message.encode() for message in as_hl7(versions)]),
        "POST /fhir": (http("/fhir"), [message.encode() for message in as_fhir(versions)]),
        "POST /visits": (http("/visits"), json_visits),
    }
    await measure_rate(kafka, json_visits, 20, seconds)  # the broker is slow until it is warm
    for connections in (1, 20):
        rates = {
            name: await measure_rate(*route, connections, seconds) for name, route in routes.items()
        }
        for name, rate in rates.items():
            share = rate / rates["straight to Kafka"]
            print(
                f"{name:<18} on {connections:2}: {rate:6,.0f} messages/s, {share:.2f} of the first"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=10, help="of each rate")
    options = parser.parse_args()
    training_cohort = simulate(patients=2000, days=120, seed=1)
    model = train(training_cohort.visits, load_profile("dialysis"), training_cohort.positives).model
    charted = chart(simulate(options.patients, days=30, seed=2).visits, seed=2, mistakes=10)
    with scratch() as folder:
        model.save(folder / "model")
        check_delivery_from_hapi(folder, Engine(model), charted)
        with (
            deployed(folder / "model", folder) as rig,
            running_gateway(rig, feed=FEED_CONFIG) as gateway,
        ):
            asyncio.run(print_rates(rig, gateway, charted, options.seconds))
