"""The HTTP server: its routes, security headers and logging."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from traceback import format_tb

from aiohttp import web

from clinicwatch.audit.db.connection import Database
from clinicwatch.console.access import Access
from clinicwatch.console.actions import Actions
from clinicwatch.console.chart_url import ChartUrl
from clinicwatch.console.pages import Pages
from clinicwatch.console.reader import AuditReader, CacheSettings
from clinicwatch.console.rendering import render_errors
from clinicwatch.errors import InputError

log = logging.getLogger(__name__)

_STATIC = Path(__file__).with_name("static")
_SECURITY_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    # This sends no page's address. With no-referrer, a form's Origin would be "null".
    "Referrer-Policy": "strict-origin",
    "X-Content-Type-Options": "nosniff",
}


def routes(pages: Pages, actions: Actions) -> list[web.RouteDef]:
    """Return the console's routes."""
    return [
        web.get("/", pages.board),
        web.get("/alert", pages.alert),
        web.get("/watch", pages.watch),
        web.get("/overdue", pages.overdue),
        web.get("/risk", pages.risk),
        web.get("/patient", pages.patient),
        web.get("/search", pages.found),
        web.get("/feed", pages.feed),
        web.get("/outcomes", pages.outcomes),
        web.post("/search", actions.search),
        web.post("/actions", actions.answer),
        web.post("/status", actions.set_status),
        web.post("/withdrawals", actions.withdraw_positive),
        web.get(r"/static/{name:console\.css|console\.js|icon\.svg}", _serve_static),
    ]


@asynccontextmanager
async def serving(
    database: Database,
    access: Access,
    port: int,
    cache_settings: CacheSettings | None = None,
    chart_url: ChartUrl | None = None,
) -> AsyncIterator[str]:
    """Serve the console, and yield its URL."""
    audit = AuditReader(database, cache_settings or CacheSettings())
    app = web.Application(middlewares=[access.guard, render_errors])
    app.on_response_prepare.append(_add_security_headers)
    app.add_routes(routes(Pages(audit, chart_url), Actions(audit)))
    # Requests are not logged, because a URL can hold a patient's id.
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


async def _serve_static(request: web.Request) -> web.FileResponse:
    """Serve the style sheet, the script or the icon."""
    return web.FileResponse(_STATIC / request.match_info["name"])


async def _add_security_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_SECURITY_HEADERS)


def _redact_exception(record: logging.LogRecord) -> bool:
    """Log an exception's type and traceback only: its text may quote a patient or the token."""
    if record.exc_info and (error := record.exc_info[1]):
        frames = "".join(format_tb(error.__traceback__))
        record.exc_info, record.exc_text = None, frames + type(error).__name__
    return True


log.addFilter(_redact_exception)
