"""Access control: checks of the Host header, the token, the proxy's user and a form's origin."""

import re
from base64 import b64decode
from collections.abc import Sequence
from dataclasses import dataclass, field
from hmac import compare_digest
from ipaddress import ip_address
from typing import Self
from urllib.parse import unquote

from aiohttp import web
from aiohttp.typedefs import Handler

from clinicwatch.console.throttle import Throttle
from clinicwatch.console.viewer import UNKNOWN_NAME, Viewer
from clinicwatch.errors import InputError

VIEWER = web.RequestKey("viewer", Viewer)
MAX_NAME_LENGTH = 256
EVERY_CLINIC = "*"

_LOCAL_HOSTS = ("localhost", "127.0.0.1", "::1")
_HOST_AND_PORT = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::[0-9]+)?")


@dataclass(frozen=True)
class Access:
    """Where the console listens, and which requests it admits. Build it with `Access.of`."""

    address: str
    host_names: frozenset[str]
    token: str | None = field(repr=False)
    # These name the headers that an authenticating proxy sets. The proxy holds the token.
    user_header: str | None = None
    clinics_header: str | None = None
    throttle: Throttle = field(default_factory=Throttle, repr=False, compare=False)

    @classmethod
    def of(
        cls,
        address: str,
        token: str | None = None,
        allowed_hosts: Sequence[str] = (),
        user_header: str | None = None,
        clinics_header: str | None = None,
    ) -> Self:
        """Validate the settings, refusing any that would admit other machines without a token."""
        host_names = {address.lower(), *_LOCAL_HOSTS}
        for host in allowed_hosts:
            if not (name := _host_name(host)):
                raise InputError(f"--allow-host takes a name such as watch.example, not {host!r}")
            host_names.add(name)
        for header in (user_header, clinics_header):
            if header is not None and not re.fullmatch(r"[A-Za-z0-9_-]+", header):
                raise InputError(
                    f"{header!r} is not the name of a header, such as X-Forwarded-User"
                )
        if clinics_header and not user_header:
            raise InputError("--clinics-header needs --user-header")
        if not token and (user_header or not all(map(_is_loopback, host_names))):
            cause = (
                "anybody could send that header" if user_header else "other machines could reach it"
            )
            raise InputError(
                f"{cause}, so the console needs a password: set CLINICWATCH_TOKEN or give --token"
            )
        return cls(address, frozenset(host_names), token or None, user_header, clinics_header)

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Refuse a request that is not allowed, or else store its `Viewer` in it."""
        host = request.headers.get("Host", "")
        # This stops DNS rebinding: another site could point its own name at this address, and its
        # scripts would then be same-origin.
        if _host_name(host) not in self.host_names:
            raise web.HTTPMisdirectedRequest(
                text="The console does not answer to this host name; see --allow-host."
            )
        typed_name, password = _credentials(request)
        if self.token:
            await self._require_token(request, password, self.token.encode())
        request[VIEWER] = self._identify_viewer(request, typed_name)
        # This stops cross-site forms: a browser sends Origin with every POST, and no page can
        # forge it.
        own_origins = (f"http://{host}", f"https://{host}")
        is_read_only = request.method in ("GET", "HEAD")
        if not is_read_only and request.headers.get("Origin") not in own_origins:
            raise web.HTTPForbidden(text="The form's Origin is not this console.")
        response = await handler(request)
        if self.token:
            self.throttle.set_cookie(request, response)
        return response

    async def _require_token(self, request: web.Request, password: bytes, token: bytes) -> None:
        # A browser's first request has no password, so it does not count as a guess.
        if password and await self.throttle.admit(request, compare_digest(password, token)):
            return
        if self.user_header:
            text = "Come by way of the proxy, which must send the token."
            scheme = "Bearer"
        else:
            text = "Reload, and sign in with your name and the token as the password."
            scheme = 'Basic realm="clinicwatch", charset="UTF-8"'
        raise web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": scheme})

    def _identify_viewer(self, request: web.Request, typed_name: str) -> Viewer:
        if not self.user_header:
            # People sometimes type the password as their name too, and it must not be logged.
            is_name = typed_name.isprintable() and not (self.token and self.token in typed_name)
            name = typed_name.strip()[:MAX_NAME_LENGTH] if is_name else ""
            return Viewer(name or UNKNOWN_NAME)
        name = _proxy_header(request, self.user_header)
        if len(name) > MAX_NAME_LENGTH:
            raise web.HTTPForbidden(text=f"The name in {self.user_header} is too long.")
        if not self.clinics_header:
            return Viewer(name, signed_in=True)
        clinics = _parse_clinics(_proxy_header(request, self.clinics_header))
        return Viewer(name, signed_in=True, clinics=clinics)


def _parse_clinics(header: str) -> frozenset[str] | None:
    """Return the ids in a comma-separated, percent-encoded list, or None for every clinic."""
    items = {item.strip() for item in header.split(",")}
    if EVERY_CLINIC in items:
        return None
    return frozenset(clinic for clinic in map(unquote, items) if clinic and "\0" not in clinic)


def _proxy_header(request: web.Request, header: str) -> str:
    """Return a header that must occur once: if there are two, one may come from the browser."""
    values = [value.strip() for value in request.headers.getall(header, [])]
    if len(values) != 1 or not values[0] or not values[0].isprintable():
        raise web.HTTPForbidden(text=f"The proxy must send one {header} header, as UTF-8 text.")
    return values[0]


def _host_name(host: str) -> str | None:
    """Return a Host header without its port, which a proxy or a container's mapping changes."""
    match = _HOST_AND_PORT.fullmatch(host.lower())
    return (match[1] or match[2]) if match else None


def _is_loopback(name: str) -> bool:
    try:
        return ip_address(name).is_loopback
    except ValueError:
        return name == "localhost"


def _credentials(request: web.Request) -> tuple[str, bytes]:
    """Return the user name and the password of Basic or Bearer authorization, or empty ones."""
    scheme, _, rest = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return "", rest.encode(errors="surrogateescape")
    try:
        name, _, password = b64decode(rest if scheme.lower() == "basic" else "").partition(b":")
    except ValueError:
        return "", b""
    return name.decode(errors="replace"), password
