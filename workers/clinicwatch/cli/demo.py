"""The `demo` command, which runs the whole product on simulated patients."""

import asyncio
import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import webbrowser
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, NamedTuple
from uuid import uuid4

import polars as pl
from rich.console import Console
from sqlalchemy import text
from typer import Option

from clinicwatch.audit.db.connection import Database
from clinicwatch.audit.db.migrations import migrate
from clinicwatch.audit.health.status import read_status
from clinicwatch.audit.store.incidence import store_incidence
from clinicwatch.audit.store.labels import store_diagnoses
from clinicwatch.cli.terminal import progress, stderr
from clinicwatch.domain.alert import Alert, Update
from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.engine.engine import Engine
from clinicwatch.engine.scoring.incidence import Incidence
from clinicwatch.errors import InputError
from clinicwatch.kafka import commands, topics
from clinicwatch.kafka.client import Kafka, Topics
from clinicwatch.local.kafka import LocalKafka, free_port
from clinicwatch.local.postgres import embedded_postgres
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.cohort.alert_counts import count_alerts
from clinicwatch.offline.simulation.charting import chart
from clinicwatch.offline.simulation.cohort import Cohort, simulate
from clinicwatch.offline.training.train import train
from clinicwatch.pipeline import MemoryStore, Pipeline

OUTCOMES_QUERY = "SELECT outcome, count(*) FROM audit.versions GROUP BY 1 ORDER BY 1"
SECONDS_PER_DAY = 0.2  # The pause after each simulated day, in a terminal.

stdout = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)


class BatchAlerts(NamedTuple):
    """The alerts that one batch of visits raised, and the ids of those that it retracted."""

    raised: list[Alert]
    retracted_ids: list[str]


SendBatch = Callable[[pl.DataFrame], BatchAlerts]


def demo(
    broker: Annotated[
        str | None,
        Option(
            envvar="CLINICWATCH_BROKER",
            metavar="local|HOST:PORT",
            help="Run the real worker on a Kafka: one started here (Java 17, Maven), or yours.",
        ),
    ] = None,
    exit_: Annotated[bool, Option("--exit", help="Stop at the feed's end.")] = False,
) -> None:
    """Simulate patients, train a model, stream other patients through it and show the alerts."""
    interactive = not exit_ and sys.stdout.isatty() and sys.stdin.isatty()
    # SIGTERM is treated as Ctrl-C, so that the stack still stops the servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="clinicwatch-")))
        kafka = _start_or_join_kafka(broker, scratch, stack) if broker else None
        model = _train_model()

        cohort = simulate(patients=1000, days=90, seed=2)
        postgres = stack.enter_context(embedded_postgres(scratch / "postgres"))
        url = postgres.get_uri()
        database = migrate(url)
        with database.transaction() as connection:
            store_incidence(connection, cohort.incidence)
        if kafka:
            send_batch = _kafka_sender(model, kafka, url, scratch, stack)
        else:
            send_batch = _in_process_sender(model, database, cohort.incidence)
        console_url = _open_console(url, stack) if interactive else None

        stderr.print("Streaming 90 days of 1,000 other simulated patients, with typos corrected.")
        versions = chart(cohort.visits, seed=2, in_pieces=False)
        alerts, retractions = _stream(versions, send_batch, interactive)
        diagnoses = [Diagnosis(patient, at, True) for patient, at in cohort.positives.iter_rows()]
        with database.transaction() as connection:
            store_diagnoses(connection, diagnoses)
            outcomes = connection.execute(text(OUTCOMES_QUERY)).all()
        _print_summary(alerts, retractions, cohort, model)

        stdout.print("\nEvery decision is a row in Postgres:")
        if interactive:
            psql = "psql" if shutil.which("psql") else str(postgres.bin_path / "psql")
            stdout.print(f"  {shlex.join([psql, url, '-c', OUTCOMES_QUERY])}")
        else:
            stdout.print(f"  {OUTCOMES_QUERY};")
        for outcome, count in outcomes:
            stdout.print(f"    {outcome:<13}{count:>7,}")
        if not interactive:
            stdout.print(
                "\nIn a terminal, `clinicwatch demo` keeps this database up for your queries."
            )
            return
        stdout.print(
            f"\nThe console is at {console_url}. Ctrl-C ends the demo and deletes its data."
        )
        with suppress(KeyboardInterrupt):
            while True:
                time.sleep(60)


def _train_model() -> TrainedModel:
    profile = load_profile("dialysis")
    past = simulate(patients=3000, days=120, seed=1)
    with progress("Training on 3,000 simulated patients") as report:
        return train(past.visits, profile, past.positives, past.incidence, progress=report).model


def _stream(
    versions: pl.DataFrame, send_batch: SendBatch, interactive: bool
) -> tuple[list[Alert], int]:
    """Send the versions, and print each alert and retraction as it comes.

    A batch is one day in a terminal, and otherwise a week. Return the alerts that are still active
    at the end, and the number that were retracted.
    """
    active: dict[str, Alert] = {}
    retractions = 0
    period = pl.col("sent").dt.truncate("1d" if interactive else "1w")
    for _, batch in versions.group_by(period, maintain_order=True):
        raised, retracted_ids = send_batch(batch.drop("sent"))
        for alert in raised:
            active[alert.alert_id] = alert
            reasons = "; ".join(reason.text for reason in alert.reasons[:2])
            stdout.print(f"{_heading(alert)}  risk {alert.risk:5.1%}  {reasons}")
        for alert_id in retracted_ids:
            alert = active.pop(alert_id)
            retractions += 1
            stdout.print(f"{_heading(alert)}  retracted: the visit was corrected", style="dim")
        if interactive:
            time.sleep(SECONDS_PER_DAY)
    return list(active.values()), retractions


