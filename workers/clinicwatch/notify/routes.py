"""Reads the routes file, which says who is told of what.

The comments on its keys are published in docs/reference/routes-file.md.
"""

import json
import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from hashlib import sha256
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, get_args

import msgspec
from msgspec import Meta, Struct
from yarl import URL

from clinicwatch.domain.toml_file import read_toml
from clinicwatch.errors import InputError
from clinicwatch.notify.channels.channel import Channel
from clinicwatch.notify.channels.http import FhirChannel, WebhookChannel
from clinicwatch.notify.channels.people import PeopleChannel
from clinicwatch.notify.wording import Wording

log = logging.getLogger(__name__)

Event = Literal["urgent", "alert", "watch", "overdue", "problem"]


class RouteEntry(Struct, forbid_unknown_fields=True):
    """Each `[[route]]` has exactly one of `to`, `webhook` and `fhir`."""

    # Shown in the console, the log and the metrics. By default it is made from the address.
    name: Annotated[str, Meta(min_length=1, max_length=100)] | None = None
    # The ids of its clinics; by default, all. `""` means the visits that name none.
    clinics: Annotated[list[str], Meta(min_length=1)] | None = None
    # The events that it is told of.
    events: Annotated[tuple[Event, ...], Meta(min_length=1)] = ("urgent", "alert")
    # Wait this long. Then send only if the alert is unanswered, or the other event has not ended.
    after_minutes: Annotated[float, Meta(ge=0, le=10_080)] = 0
    # One or more Apprise URLs, for messages to people.
    to: Annotated[list[str], Meta(min_length=1)] | str | None = None
    # With `to`, add the patient's id, the reasons and the risk.
    details: bool = False
    # A URL to post to.
    webhook: str | None = None
    # A FHIR R4 server's base URL, for `urgent` and `alert` only.
    fhir: str | None = None
    # The variable that holds a webhook's secret, which is required, or a FHIR bearer token.
    secret_env: str | None = None


class RoutesFile(Struct, forbid_unknown_fields=True):
    """`notify --routes` reads a TOML file that says who is told of what."""

    # The console's address, for the links in messages.
    console: str | None = None
    # One table for each route.
    route: list[RouteEntry] = []


@dataclass(frozen=True)
class Route:
    """One address of a `[[route]]`. Each has a queue of its own, and fails alone."""

    route_id: str
    number: int  # of its entry in the file, from 1
    name: str
    clinics: Sequence[str] | None  # None means all.
    events: Sequence[str]
    delay: timedelta
    channel: Channel

    def __str__(self) -> str:
        label = self.channel.address.label
        return f"route {self.number} ({self.name}{'' if label in self.name else f', {label}'})"


class _Receiver(NamedTuple):
    number: int  # of its entry, from 1
    entry: RouteEntry
    channel: Channel


