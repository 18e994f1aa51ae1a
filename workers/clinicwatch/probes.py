"""The HTTP endpoints /healthz, /readyz and /metrics, for a supervisor and for Prometheus."""

from collections.abc import Callable

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, disable_created_metrics, generate_latest

from clinicwatch.errors import InputError

disable_created_metrics()  # type: ignore[no-untyped-call]


def answer(name: str, is_ready: Callable[[], bool]) -> web.Response | None:
    """Return the response of the endpoint with this name, or None if there is no such one."""
    match name:
        case "healthz":
            return web.Response(text="alive\n")
        case "readyz":
            return web.Response(text="ready\n") if is_ready() else web.Response(status=503)
        case "metrics":
            return web.Response(
                body=generate_latest(), headers={"Content-Type": CONTENT_TYPE_LATEST}
            )
    return None


async def serve(host: str, port: int, is_ready: Callable[[], bool]) -> web.AppRunner:
    """Start serving the endpoints in the background, and return the server's runner."""

    async def probe(request: web.Request) -> web.Response:
        response = answer(request.match_info["name"], is_ready)
        return web.Response(status=404) if response is None else response

    app = web.Application()
    app.router.add_get("/{name}", probe)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port).start()
    except OSError as error:
        raise InputError(f"cannot serve metrics on {host}:{port}: {error.strerror}") from None
    return runner
