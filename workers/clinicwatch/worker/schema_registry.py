"""A client for the API of Confluent's schema registry.

No error here quotes a reply or the URL, since either can hold a secret.
"""

import os
import re
import ssl
import threading
from base64 import b64encode
from collections.abc import Sequence
from http import HTTPStatus
from http.client import HTTPException
from time import monotonic
from typing import TypeVar
from urllib import request
from urllib.error import URLError
from urllib.parse import quote, urlsplit

import msgspec

from clinicwatch.domain.problem import Problem
from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.messages import avro
from clinicwatch.messages.avro import Schema, SchemaId, Schemas
from clinicwatch.messages.codec import KafkaRecord

T = TypeVar("T")

_USERNAME = "CLINICWATCH_SCHEMA_REGISTRY_USERNAME"
_PASSWORD = "CLINICWATCH_SCHEMA_REGISTRY_PASSWORD"
_CA_FILE = "CLINICWATCH_SCHEMA_REGISTRY_CA_FILE"
_URL = re.compile(
    r"https?://([\w-]{1,63}(\.[\w-]{1,63})*\.?|\[[\da-fA-F:]+\])(:\d{1,5})?(/[\w./~%-]*)?", re.ASCII
)
_MAX_REPLY_BYTES = 4 << 20
_MAX_REFERENCES = 100
_MAX_CACHED = 1000
# These are in seconds.
_TIMEOUT = 5.0
_MAX_FETCHING = 2.0  # for one page, which is cut short after that
_RETRY_PAUSE = 2.0  # so that a silent registry costs one timeout, and not one for each partition
_FAILURE_LIFETIME = 30.0  # Without another attempt by then, the partition has gone elsewhere.


class _Reference(msgspec.Struct, frozen=True):
    subject: str
    version: int


