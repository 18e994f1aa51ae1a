"""The `worker` command."""

import asyncio
import gc
import logging
import os
import signal
import sys
import time
from pathlib import Path
from typing import Annotated, NoReturn

import uvloop
from typer import Option

from clinicwatch import probes
from clinicwatch.cli.full_disk import as_input_error
from clinicwatch.cli.options import Broker, Database, MetricsHost, MetricsPort, ModelPath
from clinicwatch.engine.engine import Engine
from clinicwatch.errors import InputError, full_disk_cause
from clinicwatch.ingest.common.feed_config import load_feed
from clinicwatch.ingest.tables.changes import row_format
from clinicwatch.kafka.client import Kafka
from clinicwatch.model.directory import TrainedModel
from clinicwatch.worker.faust.consumer import FetchApp
from clinicwatch.worker.faust.state_store import DataDirectory
from clinicwatch.worker.retry import RestartError
from clinicwatch.worker.schema_registry import SchemaRegistry
from clinicwatch.worker.service import Worker

log = logging.getLogger(__name__)

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def worker(
    model: ModelPath,
    broker: Broker,
    database: Database,
    data_dir: Annotated[
        Path, Option(envvar="CLINICWATCH_DATA_DIR", help="For RocksDB; one for each worker.")
    ],
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = "127.0.0.1",
    skip_expired: Annotated[
        bool,
        Option("--skip-expired", help="Go on past records that expired before they were read."),
    ] = False,
    revise_on_conflict: Annotated[
        bool,
        Option(
            "--revise-on-conflict",
            envvar="CLINICWATCH_REVISE_ON_CONFLICT",
            help="Take a known visit with new content as its next revision.",
        ),
    ] = False,
    schema_registry: Annotated[
        str | None,
        Option(
            envvar="CLINICWATCH_SCHEMA_REGISTRY",
            metavar="URL",
            help="Read Avro, with the schemas in this registry.",
        ),
    ] = None,
    feed: Annotated[
        Path | None,
        Option(
            envvar="CLINICWATCH_FEED",
            help="A feed file with the codes, units, columns and zone of a database's rows.",
        ),
    ] = None,
) -> None:
    """Score visits as they arrive, audit each decision and raise alerts."""
    registry = SchemaRegistry(schema_registry) if schema_registry else None
    engine = Engine(TrainedModel.load(model))
    rows = row_format(engine.model.profile, load_feed(feed)) if feed else None
    kafka = Kafka.at(broker)
    directory = DataDirectory(data_dir)
    service = Worker(
        engine, kafka, database, directory, skip_expired, revise_on_conflict, registry, rows
    )
    # Faust logs a traceback when it crashes. A full disk gets one line from `_run_and_exit`.
    logging.getLogger(FetchApp.__module__).addFilter(_is_not_about_full_disk)
    _run_and_exit(service, metrics_host, metrics_port)


def _is_not_about_full_disk(record: logging.LogRecord) -> bool:
    error = record.exc_info and record.exc_info[1]
    return not (error and full_disk_cause(error))


def _run_and_exit(service: Worker, metrics_host: str, metrics_port: int | None) -> NoReturn:
    """Run the worker until a signal or an error, and then end or restart the process."""

    async def serve() -> None:
        if metrics_port:
            await probes.serve(metrics_host, metrics_port, service.is_ready)
        await service.run()

    # A batch makes tens of thousands of short-lived objects. By default the garbage collector
    # would keep walking every imported module, and Faust runs it in a loop during a rebalance.
    gc.freeze()
    gc.set_threshold(50_000)
    loop = uvloop.new_event_loop()
    asyncio.set_event_loop(loop)
    task = loop.create_task(serve())
    for stop_signal in _STOP_SIGNALS:
        loop.add_signal_handler(stop_signal, task.cancel)
    # Every path below ends the process at once. Faust's threads can hang an orderly exit, and
    # everything that matters is already in Postgres.
    exit_status = 1
    try:
        loop.run_until_complete(task)
    except asyncio.CancelledError:
        exit_status = 0
    except RestartError as reason:
        log.warning("starting over: %s", reason)
        for stop_signal in _STOP_SIGNALS:
            loop.remove_signal_handler(stop_signal)
        time.sleep(service.timeouts.restart_pause)
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
    except InputError as error:
        log.error("%s", error)
        exit_status = 2
    except Exception as error:
        if full_disk := as_input_error(error, default_place=service.directory.state):
            log.error("%s", full_disk)
            exit_status = 2
        else:
            log.exception("stopping on an unexpected error; the batch in hand is not acknowledged")
    os._exit(exit_status)
