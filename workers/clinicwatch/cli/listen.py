"""`clinicwatch listen`: run the gateway."""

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
from clinicwatch.gateway.spool import DEFAULT_LIMIT_BYTES, Spool
from clinicwatch.gateway.spool_file import SpoolFile
from clinicwatch.gateway.translation import Translator
from clinicwatch.gateway.visits_topic import VisitsTopic
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import load_feed
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import Hints
from clinicwatch.kafka.client import Kafka
from clinicwatch.model.directory import TrainedModel

DEFAULT_MLLP_PORT = 2575
DEFAULT_HTTP_PORT = 8081


def _option(variable: str, help_text: str, **bounds: Any) -> Any:
    return Option(envvar=f"CLINICWATCH_LISTEN_{variable}", help=help_text, **bounds)


def listen(
    model: ModelPath,
    broker: Broker,
    feed: FeedPath = None,
    mllp_port: Annotated[
        int | None, _option("MLLP_PORT", "For HL7 v2. With neither port, 2575.", min=0, max=65535)
    ] = None,
    http_port: Annotated[
        int | None,
        _option("HTTP_PORT", "For FHIR and visits. With neither port, 8081.", min=0, max=65535),
    ] = None,
    host: Annotated[
        str, _option("HOST", "Any address but loopback needs TLS, and a token or a client CA.")
    ] = "127.0.0.1",
    tls_cert: Annotated[Path | None, _option("TLS_CERT", "Our certificate, as PEM.")] = None,
    tls_key: Annotated[Path | None, _option("TLS_KEY", "Its key, if not in that file.")] = None,
    client_ca: Annotated[
        Path | None, _option("CLIENT_CA", "Admit only the certificates that it signed.")
    ] = None,
    token: Annotated[str | None, _option("TOKEN", "HTTP senders give it as a Bearer.")] = None,
    max_bytes: Annotated[int, _option("MAX_BYTES", "Of a message.", min=1)] = Limits.message_bytes,
    max_connections: Annotated[
        int, _option("MAX_CONNECTIONS", "At each port.", min=1)
    ] = Limits.connections,
    idle_seconds: Annotated[
        float | None,
        _option(
            "IDLE_SECONDS",
            "Hang up after this long without a message. "
            "By default idle MLLP connections stay, and the rest have 300.",
            min=0.1,
        ),
    ] = Limits.idle_seconds,
    spool: Annotated[
        Path | None,
        _option("SPOOL", "A directory that holds accepted messages until Kafka has them."),
    ] = None,
    spool_max_bytes: Annotated[
        int, _option("SPOOL_MAX_BYTES", "Beyond this, senders are told to try again.", min=1)
    ] = DEFAULT_LIMIT_BYTES,
    metrics_port: MetricsPort = None,
    metrics_host: MetricsHost = "127.0.0.1",
    encoding: Encoding = None,
) -> None:
    """Take HL7, FHIR and visits live, and answer once Kafka or the spool has them."""
    if mllp_port is None and http_port is None:
        mllp_port, http_port = DEFAULT_MLLP_PORT, DEFAULT_HTTP_PORT
    settings = ListenerSettings(
        host,
        mllp_port,
        http_port,
        limits=Limits(max_bytes, max_connections, idle_seconds),
        tls=tls_context(tls_cert, tls_key, client_ca),
        token=token or None,
    )
    feed_config = load_feed(feed)
    profile = TrainedModel.load(model).profile
    # The translator gives each message its own diagnostics, so these are never read.
    mapper = CodeMapper(profile, feed_config, Hints(encoding=encoding), Diagnostics.silent())
    if not (feed_config.authority or feed_config.qualify):
        stderr.print(
            "warning: without `authority` or `qualify` in a --feed file, two authorities that give "
            "out one id are noticed only between restarts"
        )
    metrics_address = (metrics_host, metrics_port) if metrics_port else None
    kafka = Kafka.at(broker)
    destination = Spool(SpoolFile(spool, spool_max_bytes), kafka) if spool else VisitsTopic(kafka)
    uvloop.run(_serve(Translator(mapper), destination, settings, metrics_address))


async def _serve(
    translator: Translator,
    destination: VisitsTopic | Spool,
    settings: ListenerSettings,
    metrics_address: tuple[str, int] | None,
) -> None:
    """Run the listeners until SIGINT or SIGTERM."""
    stopped = asyncio.Event()
    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(stop_signal, stopped.set)

    # With a spool, no fault of Kafka's stops the gateway, since senders may not send again.
    if isinstance(destination, VisitsTopic):
        try:
            await destination.check()
        except UnavailableError as error:
            stderr.print(f"warning: {error}; until it does, senders are told to try again")
    producer = Producer(destination)
    if metrics_address:
        await probes.serve(*metrics_address, producer.is_ready)
    servers = await _start_listeners(translator, producer, settings)

    # This task ends only on an unexpected error, which stops the gateway and is raised below.
    background = asyncio.create_task(destination.run())
    background.add_done_callback(lambda _: stopped.set())
    await stopped.wait()

    # Messages in flight need not be finished, because a sender that gets no reply sends again.
    for server in servers:
        server.close()
    background.cancel()
    with suppress(asyncio.CancelledError):
        await background
    await destination.close()


async def _start_listeners(
    translator: Translator, producer: Producer, settings: ListenerSettings
) -> list[asyncio.Server]:
    """Start each listener that has a port, and print its address."""
    mllp = MllpListener(translator, producer, settings.limits)
    http = HttpListener(translator, producer, settings)
    listeners: list[tuple[str, int | None, Any]] = [
        ("MLLP", settings.mllp_port, partial(asyncio.start_server, mllp.serve)),
        ("HTTP", settings.http_port, partial(asyncio.get_running_loop().create_server, http)),
    ]
    servers = []
    for protocol, port, start in listeners:
        if port is None:
            continue
        try:
            server = await start(settings.host, port, **settings.tls_options)
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot listen on {settings.host} port {port}: {error}") from None
        stderr.print(f"{protocol} is at {settings.host}:{server.sockets[0].getsockname()[1]}")
        servers.append(server)
    return servers
