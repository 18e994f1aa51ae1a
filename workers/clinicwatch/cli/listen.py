import asyncio
import signal
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import uvloop
from typer import Option

from clinicwatch import probes
from clinicwatch.cli.options import Broker, MetricsHost, MetricsPort, ModelPath
from clinicwatch.cli.reading import Encoding, FeedPath
from clinicwatch.cli.terminal import stderr
from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.gateway.http import HttpListener
from clinicwatch.gateway.mllp import MllpListener
from clinicwatch.gateway.producer import Producer
from clinicwatch.gateway.settings import Limits, ListenerSettings, tls_context
from clinicwatch.gateway.translation import Translator
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import load_feed
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import Hints
from clinicwatch.kafka.client import Kafka
from clinicwatch.model.directory import TrainedModel

USUAL_PORTS = 2575, 8081


def _setting(name: str, meaning: str, **more: Any) -> Any:
    return Option(envvar=f"CLINICWATCH_LISTEN_{name}", help=meaning, **more)


def listen(
    model: ModelPath,
    broker: Broker,
    feed: FeedPath = None,
    mllp_port: Annotated[
        int | None, _setting("MLLP_PORT", "For HL7 v2. With neither port, 2575.", min=0, max=65535)
    ] = None,
    http_port: Annotated[
        int | None,
        _setting("HTTP_PORT", "For FHIR and visits. With neither port, 8081.", min=0, max=65535),
    ] = None,
    host: Annotated[
        str, _setting("HOST", "Any address but loopback needs TLS, and a token or a client CA.")
    ] = "127.0.0.1",
    tls_cert: Annotated[Path | None, _setting("TLS_CERT", "Our certificate, as PEM.")] = None,
    tls_key: Annotated[Path | None, _setting("TLS_KEY", "Its key, if not in that file.")] = None,
    client_ca: Annotated[
        Path | None, _setting("CLIENT_CA", "Admit only the certificates that it signed.")
    ] = None,
    token: Annotated[str | None, _setting("TOKEN", "HTTP senders give it as a Bearer.")] = None,
    max_bytes: Annotated[int, _setting("MAX_BYTES", "Of a message.", min=1)] = Limits.message_bytes,
    max_connections: Annotated[
        int, _setting("MAX_CONNECTIONS", "At each port.", min=1)
    ] = Limits.connections,
    idle_seconds: Annotated[
        float, _setting("IDLE_SECONDS", "Hang up after this long without a message.", min=0.1)
    ] = Limits.idle_seconds,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = "127.0.0.1",
    encoding: Encoding = None,
) -> None:
    """Take HL7, FHIR and visits live, and answer once Kafka has them."""
    ports = USUAL_PORTS if mllp_port is None and http_port is None else (mllp_port, http_port)
    limits = Limits(max_bytes, max_connections, idle_seconds)
    doors = ListenerSettings(
        host, *ports, limits, tls_context(tls_cert, tls_key, client_ca), token or None
    )
    source, unread = load_feed(feed), Diagnostics(lambda _: None)
    interpreter = CodeMapper(
        TrainedModel.load(model).profile, source, Hints(encoding=encoding), unread
    )
    if not (source.authority or source.qualify):
        stderr.print(
            "warning: without `authority` or `qualify` in a --feed file, two authorities that give "
            "out one id are noticed only between restarts"
        )
    metrics = (metrics_host, metrics_port) if metrics_port else None
    uvloop.run(_serve(Translator(interpreter), Kafka.at(broker), doors, metrics))


async def _serve(
    reader: Translator, kafka: Kafka, doors: ListenerSettings, metrics: tuple[str, int] | None
) -> None:
    store, loop, stopped = Producer(kafka), asyncio.get_running_loop(), asyncio.Event()
    for stop in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(stop, stopped.set)
    try:
        await store.check()
    except UnavailableError as error:
        stderr.print(f"warning: {error}; until it does, senders are told to try again")
    if metrics:
        await probes.serve(*metrics, store.is_ready)

    starters: dict[str, tuple[int | None, Any]] = {
        "MLLP": (
            doors.mllp_port,
            partial(asyncio.start_server, MllpListener(reader, store, doors.limits).serve),
        ),
        "HTTP": (doors.http_port, partial(loop.create_server, HttpListener(reader, store, doors))),
    }
    servers = []
    for name, (port, start) in starters.items():
        if port is not None:
            try:
                servers.append(server := await start(doors.host, port, **doors.encryption))
            except (OSError, UnicodeError) as error:
                raise InputError(f"cannot listen on {doors.host} port {port}: {error}") from None
            stderr.print(f"{name} is at {doors.host}:{server.sockets[0].getsockname()[1]}")

    watching = asyncio.create_task(store.watch())
    watching.add_done_callback(lambda _: stopped.set())
    await stopped.wait()
    # A sender that gets no answer sends again, so there is nothing to finish.
    for server in servers:
        server.close()
    watching.cancel()
    with suppress(asyncio.CancelledError):
        await watching
    await store.close()
