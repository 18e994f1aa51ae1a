"""The query strings and the forms that the console accepts.

Field names are the parameters. Their comments are published in docs/reference/console-routes.md.
"""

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

    # A clinic's id, or empty for the visits that name none.
    clinic: str | None = None
    # The page, if the list has several.
    page: Annotated[int, Meta(ge=1, le=1_000_000)] = 1


class OutcomesQuery(ListQuery, frozen=True):
    """The filters of the outcomes page."""

    # A month, such as `2026-03`.
    month: str | None = None
    # A model's version.
    model: str | None = None


class PatientQuery(Struct):
    """The patient that a link from another system names."""

    # A patient's id, or part of one.
    id: Annotated[str, Meta(min_length=1)]


class KeyQuery(Struct):
    """The patient that one of the console's own links names."""

    # The random key that stands for a patient in an address.
    key: UUID


class SearchForm(Struct):
    """A search. It is posted, which keeps its text out of every address."""

    # Part of a patient's id or name.
    text: Annotated[str, Meta(min_length=1, max_length=1000)]


class FoundQuery(Struct):
    """The keys of the patients that a search found."""

    # A patient's key, repeated for each match.
    found: list[UUID] = []


class AlertQuery(Struct):
    """The alert that a message links to."""

    # The alert's id.
    id: str


class StaffForm(Struct, kw_only=True):
    """The fields of every form that writes to the audit."""

    # Your name. It is required, unless a proxy names the user.
    actor: Annotated[str, Meta(max_length=80)] = ""
    # If it is given, the reply redirects to this alert's page.
    linked_alert: str = ""


class StatusForm(StaffForm):
    """A patient's new status."""

    # The patient's key.
    key: UUID
    # The new status.
    status: Status


class WithdrawalForm(StaffForm):
    """The positive test of a patient that is to be withdrawn."""

    # The patient's key.
    key: UUID
    # The time of the test, with its zone.
    time: Annotated[datetime, Meta(tz=True)]


class AnswerForm(StaffForm):
    """A staff member's answer to one or more alerts of one patient."""

    # An alert's id, repeated for several.
    alert: str | list[str]
    # The answer. A button sends only one field, so a dismissal as usual is an action here.
    action: Literal["acknowledged", "confirmed", "dismissed", "usual"]
    # A note that is kept with the answer.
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
