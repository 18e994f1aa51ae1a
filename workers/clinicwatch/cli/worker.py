import asyncio
import gc
import logging
import os
import signal
import sys
import time
from pathlib import Path
from typing import Annotated

import uvloop
from typer import Option

from clinicwatch import probes
from clinicwatch.cli.options import Broker, Database, MetricsHost, MetricsPort, ModelPath
from clinicwatch.engine.engine import Engine
from clinicwatch.errors import InputError
from clinicwatch.kafka.client import Kafka
from clinicwatch.model.directory import TrainedModel
from clinicwatch.worker.faust.state_store import DataDirectory
from clinicwatch.worker.retry import RestartError
from clinicwatch.worker.service import Worker

log = logging.getLogger(__name__)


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
) -> None:
    """Score visits as they arrive, audit each decision and raise alerts."""
    engine, kafka = Engine(TrainedModel.load(model)), Kafka.at(broker)
    directory = DataDirectory(data_dir)
    service = Worker(engine, kafka, database, directory, skip_expired, revise_on_conflict)

    async def serve() -> None:
        if metrics_port:
            await probes.serve(metrics_host, metrics_port, service.is_ready)
        await service.run()

    # A batch makes tens of thousands of short-lived objects. Left as it is, the collector would
    # walk every imported module for them, and Faust runs it in a loop during a rebalance.
    gc.freeze()
    gc.set_threshold(50_000)
    loop = uvloop.new_event_loop()
    asyncio.set_event_loop(loop)
    task = loop.create_task(serve())
    for stop in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(stop, task.cancel)
    # Each way out ends the process at once. Faust's threads can hang an orderly exit, and all that
    # matters is in Postgres.
    status = 1
    try:
        loop.run_until_complete(task)
    except asyncio.CancelledError:
        status = 0
    except RestartError as reason:
        log.warning("starting over: %s", reason)
        for stop in (signal.SIGINT, signal.SIGTERM):
            loop.remove_signal_handler(stop)
        time.sleep(1)
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
    except InputError as error:
        log.error("%s", error)
        status = 2
    except Exception:
        log.exception("stopping on an unexpected error; the batch in hand is not acknowledged")
    os._exit(status)
