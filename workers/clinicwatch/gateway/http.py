"""The HTTP listener, for FHIR resources and for visits as JSON.

The reply to every message, and every error, is a FHIR OperationOutcome.
"""

import asyncio
import logging
from functools import partial
from hmac import compare_digest

from aiohttp import web
from aiohttp.http import HttpProcessingError

from clinicwatch import probes
from clinicwatch.gateway import metrics
from clinicwatch.gateway.producer import AckStatus, Producer, Translate
from clinicwatch.gateway.settings import ListenerSettings
from clinicwatch.gateway.translation import Translator, rejection

_HTTP_STATUSES = {
    AckStatus.STORED: 200,
    AckStatus.IGNORED: 200,
    AckStatus.UNUSABLE: 422,
    AckStatus.TRY_AGAIN: 503,
}
_FHIR_ISSUE_CODES = {
    200: "informational",
    401: "login",
    403: "forbidden",
    404: "not-found",
    413: "too-long",
    503: "transient",
}
# A connection over the limit stays open this long, so that its request can be answered with 503.
_OVER_LIMIT_GRACE_SECONDS = 0.5
_CAPABILITY_STATEMENT = {
    "resourceType": "CapabilityStatement",
    "status": "active",
    "date": "2026-12-20",
    "kind": "instance",
    "fhirVersion": "4.0.1",
    "implementation": {"description": "clinicwatch takes Observations, and gives none back"},
    "format": ["json"],
    "rest": [{"mode": "server"}],
}

# aiohttp logs the text of a request that it cannot parse, which may hold patient data or the token.
_server_log = logging.getLogger(f"{__name__}.parser")
_server_log.addFilter(
    lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
)


class HttpListener(web.Server):
    """Handles HTTP connections. It is the protocol factory for asyncio's `create_server`."""

    def __init__(
        self, translator: Translator, producer: Producer, settings: ListenerSettings
    ) -> None:
        self._translator = translator
        self._producer = producer
        self._limits = settings.limits
        self._token = settings.token
        # Every admitted connection has a timer here. One that is over the limit has none.
        self._idle_timers: dict[web.RequestHandler, asyncio.TimerHandle] = {}
        super().__init__(self._handle_request, access_log=None, logger=_server_log)

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        if len(self._idle_timers) >= self._limits.connections:
            metrics.TURNED_AWAY.labels("http", "too_many").inc()
            asyncio.get_running_loop().call_later(_OVER_LIMIT_GRACE_SECONDS, transport.close)
        else:
            self._restart_idle_timer(handler, transport)

    def connection_lost(
        self, handler: web.RequestHandler, exc: BaseException | None = None
    ) -> None:
        super().connection_lost(handler, exc)
        if timer := self._idle_timers.pop(handler, None):
            timer.cancel()
        metrics.CONNECTIONS.labels("http").set(len(self._idle_timers))

    def _restart_idle_timer(
        self, handler: web.RequestHandler, transport: asyncio.Transport
    ) -> None:
        """Close the connection unless a complete request arrives in time.

        A trickle of bytes does not restart the timer.
        """

        def disconnect() -> None:
            metrics.TURNED_AWAY.labels("http", "idle").inc()
            transport.abort()

        if timer := self._idle_timers.get(handler):
            timer.cancel()
        loop = asyncio.get_running_loop()
        self._idle_timers[handler] = loop.call_later(self._limits.stall_seconds, disconnect)
        metrics.CONNECTIONS.labels("http").set(len(self._idle_timers))

    async def _handle_request(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.protocol not in self._idle_timers:
            return _outcome(503, "there are too many connections", {"Connection": "close"})
        # A web page can make a browser post here, but the browser always adds this header.
        if "Origin" in request.headers:
            return _outcome(403, "browsers may not send results")
        if not self._is_authorized(request):
            return _outcome(
                401, "send the token as `Authorization: Bearer`", {"WWW-Authenticate": "Bearer"}
            )
        response = await self._route(request)
        if request.transport and request.protocol in self._idle_timers:
            self._restart_idle_timer(request.protocol, request.transport)
        return response

    def _is_authorized(self, request: web.BaseRequest) -> bool:
        if not self._token:
            return True
        header = request.headers.get("Authorization", "").encode(errors="surrogateescape")
        scheme, _, token = header.partition(b" ")
        return scheme.lower() == b"bearer" and compare_digest(token, self._token.encode())

    async def _route(self, request: web.BaseRequest) -> web.StreamResponse:
        match request.method, *request.path.strip("/").split("/"):
            case ("POST", "fhir") | ("POST", "fhir", "Observation" | "Condition" | "Bundle"):
                return await self._submit(request, "fhir", self._translator.fhir)
            case "PUT", "fhir", ("Observation" | "Condition") as resource_type, resource_id:
                translate = partial(self._translator.fhir, expected=(resource_type, resource_id))
                return await self._submit(request, "fhir", translate)
            case "DELETE", "fhir", "Observation", resource_id:
                rejected = rejection(
                    f"DELETE Observation/{resource_id}".encode(errors="replace"),
                    "a deletion names no patient; send the Observation as entered-in-error",
                )
                return await self._submit(request, "fhir", lambda _: rejected)
            case "POST", "visits":
                return await self._submit(request, "visits", self._translator.visits)
            case "GET", "fhir", "metadata":
                return web.json_response(
                    _CAPABILITY_STATEMENT, content_type="application/fhir+json"
                )
            case "GET", name:
                probe = probes.answer(name, self._producer.is_ready)
                if probe is not None:
                    return probe
        return _outcome(404, "send POST /fhir, PUT /fhir/Observation/ID or POST /visits")

    async def _submit(
        self, request: web.BaseRequest, endpoint: str, translate: Translate
    ) -> web.Response:
        """Read the request's body, store it in Kafka, and return the reply."""
        limit = self._limits.message_bytes
        try:
            content = await _read_body(request, limit)
        except (web.RequestPayloadError, HttpProcessingError, OSError):
            return _outcome(400, "the body arrived damaged")
        if max(len(content), request.content_length or 0) > limit:
            fault = f"it is over {limit} bytes"
            await self._producer.submit(endpoint, b"", lambda _: rejection(content, fault))
            return _outcome(413, fault)
        ack = await self._producer.submit(endpoint, content, translate)
        headers = {"Retry-After": "5"} if ack.status == AckStatus.TRY_AGAIN else None
        return _outcome(_HTTP_STATUSES[ack.status], ack.text or "stored", headers)


async def _read_body(request: web.BaseRequest, limit: int) -> bytes:
    """Return the decompressed body, stopping as soon as it is over `limit` bytes.

    Nothing is read if the declared length is already over the limit.
    """
    if (request.content_length or 0) > limit:
        return b""
    if request.headers.get("Expect", "").lower() == "100-continue":
        await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    content = bytearray()
    while len(content) <= limit and (chunk := await request.content.readany()):
        content += chunk
    return bytes(content)


def _outcome(status: int, text: str, headers: dict[str, str] | None = None) -> web.Response:
    """Return a response whose body is an OperationOutcome with one issue."""
    issue = {
        "severity": "information" if status == 200 else "error",
        "code": _FHIR_ISSUE_CODES.get(status, "invalid"),
        "diagnostics": text,
    }
    outcome = {"resourceType": "OperationOutcome", "issue": [issue]}
    return web.json_response(
        outcome, status=status, headers=headers, content_type="application/fhir+json"
    )
