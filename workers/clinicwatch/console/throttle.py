"""Slowing down guesses at the token, without shutting out staff at the guesser's address."""

import asyncio
import hmac
import logging
import secrets
from time import monotonic

from aiohttp import web

log = logging.getLogger(__name__)

BURST = 10  # wrong tokens that cost nothing
INTERVAL = 1.0  # seconds between the next ones
QUEUE = 5  # requests that may wait for their turn
_COOKIE = "clinicwatch-browser"


class Throttle:
    """A right token waits its turn too, or the quick answer would give it away.

    A browser that has been let in gets a cookie, and with it a turn of its own.
    """

    def __init__(self) -> None:
        self._secret = secrets.token_bytes()
        self._clear_at: dict[str, float] = {}  # when each sender's wrong tokens will be forgotten

    async def admit(self, request: web.Request, is_right: bool) -> bool:
        """Whether the token is right. Raises 429 after too many wrong ones."""
        sender, now = self._browser(request) or request.remote or "", monotonic()
        owed = max(self._clear_at.get(sender, now) - now, 0) / INTERVAL
        wait = owed + 1 - BURST
        if wait <= QUEUE:
            if not is_right or wait > 0:
                self._clear_at = {who: at for who, at in self._clear_at.items() if at > now}
                self._clear_at[sender] = now + (owed + 1) * INTERVAL
            if wait <= 0:
                if not is_right and wait > -1:
                    log.warning("too many wrong tokens from %s; slowing it down", request.remote)
                return is_right
            await asyncio.sleep(wait * INTERVAL)
            if is_right:
                self._clear_at[sender] = self._clear_at.get(sender, now) - INTERVAL
                return True
        raise web.HTTPTooManyRequests(
            text="Too many wrong tokens have come from this address. Wait, and try again.",
            headers={"Retry-After": str(round(BURST * INTERVAL))},
        )

    def remember(self, request: web.Request, response: web.StreamResponse) -> None:
        if not self._browser(request):
            name = secrets.token_hex(8)
            response.set_cookie(
                _COOKIE, f"{name}.{self._sign(name)}", httponly=True, samesite="Lax"
            )

    def _browser(self, request: web.Request) -> str | None:
        name, _, signature = request.cookies.get(_COOKIE, "").partition(".")
        is_ours = (name + signature).isascii() and hmac.compare_digest(signature, self._sign(name))
        return name if is_ours else None

    def _sign(self, name: str) -> str:
        return hmac.digest(self._secret, name.encode(), "sha256").hex()