def _heading(alert: Alert) -> str:
    return f"{alert.time:%Y-%m-%d}  {alert.patient_id}"


def _print_summary(
    alerts: list[Alert], retractions: int, cohort: Cohort, model: TrainedModel
) -> None:
    counts = count_alerts(alerts, cohort.visits, model.profile, cohort.positives)
    urgent_alerts = [alert for alert in alerts if alert.limits]
    urgent = count_alerts(urgent_alerts, cohort.visits, model.profile, cohort.positives)
    stdout.print(
        f"\nCaught {counts.caught} of {counts.episodes} simulated infections, "
        f"and {counts.caught_before_test} ({counts.caught_before_test / counts.episodes:.0%}) "
        "before the test, with "
        f"{counts.false_alerts} false alerts in {len(cohort.visits):,} visits, "
        f"{urgent.false_alerts} of them for urgent values. "
        f"{retractions} more were retracted.",
        style="bold",
    )


def _in_process_sender(
    model: TrainedModel, database: Database, incidence: pl.DataFrame
) -> SendBatch:
    """Return a function that audits a batch in this process, with no Kafka."""
    pipeline = Pipeline(Engine(model), database, Incidence(incidence))
    store = MemoryStore()

    def send_batch(visits: pl.DataFrame) -> BatchAlerts:
        decided = pipeline.backfill(visits, store).batch.result
        retracted_ids = [retraction.record.alert_id for retraction in decided.retractions]
        return BatchAlerts(decided.alerts, retracted_ids)

    return send_batch


def _start_or_join_kafka(broker: str, scratch: Path, stack: ExitStack) -> Kafka:
    """Start a Kafka if `broker` is "local". On any other, keep off the topics that are in use."""
    if broker == "local":
        with progress("Starting Apache Kafka"):
            server = stack.enter_context(LocalKafka(scratch / "kafka"))
        return Kafka((server.broker,))
    kafka = Kafka.at(broker)
    if asyncio.run(topics.find(kafka, kafka.topics.visits)):
        # Somebody's workers may be reading it, and would raise alerts about simulated patients.
        kafka = replace(kafka, topics=Topics(f"demo-{uuid4().hex[:8]}"))
    stderr.print(
        f"Simulated data goes to the topics {kafka.topics.prefix}.*; delete them afterwards."
    )
    return kafka


def _kafka_sender(
    model: TrainedModel, kafka: Kafka, url: str, scratch: Path, stack: ExitStack
) -> SendBatch:
    """Start a worker, and return a function that publishes a batch and waits for its alerts."""
    model.save(scratch / "model")
    asyncio.run(topics.create_topics(kafka))
    worker = stack.enter_context(
        _run_command(
            "worker",
            model=str(scratch / "model"),
            broker=",".join(kafka.servers),
            database=url,
            data_dir=str(scratch / "worker"),
            topic_prefix=kafka.topics.prefix,
            kafka_protocol=kafka.protocol,
        )
    )
    database = Database(url)
    published = 0
    seen_event_ids: set[str] = set()

    async def new_events(kind: type[commands.Event]) -> list[commands.Event]:
        on_topic = commands.read_events(kafka, kind, new=False, follow=False)
        events = [event async for event in on_topic if event.event_id not in seen_event_ids]
        seen_event_ids.update(event.event_id for event in events)
        return sorted(events, key=lambda event: event.time)

    async def worker_has_caught_up() -> bool:
        status = await database.run(read_status)
        return not status.unsent and status.decisions + status.revisions >= published

    async def send_batch(visits: pl.DataFrame) -> BatchAlerts:
        nonlocal published
        published += await commands.publish(kafka, [visits], lambda sent: None)
        while not await worker_has_caught_up():
            if worker.poll() is not None:
                raise InputError("the worker stopped; its log is above")
            await asyncio.sleep(0.1)
        updates = await new_events(Update)
        retracted_ids = [update.alert_id for update in updates if update.status == "retracted"]
        return BatchAlerts(await new_events(Alert), retracted_ids)

    return lambda visits: asyncio.run(send_batch(visits))


def _open_console(url: str, stack: ExitStack) -> str:
    """Start the console on the database at `url`, open it in a browser, and return its address."""
    port = free_port()
    console = stack.enter_context(_run_command("console", "--port", str(port), database=url))
    while console.poll() is None:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            break
        time.sleep(0.1)
    console_url = f"http://127.0.0.1:{port}/"
    # Without a desktop, `webbrowser` would hand this terminal to a text browser.
    if sys.platform == "darwin" or {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        webbrowser.open(console_url)
    return console_url


@contextmanager
def _run_command(*arguments: str, **settings: str) -> Iterator[subprocess.Popen[bytes]]:
    """Run a clinicwatch command during the block. Each setting becomes a CLINICWATCH_ variable."""
    env = os.environ | {f"CLINICWATCH_{name.upper()}": value for name, value in settings.items()}
    with subprocess.Popen([sys.executable, "-m", "clinicwatch", *arguments], env=env) as process:
        try:
            yield process
        finally:
            process.terminate()
