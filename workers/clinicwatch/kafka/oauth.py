"""SASL/OAUTHBEARER: a token that is kept fresh, and the connections that log in with it."""

import asyncio
import logging
import threading
import time
from collections.abc import Mapping
from typing import Any

from aiokafka import errors
from aiokafka.abc import AbstractTokenProvider
from aiokafka.conn import AIOKafkaConnection, OAuthAuthenticator

from clinicwatch.errors import InputError, UnavailableError
from clinicwatch.kafka.token_sources import TIMEOUT_SECONDS, Token, TokenSource

log = logging.getLogger(__name__)

_RENEWAL_SHARE = 0.8  # of a token's lifetime, as in Kafka's own client
_MAX_RETRY_PAUSE = 5.0
# A rejected token is replaced at this age, in seconds, in case the provider has changed its keys.
_REJECTED_TOKEN_AGE = 30.0


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Holds one token for all of a process's clients, which may run in different threads.

    From its first use on, a thread renews the token. So a login never waits for a renewal, and an
    outage of the source does no harm until the token expires.
    """

    def __init__(self, source: TokenSource, extensions: Mapping[str, str] | None = None) -> None:
        self._source = source
        self._extensions = dict(extensions or {})
        self._token: Token | None = None
        self._fetched_at = 0.0
        self._fetch_error: InputError | None = None
        self._rejection: InputError | None = None
        self._is_started = False
        self._start_lock = threading.Lock()
        self._has_tried = threading.Event()

    async def token(self) -> str:
        with self._start_lock:
            if not self._is_started:
                self._is_started = True
                threading.Thread(target=self._keep_renewing, name="tokens", daemon=True).start()
        if not self._has_tried.is_set():
            await asyncio.to_thread(self._has_tried.wait, TIMEOUT_SECONDS)
        if value := self.current():
            return value
        # aiokafka retries after this error. One that is not its own would end its background tasks.
        raise errors.KafkaConnectionError(str(self.failure()))

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def current(self) -> str | None:
        """Return the token, or None if there is none that has not expired."""
        token = self._token
        return token.value if token and time.time() < token.expires_at else None

    def failure(self) -> InputError | None:
        """Return the reason why logins fail at present, if they do."""
        if self._is_started and not self.current():
            return self._fetch_error or UnavailableError(f"{self._source} does not answer in time")
        return self._rejection

    def note_login(self, rejection: str | None = None) -> None:
        """Record that a broker has accepted a token, or its reason for rejecting one."""
        self._rejection = None
        if rejection is not None:
            self._rejection = InputError(
                f"the broker rejected the token from {self._source}: {rejection}"
            )

    def _keep_renewing(self) -> None:
        pause = 0.25
        while True:
            if self._is_due():
                self._renew()
                self._has_tried.set()
            # Short sleeps notice a rejection, and a clock that jumps after a suspension.
            pause = min(2 * pause, _MAX_RETRY_PAUSE) if self._fetch_error else 0.25
            time.sleep(pause)

    def _is_due(self) -> bool:
        if not self._token:
            return True
        age = time.time() - self._fetched_at
        if self._rejection and age > _REJECTED_TOKEN_AGE:
            return True
        return age > _RENEWAL_SHARE * (self._token.expires_at - self._fetched_at)

    def _renew(self) -> None:
        try:
            self._token = self._source.fetch()
        except InputError as error:
            if self._token and not self._fetch_error:
                log.warning("the token for Kafka cannot be renewed: %s", error)
            self._fetch_error = error
        else:
            self._fetched_at = time.time()
            self._fetch_error = None


class _Authenticator(OAuthAuthenticator):  # type: ignore[misc]
    """Finishes a failed login as RFC 7628 requires, so that the broker reports the failure.

    aiokafka takes the broker's error message for a success, and then sees only a closed connection.
    """

    token: str | None = None

    async def step(self, payload: bytes | None) -> Any:
        return (b"\x01", True) if payload else await super().step(payload)

    def _build_oauth_client_request(self, token: str, extensions: str) -> Any:
        self.token = token
        return super()._build_oauth_client_request(token, extensions)


class Connection(AIOKafkaConnection):  # type: ignore[misc]
    """A connection that reports how its token was received, and ends once that has been renewed.

    With any other mechanism, it is aiokafka's own.
    """

    _login: _Authenticator | None = None

    def authenticator_oauth(self) -> _Authenticator:
        self._login = _Authenticator(sasl_oauth_token_provider=self._sasl_oauth_token_provider)
        return self._login

    async def _do_sasl_handshake(self) -> None:
        try:
            await super()._do_sasl_handshake()
        except errors.SaslAuthenticationFailed as error:
            if not (self._login and self._login.token):
                raise
            if self._login.token != self._sasl_oauth_token_provider.current():
                raise errors.KafkaConnectionError("the token expired during the login") from None
            reason = str(error.args[0]).replace(self._login.token, "[token]")
            self._sasl_oauth_token_provider.note_login(rejection=reason)
            raise errors.SaslAuthenticationFailed(reason) from None
        if self._login:
            self._sasl_oauth_token_provider.note_login()

    def connected(self) -> bool:
        # aiokafka cannot log in again on an open connection, and a broker fails the first request
        # after a token's expiry. A client asks this before each request, and reconnects if need be.
        if self._login and not self._requests and not self._loop.is_closed():
            newest = self._sasl_oauth_token_provider.current()
            if newest not in (None, self._login.token):
                self.close()
        return bool(super().connected())
