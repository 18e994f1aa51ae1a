"""FHIR and visits over HTTP. Every answer is an OperationOutcome."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from hmac import compare_digest
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from clinicwatch import probes
from clinicwatch.gateway import metrics
from clinicwatch.gateway.producer import AckStatus, Producer
from clinicwatch.gateway.settings import ListenerSettings
from clinicwatch.gateway.translation import Reading, Translator, dead_letter

_STATUSES = {AckStatus.STORED: 200, AckStatus.UNUSABLE: 422, AckStatus.TRY_AGAIN: 503}
_ISSUES = {
    200: "informational",
    401: "login",
    403: "forbidden",
    404: "not-found",
    413: "too-long",
    503: "transient",
}
_GRACE = 0.5  # seconds for one connection too many to be told so
_CAPABILITIES = {
    "resourceType": "CapabilityStatement",
    **{"status": "active", "date": "2026-12-20", "kind": "instance", "fhirVersion": "4.0.1"},
    "implementation": {"description": "clinicwatch takes Observations, and gives none back"},
    "format": ["json"],
    "rest": [{"mode": "server"}],
}

# aiohttp's own log quotes the request that it could not parse.
_silent = logging.getLogger(f"{__name__}.parser")
_silent.addFilter(
    lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
)


class HttpListener(web.Server):
    def __init__(self, reader: Translator, store: Producer, doors: ListenerSettings) -> None:
        self._reader, self._store, self._limits, self._token = (
            reader,
            store,
            doors.limits,
            doors.token,
        )
        self._deadlines: dict[web.RequestHandler, asyncio.TimerHandle] = {}
        super().__init__(self._answer, access_log=None, logger=_silent)

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        if len(self._deadlines) >= self._limits.connections:
            metrics.TURNED_AWAY.labels("http", "too_many").inc()
            asyncio.get_running_loop().call_later(_GRACE, transport.close)
        else:
            self._wait_for(handler, transport)

    def connection_lost(
        self, handler: web.RequestHandler, exc: BaseException | None = None
    ) -> None:
        super().connection_lost(handler, exc)
        if deadline := self._deadlines.pop(handler, None):
            deadline.cancel()
        metrics.CONNECTIONS.labels("http").set(len(self._deadlines))

    def _wait_for(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        """The next whole request. A trickle of bytes does not keep a connection."""

        def hang_up() -> None:
            metrics.TURNED_AWAY.labels("http", "idle").inc()
            transport.abort()

        if earlier := self._deadlines.get(handler):
            earlier.cancel()
        self._deadlines[handler] = asyncio.get_running_loop().call_later(
            self._limits.idle_seconds, hang_up
        )
        metrics.CONNECTIONS.labels("http").set(len(self._deadlines))

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.protocol not in self._deadlines:
            return _outcome(503, "there are too many connections", {"Connection": "close"})
        # A web page can make a browser post here, but not without naming its origin.
        if "Origin" in request.headers:
            return _outcome(403, "browsers may not send results")
        given = request.headers.get("Authorization", "").encode(errors="surrogateescape")
        scheme, _, token = given.partition(b" ")
        if self._token and not (
            scheme.lower() == b"bearer" and compare_digest(token, self._token.encode())
        ):
            return _outcome(
                401, "send the token as `Authorization: Bearer`", {"WWW-Authenticate": "Bearer"}
            )
        response = await self._route(request)
        if request.transport and request.protocol in self._deadlines:
            self._wait_for(request.protocol, request.transport)
        return response

    async def _route(self, request: web.BaseRequest) -> web.StreamResponse:
        match request.method, *request.path.strip("/").split("/"):
            case ("POST", "fhir") | ("POST", "fhir", "Observation" | "Condition" | "Bundle"):
                return await self._take(request, "fhir", self._reader.fhir)
            case "PUT", "fhir", ("Observation" | "Condition") as kind, named:
                read = partial(self._reader.fhir, named=(kind, named))
                return await self._take(request, "fhir", read)
            case "DELETE", "fhir", "Observation", named:
                fault = "a deletion names no patient; send the Observation as entered-in-error"
                letter = dead_letter(f"DELETE Observation/{named}".encode(errors="replace"), fault)
                return await self._take(request, "fhir", lambda _: Reading([letter], fault))
            case "POST", "visits":
                return await self._take(request, "visits", self._reader.visits)
            case "GET", "fhir", "metadata":
                return web.json_response(_CAPABILITIES, content_type="application/fhir+json")
            case "GET", path if (probe := probes.answer(path, self._store.is_ready)) is not None:
                return probe
        return _outcome(404, "send POST /fhir, PUT /fhir/Observation/ID or POST /visits")

    async def _take(
        self, request: web.BaseRequest, door: str, read: Callable[[bytes], Reading]
    ) -> web.Response:
        limit, content = self._limits.message_bytes, bytearray()
        try:
            if (request.content_length or 0) <= limit:
                if request.headers.get("Expect", "").lower() == "100-continue":
                    await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
                while len(content) <= limit and (data := await request.content.readany()):
                    content += data
        except (web.RequestPayloadError, HttpProcessingError, OSError):
            return _outcome(400, "the body arrived damaged")
        if max(len(content), request.content_length or 0) > limit:
            fault = f"it is over {limit} bytes"
            refusal = Reading([dead_letter(bytes(content), fault)], fault)
            await self._store.take(door, b"", lambda _: refusal)
            return _outcome(413, fault)
        outcome, text = await self._store.take(door, bytes(content), read)
        wait = {"Retry-After": "5"} if outcome == AckStatus.TRY_AGAIN else None
        return _outcome(_STATUSES[outcome], text or "stored", wait)


def _outcome(status: int, text: str, headers: dict[str, str] | None = None) -> web.Response:
    issue: dict[str, Any] = {
        "severity": "information" if status == 200 else "error",
        "code": _ISSUES.get(status, "invalid"),
        "diagnostics": text,
    }
    outcome = {"resourceType": "OperationOutcome", "issue": [issue]}
    return web.json_response(
        outcome, status=status, headers=headers, content_type="application/fhir+json"
    )
