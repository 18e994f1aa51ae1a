"""`clinicwatch notify`: tell people and programs of alerts."""

import asyncio
import signal
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import uvloop
from typer import Exit, Option

from clinicwatch import probes
from clinicwatch.audit.db.migrations import connect
from clinicwatch.cli.options import MetricsHost, MetricsPort
from clinicwatch.cli.terminal import stderr
from clinicwatch.errors import InputError
from clinicwatch.notify import queue
from clinicwatch.notify.routes import Route, load_routes
from clinicwatch.notify.service import Notifier, Timing, send_tests


def notify(
    routes: Annotated[
        Path | None,
        Option(envvar="CLINICWATCH_ROUTES", help="A TOML file that says who is told of what."),
    ] = None,
    database: Annotated[
        str | None, Option(envvar="CLINICWATCH_DATABASE", help="A postgresql:// URL.")
    ] = None,
    test: Annotated[
        bool, Option("--test", help="Send one test down each route, and exit 1 if any fails.")
    ] = False,
    retire: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Forget a route that has ended, or `all`, and exit."),
    ] = None,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = "127.0.0.1",
) -> None:
    """Send alerts by e-mail, chat, pager, webhook or FHIR, and escalate the unanswered ones."""
    if retire and test:
        raise InputError("give either --test or --retire, not both")
    if retire:
        _retire(_required(database), retire)
    elif routes is None:
        raise InputError("give --routes FILE; docs/how-to/notify.md describes it")
    elif test:
        _test(load_routes(routes))
    else:
        loaded = load_routes(routes)
        uvloop.run(_serve(_required(database), loaded, metrics_host, metrics_port))


def _required(database: str | None) -> str:
    if not database:
        raise InputError("give --database, or set CLINICWATCH_DATABASE")
    return database


async def _serve(url: str, routes: Sequence[Route], host: str, port: int | None) -> None:
    notifier = Notifier(url, routes, Timing())
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(stop_signal, notifier.stop)
    if port:
        await probes.serve(host, port, notifier.is_ready)
    await notifier.run()


def _test(routes: Sequence[Route]) -> None:
    failures = uvloop.run(send_tests(routes, Timing()))
    for route, failure in zip(routes, failures, strict=True):
        print(f"FAILED  {route}: {failure}" if failure else f"sent    {route}")
    if any(failures):
        raise Exit(1)


def _retire(url: str, names: Sequence[str]) -> None:
    with connect(url).transaction() as connection:
        known = queue.route_names(connection)
        if "all" in names and "all" not in known:
            names = known
        if unknown := [name for name in names if name not in known]:
            listed = ", ".join(map(repr, known)) or "none"
            raise InputError(f"there is no route {unknown[0]!r}; the audit has {listed}")
        queue.retire(connection, names)
    for name in names:
        stderr.print(f"retired {name}")
