"""Rate limiting of guesses at the token."""

import asyncio
import hmac
import logging
import secrets
from time import monotonic

from aiohttp import web

log = logging.getLogger(__name__)

_COOKIE = "clinicwatch-browser"


class Throttle:
    """A leaky bucket of wrong tokens for each client.

    A client may send `burst` wrong tokens without delay. After that it gets one attempt every
    `interval` seconds, and up to `queue` of its requests wait for their turn. A correct token waits
    too, because a quick reply would show that it is correct.

    A client is an IP address, unless it has the signed cookie that a browser gets once it is
    admitted. So somebody who guesses does not lock out the staff who share their address.
    """

    def __init__(self, burst: int = 10, interval: float = 1.0, queue: int = 5) -> None:
        self._burst = burst
        self._interval = interval
        self._queue = queue
        self._secret = secrets.token_bytes()
        self._empty_at: dict[str, float] = {}  # when each client's bucket will have drained

    async def admit(self, request: web.Request, is_correct: bool) -> bool:
        """Wait for the client's turn, and return `is_correct`.

        A client that is over the limit gets 429 for a wrong token, and for any token if its queue
        is full.
        """
        client = self._browser_id(request) or request.remote or ""
        now = monotonic()
        level = max(self._empty_at.get(client, now) - now, 0) / self._interval
        turns_to_wait = level + 1 - self._burst
        if turns_to_wait > self._queue:
            raise self._too_many_requests()

        if not is_correct or turns_to_wait > 0:
            self._empty_at = {other: at for other, at in self._empty_at.items() if at > now}
            self._empty_at[client] = now + (level + 1) * self._interval
        if turns_to_wait <= 0:
            if not is_correct and turns_to_wait > -1:  # This attempt has filled the bucket.
                log.warning("too many wrong tokens from %s; slowing it down", request.remote)
            return is_correct

        await asyncio.sleep(turns_to_wait * self._interval)
        if not is_correct:
            raise self._too_many_requests()
        # A correct token counts against the client only while it waits.
        self._empty_at[client] = self._empty_at.get(client, now) - self._interval
        return True

    def set_cookie(self, request: web.Request, response: web.StreamResponse) -> None:
        """Give an admitted browser its own bucket, unless it has one."""
        if not self._browser_id(request):
            browser_id = secrets.token_hex(8)
            response.set_cookie(
                _COOKIE, f"{browser_id}.{self._sign(browser_id)}", httponly=True, samesite="Lax"
            )

    def _browser_id(self, request: web.Request) -> str | None:
        """Return the id in the request's cookie, if this process signed it."""
        browser_id, _, signature = request.cookies.get(_COOKIE, "").partition(".")
        if not (browser_id + signature).isascii():
            return None
        return browser_id if hmac.compare_digest(signature, self._sign(browser_id)) else None

    def _sign(self, browser_id: str) -> str:
        return hmac.digest(self._secret, browser_id.encode(), "sha256").hex()

    def _too_many_requests(self) -> web.HTTPTooManyRequests:
        return web.HTTPTooManyRequests(
            text="Too many wrong tokens have come from this address. Wait, and try again.",
            headers={"Retry-After": str(round(self._burst * self._interval))},
        )
