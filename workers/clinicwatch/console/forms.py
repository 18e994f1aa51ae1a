"""What a browser may send, and the answer when it sends something else."""

from typing import Annotated, Literal, TypeVar
from urllib.parse import parse_qsl

import msgspec
from aiohttp import web
from msgspec import Meta, Struct

T = TypeVar("T", bound=Struct)


class Listing(Struct, frozen=True):
    clinic: str | None = None  # empty for the visits that name no clinic
    page: Annotated[int, Meta(ge=1, le=1_000_000)] = 1


class Slice(Listing, frozen=True):
    month: str | None = None
    model: str | None = None


class PatientQuery(Struct):
    id: Annotated[str, Meta(min_length=1)]


class Answer(Struct):
    alert: str
    action: Literal["acknowledged", "confirmed", "dismissed"]
    actor: Annotated[str, Meta(max_length=80)] = ""  # unless a proxy names the user
    note: Annotated[str, Meta(max_length=2000)] = ""

    def __post_init__(self) -> None:
        self.actor, self.note = self.actor.strip(), self.note.strip()


def read_query(request: web.Request, kind: type[T]) -> T:
    return _read(request.rel_url.raw_query_string.encode(errors="surrogateescape"), kind)


async def read_form(request: web.Request, kind: type[T]) -> T:
    if request.content_type != "application/x-www-form-urlencoded":
        raise web.HTTPUnsupportedMediaType(text="Send the form URL-encoded.")
    try:
        return _read(await request.read(), kind)
    except web.RequestPayloadError:
        raise web.HTTPBadRequest(text="The form arrived damaged.") from None


def _read(encoded: bytes, kind: type[T]) -> T:
    try:
        fields = dict(parse_qsl(encoded.decode(), keep_blank_values=True, errors="strict"))
        if any("\0" in value for value in fields.values()):
            raise ValueError("it holds a NUL character")  # which Postgres cannot store
        return msgspec.convert(fields, kind, strict=False)
    except ValueError as error:
        raise web.HTTPBadRequest(text=f"The request cannot be used: {error}.") from None
