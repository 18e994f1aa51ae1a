"""From the outbox to Kafka: at least once, with ids that let subscribers drop a repeat."""

import asyncio
from contextlib import suppress

import msgspec
from aiokafka import AIOKafkaProducer

from clinicwatch.audit import outbox
from clinicwatch.audit.database import Database
from clinicwatch.events.alert import Alert
from clinicwatch.events.message import DeadLetter, Headers
from clinicwatch.stream import metrics
from clinicwatch.stream.kafka import MAX_RECORD_BYTES, Kafka
from clinicwatch.stream.patience import patiently


class Relay:
    def __init__(self, kafka: Kafka, database: Database, producer: AIOKafkaProducer) -> None:
        self._kafka, self._database, self._producer = kafka, database, producer
        self._wake = asyncio.Event()

    def wake(self) -> None:
        self._wake.set()

    async def run(self) -> None:
        """Send when woken, and every second what other workers have left."""
        while True:
            self._wake.clear()
            if not await patiently(self.send):
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._wake.wait(), 1)

    async def send(self) -> int:
        claim = await self._database.run(outbox.claim)
        if not claim.ids:
            return 0
        with self._kafka.explained():
            sent = [await self._send_alert(alert) for alert in claim.alerts]
            sent += [await self._send_dead_letter(each) for each in claim.dead_letters]
            await asyncio.gather(*sent)
        await self._database.run(outbox.mark_sent, claim.ids)
        metrics.ALERTS_SENT.inc(len(claim.alerts))
        return len(claim.ids)

    async def _send_alert(self, alert: Alert) -> asyncio.Future[object]:
        cloud_event = {
            "ce_specversion": "1.0",
            "ce_id": alert.alert_id,
            "ce_source": "/clinicwatch",
            "ce_type": "clinicwatch.alert.v1",
            "ce_time": msgspec.to_builtins(alert.time),
            "content-type": "application/json",
        }
        sent: asyncio.Future[object] = await self._producer.send(
            self._kafka.topics.alerts,
            msgspec.json.encode(alert),
            alert.patient_id.encode(),
            headers=[(name, value.encode()) for name, value in cloud_event.items()],
        )
        return sent

    async def _send_dead_letter(self, letter: DeadLetter) -> asyncio.Future[object]:
        topics = self._kafka.topics
        added = {
            "cause": letter.cause,
            "detail": letter.detail,
            "topic": topics.visits,
            "partition": letter.partition,
            "offset": letter.offset,
        }
        if not fits(letter):
            # Kafka would refuse it for ever, and hold up the alerts behind it.
            added["detail"] = f"{letter.detail}; only audit.dead_letters has the content"
            letter = letter._replace(key=None, value=None, headers=())
        headers: Headers = [
            *letter.headers,
            *((f"clinicwatch.{name}", str(value).encode()) for name, value in added.items()),
        ]
        # aiokafka insists on a key or a value.
        key = b"" if letter.key is None and letter.value is None else letter.key
        sent: asyncio.Future[object] = await self._producer.send(
            topics.dead, letter.value, key, headers=headers
        )
        return sent


def fits(letter: DeadLetter) -> bool:
    return len(msgspec.msgpack.encode(letter)) + 8 * len(letter.headers) <= MAX_RECORD_BYTES
