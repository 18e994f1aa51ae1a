"""Take a gateway's spool through a long outage of Kafka, and measure what the spool costs.

python -m benchmarks.spool [--outage 120] [--patients 100] [--seconds 3] [--model DIR]

The spools are in the temporary directory, so TMPDIR chooses the disk that is measured.
"""

import argparse
import asyncio
from contextlib import AsyncExitStack
from pathlib import Path
from statistics import median

from benchmarks.bench import dialysis_model, scratch
from benchmarks.gateway import Send, measure_rate
from clinicwatch.engine.engine import Engine
from clinicwatch.gateway.framing import END, START
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import simulate
from tests import servers
from tests.gateway.messages import FEED_CONFIG, as_hl7
from tests.gateway.outage import send_through_outage
from tests.gateway.process import Gateway, running_gateway, wait_until
from tests.rig import Rig, deployment

ROUNDS = 5


def mllp_rate(gateway: Gateway, messages: list[bytes], connections: int, seconds: float) -> float:
    """Return the messages accepted in a second, and wait until all of them are forwarded."""

    async def connect(stack: AsyncExitStack) -> Send:
        reader, writer = await asyncio.open_connection("127.0.0.1", gateway.mllp_port)
        stack.callback(writer.close)

        async def send(content: bytes) -> None:
            writer.write(START + content + END + b"\r")
            assert b"MSA|AA" in await reader.readuntil(END + b"\r")

        return send

    rate = asyncio.run(measure_rate(connect, messages, connections, seconds))
    wait_until(lambda: gateway.metric("spool_records") == 0)
    return rate


def print_cost(rig: Rig, messages: list[bytes], seconds: float) -> None:
    """Print the rates with and without a spool. They take turns, so that load affects both."""
    with (
        running_gateway(rig, feed=FEED_CONFIG) as direct,
        running_gateway(rig, "--spool", rig.directory / "cost", feed=FEED_CONFIG) as spooled,
    ):
        mllp_rate(direct, messages, 20, seconds)  # The broker is slow until it is warm.
        for connections in (1, 20):
            rounds = [
                [mllp_rate(each, messages, connections, seconds) for each in (direct, spooled)]
                for _ in range(ROUNDS)
            ]
            without, with_spool = map(median, zip(*rounds, strict=True))
            ratios = [second / first for first, second in rounds]
            print(
                f"{connections:2} connections: {without:,.0f} messages/s without a spool, "
                f"{with_spool:,.0f} with; ratio {median(ratios):.2f} "
                f"({min(ratios):.2f} to {max(ratios):.2f})"
            )


def main(outage: float, patients: int, seconds: float, model: Path | None) -> None:
    versions = chart(simulate(patients, days=30, seed=2).visits, seed=2, mistakes=10)
    with scratch() as folder, servers.local_kafka() as kafka, servers.local_postgres() as postgres:
        engine = Engine(TrainedModel.load(model) if model else dialysis_model(folder / "model"))
        with deployment(kafka.broker, postgres.get_uri(), model or folder / "model", folder) as rig:
            result = send_through_outage(rig, kafka, engine, versions, outage)
            rig.run("verify")
            print(
                f"{len(versions):,} messages, each sent once, are all audited and in order. Kafka "
                f"was away for {result.seconds:.0f} s, and {result.spooled_records:,} records of "
                f"{result.spooled_bytes / result.spooled_records:.0f} bytes waited, the oldest for "
                f"{result.age_seconds:.0f} s. {result.repeated_records} reached the topic twice.",
                flush=True,
            )
            rig.workers["a"].stop()
            print_cost(rig, [message.encode() for message in as_hl7(versions)], seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outage", type=float, default=120, help="seconds without Kafka")
    parser.add_argument("--patients", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=3, help="of each rate")
    parser.add_argument("--model", type=Path, help="a dialysis model; by default one is trained")
    main(**vars(parser.parse_args()))
