"""The HTTP listener, for FHIR resources and for visits as JSON.

A FHIR transaction or batch is answered with a Bundle. The reply to every other message, and every
error, is a FHIR OperationOutcome.
"""

import asyncio
import logging
import re
from hmac import compare_digest

from aiohttp import web
from aiohttp.http import HttpProcessingError

from clinicwatch import probes
from clinicwatch.gateway import fhir_requests, metrics
from clinicwatch.gateway.fhir_requests import RESOURCE_TYPE, Target
from clinicwatch.gateway.producer import AckStatus, Producer, Translate
from clinicwatch.gateway.settings import ListenerSettings
from clinicwatch.gateway.translation import Sender, Translation, Translator

SENDER_HEADER = "Clinicwatch-Sender"
_SENDER_NAME = re.compile("(?:[A-Za-z][ -~]{0,63})?")
# Medplum posts an empty object for a deletion, and names the resource in this header.
_MEDPLUM_DELETION_HEADER = "X-Medplum-Deleted-Resource"
_HTTP_STATUSES = {
    AckStatus.STORED: 200,
    AckStatus.IGNORED: 200,
    AckStatus.UNUSABLE: 422,
    AckStatus.TRY_AGAIN: 503,
}
# A connection over the limit stays open this long, so that its request can be answered with 503.
_OVER_LIMIT_GRACE_SECONDS = 0.5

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
        path = re.sub("/_history/[^/]+$", "", request.path.strip("/"))
        match request.method, *path.split("/"):
            case ("POST", "fhir") | ("POST", "fhir", "Observation" | "Condition" | "Bundle"):
                deleted = request.headers.get(_MEDPLUM_DELETION_HEADER)
                return await self._submit_fhir(request, deleted=deleted)
            case "PUT", "fhir", (
                "Observation" | "Condition" | "Patient"
            ) as resource_type, resource_id:
                return await self._submit_fhir(request, Target(resource_type, resource_id))
            case "PUT", "fhir", ("Observation" | "Condition" | "Patient") as resource_type:
                identifier = request.query.get("identifier", "")
                return await self._submit_fhir(request, Target(resource_type, "", identifier))
            case "DELETE", "fhir", ("Observation" | "Condition") as resource_type, resource_id:
                return await self._submit_fhir(request, deleted=f"{resource_type}/{resource_id}")
            # A Subscription may send any type of resource, which may also contain one of ours.
            case (("POST" | "PUT"), "fhir", name) | ("PUT", "fhir", name, _) if _is_type(name):
                return await self._submit_fhir(request)
            case ("DELETE", "fhir", name) | ("DELETE", "fhir", name, _) if _is_type(name):
                return await self._submit_fhir(request, deleted=request.path_qs)
            case "POST", "visits":
                return await self._submit(request, "visits", self._translator.visits)
            case ("GET", "fhir", "metadata") | ("HEAD", "fhir", *_) | ("HEAD", "visits" | ""):
                metrics.MESSAGES.labels("fhir", AckStatus.IGNORED).inc()
                return _fhir_response(fhir_requests.CAPABILITY_STATEMENT)
            case "GET" | "HEAD", name:
                probe = probes.answer(name, self._producer.is_ready)
                if probe is not None:
                    return probe
        return _outcome(404, "send POST /fhir, PUT or DELETE /fhir/Observation/ID, or POST /visits")

    async def _submit_fhir(
        self, request: web.BaseRequest, target: Target | None = None, deleted: str | None = None
    ) -> web.Response:
        """Submit the request's body, or else the deletion of the resource at the URL `deleted`."""
        sender = Sender(request.headers.get(SENDER_HEADER, ""), request.remote or "::")

        def translate(content: bytes) -> Translation:
            if deleted:
                content = fhir_requests.deletion_bundle(deleted)
            if not _SENDER_NAME.fullmatch(sender.name):
                fault = f"{SENDER_HEADER} must be up to 64 ASCII characters, the first a letter"
                return self._translator.rejection(content, fault)
            return self._translator.fhir(content, target, sender)

        return await self._submit(request, "fhir", translate)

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
            await self._producer.submit(
                endpoint, b"", lambda _: self._translator.rejection(content, fault)
            )
            return _outcome(413, fault)
        ack = await self._producer.submit(endpoint, content, translate)
        # In FHIR, the entries of a batch may fail one by one, but a transaction fails as a whole.
        if ack.bundle and (ack.bundle.bundle_type == "batch" or not ack.bundle.faults):
            return _fhir_response(fhir_requests.response_bundle(ack.bundle))
        headers = {"Retry-After": "5"} if ack.status == AckStatus.TRY_AGAIN else None
        return _outcome(_HTTP_STATUSES[ack.status], ack.text or "stored", headers)


def _is_type(segment: str) -> bool:
    return bool(RESOURCE_TYPE.fullmatch(segment))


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
    return _fhir_response(fhir_requests.operation_outcome(status, text), status, headers)


def _fhir_response(
    resource: object, status: int = 200, headers: dict[str, str] | None = None
) -> web.Response:
    return web.json_response(
        resource, status=status, headers=headers, content_type="application/fhir+json"
    )
