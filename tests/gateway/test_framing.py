"""Finding MLLP's frames in a stream of bytes."""

from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from clinicwatch.gateway.framing import END, START, Frame, Framer, framed
from tests.gateway.fuzzing import fuzz

HEADER = b"MSH|^~\\&|LAB\r"
junk = st.binary(max_size=40).map(lambda data: data.translate(None, START + b"|"))
notes = st.lists(st.sampled_from([START, END, b"\n", b"MSH ", b"OBX|", b"x"])).map(b"".join)


@settings(max_examples=300)
@given(st.lists(st.tuples(junk, notes)), st.data())
def test_every_message_is_found_whole_however_the_stream_is_cut(sent, data):
    messages = [HEADER + b"NTE|" + note + b".\r" for _, note in sent]
    stream = b"".join(
        before + framed(text) for (before, _), text in zip(sent, messages, strict=True)
    )
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)))))
    framer = Framer(limit=1000)
    frames = [
        frame for a, b in pairwise([0, *cuts, len(stream)]) for frame in framer.feed(stream[a:b])
    ]
    assert frames == [Frame(text) for text in messages]


@pytest.mark.parametrize(("after", "content"), [(HEADER, HEADER), (b"", b"")])
def test_message_that_is_never_ended_is_dropped(after, content):
    stream = START + HEADER + b"OBX|1|NM|8310-5||3" + framed(after)
    assert list(Framer(100).feed(stream)) == [Frame(content)]


@pytest.mark.parametrize("end", [END, END + b"\n"])
def test_end_byte_without_its_carriage_return_counts_before_a_message_or_silence(end):
    framer = Framer(100)
    assert list(framer.feed((START + HEADER + end) * 2)) == [Frame(HEADER)]
    assert list(framer.finish()) == [Frame(HEADER)]
    assert not framer.is_in_message


def test_silence_does_not_end_a_message_that_has_no_end_byte():
    framer = Framer(100)
    assert [*framer.feed(START + HEADER), *framer.finish()] == []
    assert framer.is_in_message


def test_observations_after_a_note_that_ended_the_frame_are_kept():
    stream = framed(HEADER + b"NTE|1||a" + END + b"\rOBX|1\r")
    assert list(Framer(100).feed(stream)) == [
        Frame(HEADER + b"NTE|1||a"),
        Frame(b"OBX|1\r", is_stray=True),
    ]


def test_oversized_message_is_reported_once_and_spoils_no_later_one():
    framer = Framer(limit=20)
    assert list(framer.feed(START + b"x" * 99)) == [Frame(b"x" * 20, is_whole=False)]
    assert list(framer.feed(b"OBX|" * 99 + END + b"\r" + framed(HEADER))) == [Frame(HEADER)]


@pytest.mark.slow
def test_damaged_streams_are_framed_read_and_answered():
    outcomes = fuzz(seed=0, streams=400)
    assert min(outcomes[each] for each in ("stored", "unusable", "ignored")) > 10
