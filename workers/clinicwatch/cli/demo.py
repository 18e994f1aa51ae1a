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
from typing import Annotated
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
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.offline.training.train import train
from clinicwatch.pipeline import MemoryStore, Pipeline

Feed = Callable[[pl.DataFrame], tuple[list[Alert], list[str]]]  # and the ids of those retracted
QUERY = "SELECT outcome, count(*) FROM audit.versions GROUP BY 1 ORDER BY 1"
SECONDS_A_DAY = 0.2  # when somebody is watching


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
    watched = not exit_ and sys.stdout.isatty() and sys.stdin.isatty()
    out = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are stopped
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="clinicwatch-")))
        kafka = _find_kafka(broker, scratch, stack) if broker else None
        profile, past = load_profile("dialysis"), simulate(patients=3000, days=120, seed=1)
        with progress("Training on 3,000 simulated patients") as report:
            model = train(
                past.visits, profile, past.positives, past.incidence, progress=report
            ).model

        live = simulate(patients=1000, days=90, seed=2)
        postgres = stack.enter_context(embedded_postgres(scratch / "postgres"))
        url = postgres.get_uri()
        database = migrate(url)
        with database.transaction() as connection:
            store_incidence(connection, live.incidence)
        feed = (
            _through_kafka(model, kafka, url, scratch, stack)
            if kafka
            else _direct(model, database, live.incidence)
        )
        page = _open_console(url, stack) if watched else None

        stderr.print("Streaming 90 days of 1,000 other simulated patients, with typos corrected.")
        alerts, retracted = _stream(chart(live.visits, seed=2, in_pieces=False), feed, out, watched)
        result = count_alerts(alerts, live.visits, profile, live.positives)
        with database.transaction() as connection:
            tested = live.positives.iter_rows()
            store_diagnoses(connection, [Diagnosis(who, when, True) for who, when in tested])
            outcomes = connection.execute(text(QUERY)).all()
        out.print(
            f"\nCaught {result.caught} of {result.episodes} simulated infections, "
            f"and {result.caught_before_test} ({result.caught_before_test / result.episodes:.0%}) "
            "before the test, with "
            f"{result.false_alerts} false alerts in {len(live.visits):,} visits. "
            f"{retracted} more were retracted.",
            style="bold",
        )
        psql = "psql" if shutil.which("psql") else str(postgres.bin_path / "psql")
        out.print("\nEvery decision is a row in Postgres:")
        out.print(f"  {shlex.join([psql, url, '-c', QUERY])}" if watched else f"  {QUERY};")
        for outcome, count in outcomes:
            out.print(f"    {outcome:<13}{count:>7,}")
        if not watched:
            out.print(
                "\nIn a terminal, `clinicwatch demo` keeps this database up for your queries."
            )
            return
        out.print(f"\nThe console is at {page}. Ctrl-C ends the demo and deletes its data.")
        with suppress(KeyboardInterrupt):
            while True:
                time.sleep(60)


def _stream(
    versions: pl.DataFrame, feed: Feed, out: Console, watched: bool
) -> tuple[list[Alert], int]:
    """The alerts that stand at the end, and the number of those that were retracted."""
    standing: dict[str, Alert] = {}
    retractions, period = 0, pl.col("sent").dt.truncate("1d" if watched else "1w")
    for _, part in versions.group_by(period, maintain_order=True):
        alerts, retracted = feed(part.drop("sent"))
        for alert in alerts:
            standing[alert.alert_id] = alert
            reasons = "; ".join(reason.text for reason in alert.reasons[:2])
            out.print(f"{_heading(alert)}  risk {alert.risk:5.1%}  {reasons}")
        for alert in map(standing.pop, retracted):
            retractions += 1
            out.print(f"{_heading(alert)}  retracted: the visit was corrected", style="dim")
        time.sleep(SECONDS_A_DAY if watched else 0)
    return list(standing.values()), retractions


def _heading(alert: Alert) -> str:
    return f"{alert.time:%Y-%m-%d}  {alert.patient_id}"


def _direct(model: TrainedModel, database: Database, incidence: pl.DataFrame) -> Feed:
    pipeline, store = Pipeline(Engine(model), database, Incidence(incidence)), MemoryStore()

    def feed(visits: pl.DataFrame) -> tuple[list[Alert], list[str]]:
        decided = pipeline.backfill(visits, store).batch.decided
        return decided.alerts, [each.entry.alert_id for each in decided.retractions]

    return feed


def _find_kafka(broker: str, scratch: Path, stack: ExitStack) -> Kafka:
    if broker == "local":
        with progress("Starting Apache Kafka"):
            return Kafka((stack.enter_context(LocalKafka(scratch / "kafka")).broker,))
    kafka = Kafka.at(broker)
    if asyncio.run(topics.find(kafka, kafka.topics.visits)):
        # Somebody's workers may be reading it, and would raise alerts about simulated patients.
        kafka = replace(kafka, topics=Topics(f"demo-{uuid4().hex[:8]}"))
    stderr.print(
        f"Simulated data goes to the topics {kafka.topics.prefix}.*; delete them afterwards."
    )
    return kafka


def _through_kafka(
    model: TrainedModel, kafka: Kafka, url: str, scratch: Path, stack: ExitStack
) -> Feed:
    model.save(scratch / "model")
    asyncio.run(topics.create_topics(kafka))
    worker = stack.enter_context(
        _command(
            "worker",
            model=str(scratch / "model"),
            broker=",".join(kafka.servers),
            database=url,
            data_dir=str(scratch / "worker"),
            topic_prefix=kafka.topics.prefix,
            kafka_protocol=kafka.protocol,
        )
    )
    database, published, shown = Database(url), 0, set[str]()

    async def fresh(kind: type[commands.Event]) -> list[commands.Event]:
        sent = commands.read_events(kafka, kind, new=False, follow=False)
        events = [event async for event in sent if event.event_id not in shown]
        shown.update(event.event_id for event in events)
        return sorted(events, key=lambda event: event.time)

    async def exchange(visits: pl.DataFrame) -> tuple[list[Alert], list[str]]:
        nonlocal published
        published += await commands.publish(kafka, [visits], lambda sent: None)
        while (status := await database.run(read_status)).unsent or (
            status.decisions + status.revisions < published
        ):
            if worker.poll() is not None:
                raise InputError("the worker stopped; its log is above")
            await asyncio.sleep(0.1)
        updates = await fresh(Update)
        return await fresh(Alert), [each.alert_id for each in updates if each.status == "retracted"]

    return lambda visits: asyncio.run(exchange(visits))


def _open_console(url: str, stack: ExitStack) -> str:
    port = free_port()
    console = stack.enter_context(_command("console", "--port", str(port), database=url))
    while console.poll() is None:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            break
        time.sleep(0.1)
    page = f"http://127.0.0.1:{port}/"
    # Without a desktop, `webbrowser` would hand this terminal to a text browser.
    if sys.platform == "darwin" or {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        webbrowser.open(page)
    return page


@contextmanager
def _command(*arguments: str, **settings: str) -> Iterator[subprocess.Popen[bytes]]:
    env = os.environ | {f"CLINICWATCH_{name.upper()}": value for name, value in settings.items()}
    with subprocess.Popen([sys.executable, "-m", "clinicwatch", *arguments], env=env) as process:
        try:
            yield process
        finally:
            process.terminate()
