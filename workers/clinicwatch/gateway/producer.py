"""Stores each message's records, and decides how the message is acknowledged."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import NamedTuple

from clinicwatch.errors import InputError
from clinicwatch.gateway import metrics
from clinicwatch.gateway.fhir_requests import BundleResult
from clinicwatch.gateway.spool import Spool
from clinicwatch.gateway.translation import Translation
from clinicwatch.gateway.visits_topic import VisitsTopic
from clinicwatch.ingest.common.diagnostics import Diagnostics

log = logging.getLogger(__name__)

# A message of this size or more is parsed in a thread, so that it does not delay the others.
LARGE_MESSAGE_BYTES = 1 << 15
# A feed that keeps sending new codes must fill neither the log nor the memory.
_MAX_DISTINCT_WARNINGS = 200

Translate = Callable[[bytes], Translation]


class AckStatus(StrEnum):
    """What became of a message. The values appear in the metric label `answer`."""

    STORED = "stored"
    IGNORED = "ignored"  # It was accepted, and held nothing that the profile uses.
    UNUSABLE = "unusable"  # All or part of it was stored as a dead letter.
    TRY_AGAIN = "try_again"


class Ack(NamedTuple):
    """The reply to a message, which each listener puts in its protocol's form."""

    status: AckStatus
    text: str = ""
    parts: Sequence["Ack"] = ()  # for a batch, the reply to each of its messages
    bundle: BundleResult | None = None  # for a FHIR transaction or batch whose records are stored


class Producer:
    """Writes messages to their destination, which is the visits topic or a spool before it."""

    def __init__(self, destination: VisitsTopic | Spool) -> None:
        self._destination = destination
        self._logged_warnings: set[str] = set()
        metrics.READY.set_function(self.is_ready)

    def is_ready(self) -> bool:
        """Return whether a message would be accepted now."""
        return self._destination.is_ready()

    async def submit(self, endpoint: str, content: bytes, translate: Translate) -> Ack:
        """Translate a message, wait until all of its records are stored, and return the reply.

        `endpoint` says where the message arrived, for the metrics.
        """
        if len(content) < LARGE_MESSAGE_BYTES:
            translation = translate(content)
        else:
            translation = await asyncio.to_thread(translate, content)
        records = translation.records
        try:
            refusals = await self._destination.write(records) if records else {}
        except InputError as error:
            self._warn_once(f"answering 'try again': {error}")
            ack = Ack(AckStatus.TRY_AGAIN, "it cannot be stored just now; send it again")
        else:
            if refusals:
                ack = Ack(AckStatus.UNUSABLE, translation.fault or next(iter(refusals.values())))
            else:
                ack = _ack_of_stored(translation)._replace(bundle=translation.bundle)
            for part in translation.parts or [translation]:
                if part.diagnostics:
                    self._count_and_log(part.diagnostics)
        for reply in ack.parts or [ack]:
            metrics.MESSAGES.labels(endpoint, reply.status).inc()
        return ack

    def _count_and_log(self, diagnostics: Diagnostics) -> None:
        metrics.OBSERVATIONS.labels("used").inc(diagnostics.used)
        metrics.OBSERVATIONS.labels("left_out").inc(diagnostics.left_out.total())
        for code in diagnostics.unknown_codes:
            self._warn_once(f"code {code!r} is not in the profile or the feed, and is ignored")
        for warning, _ in diagnostics.warnings:
            self._warn_once(warning)

    def _warn_once(self, warning: str) -> None:
        logged = self._logged_warnings
        if warning not in logged and len(logged) < _MAX_DISTINCT_WARNINGS:
            logged.add(warning)
            log.warning("%s", warning)


def _ack_of_stored(translation: Translation) -> Ack:
    """Return the reply to a message once all of its records are stored."""
    parts = [_ack_of_stored(part) for part in translation.parts]
    if translation.fault:
        return Ack(AckStatus.UNUSABLE, translation.fault, parts)
    if translation.ignored:
        return Ack(AckStatus.IGNORED, f"ignored: {translation.ignored}", parts)
    return Ack(AckStatus.STORED, "", parts)
