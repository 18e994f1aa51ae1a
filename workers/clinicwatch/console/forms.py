"""The query strings and the forms that the console accepts. Field names are the parameters."""

from datetime import datetime
from typing import Annotated, Literal, TypeVar
from urllib.parse import parse_qs
from uuid import UUID

import msgspec
from aiohttp import web
from msgspec import Meta, Struct

from clinicwatch.domain.roster import Status

T = TypeVar("T", bound=Struct)
_REPEATABLE = "alert", "found"  # Of any other field, the last value counts.


class ListQuery(Struct, frozen=True):
    """The clinic and the page of a list."""

    clinic: str | None = None  # empty for the visits that name no clinic
    page: Annotated[int, Meta(ge=1, le=1_000_000)] = 1


class OutcomesQuery(ListQuery, frozen=True):
    """The filters of the outcomes page."""

    month: str | None = None
    model: str | None = None


class PatientQuery(Struct):
    """A patient's id, or part of one."""

    id: Annotated[str, Meta(min_length=1)]


class KeyQuery(Struct):
    """The key that stands for a patient in an address."""

    key: UUID


class SearchForm(Struct):
    """Part of a patient's id or name. It is posted, which keeps it out of every address."""

    text: Annotated[str, Meta(min_length=1, max_length=1000)]


class FoundQuery(Struct):
    """The keys of the patients that a search found."""

    found: list[UUID] = []


class AlertQuery(Struct):
    """An alert's id."""

    id: str


class StaffForm(Struct, kw_only=True):
    """The fields of every form that writes to the audit."""

    actor: Annotated[str, Meta(max_length=80)] = ""  # ignored if a proxy names the user
    linked_alert: str = ""  # If it is given, the reply redirects to this alert's page.


class StatusForm(StaffForm):
    """A patient's new status."""

    key: UUID
    status: Status


class WithdrawalForm(StaffForm):
    """The positive test of a patient that is to be withdrawn."""

    key: UUID
    time: Annotated[datetime, Meta(tz=True)]


class AnswerForm(StaffForm):
    """A staff member's answer to one or more alerts of one patient."""

    alert: str | list[str]
    # A button sends only one field, so a dismissal as usual for the patient is an action here.
    action: Literal["acknowledged", "confirmed", "dismissed", "usual"]
    note: Annotated[str, Meta(max_length=2000)] = ""

    def __post_init__(self) -> None:
        self.note = self.note.strip()

    @property
    def alert_ids(self) -> list[str]:
        return [self.alert] if isinstance(self.alert, str) else list(dict.fromkeys(self.alert))


def parse_query(request: web.Request, schema: type[T]) -> T:
    """Return the request's query string as a `schema`, or raise 400."""
    return _parse(request.rel_url.raw_query_string.encode(errors="surrogateescape"), schema)


async def parse_form(request: web.Request, schema: type[T]) -> T:
    """Return the request's URL-encoded body as a `schema`, or raise 400 or 415."""
    if request.content_type != "application/x-www-form-urlencoded":
        raise web.HTTPUnsupportedMediaType(text="Send the form URL-encoded.")
    try:
        return _parse(await request.read(), schema)
    except web.RequestPayloadError:
        raise web.HTTPBadRequest(text="The form arrived damaged.") from None


def _parse(encoded: bytes, schema: type[T]) -> T:
    try:
        given = parse_qs(encoded.decode(), keep_blank_values=True, errors="strict")
        if any("\0" in value for values in given.values() for value in values):
            raise ValueError("it holds a NUL character")  # Postgres cannot store one.
        fields = {
            name: values if name in _REPEATABLE else values[-1] for name, values in given.items()
        }
        return msgspec.convert(fields, schema, strict=False)
    except ValueError as error:
        raise web.HTTPBadRequest(text=f"The request cannot be used: {error}.") from None
