"""Who may ask: the Host header, the token, and where a form came from."""

import re
from base64 import b64decode
from collections.abc import Sequence
from dataclasses import dataclass, field
from hmac import compare_digest
from ipaddress import ip_address
from typing import Self

from aiohttp import web
from aiohttp.typedefs import Handler

from clinicwatch.errors import InputError

_LOCAL = ("localhost", "127.0.0.1", "::1")
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::[0-9]+)?")


@dataclass(frozen=True)
class Access:
    address: str
    names: frozenset[str]
    token: str | None = field(repr=False)

    @classmethod
    def of(cls, address: str, token: str | None = None, allowed: Sequence[str] = ()) -> Self:
        """Refuses any setting that would show patients to another machine without a token."""
        names = {address.lower(), *_LOCAL}
        for host in allowed:
            if not (name := _name(host)):
                raise InputError(f"--allow-host takes a name such as watch.example, not {host!r}")
            names.add(name)
        if not token and not all(map(_is_loopback, names)):
            raise InputError(
                "other machines could reach this console, so it needs a password: "
                "set CLINICWATCH_TOKEN or give --token"
            )
        return cls(address, frozenset(names), token or None)

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "")
        # Another site can point its own name at this address, and would then be same-origin.
        if _name(host) not in self.names:
            raise web.HTTPMisdirectedRequest(
                text="The console does not answer to this host name; see --allow-host."
            )
        if self.token and not compare_digest(_password(request), self.token.encode()):
            raise web.HTTPUnauthorized(
                text="Reload, and sign in with any user name and the token as the password.",
                headers={"WWW-Authenticate": 'Basic realm="clinicwatch", charset="UTF-8"'},
            )
        # A browser names the origin of every POST, and no page can make it lie.
        own = (f"http://{host}", f"https://{host}")
        if request.method not in ("GET", "HEAD") and request.headers.get("Origin") not in own:
            raise web.HTTPForbidden(text="The form's Origin is not this console.")
        return await handler(request)


def _name(host: str) -> str | None:
    """Without the port, which a proxy or a container's mapping changes."""
    found = _HOST.fullmatch(host.lower())
    return (found[1] or found[2]) if found else None


def _is_loopback(name: str) -> bool:
    try:
        return ip_address(name).is_loopback
    except ValueError:
        return name == "localhost"


def _password(request: web.Request) -> bytes:
    scheme, _, encoded = request.headers.get("Authorization", "").partition(" ")
    try:
        return b64decode(encoded).partition(b":")[2] if scheme.lower() == "basic" else b""
    except ValueError:
        return b""