def load_routes(path: Path) -> list[Route]:
    """Return the file's routes. The text of an `InputError` names a mistake, but quotes no URL."""
    try:
        file = _decode(path.read_bytes())
        console = _console(file)
        receivers = []
        for number, entry in enumerate(file.route, 1):
            try:
                receivers += [_Receiver(number, entry, one) for one in _channels(entry, console)]
            except ValueError as error:
                raise ValueError(f"route {number}: {error}") from None
        wanted = {event for entry in file.route for event in entry.events}
        if "alert" in wanted and "urgent" not in wanted:
            log.warning("no route has the event urgent, which the event alert does not include")
        return [_route(receiver, receivers) for receiver in receivers]
    except OSError as error:
        raise InputError(f"cannot read the routes file {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"the routes file {path}: {error}") from None


def _decode(content: bytes) -> RoutesFile:
    document = read_toml(content, dict[str, Any])
    entries = document.get("route")
    if not entries or not isinstance(entries, list):
        raise ValueError("it has no [[route]]")
    # Each is checked alone first, so that a mistake is placed as a person would count.
    for number, entry in enumerate(entries, 1):
        try:
            msgspec.convert(entry, RouteEntry)
        except msgspec.ValidationError as error:
            hint = (
                f"; the events are {', '.join(get_args(Event))}" if "events" in str(error) else ""
            )
            raise ValueError(f"route {number}: {error}{hint}") from None
    return msgspec.convert(document, RoutesFile)


def _console(file: RoutesFile) -> str | None:
    if file.console is None:
        if any(entry.to for entry in file.route):
            log.warning("the routes file names no `console`, so messages will have no link")
        return None
    url = _http_url("console", file.console)
    if url.user or url.password or url.query_string or url.fragment:
        raise ValueError("`console` goes into every message, so it may hold no password or query")
    return str(url).rstrip("/")


def _channels(entry: RouteEntry, console: str | None) -> Iterator[Channel]:
    if sum(target is not None for target in (entry.to, entry.webhook, entry.fhir)) != 1:
        raise ValueError("give exactly one of `to`, `webhook` and `fhir`")
    if not all(name.isprintable() for name in [entry.name or "", *(entry.clinics or ())]):
        raise ValueError("`name` and `clinics` may hold no control character")
    if entry.to is not None:
        if entry.secret_env is not None:
            raise ValueError("`secret_env` is only for `webhook` and `fhir`")
        for number, url in enumerate([entry.to] if isinstance(entry.to, str) else entry.to, 1):
            try:
                yield from PeopleChannel.for_each_recipient(url, Wording(console, entry.details))
            except ValueError as error:
                raise ValueError(f"URL {number} of `to`: {error}") from None
    elif entry.webhook is not None:
        url_of_hook = _http_url("webhook", entry.webhook)
        if entry.secret_env is None:
            raise ValueError("a webhook is signed, so it needs `secret_env`")
        yield WebhookChannel(url_of_hook, _secret(entry.secret_env))
    elif entry.fhir is not None:
        if not set(entry.events) <= {"urgent", "alert"}:
            raise ValueError("`fhir` takes only the events urgent and alert")
        token = None if entry.secret_env is None else _secret(entry.secret_env)
        yield FhirChannel(_http_url("fhir", entry.fhir), token)


def _http_url(key: str, text: str) -> URL:
    try:
        url = URL(text)
        (url.raw_host or "").encode("idna")
        if url.scheme in ("http", "https") and url.host and text.split() == [text]:
            if url.scheme == "http" and url.host not in ("localhost", "127.0.0.1", "::1"):
                log.warning("`%s` at %s is not encrypted; use https://", key, url.host)
            return url
    except ValueError:  # Its text may quote the URL.
        pass
    raise ValueError(f"`{key}` must be a URL that begins with https:// or http://")


def _secret(variable: str) -> str:
    if secret := os.environ.get(variable, "").strip():
        return secret
    # Anything but a usual name may be the secret itself, put there by mistake.
    name = variable if variable.isidentifier() and variable.isupper() else "that `secret_env` names"
    raise ValueError(f"the environment variable {name} is not set")


def _route(receiver: _Receiver, receivers: Sequence[_Receiver]) -> Route:
    """Return the route, with an id made from as little as tells it from the file's other routes.

    The id says what a route has been told. The less it is made from, the more edits it survives.
    """
    number, entry, channel = receiver
    others = [other for other in receivers if other is not receiver]
    identity = _identity(receiver)
    for length in range(1, len(identity) + 1):
        others = [other for other in others if _identity(other)[:length] == identity[:length]]
        if not others:
            route_id = sha256(json.dumps(identity[:length]).encode()).hexdigest()[:16]
            name = entry.name or channel.address.label
            if not entry.name and channel.address.is_shared and entry.clinics:
                name += f" for {', '.join(sorted(entry.clinics))}"
            delay = timedelta(minutes=entry.after_minutes)
            return Route(route_id, number, name, entry.clinics, entry.events, delay, channel)
    twin = "another of its own" if others[0].number == number else f"route {others[0].number}"
    raise ValueError(
        f"route {number}: its address is the same as {twin}, or differs only in a secret; "
        "remove one, or put them in routes with different names"
    )


def _identity(receiver: _Receiver) -> list[object]:
    """Return what identifies a receiver, with the parts that are least often edited first."""
    _, entry, channel = receiver
    address, clinics = channel.address, sorted(entry.clinics or ())
    key: object = address.key
    if entry.name and entry.to is None:
        key = "webhook" if entry.webhook else "fhir"  # Its URL may hold a secret, and may change.
    elif address.is_shared and not entry.name:
        key = address.key, clinics
    return [
        (entry.name, key, entry.after_minutes > 0),
        (clinics, sorted(entry.events), entry.after_minutes, entry.details),
        (address.key, address.detail),
    ]
