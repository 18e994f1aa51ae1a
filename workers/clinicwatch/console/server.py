"""The HTTP server: its routes, its headers and its log."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from traceback import format_tb

from aiohttp import web

from clinicwatch.audit.db.connection import Database
from clinicwatch.console.access import Access
from clinicwatch.console.pages import Pages, explain_problems
from clinicwatch.errors import InputError

log = logging.getLogger(__name__)

_STATIC = Path(__file__).with_name("static")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",  # with no-referrer, a form's Origin would be "null"
    "X-Content-Type-Options": "nosniff",
}


@asynccontextmanager
async def serving(database: Database, access: Access, port: int) -> AsyncIterator[str]:
    """Serve the console, and yield its URL."""
    pages = Pages(database)
    app = web.Application(middlewares=[access.guard, explain_problems])
    app.on_response_prepare.append(_add_headers)
    app.add_routes(
        [
            web.get("/", pages.alerts),
            web.get("/risk", pages.risk),
            web.get("/patient", pages.patient),
            web.get("/feed", pages.feed),
            web.get("/outcomes", pages.outcomes),
            web.post("/actions", pages.act),
            web.get(r"/static/{name:console\.css|console\.js|icon\.svg}", _static),
        ]
    )
    # No access log: an address names a patient.
    runner = web.AppRunner(app, access_log=None, logger=log, shutdown_timeout=2)
    await runner.setup()
    try:
        site = web.TCPSite(runner, access.address, port)
        try:
            await site.start()
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot listen on {access.address} port {port}: {error}") from None
        yield site.name
    finally:
        await runner.cleanup()


async def _static(request: web.Request) -> web.FileResponse:
    return web.FileResponse(_STATIC / request.match_info["name"])


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _without_error_text(record: logging.LogRecord) -> bool:
    """Keep an error's type and place. Its text may quote the request: a patient, or the token."""
    if record.exc_info and (error := record.exc_info[1]):
        frames = "".join(format_tb(error.__traceback__))
        record.exc_info, record.exc_text = None, frames + type(error).__name__
    return True


log.addFilter(_without_error_text)
