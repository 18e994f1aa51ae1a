"""MLLP connections: which of them are kept, and real senders on real Kafka."""

import asyncio
import json
import socket
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
import uvloop

from clinicwatch.domain.source import SOURCE_HEADER
from clinicwatch.gateway import settings
from clinicwatch.gateway.framing import END, START, framed
from clinicwatch.gateway.mllp import MllpListener
from clinicwatch.gateway.producer import Ack, AckStatus
from clinicwatch.gateway.settings import Limits
from tests import hapi
from tests.gateway.process import msa_fields, running_gateway
from tests.gateway.test_translation import HEIGHT, new_translator
from tests.ingest.test_hl7_reader import PULSE, message, obx

MESSAGE = framed(message(PULSE).encode())


class HeldProducer:
    """Answers "stored" when the test lets it."""

    def __init__(self):
        self.received = asyncio.Event()
        self.released = asyncio.Event()
        self.released.set()

    async def submit(self, *_):
        self.received.set()
        await self.released.wait()
        return Ack(AckStatus.STORED)


class Sender:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    async def is_answered(self, data=MESSAGE):
        self.writer.write(data)
        return b"MSA|AA" in await self.reader.readuntil(END + b"\r")

    async def is_closed(self):
        return await self.reader.read() == b""


@asynccontextmanager
async def listening(**limits):
    """Yield a function that connects a sender, the producer, and the listener's own sockets."""
    producer, sockets, senders = HeldProducer(), [], []
    listener = MllpListener(new_translator(), producer, Limits(**limits))

    async def serve(reader, writer):
        sockets.append(writer.get_extra_info("socket"))
        await listener.serve(reader, writer)

    async def connect():
        senders.append(Sender(*await asyncio.open_connection(*server.sockets[0].getsockname())))
        return senders[-1]

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    try:
        async with asyncio.timeout(60):
            yield connect, producer, sockets
    finally:
        server.close()
        for sender in senders:
            sender.writer.close()


def test_idle_connection_outlives_a_stalled_one_and_has_tcp_keepalive(monkeypatch):
    monkeypatch.setattr(settings, "DEFAULT_STALL_SECONDS", 0.1)

    async def scenario():
        async with listening() as (connect, _, sockets):
            idle, stalled = await connect(), await connect()
            assert await idle.is_answered()
            stalled.writer.write(START + b"MSH|")
            assert await stalled.is_closed()
            assert await idle.is_answered()
            assert sockets[0].getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)

    uvloop.run(scenario())


def test_idle_connection_is_closed_if_idle_seconds_is_given():
    async def scenario():
        async with listening(idle_seconds=0.1) as (connect, _, _):
            assert await (await connect()).is_closed()

    uvloop.run(scenario())


def test_connection_idle_longest_makes_room():
    async def scenario():
        async with listening(connections=2) as (connect, _, _):
            first, second = await connect(), await connect()
            assert await second.is_answered()
            assert await first.is_answered()
            assert await (await connect()).is_answered()
            assert await second.is_closed()
            assert await first.is_answered()

    uvloop.run(scenario())


def test_connection_in_a_message_or_awaiting_its_answer_never_makes_room():
    async def scenario():
        async with listening(connections=2) as (connect, producer, _):
            writing, waiting = await connect(), await connect()
            assert await writing.is_answered(MESSAGE + MESSAGE[:20])
            producer.received.clear()
            producer.released.clear()
            waiting.writer.write(MESSAGE)
            await producer.received.wait()
            assert await (await connect()).is_closed()
            producer.released.set()
            assert await waiting.is_answered(b"")
            assert await writing.is_answered(MESSAGE[20:])

    uvloop.run(scenario())


def test_sender_that_leaves_out_the_last_carriage_return_is_answered():
    async def scenario():
        async with listening() as (connect, _, _):
            sender = await connect()
            assert await sender.is_answered(MESSAGE[:-1])
            assert await sender.is_answered(MESSAGE[:-1])

    uvloop.run(scenario())


@pytest.mark.slow
def test_hapi_and_an_ordinary_mixed_feed_are_answered_and_their_fevers_stored(rig, tmp_path):
    note = "NTE|1||pasted\x1ctext\x0bwith\x1c\x0bcontrol\x07bytes"
    from_hapi = message(PULSE, note, obx(39.9), kind="ORU^R01^ORU_R01", patient="hapi")
    from_hapi = from_hapi.replace("|2.6", "|2.5.1").replace("| 2021", "|2021")
    (tmp_path / "messages").write_bytes(from_hapi.encode())
    batch = message(obx("39,9"), patient="a") + message(PULSE, obx("hot"), patient="b")
    enhanced = message(HEIGHT).replace("|2.6", "|2.6|||AL|NE")
    unanswered = message(obx(39.9), patient="c").replace("|2.6", "|2.6|||NE|NE")

    with running_gateway(rig, feed='acknowledgements = "enhanced"') as gateway:
        sender = Path(__file__).with_name("MllpSender.java")
        assert note in hapi.run_java(sender, hapi.HL7, gateway.mllp_port, tmp_path / "messages")
        with gateway.connect() as connection:
            connection.sendall(framed(b"") * 2 + framed(unanswered.encode()))
            connection.sendall(framed(enhanced.encode()))
            assert msa_fields(connection.recv(1000)) == ["CA", "1", "ignored: unknown codes"]
            connection.sendall(framed(batch.encode()))
            answers = [each[:2] for each in connection.recv(1000).split(b"\rMSA|")[1:]]
            assert answers == [b"AA", b"AE"]
        counts = {"stored": 3, "unusable": 1, "ignored": 1, "keep_alive": 2}
        assert {each: gateway.metric("messages_total", answer=each) for each in counts} == counts

    records = rig.read(rig.topics.visits)
    visits = [
        json.loads(record.value) for record in records if SOURCE_HEADER in dict(record.headers)
    ]
    assert {visit["patient_id"]: visit["measurements"] for visit in visits} == {
        "hapi": {"pulse": 70, "temperature": 39.9},
        "a": {"temperature": 39.9},
        "b": {"pulse": 70, "temperature": "hot"},
        "c": {"temperature": 39.9},
    }
    headers = sorted(name for record in records for name, _ in record.headers)
    assert headers == ["clinicwatch.ignored", "clinicwatch.refused", *[SOURCE_HEADER] * len(visits)]
