"""Who may ask: the Host header, the token, the proxy's user, and where a form came from."""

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
from clinicwatch.console.viewer import Viewer
from clinicwatch.errors import InputError

VIEWER = web.RequestKey("viewer", Viewer)
LONGEST_NAME = 256
EVERY_CLINIC = "*"

_LOCAL = ("localhost", "127.0.0.1", "::1")
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::[0-9]+)?")


@dataclass(frozen=True)
class Access:
    address: str
    names: frozenset[str]
    token: str | None = field(repr=False)
    user_header: str | None = None  # these two are set by a proxy, which holds the token
    clinics_header: str | None = None
    throttle: Throttle = field(default_factory=Throttle, repr=False, compare=False)

    @classmethod
    def of(
        cls,
        address: str,
        token: str | None = None,
        allowed: Sequence[str] = (),
        user_header: str | None = None,
        clinics_header: str | None = None,
    ) -> Self:
        """Refuses any setting that would show patients to another machine without a token."""
        names = {address.lower(), *_LOCAL}
        for host in allowed:
            if not (name := _name(host)):
                raise InputError(f"--allow-host takes a name such as watch.example, not {host!r}")
            names.add(name)
        for header in (user_header, clinics_header):
            if header is not None and not re.fullmatch(r"[A-Za-z0-9_-]+", header):
                raise InputError(
                    f"{header!r} is not the name of a header, such as X-Forwarded-User"
                )
        if clinics_header and not user_header:
            raise InputError("--clinics-header needs --user-header")
        if not token and (user_header or not all(map(_is_loopback, names))):
            cause = (
                "anybody could send that header" if user_header else "other machines could reach it"
            )
            raise InputError(
                f"{cause}, so the console needs a password: set CLINICWATCH_TOKEN or give --token"
            )
        return cls(address, frozenset(names), token or None, user_header, clinics_header)

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "")
        # Another site can point its own name at this address, and would then be same-origin.
        if _name(host) not in self.names:
            raise web.HTTPMisdirectedRequest(
                text="The console does not answer to this host name; see --allow-host."
            )
        typed_name, password = _credentials(request)
        if self.token:
            await self._require(request, password, self.token.encode())
        request[VIEWER] = self._viewer(request, typed_name)
        # A browser names the origin of every POST, and no page can make it lie.
        own = (f"http://{host}", f"https://{host}")
        if request.method not in ("GET", "HEAD") and request.headers.get("Origin") not in own:
            raise web.HTTPForbidden(text="The form's Origin is not this console.")
        response = await handler(request)
        if self.token:
            self.throttle.remember(request, response)
        return response

    async def _require(self, request: web.Request, password: bytes, token: bytes) -> None:
        # A browser's first request has no password, and is no guess.
        if password and await self.throttle.admit(request, compare_digest(password, token)):
            return
        if self.user_header:
            text, scheme = "Come by way of the proxy, which must send the token.", "Bearer"
        else:
            text = "Reload, and sign in with your name and the token as the password."
            scheme = 'Basic realm="clinicwatch", charset="UTF-8"'
        raise web.HTTPUnauthorized(text=text, headers={"WWW-Authenticate": scheme})

    def _viewer(self, request: web.Request, typed_name: str) -> Viewer:
        if not self.user_header:
            # People who are asked for a password sometimes give it twice.
            is_name = typed_name.isprintable() and not (self.token and self.token in typed_name)
            return Viewer(typed_name.strip()[:LONGEST_NAME] * is_name or "unknown")
        if len(name := _from_proxy(request, self.user_header)) > LONGEST_NAME:
            raise web.HTTPForbidden(text=f"The name in {self.user_header} is too long.")
        if not self.clinics_header:
            return Viewer(name, signed_in=True)
        listed = {each.strip() for each in _from_proxy(request, self.clinics_header).split(",")}
        clinics = frozenset(each for each in map(unquote, listed) if each and "\0" not in each)
        return Viewer(name, True, None if EVERY_CLINIC in listed else clinics)


def _from_proxy(request: web.Request, header: str) -> str:
    """Of two, one may be the browser's own."""
    values = [value.strip() for value in request.headers.getall(header, [])]
    if len(values) != 1 or not values[0] or not values[0].isprintable():
        raise web.HTTPForbidden(text=f"The proxy must send one {header} header, as UTF-8 text.")
    return values[0]


def _name(host: str) -> str | None:
    """Without the port, which a proxy or a container's mapping changes."""
    found = _HOST.fullmatch(host.lower())
    return (found[1] or found[2]) if found else None


def _is_loopback(name: str) -> bool:
    try:
        return ip_address(name).is_loopback
    except ValueError:
        return name == "localhost"


def _credentials(request: web.Request) -> tuple[str, bytes]:
    """The name, if any, and the password."""
    scheme, _, rest = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return "", rest.encode(errors="surrogateescape")
    try:
        name, _, password = b64decode(rest if scheme.lower() == "basic" else "").partition(b":")
    except ValueError:
        return "", b""
    return name.decode(errors="replace"), password
