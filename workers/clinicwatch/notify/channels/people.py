"""Sends to people, through Apprise: e-mail, chat, pagers and SMS."""

import asyncio
import html
import logging
import os
import re
from collections.abc import Sequence
from concurrent.futures import Future
from threading import BoundedSemaphore, Thread
from typing import Any

from apprise import Apprise, AppriseAsset, LogCapture, NotifyFormat, NotifyType
from apprise.conversion import text_to_markdown

from clinicwatch.notify.channels.channel import Address, DeliveryError
from clinicwatch.notify.notice import Notice
from clinicwatch.notify.wording import Text, Wording

_MAX_THREADS = 4  # for one address, counting those that hang and were given up
_MASKED = re.compile(r"[^/:@]*(\.\.\.|\*\*\*\*)[^/:@]*")  # how Apprise shows a secret

# These libraries log URLs, tokens and the text of messages, even in their warnings.
for _library in ("apprise", "urllib3"):
    logging.getLogger(_library).propagate = False
    logging.getLogger(_library).addHandler(logging.NullHandler())
logging.getLogger("apprise").setLevel(logging.DEBUG)  # Only there does it say why it failed.


class PeopleChannel:
    """Sends to one recipient of an Apprise URL."""

    summarises = True

    def __init__(self, url: str, recipient: int | None, wording: Wording) -> None:
        self._url = url
        self._recipient = recipient
        self._wording = wording
        self._threads = BoundedSemaphore(_MAX_THREADS)
        self.address = _address(self._service())

    @classmethod
    def for_each_recipient(cls, url: str, wording: Wording) -> list["PeopleChannel"]:
        """Return the channels of a URL. Raise `ValueError` if Apprise cannot use it.

        Apprise reports one result for all recipients. Sent together, the rest would get a message
        again for as long as one of them refused it.
        """
        service = _load_whole(url)
        targets = getattr(service, "targets", None)
        if isinstance(targets, list) and len(targets) == len(service) > 1:
            return [cls(url, recipient, wording) for recipient in range(len(targets))]
        return [cls(url, None, wording)]

    async def send(self, notices: Sequence[Notice]) -> None:
        # Apprise blocks, and cannot be interrupted. In a shared pool, a receiver that hangs would
        # take the threads of the other routes, and keep the process from ending.
        if not self._threads.acquire(blocking=False):
            raise DeliveryError("earlier attempts still hang")
        text, sent = self._wording.text(notices), Future[None]()
        sent.set_running_or_notify_cancel()
        Thread(target=self._run, args=(text, sent), daemon=True).start()
        await asyncio.wrap_future(sent)

    def _run(self, text: Text, sent: Future[None]) -> None:
        try:
            self._send(text)
        except Exception as error:  # noqa: BLE001  It is raised again in `send`.
            sent.set_exception(error)
        else:
            sent.set_result(None)
        finally:
            self._threads.release()

    def _send(self, text: Text) -> None:
        service = self._service()
        body_format = service.resolve_format(NotifyFormat.TEXT)
        level = NotifyType.FAILURE if text.is_urgent else NotifyType.WARNING
        with Apprise(service, asset=service.asset).notify(
            _body(text, body_format), text.title, level, body_format, log_level=logging.DEBUG
        ) as result:
            if not result:
                raise DeliveryError(_cause("\n".join(entry.message for entry in result.logs())))

    def _service(self) -> Any:
        """Return a new instance of Apprise's plugin, since an earlier one may still hang."""
        service = _load(self._url)
        service.optional = False  # An optional service reports a failure as a success.
        if self._recipient is not None:
            service.targets = [service.targets[self._recipient]]
        return service


def _body(text: Text, body_format: NotifyFormat) -> str:
    """Return the text in the service's own format. Apprise's conversion would break the link."""
    if body_format == NotifyFormat.MARKDOWN:
        link = text.link and f"[Open in clinicwatch]({text.link})"
        return "\n\n".join(filter(None, [*map(text_to_markdown, text.lines), link]))
    if body_format == NotifyFormat.HTML:
        link = text.link and '<a href="{0}">{0}</a>'.format(html.escape(text.link))
        return "<br/>\n".join(filter(None, [*map(html.escape, text.lines), link]))
    return "\n".join(filter(None, [*text.lines, text.link]))


def _cause(log: str) -> str:
    """Return why Apprise failed. Its log holds secrets, so only a code is taken from it."""
    if status := re.search(r"error=(\d{3})\b", log):
        return f"HTTP {status[1]}"
    if status := re.search(r"\((\d{3}), b?['\"]", log):
        return f"SMTP {status[1]}"
    if number := re.search(r"\[Errno (-?\d+)\]", log):
        return os.strerror(int(number[1])) if int(number[1]) > 0 else "its host name was not found"
    if "CERTIFICATE_VERIFY_FAILED" in log:
        return "its TLS certificate is not trusted"
    if "timed out" in log:
        return "no answer in time"
    return "the service refused it, or could not be reached"


def _load_whole(url: str) -> Any:
    """Return the URL's plugin. Raise `ValueError` where Apprise would leave out a recipient."""
    if re.search(r"[\s,]\w+://", url):
        raise ValueError('it holds several URLs; list them as ["first", "second"]')
    with LogCapture(level=logging.WARNING) as warnings:  # type: ignore[no-untyped-call]
        service = _load(url)
    if "Dropped invalid" in warnings.getvalue() or _lacks_an_email_address(service, url):
        raise ValueError("one of its addresses or numbers is not valid")
    query = url.partition("?")[2]
    parameters = [part.partition("=") for part in re.split("[&;]", query) if part]
    if len({name for name, equals, _ in parameters if equals}) < len(parameters):
        raise ValueError("after the ?, give each name=value once, and commas between recipients")
    return service


def _lacks_an_email_address(service: Any, url: str) -> bool:
    """Apprise picks the addresses out of a list, and does not warn of what is left."""
    if service.service_name != "E-Mail":
        return False
    given = ",".join(service.parse_url(url)["targets"]).split(",")
    return len([address for address in given if address.strip()]) > len(service.targets)


def _load(url: str) -> Any:
    asset = AppriseAsset(
        app_id="clinicwatch",
        app_desc="clinicwatch",
        image_url_mask="",
        image_url_logo="",
        http_redirects=False,
        async_mode=False,  # This and the next keep Apprise out of its shared pool of threads.
        service_timeout=0,
    )
    service = Apprise.instantiate(url, asset)
    if service is None:
        raise ValueError(
            "Apprise does not know this service, or a part of the URL is missing; "
            "in a password, write @ as %40, / as %2F, ? as %3F and # as %23"
        )
    if service.service_name == "E-Mail" and not getattr(service, "targets", None):
        raise ValueError("it has no valid e-mail address to send to")
    return service


def _address(service: Any) -> Address:
    masked = service.url(privacy=True)
    if service.service_name == "E-Mail":
        recipients = ", ".join(address for _, address in service.targets)
        return Address(f"E-mail to {recipients}", recipients, masked)
    scheme, _, rest = _MASKED.sub("*", masked.partition("?")[0]).partition("://")
    return Address(str(service.service_name), f"{scheme} {rest}", masked, is_shared="*" in rest)
