"""Reads how to secure the connections to Kafka from the CLINICWATCH_KAFKA_* variables."""

import os
import re
import ssl
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import urlsplit

from clinicwatch.errors import InputError
from clinicwatch.kafka.oauth import TokenProvider
from clinicwatch.kafka.token_sources import MskSigner, TokenEndpoint

PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_SSL", "SASL_PLAINTEXT")
TOKEN_MECHANISMS = ("OAUTHBEARER", "AWS_MSK_IAM")
MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", *TOKEN_MECHANISMS)
_PREFIX = "CLINICWATCH_KAFKA_"
_LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")


class _OidcSettings(NamedTuple):
    """librdkafka's `sasl.oauthbearer.*` settings. The first three are required."""

    token_endpoint_url: str | None
    client_id: str | None
    client_secret: str | None
    scope: str | None
    extensions: str | None


def setting(name: str) -> str | None:
    """Return the variable CLINICWATCH_KAFKA_`name`, or None if it is unset or empty."""
    return os.environ.get(_PREFIX + name) or None


def mechanism() -> str:
    """Return the SASL mechanism that is chosen, or else implied by the other variables."""
    return _choice("MECHANISM", MECHANISMS, "OAUTHBEARER" if any(_oidc_settings()) else "PLAIN")


def protocol() -> str:
    """Return the security protocol that is chosen, or else implied by the other variables."""
    if setting("USERNAME") or mechanism() in TOKEN_MECHANISMS:
        implied = "SASL_SSL"
    elif setting("CA_FILE") or setting("CERT_FILE"):
        implied = "SSL"
    else:
        implied = "PLAINTEXT"
    return _choice("PROTOCOL", PROTOCOLS, implied)


def tls_context() -> ssl.SSLContext:
    """Return the TLS context for the brokers."""
    try:
        context = ssl.create_default_context(cafile=setting("CA_FILE"))
        if certificate := setting("CERT_FILE"):
            context.load_cert_chain(certificate, setting("KEY_FILE"))
    except OSError as error:
        raise InputError(f"{_PREFIX}CA_FILE, _CERT_FILE or _KEY_FILE: {error}") from None
    return context


def token_provider(servers: Sequence[str]) -> TokenProvider | None:
    """Return the provider of tokens for these brokers, or None if the login needs no token."""
    oidc = _oidc_settings()
    ca_file = setting("HTTPS_CA_LOCATION")
    if not protocol().startswith("SASL") or mechanism() not in TOKEN_MECHANISMS:
        return None
    if mechanism() == "AWS_MSK_IAM":
        return TokenProvider(MskSigner(servers))
    if not (oidc.token_endpoint_url and oidc.client_id and oidc.client_secret):
        raise InputError(
            f"OAUTHBEARER needs {_PREFIX}OAUTHBEARER_TOKEN_ENDPOINT_URL, "
            f"{_PREFIX}OAUTHBEARER_CLIENT_ID and {_PREFIX}OAUTHBEARER_CLIENT_SECRET"
        )
    _check_endpoint_url(oidc.token_endpoint_url)
    try:
        tls = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"{_PREFIX}HTTPS_CA_LOCATION: {error}") from None
    endpoint = TokenEndpoint(
        oidc.token_endpoint_url, oidc.client_id, oidc.client_secret, oidc.scope, tls
    )
    return TokenProvider(endpoint, _parse_extensions(oidc.extensions))


def _oidc_settings() -> _OidcSettings:
    return _OidcSettings(*(setting(f"OAUTHBEARER_{key.upper()}") for key in _OidcSettings._fields))


def _choice(name: str, choices: tuple[str, ...], default: str) -> str:
    value = (setting(name) or default).upper()
    if value not in choices:
        raise InputError(f"{_PREFIX}{name} must be one of {', '.join(choices)}")
    return value


def _check_endpoint_url(url: str) -> None:
    """Raise `InputError`, without repeating the URL, unless the secret may be sent to it."""
    variable = f"{_PREFIX}OAUTHBEARER_TOKEN_ENDPOINT_URL"
    host = r"([\w-]{1,63}(\.[\w-]{1,63})*\.?|\[[\da-fA-F:]+\])"
    try:
        parts = urlsplit(url)
        is_valid = parts.port != 0 and re.fullmatch(
            rf"https?://{host}(:\d+)?(/[!-~]*)?", url, re.ASCII
        )
    except ValueError:
        is_valid = False
    if not is_valid:
        raise InputError(f"{variable} must be an https:// URL, without a user or a password")
    is_clear = parts.scheme == "http" and parts.hostname not in _LOOPBACK_HOSTS
    if is_clear and protocol() != "SASL_PLAINTEXT":
        raise InputError(f"{variable} must be an https:// URL, or the secret is sent in clear")


def _parse_extensions(text: str | None) -> dict[str, str]:
    extensions = {}
    for pair in text.split(",") if text else ():
        match = re.fullmatch(r"([A-Za-z]+)=([ -~]+)", pair.strip())
        if not match or match[1] == "auth":  # That key carries the token.
            raise InputError(f"{_PREFIX}OAUTHBEARER_EXTENSIONS must be NAME=VALUE, with commas")
        extensions[match[1]] = match[2]
    return extensions
