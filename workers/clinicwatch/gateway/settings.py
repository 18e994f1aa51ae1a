"""Who may connect, and how much they may ask."""

import ssl
from dataclasses import dataclass, field
from ipaddress import ip_address
from pathlib import Path

from clinicwatch.errors import InputError

HANDSHAKE_SECONDS = 10.0


@dataclass(frozen=True)
class Limits:
    message_bytes: int = 4 << 20
    connections: int = 100  # at each door
    idle_seconds: float = 300.0  # from one whole message to the next


@dataclass(frozen=True)
class ListenerSettings:
    host: str
    mllp_port: int | None
    http_port: int | None
    limits: Limits = Limits()
    tls: ssl.SSLContext | None = None
    token: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        """Refuses any setting that would let another machine in unseen, or unencrypted."""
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
    def encryption(self) -> dict[str, object]:
        """As `create_server` takes it."""
        return {"ssl": self.tls, "ssl_handshake_timeout": HANDSHAKE_SECONDS} if self.tls else {}


def tls_context(
    cert: Path | None, key: Path | None, client_ca: Path | None
) -> ssl.SSLContext | None:
    if not cert:
        if key or client_ca:
            raise InputError("--tls-key and --client-ca need --tls-cert")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)  # which trusts no CA but the one given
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
