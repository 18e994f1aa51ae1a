"""`clinicwatch console`: serve the web console."""

import asyncio
import signal
from typing import Annotated

from typer import Option

from clinicwatch.audit.db.migrations import connect
from clinicwatch.cli.options import Database
from clinicwatch.cli.terminal import stderr
from clinicwatch.console.access import Access
from clinicwatch.console.chart_url import ChartUrl
from clinicwatch.console.server import serving


def console(
    database: Database,
    host: Annotated[
        str, Option(envvar="CLINICWATCH_HOST", help="Any address but loopback needs --token.")
    ] = "127.0.0.1",
    port: Annotated[
        int, Option(envvar="CLINICWATCH_PORT", min=0, max=65535, help="0 picks a free one.")
    ] = 8080,
    token: Annotated[
        str | None, Option(envvar="CLINICWATCH_TOKEN", help="The password that browsers ask for.")
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        Option(
            envvar="CLINICWATCH_ALLOW_HOST",
            metavar="NAME",
            help="A name, other than localhost, by which browsers reach it. May be repeated.",
        ),
    ] = None,
    user_header: Annotated[
        str | None,
        Option(
            envvar="CLINICWATCH_USER_HEADER",
            metavar="NAME",
            help="The header in which a proxy, which must send the token, names the user.",
        ),
    ] = None,
    clinics_header: Annotated[
        str | None,
        Option(
            envvar="CLINICWATCH_CLINICS_HEADER",
            metavar="NAME",
            help="The header in which it lists the user's clinics, with commas; * is all.",
        ),
    ] = None,
    chart_url: Annotated[
        str | None,
        Option(
            envvar="CLINICWATCH_CHART_URL",
            metavar="URL",
            help="A patient's address in your health record, with {patient_id} for the id.",
        ),
    ] = None,
) -> None:
    """Serve the page on which staff watch the feed and answer alerts."""
    access = Access.of(host, token, allow_host or (), user_header, clinics_header)
    chart = ChartUrl(chart_url) if chart_url else None
    audit = connect(database)

    async def serve() -> None:
        stopped = asyncio.Event()
        for stop_signal in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(stop_signal, stopped.set)
        async with serving(audit, access, port, chart_url=chart) as url:
            stderr.print(f"The console is at {url}")
            await stopped.wait()

    asyncio.run(serve())
