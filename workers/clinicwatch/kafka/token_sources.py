"""Where OAUTHBEARER tokens come from: an OIDC token endpoint, or the signer for MSK's IAM.

No error here quotes a reply or another library's message, since either can hold a secret.
"""

import os
import re
import ssl
import time
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass, field
from http import HTTPStatus
from http.client import HTTPException
from importlib import import_module
from typing import Annotated, Literal, Protocol
from urllib import request
from urllib.error import URLError
from urllib.parse import quote_plus, urlencode, urlsplit

import msgspec

from clinicwatch.errors import InputError, UnavailableError

TIMEOUT_SECONDS = 10.0
_MAX_REPLY_BYTES = 1 << 20
_TEMPORARY_STATUSES = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)


@dataclass(frozen=True)
class Token:
    """A bearer token. It expires at a time in epoch seconds, by this machine's clock."""

    value: str = field(repr=False)
    expires_at: float


class TokenSource(Protocol):
    """Issues tokens. Its `str` names it in errors."""

    def fetch(self) -> Token:
        """Return a new token. Raise `UnavailableError` if a retry may help, else `InputError`."""


class _TokenReply(msgspec.Struct):
    access_token: Annotated[str, msgspec.Meta(pattern=r"\A[!-~]+\Z")]
    expires_in: Annotated[float, msgspec.Meta(gt=0)] = 60  # An endpoint need not say.


class _ErrorReply(msgspec.Struct):
    error: Literal[  # RFC 6749, section 5.2
        "invalid_request",
        "invalid_client",
        "invalid_grant",
        "unauthorized_client",
        "unsupported_grant_type",
        "invalid_scope",
    ]


@dataclass(frozen=True)
class TokenEndpoint:
    """An OIDC provider's token endpoint, used with the client credentials grant."""

    url: str = field(repr=False)
    client_id: str
    client_secret: str = field(repr=False)
    scope: str | None = None
    tls: ssl.SSLContext | None = None

    def fetch(self) -> Token:
        requested_at = time.time()
        status, body = self._post()
        if status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _TEMPORARY_STATUSES:
            raise UnavailableError(f"{self} is unavailable: HTTP {status}")
        if status in (HTTPStatus.BAD_REQUEST, HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            try:
                reason: str = msgspec.json.decode(body, type=_ErrorReply).error
            except ValueError:
                reason = f"HTTP {status}"
            refused = "scope" if reason == "invalid_scope" else "credentials"
            raise InputError(f"{self} refused the {refused} of client {self.client_id}: {reason}")
        try:
            # Some providers give `expires_in` as a string.
            reply = msgspec.json.decode(body, type=_TokenReply, strict=False)
        except ValueError:
            raise InputError(
                f"{self} answered HTTP {status} without a usable token; check its URL"
            ) from None
        return Token(reply.access_token, requested_at + reply.expires_in)

    def __str__(self) -> str:
        return f"the token endpoint at {urlsplit(self.url).netloc}"

    def _post(self) -> tuple[int, bytes]:
        """Ask for a token, and return the reply's status and body."""
        form = {"grant_type": "client_credentials"} | ({"scope": self.scope} if self.scope else {})
        login = f"{quote_plus(self.client_id)}:{quote_plus(self.client_secret)}"
        headers = {
            "Authorization": f"Basic {b64encode(login.encode()).decode()}",
            "Accept": "application/json",
        }
        # The secret must reach nobody else. So this opener follows no redirect, and it uses a
        # proxy only as a tunnel for HTTPS.
        opener = request.OpenerDirector()
        opener.add_handler(request.HTTPHandler())
        opener.add_handler(request.HTTPSHandler(context=self.tls))
        if urlsplit(self.url).scheme == "https":
            opener.add_handler(request.ProxyHandler())
        try:
            post = request.Request(self.url, urlencode(form).encode(), headers)
            with opener.open(post, timeout=TIMEOUT_SECONDS) as reply:
                return reply.status, reply.read(_MAX_REPLY_BYTES)
        except (OSError, HTTPException) as error:
            cause = error.reason if isinstance(error, URLError) else error
            if isinstance(cause, ssl.SSLCertVerificationError):
                raise InputError(
                    f"the certificate of {self} is not trusted ({cause.verify_message}); "
                    "CLINICWATCH_KAFKA_HTTPS_CA_LOCATION names the CA to trust"
                ) from None
            reason = getattr(cause, "strerror", None) or type(cause).__name__
            raise UnavailableError(f"{self} does not answer: {reason}") from None


class MskSigner:
    """Signs tokens for Amazon MSK with the credentials that the AWS SDK finds."""

    def __init__(self, servers: Sequence[str]) -> None:
        try:
            self._signer = import_module("aws_msk_iam_sasl_signer.MSKAuthTokenProvider")
        except ImportError:
            raise InputError(
                "AWS_MSK_IAM needs clinicwatch's extra `msk`: "
                "pip install aws-msk-iam-sasl-signer-python"
            ) from None
        in_name = re.search(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com", servers[0])
        self._region = in_name[1] if in_name else os.environ.get("AWS_REGION")
        if not self._region:
            raise InputError("AWS_MSK_IAM needs AWS_REGION, since the broker's name has no region")

    def fetch(self) -> Token:
        try:
            value, expires_at_ms = self._signer.generate_auth_token(self._region)
        except Exception as error:  # noqa: BLE001
            # Its errors share no base class: without credentials, it raises `AttributeError`.
            # A role's credentials come over the network, so they may be there at the next attempt.
            raise UnavailableError(
                f"{self} has no usable AWS credentials ({type(error).__name__})"
            ) from None
        return Token(value, expires_at_ms / 1000)

    def __str__(self) -> str:
        return f"the IAM signer for {self._region}"
