"""Rate, latency, memory and recovery of the worker and of `replay`, on simulated visits.

python -m benchmarks.speed [--patients 150000] [--days 14]
"""

import argparse
import asyncio
import json
import shutil
import subprocess
import sys
import time
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
from aiokafka import TopicPartition

from benchmarks.bench import cost, deployed, dialysis_model, peak_megabytes, scratch
from clinicwatch.engine import state_codec
from clinicwatch.engine.engine import Engine
from clinicwatch.messages import codec
from clinicwatch.model.directory import TrainedModel
from clinicwatch.offline.cohort.replay import replay
from clinicwatch.offline.simulation.cohort import simulate
from tests.rig import Rig, Worker


def bare_rate(rig: Rig, total: int) -> float:
    arguments = [rig.kafka.servers[0], rig.topics.visits, str(total)]
    command = [sys.executable, Path(__file__).with_name("bare_agent.py"), *arguments]
    return float(subprocess.check_output(command, cwd=rig.directory, stderr=subprocess.DEVNULL))


def audit_rate(worker: Worker, total: int) -> float:
    """Like the bare agent's: over all but the first tenth of a backlog."""
    samples = []
    while not samples or samples[-1][1] < total:
        assert worker.process.poll() is None, worker.log
        samples.append((time.perf_counter(), worker.metric("clinicwatch_decisions_total")))
        time.sleep(0.1)
    began, first = next(sample for sample in samples if sample[1] >= total // 10)
    return (total - first) / (samples[-1][0] - began)


def latencies(rig: Rig, engine: Engine, seconds: int) -> np.ndarray:
    """Milliseconds from sending a visit to receiving its alert, at 100 visits a second."""
    visits = simulate(patients=20_000, days=60, seed=3).visits
    visits = visits.with_columns(patient_id="live-" + pl.col("patient_id"))
    [result] = replay(engine, [visits])
    # Alerts are rare, so follow only patients who get one.
    visits = visits.filter(
        pl.col("patient_id").is_in([alert.patient_id for alert in result.alerts])
    )
    warm = max(len(visits) - 100 * seconds, 0)
    rig.publish(visits.head(warm))
    rig.drain()
    sent: dict[str, float] = {}
    received: dict[str, float] = {}

    async def receive(consumer) -> None:
        async for record in consumer:
            received.setdefault(json.loads(record.value)["visit_id"], time.perf_counter())

    async def send(producer) -> None:
        async with rig.kafka.connected(rig.kafka.consumer()) as consumer:
            consumer.assign([TopicPartition(rig.topics.alerts, n) for n in range(8)])
            await consumer.seek_to_end()
            receiving, live = asyncio.create_task(receive(consumer)), visits.slice(warm)
            began = time.perf_counter()
            for n, (visit_id, (key, value)) in enumerate(
                zip(live["visit_id"], codec.encode(live), strict=True)
            ):
                await asyncio.sleep(began + n / 100 - time.perf_counter())
                sent[visit_id] = time.perf_counter()
                await producer.send(rig.topics.visits, value, key)
            await asyncio.sleep(3)
            receiving.cancel()

    rig.call(rig.kafka.producer, send)
    due = [alert.visit_id for alert in result.alerts if alert.visit_id in sent]
    return 1000 * np.array([received.get(visit, np.inf) - sent[visit] for visit in due])


def worker_figures(
    model: TrainedModel, folder: Path, patients: int, days: int, seconds: int
) -> tuple[float, float]:
    feed = simulate(patients, days + 2, seed=2).visits
    visits = feed.filter(pl.col("time") < pl.min("time") + timedelta(days=days))
    with deployed(folder / "model", folder) as rig:
        for part in visits.iter_slices(50_000):
            rig.publish(part)
        bare = bare_rate(rig, len(visits))
        worker = rig.start()
        in_order = rate = audit_rate(worker, len(visits))
        bare = (bare + bare_rate(rig, len(visits))) / 2
        print(f"{len(visits):,} visits of {patients:,} patients")
        print(f"bare agent  {bare:9,.0f} visits/s (before and after the worker)")
        print(f"worker      {rate:9,.0f} visits/s, {rate / bare:.2f} of the bare agent")
        print(f"  peak memory {peak_megabytes(worker.process.pid):.0f} MB")
        engine = Engine(model)
        state = len(state_codec.encode(engine, engine.new_states(), ["p"], 0)[0])
        row = rig.sql("SELECT pg_total_relation_size('audit.decisions')")[0][0] / len(visits)
        print(f"  a state takes {state:,} bytes; a decision, with its indexes, {row:.0f}")

        worker.kill()
        shutil.rmtree(worker.directory)
        rig.publish(feed.slice(len(visits)))
        began, worker = time.perf_counter(), rig.start()
        rig.wait(worker.is_ready, 600)
        ready = time.perf_counter() - began
        rate = audit_rate(worker, len(feed) - len(visits))
        print(f"after kill -9 and a lost disk: ready in {ready:.0f} s, then {rate:,.0f} visits/s")
        print(f"  {worker.metric('clinicwatch_states_caught_up_total'):,.0f} states from the audit")
        print(f"  peak memory {peak_megabytes(worker.process.pid):.0f} MB")

        delays = latencies(rig, engine, seconds)
        median, tail, worst = np.quantile(delays, [0.5, 0.99, 1], method="higher")
        print(f"at 100 visits/s, {len(delays)} alerts: median {median:.0f} ms,", end=" ")
        print(f"99% {tail:.0f} ms, slowest {worst:.0f} ms")
    return bare, in_order


def untidy_figures(folder: Path, in_order: float, patients: int = 3000) -> None:
    """A backlog in which one message in twenty is late, and one in twenty a revision."""
    rng, feed = np.random.default_rng(0), simulate(patients, days=780, seed=5).visits
    number = pl.int_range(pl.len()).over("patient_id")
    past, new = feed.filter(number < 301), feed.filter(number.is_between(301, 309))
    # Either may concern any point of the history.
    untidy = past[rng.choice(len(past), len(new) // 9, replace=False)]
    late, revised = untidy.head(len(untidy) // 2), untidy.slice(len(untidy) // 2)
    past = past.join(late, ["patient_id", "visit_id"], "anti", maintain_order="left")
    warmer = pl.col("measurements").struct.with_fields(pl.field("temperature") + 0.1)
    revised = revised.with_columns(warmer, revision=pl.lit(1, pl.Int64))
    backlog = pl.concat([new, late, revised], how="diagonal")
    places = np.append(np.arange(len(new)), rng.uniform(0, len(new), len(untidy)))
    with deployed(folder / "model", folder / "untidy") as rig:
        for part in past.iter_slices(50_000):
            rig.publish(part)
        worker = rig.start()
        rig.drain(600)
        worker.stop()
        rig.publish(backlog[np.argsort(places)])
        rate = audit_rate(worker := rig.start(), len(backlog))
        recomputed = worker.metric("clinicwatch_reworked_total") / len(backlog)
        print(f"{len(backlog):,} messages, {recomputed:.0%} late or revised,", end=" ")
        print(f"for {patients:,} patients")
        print(f"  with {len(past) / patients:.0f} visits each: {rate:,.0f} a second,", end=" ")
        print(f"{rate / in_order:.2f} of the rate in order")
        print(f"  peak memory {peak_megabytes(worker.process.pid):.0f} MB")


def replay_figures(folder: Path, bare: float) -> None:
    for days in (150, 1500):
        cohort = simulate(patients=5000, days=days, seed=4)
        cohort.write(folder / "cohort")
        took = cost("replay", folder / "cohort/visits.csv", "--model", folder / "model")
        rate = len(cohort.visits) / took.seconds
        print(
            f"replay of {len(cohort.visits):,} visits: {took.seconds:.1f} s with start-up, "
            f"{took.megabytes:.0f} MB, {rate:,.0f} visits/s, {rate / bare:.1f} of the bare agent, "
            f"{took.disk_bytes / len(cohort.visits):.0f} bytes of disk a visit"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, default=150_000)
    parser.add_argument("--days", type=int, default=14)
    parser.add_argument("--seconds", type=int, default=120, help="of the latency run")
    options = parser.parse_args()
    with scratch() as folder:
        model = dialysis_model(folder / "model")
        sizes = options.patients, options.days, options.seconds
        bare, in_order = worker_figures(model, folder, *sizes)
        (folder / "untidy").mkdir()
        untidy_figures(folder, in_order)
        replay_figures(folder, bare)