class _SchemaReply(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None  # The registry leaves it out for Avro.
    references: list[_Reference] | None = None


class _UnreadableSchemaError(Exception):
    """The registry works, and has no usable schema. The argument is the dead letter's detail."""


class SchemaRegistry:
    """Fetches schemas and keeps them. Its methods block, and may be called from several threads."""

    def __init__(self, url: str) -> None:
        """Take the login and the CA from the environment. Raise `InputError` for a bad setting."""
        if not _URL.fullmatch(url):
            raise InputError(
                "--schema-registry takes an http:// or https:// URL without a login, "
                f"which belongs in {_USERNAME} and {_PASSWORD}"
            )
        self._url = url.rstrip("/")
        self._name = f"the schema registry at {urlsplit(url).netloc}"
        self._headers = {"Accept": "application/vnd.schemaregistry.v1+json, application/json"}
        if username := os.environ.get(_USERNAME):
            login = os.fsencode(f"{username}:{os.environ.get(_PASSWORD, '')}")
            self._headers["Authorization"] = f"Basic {b64encode(login).decode()}"
        try:
            tls = ssl.create_default_context(cafile=os.environ.get(_CA_FILE) or None)
        except OSError as error:
            raise InputError(f"{_CA_FILE}: {error}") from None
        # The password must reach nobody else. So this opener follows no redirect, and it uses a
        # proxy only as a tunnel for HTTPS.
        self._opener = request.OpenerDirector()
        self._opener.add_handler(request.HTTPHandler())
        self._opener.add_handler(request.HTTPSHandler(context=tls))
        if url.startswith("https"):
            self._opener.add_handler(request.ProxyHandler())
        self._cache: Schemas = {}
        self._fetch_lock = threading.Lock()
        self._failure = ""
        self._failed_at = -float("inf")

    def add_schemas(self, records: Sequence[KafkaRecord], schemas: Schemas) -> int:
        """Add the records' schemas to `schemas`, and return how many records can now be read.

        Raise `UnavailableError` if the first record needs the registry, and that fails.
        """
        deadline = monotonic() + _MAX_FETCHING
        for index, record in enumerate(records):
            frame = avro.read_frame(record)
            if not frame or frame.schema_id in schemas:
                continue
            if index and monotonic() > deadline:
                return index
            try:
                schemas[frame.schema_id] = self._cache.get(frame.schema_id) or self._fetch(
                    frame.schema_id
                )
            except UnavailableError:
                if index:
                    return index
                raise
        return len(records)

    def problems(self) -> list[Problem]:
        """Return the problem, if messages are waiting for the registry."""
        if monotonic() - self._failed_at > _FAILURE_LIFETIME:
            return []
        return [
            Problem.of(
                "schema_registry",
                "Visits are waiting, and are not being checked.",
                f"They are in Avro, and {self._failure}. The worker keeps trying.",
            )
        ]

    def _fetch(self, schema_id: SchemaId) -> Schema:
        with self._fetch_lock:
            if monotonic() - self._failed_at < _RETRY_PAUSE:
                raise UnavailableError(self._failure)
            try:
                schema = self._read_schema(schema_id)
            except UnavailableError as error:
                self._failure, self._failed_at = str(error), monotonic()
                raise
            except _UnreadableSchemaError as error:
                schema = Schema(refusal=str(error))  # It may be registered later, so is not kept.
            else:
                if len(self._cache) >= _MAX_CACHED:
                    self._cache.clear()
                self._cache[schema_id] = schema
            self._failed_at = -float("inf")
            return schema

    def _read_schema(self, schema_id: SchemaId) -> Schema:
        path = f"schemas/{'ids' if isinstance(schema_id, int) else 'guids'}/{schema_id}"
        reply = self._require(path, "the schema registry does not know it")
        if reply.schema_type == "JSON":
            return Schema()
        if reply.schema_type not in (None, "AVRO"):
            return Schema(refusal="it is Protobuf or another format; only Avro and JSON are read")
        return avro.parse_schema(self._with_references(reply, set()))

    def _with_references(self, reply: _SchemaReply, seen: set[_Reference]) -> list[str]:
        """Return a schema's text, after the texts of the schemas that it refers to."""
        texts = []
        for reference in reply.references or ():
            if reference in seen:
                continue
            seen.add(reference)
            if len(seen) > _MAX_REFERENCES:
                raise _UnreadableSchemaError(f"it refers to over {_MAX_REFERENCES} other schemas")
            subject = quote(reference.subject, safe="")
            referenced = self._require(
                f"subjects/{subject}/versions/{reference.version}?deleted=true",
                "the schema registry does not know a schema that it refers to",
            )
            texts += self._with_references(referenced, seen)
        return [*texts, reply.schema]

    def _require(self, path: str, refusal: str) -> _SchemaReply:
        if reply := self._get(path, _SchemaReply):
            return reply
        # A wrong URL gives "not found" too, and must not turn the whole feed into dead letters.
        if self._get("schemas/types", list[str]) is None:
            raise UnavailableError(f"{self._name} answers HTTP 404; check its URL")
        raise _UnreadableSchemaError(refusal)

    def _get(self, path: str, reply_type: type[T]) -> T | None:
        """Return the reply, or None for "not found". Any other failure is `UnavailableError`."""
        try:
            get = request.Request(f"{self._url}/{path}", headers=self._headers)
            with self._opener.open(get, timeout=_TIMEOUT) as reply:
                status, body = reply.status, reply.read(_MAX_REPLY_BYTES)
        except (OSError, HTTPException, OverflowError) as error:
            cause = error.reason if isinstance(error, URLError) else error
            if isinstance(cause, ssl.SSLCertVerificationError):
                raise UnavailableError(
                    f"the certificate of {self._name} is not trusted ({cause.verify_message}); "
                    f"{_CA_FILE} names the CA to trust"
                ) from None
            reason = getattr(cause, "strerror", None) or type(cause).__name__
            raise UnavailableError(f"{self._name} does not answer: {reason}") from None
        if status == HTTPStatus.NOT_FOUND:
            return None
        if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise UnavailableError(
                f"{self._name} refuses the worker's credentials (HTTP {status}); "
                f"check {_USERNAME} and {_PASSWORD}"
            )
        if status != HTTPStatus.OK:
            raise UnavailableError(f"{self._name} answers HTTP {status}")
        try:
            return msgspec.json.decode(body, type=reply_type)
        except (ValueError, RecursionError):
            raise UnavailableError(f"{self._name} gives no schema; check its URL") from None
