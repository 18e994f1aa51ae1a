"""Reads how to secure the connections to Kafka from the CLINICWATCH_KAFKA_* variables."""

import re
import ssl
from collections.abc import Sequence
from urllib.parse import urlsplit

from clinicwatch.errors import InputError
from clinicwatch.kafka import variables
from clinicwatch.kafka.oauth import TokenProvider
from clinicwatch.kafka.token_sources import MskSigner, TokenEndpoint

TOKEN_MECHANISMS = ("OAUTHBEARER", "AWS_MSK_IAM")
_LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")
# These are librdkafka's `sasl.oauthbearer.*` settings. The first three are required.
_OIDC_VARIABLES = (
    variables.TOKEN_ENDPOINT_URL,
    variables.CLIENT_ID,
    variables.CLIENT_SECRET,
    variables.SCOPE,
    variables.EXTENSIONS,
)


def mechanism() -> str:
    """Return the SASL mechanism that is chosen, or else implied by the other variables."""
    has_oidc = any(variable.read() for variable in _OIDC_VARIABLES)
    return _choice(variables.MECHANISM, "OAUTHBEARER" if has_oidc else "PLAIN")


def protocol() -> str:
    """Return the security protocol that is chosen, or else implied by the other variables."""
    if variables.USERNAME.read() or mechanism() in TOKEN_MECHANISMS:
        implied = "SASL_SSL"
    elif variables.CA_FILE.read() or variables.CERT_FILE.read():
        implied = "SSL"
    else:
        implied = "PLAINTEXT"
    return _choice(variables.PROTOCOL, implied)


def tls_context() -> ssl.SSLContext:
    """Return the TLS context for the brokers."""
    try:
        context = ssl.create_default_context(cafile=variables.CA_FILE.read())
        if certificate := variables.CERT_FILE.read():
            context.load_cert_chain(certificate, variables.KEY_FILE.read())
    except OSError as error:
        raise InputError(f"{variables.CA_FILE}, _CERT_FILE or _KEY_FILE: {error}") from None
    return context


def token_provider(servers: Sequence[str]) -> TokenProvider | None:
    """Return the provider of tokens for these brokers, or None if the login needs no token."""
    url, client_id, secret, scope, extensions = (variable.read() for variable in _OIDC_VARIABLES)
    ca_file = variables.HTTPS_CA_LOCATION.read()
    if not protocol().startswith("SASL") or mechanism() not in TOKEN_MECHANISMS:
        return None
    if mechanism() == "AWS_MSK_IAM":
        return TokenProvider(MskSigner(servers))
    if not (url and client_id and secret):
        raise InputError(
            f"OAUTHBEARER needs {variables.TOKEN_ENDPOINT_URL}, "
            f"{variables.CLIENT_ID} and {variables.CLIENT_SECRET}"
        )
    _check_endpoint_url(url)
    try:
        tls = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"{variables.HTTPS_CA_LOCATION}: {error}") from None
    endpoint = TokenEndpoint(url, client_id, secret, scope, tls)
    return TokenProvider(endpoint, _parse_extensions(extensions))


def _choice(variable: variables.Variable, default: str) -> str:
    value = (variable.read() or default).upper()
    if value not in variable.choices:
        raise InputError(f"{variable} must be one of {', '.join(variable.choices)}")
    return value


def _check_endpoint_url(url: str) -> None:
    """Raise `InputError`, without repeating the URL, unless the secret may be sent to it."""
    variable = variables.TOKEN_ENDPOINT_URL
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
            raise InputError(f"{variables.EXTENSIONS} must be NAME=VALUE, with commas")
        extensions[match[1]] = match[2]
    return extensions
