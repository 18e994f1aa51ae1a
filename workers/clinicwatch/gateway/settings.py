"""The listeners' addresses, limits and TLS."""

import ssl
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from clinicwatch.errors import InputError

TLS_HANDSHAKE_SECONDS = 10.0
DEFAULT_STALL_SECONDS = 300.0


@dataclass(frozen=True)
class Limits:
    """Bounds on what senders may use of the gateway."""

    message_bytes: int = 4 << 20
    connections: int = 100  # for each listener
    # The longest wait for the next complete message. With None, idle MLLP connections stay open.
    idle_seconds: float | None = None

    @property
    def stall_seconds(self) -> float:
        """The longest wait for the rest of an MLLP message, or for the next HTTP request."""
        return self.idle_seconds or DEFAULT_STALL_SECONDS


@dataclass(frozen=True)
class ListenerSettings:
    """Where to listen and whom to admit. A port of None turns that listener off."""

    host: str
    mllp_port: int | None
    http_port: int | None
    limits: Limits = Limits()
    tls: ssl.SSLContext | None = None
    token: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        """Refuse settings that would admit other machines unauthenticated or unencrypted."""
        if _is_loopback(self.host):
            return
        if not self.tls:
            raise InputError(f"on {self.host} the gateway needs TLS: give --tls-cert and --tls-key")
        if self.tls.verify_mode != ssl.CERT_REQUIRED:
            if self.mllp_port is not None:
                raise InputError(f"MLLP has no tokens, so on {self.host} it needs --client-ca")
            if not self.token:
                raise InputError(f"on {self.host} the gateway needs --token or --client-ca")

    @property
    def tls_options(self) -> dict[str, Any]:
        """The keyword arguments for TLS that asyncio's `create_server` takes."""
        if not self.tls:
            return {}
        return {"ssl": self.tls, "ssl_handshake_timeout": TLS_HANDSHAKE_SECONDS}


def tls_context(
    cert: Path | None, key: Path | None, client_ca: Path | None
) -> ssl.SSLContext | None:
    """Return the server's TLS context, or None if there is no certificate.

    With `client_ca`, every sender must present a certificate that this authority signed.
    """
    if not cert:
        if key or client_ca:
            raise InputError("--tls-key and --client-ca need --tls-cert")
        return None
    # Unlike a default context, this one does not trust the system's certificate authorities.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(cert, key, password=b"")
        if client_ca:
            context.load_verify_locations(client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        raise InputError(f"--tls-cert, --tls-key or --client-ca: {error}") from None
    return context


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
