"""Seeded fuzzing of the path from MLLP's bytes to the acknowledgement.

For a long run: python -m tests.gateway.fuzzing SEED STREAMS
"""

import random
import sys
from collections import Counter
from itertools import pairwise

from clinicwatch.gateway.acknowledgements import acknowledgements
from clinicwatch.gateway.framing import END, START, Frame, Framer, framed
from clinicwatch.gateway.producer import Ack, AckStatus
from tests.gateway.test_translation import new_translator
from tests.ingest.corruption import damaged_text
from tests.ingest.samples import CASES

FRAMING = (START, END, END + b"\r", START + b"MSH|^~&|", b"\rBHS|^~\\&|", b"\rFHS|^~|", b"OBX|")
LAST = b"MSH|^~\\&|last\r"


def damaged_stream(samples, rng):
    stream = b"".join(framed(damaged_text(rng.choice(samples), rng)) for _ in range(3))
    for _ in range(rng.randrange(4)):
        offset = rng.randrange(len(stream))
        stream = stream[:offset] + rng.choice(FRAMING) + stream[offset + rng.choice([0, 1, 50]) :]
    return stream + framed(LAST)


def ack_of(translation):
    status = AckStatus.IGNORED if translation.ignored else AckStatus.STORED
    parts = [ack_of(part) for part in translation.parts]
    return Ack(AckStatus.UNUSABLE if translation.fault else status, translation.fault or "", parts)


def fuzz(seed, streams):
    """Check damaged streams, and count their messages by outcome."""
    rng = random.Random(seed)
    messages = [
        b"MSH" + message
        for path in sorted(CASES.glob("*.hl7"))
        for message in path.read_bytes().split(b"MSH")[1:4]
    ]
    samples = messages + [first + second for first, second in pairwise(messages)]
    outcomes = Counter()
    for _ in range(streams):
        stream, limit = damaged_stream(samples, rng), rng.choice([300, 10_000, 10_000])
        frames = list(Framer(limit).feed(stream))
        assert frames[-1] == Frame(LAST), stream
        assert all(len(frame.content) <= limit for frame in frames), stream

        framer, size = Framer(limit), rng.choice([1, 7, 100])
        reads = (stream[start : start + size] for start in range(0, len(stream), size))
        assert [frame for data in reads for frame in framer.feed(data)] == frames, stream

        for frame in frames[:-1]:
            translation = new_translator().hl7(frame.content)
            assert translation.records, stream
            ack = ack_of(translation)
            [reply] = acknowledgements(frame.content, ack)
            assert list(Framer(1 << 20).feed(framed(reply))) == [Frame(reply)], stream
            assert reply.count(b"\rMSA") >= max(len(ack.parts), 1), stream
            acknowledgements(frame.content, ack, is_enhanced=True)
            outcomes.update(part.status.value for part in ack.parts or [ack])
    return outcomes


if __name__ == "__main__":
    print(dict(fuzz(*map(int, sys.argv[1:]))))
