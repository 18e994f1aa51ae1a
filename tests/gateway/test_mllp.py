"""Framing and acknowledgements, without a socket."""

import random
from itertools import pairwise

import hl7
from hypothesis import given, settings
from hypothesis import strategies as st

from clinicwatch.gateway.mllp import END, START, Frame, Framer, acknowledgement
from clinicwatch.gateway.producer import Ack, AckStatus
from tests.ingest.corruption import damaged_text

MESSAGE = b"MSH|^~\\&|LAB|N\xe9RTH|CW|HERE|2021||ORU^R01|id\\F\\1|P|2.3\rPID|||4410\r"
frame_free_bytes = st.binary(max_size=40).map(lambda data: data.translate(None, START + END))


@settings(max_examples=300)
@given(st.lists(st.tuples(frame_free_bytes, frame_free_bytes, st.booleans())), st.data())
def test_every_ended_message_is_found_however_the_stream_is_cut(sent, data):
    stream = b"".join(junk + START + text + (END + b"\r") * ends for junk, text, ends in sent)
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)))))
    framer = Framer(limit=100)
    frames = [
        frame for a, b in pairwise([0, *cuts, len(stream)]) for frame in framer.feed(stream[a:b])
    ]
    assert frames == [Frame(text, is_whole=True) for _, text, ends in sent if ends]


@settings(max_examples=300)
@given(st.lists(st.binary(max_size=30) | st.sampled_from([START, END])))
def test_any_bytes_stay_within_the_limit_and_spoil_no_later_message(pieces):
    framer = Framer(limit=20)
    assert all(len(frame.content) <= 20 for piece in pieces for frame in framer.feed(piece))
    assert list(framer.feed(START + b"next" + END)) == [Frame(b"next", is_whole=True)]


def test_acknowledgement_is_addressed_to_the_sender_and_escapes_its_text():
    reply = acknowledgement(MESSAGE, Ack(AckStatus.UNUSABLE, "unit 'a|b^\r\x1cc' is °odd"))
    ack = hl7.parse(reply.decode("latin-1"))
    assert [ack[f"MSH.F{n}"] for n in (3, 4, 5, 6, 9, 12)] == [
        "CW",
        "HERE",
        "LAB",
        "NéRTH",
        "ACK",
        "2.3",
    ]
    assert [ack[f"MSA.F{n}"] for n in (1, 2, 3)] == ["AE", "id|1", "unit 'a|b^  c' is ?odd"]
    assert len(ack) == 2


def test_any_damaged_message_gets_an_acknowledgement_of_two_segments():
    rng = random.Random(0)
    for _ in range(3000):
        content = damaged_text(MESSAGE, rng).translate(None, START + END)
        reply = acknowledgement(content, Ack(AckStatus.TRY_AGAIN, "a|b"))
        header, answer, rest = reply.split(b"\r")
        assert (header[:3], answer[:3], answer[4:6], rest) == (b"MSH", b"MSA", b"AR", b"")
