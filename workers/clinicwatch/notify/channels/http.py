"""Sends to programs: signed webhooks, and RiskAssessments for a FHIR server."""

import os
import ssl
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from hashlib import sha256

import aiohttp
import msgspec
from standardwebhooks.webhooks import EmptyWebhookSecretError, Webhook
from yarl import URL

from clinicwatch.domain.alert import Update
from clinicwatch.messages.fhir_alert import TEST_ASSESSMENT, risk_assessment
from clinicwatch.notify.channels.channel import Address, DeliveryError
from clinicwatch.notify.notice import Notice


class WebhookChannel:
    """Posts each notice as Standard Webhooks specifies."""

    summarises = False

    def __init__(self, url: URL, secrets: str) -> None:
        """While a secret is being replaced there are two, with a space between them."""
        self._url = url
        self.address = _address("Webhook", url)
        try:
            self._signers = [Webhook(secret) for secret in secrets.split()]
        except (ValueError, EmptyWebhookSecretError):
            raise ValueError("the secret must be whsec_ followed by base64") from None

    async def send(self, notices: Sequence[Notice]) -> None:
        [notice] = notices
        happened_at = notice.happened_at.astimezone(UTC)
        data: object = notice.alert or notice.data
        if notice.alert and notice.event == "retraction":
            data = Update(notice.alert.alert_id, notice.alert.patient_id, happened_at, "retracted")
        body = msgspec.json.encode({"type": notice.event, "timestamp": happened_at, "data": data})
        # The route is part of the id, or a receiver would drop an escalation as a repeat.
        message_id = (
            "msg_" + sha256(f"{notice.route_id} {notice.subject}".encode()).hexdigest()[:32]
        )
        now = datetime.now(UTC)
        headers = {
            "Content-Type": "application/json",
            "webhook-id": message_id,
            "webhook-timestamp": str(int(now.timestamp())),
            "webhook-signature": " ".join(one.sign(message_id, now, body) for one in self._signers),
        }
        await _request("POST", self._url, headers, body)


class FhirChannel:
    """Puts each alert under its own id, so that a repeat or a retraction replaces it."""

    summarises = False

    def __init__(self, base: URL, token: str | None) -> None:
        self._base = base
        self.address = _address("FHIR", base)
        self._headers = dict.fromkeys(("Content-Type", "Accept"), "application/fhir+json")
        if token:
            if base.user or base.password:
                raise ValueError("give either `secret_env` or a password in the URL, not both")
            if not (token.isascii() and token.isprintable()):
                raise ValueError("the token holds a character that no HTTP header may")
            self._headers["Authorization"] = f"Bearer {token}"

    async def send(self, notices: Sequence[Notice]) -> None:
        [notice] = notices
        resource = TEST_ASSESSMENT
        if notice.alert:
            resource = risk_assessment(notice.alert, retracted=notice.status == "retracted")
        url = self._base.joinpath("RiskAssessment", resource["id"]).with_query(self._base.query)
        await _request("PUT", url, self._headers, msgspec.json.encode(resource))


def _address(kind: str, url: URL) -> Address:
    key = f"{kind} {url.host}:{url.port}{url.path.rstrip('/')}"
    return Address(f"{kind} at {url.host}", key, detail=url.query_string)


async def _request(method: str, url: URL, headers: Mapping[str, str], body: bytes) -> None:
    """Send a request, and raise `DeliveryError` unless its status is 2xx.

    A redirect is a failure, since following it would give a patient's data to an address that
    nobody chose. Neither aiohttp's texts nor the reply are repeated: they may quote the request.
    """
    try:
        async with (
            aiohttp.ClientSession(trust_env=True) as session,
            session.request(
                method, url, headers=headers, data=body, allow_redirects=False
            ) as reply,
        ):
            status = reply.status
    except ssl.SSLCertVerificationError:
        raise DeliveryError("its TLS certificate is not trusted") from None
    except (aiohttp.ClientSSLError, ssl.SSLError):
        raise DeliveryError("TLS failed") from None
    except aiohttp.ClientConnectorDNSError:
        raise DeliveryError("its host name was not found") from None
    except OSError as error:
        raise DeliveryError(os.strerror(error.errno) if error.errno else "no connection") from None
    except aiohttp.ClientError as error:
        raise DeliveryError(f"no valid reply ({type(error).__name__})") from None
    if 300 <= status < 400:
        raise DeliveryError(f"HTTP {status}, a redirect, which is not followed")
    if not 200 <= status < 300:
        raise DeliveryError(f"HTTP {status}")
