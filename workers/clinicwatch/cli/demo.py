"""The `demo` command, which runs the whole product on simulated patients."""

import asyncio
import logging
import os
import shlex
import shutil
import signal
import sys
import tempfile
import webbrowser
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated
from uuid import uuid4

from typer import Option

from clinicwatch.audit.db.migrations import migrate
from clinicwatch.audit.store.roster import store_roster_updates
from clinicwatch.cli.terminal import progress, stderr
from clinicwatch.demo.clinics import Clinics
from clinicwatch.demo.feeds import Feed, InProcessFeed, KafkaFeed
from clinicwatch.demo.processes import Processes
from clinicwatch.demo.receiver import receiving
from clinicwatch.demo.scenario import Scenario, plan
from clinicwatch.demo.story import Story, say, stdout
from clinicwatch.engine.engine import Engine
from clinicwatch.kafka import topics
from clinicwatch.kafka.client import Kafka, Topics
from clinicwatch.local.kafka import LocalKafka, free_port
from clinicwatch.local.postgres import embedded_postgres
from clinicwatch.model.directory import TrainedModel
from clinicwatch.model.profile import load_profile
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.offline.training.train import train
from clinicwatch.pipeline import MemoryStore, Pipeline, Store

_STOP_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP


def demo(
    broker: Annotated[
        str | None,
        Option(
            envvar="CLINICWATCH_BROKER",
            metavar="local|HOST:PORT",
            help="Run the real worker on a Kafka: one started here (Java 17, Maven), or yours.",
        ),
    ] = None,
    exit_: Annotated[
        bool, Option("--exit", help="Stop once the alert is delivered, and open no console.")
    ] = False,
) -> None:
    """Follow a simulated patient onto the watch list, to an alert, and to your answer."""
    interactive = not exit_ and sys.stdout.isatty() and sys.stdin.isatty()
    say("clinicwatch demo. Every patient is simulated, and every name is made up.", style="bold")
    with _cleanup_stack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="clinicwatch-")))
        kafka = _start_or_join_kafka(broker, scratch, stack) if broker else None
        engine = Engine(_train_model())

        with progress("Starting Postgres"), _uninterrupted():
            postgres = stack.enter_context(embedded_postgres(scratch / "postgres"))
        url = postgres.get_uri()
        pipeline, store = Pipeline(engine, migrate(url)), MemoryStore()
        receiver = stack.enter_context(receiving())
        processes = Processes(scratch, stack)
        port = free_port()
        console_url = f"http://127.0.0.1:{port}/" if interactive else None
        (scratch / "routes.toml").write_text(receiver.routes_file(console_url))
        processes.start("notify", routes=scratch / "routes.toml", database=url, metrics_port="")
        if console_url:
            processes.start("console", port=port, database=url)

        scenario = _load_history(pipeline, store)
        feed: Feed
        if kafka:
            feed = KafkaFeed(kafka, engine.model, url, scratch, processes)
        else:
            feed = InProcessFeed(pipeline, store)
        clinics = Clinics(scenario, feed, pipeline.database, processes)
        with progress("Starting the live feed"):
            clinics.run_until(clinics.is_live)
        through = "Kafka and a worker" if kafka else "the real pipeline, without Kafka"
        say(f"New visits go through {through}.")

        story = Story(scenario, clinics, receiver, console_url, progress)
        if not console_url:
            story.tell()
            say("")
            say("In a terminal and without --exit, the demo opens the console for your answer.")
            return
        processes.wait_for_port(port)
        psql = "psql" if shutil.which("psql") else str(postgres.bin_path / "psql")
        say("Every decision is a row in Postgres:")
        stdout.print(f"   {shlex.join([psql, url])}")
        with suppress(KeyboardInterrupt):
            say("")
            board_url = f"{console_url}?clinic={scenario.clinic_id}"
            say(f"The console is at {board_url}", style="bold")
            say("Ctrl-C ends the demo and deletes its data.")
            _open_browser(board_url)
            story.tell()
            story.wait_for_answer()


def _train_model() -> TrainedModel:
    with progress("Training") as report:
        report("simulating patients")
        past = simulate(patients=3000, days=120, seed=1)
        model = train(past.visits, load_profile("dialysis"), past.positives, progress=report).model
    say(f"Trained a model on {past.visits['patient_id'].n_unique():,} dialysis patients.")
    return model


def _load_history(pipeline: Pipeline, store: Store) -> Scenario:
    """Simulate patients whom the model has not seen, and audit their names and past visits."""
    with progress("Loading the history") as report:
        report("simulating patients")
        now = datetime.now(UTC).replace(microsecond=0)
        scenario = plan(pipeline.engine, now)
        with pipeline.database.transaction() as connection:
            store_roster_updates(connection, scenario.roster())
        loaded = 0
        for visits in scenario.past.iter_slices(5000):
            pipeline.backfill(visits, store)
            loaded += len(visits)
            report(f"{loaded:,} of {len(scenario.past):,} visits")
    say(f"Checked {loaded:,} visits of {len(scenario.names):,} other patients, up to today.")
    return scenario


def _start_or_join_kafka(broker: str, scratch: Path, stack: ExitStack) -> Kafka:
    """Start a Kafka if `broker` is "local". On any other, keep off the topics that are in use."""
    if broker == "local":
        with progress("Starting Apache Kafka"):
            server = LocalKafka(scratch / "kafka")
            stack.callback(server.stop)  # Ctrl-C may come while it starts.
            server.start()
        return Kafka((server.broker,))
    kafka = Kafka.at(broker)
    if asyncio.run(topics.find(kafka, kafka.topics.visits)):
        # Somebody's workers may be reading it, and would raise alerts about simulated patients.
        kafka = replace(kafka, topics=Topics(f"demo-{uuid4().hex[:8]}"))
    stderr.print(
        f"Simulated data goes to the topics {kafka.topics.prefix}.*; delete them afterwards."
    )
    return kafka


def _open_browser(url: str) -> None:
    # Without a desktop, `webbrowser` would hand this terminal to a text browser.
    if sys.platform == "darwin" or {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        webbrowser.open(url)


@contextmanager
def _cleanup_stack() -> Iterator[ExitStack]:
    """Yield a stack that any signal to stop unwinds, and that a second one cannot interrupt."""
    for stop_signal in _STOP_SIGNALS:
        signal.signal(stop_signal, signal.default_int_handler)
    with ExitStack() as stack:
        try:
            yield stack
        finally:
            for stop_signal in _STOP_SIGNALS:
                signal.signal(stop_signal, signal.SIG_IGN)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off any signal to stop until the block ends. A half-started Postgres would live on."""
    received: list[int] = []

    def remember(number: int, frame: object) -> None:
        received.append(number)
        logging.disable()  # Ctrl-C stops `initdb` in any case, and its failure is no news.

    # The handler serves this process's other threads, and the mask the programs that it starts.
    for stop_signal in _STOP_SIGNALS:
        signal.signal(stop_signal, remember)
    signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
        for stop_signal in _STOP_SIGNALS:
            signal.signal(stop_signal, signal.default_int_handler)
        if received:
            raise KeyboardInterrupt
