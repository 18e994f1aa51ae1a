import struct
from zlib import crc32

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from clinicwatch.engine import state_codec
from clinicwatch.errors import InputError


@pytest.fixture(scope="module")
def states(dialysis_engine, feed):
    """One patient who has had every visit of the feed."""
    states = dialysis_engine.new_states(1)
    dialysis_engine.step(states, np.zeros(len(feed.visits), int), feed.visits, is_record=True)
    return states


@pytest.fixture(scope="module")
def packed(dialysis_engine, states):
    return state_codec.pack(dialysis_engine, states, stamp=1234)[0]


def sealed(body):
    return b"cw" + struct.pack("<I", crc32(body)) + body


def is_new(restored):
    return restored.stamps == [0] and not restored.states.to_bytes().any()


def test_state_survives_bit_for_bit(dialysis_engine, states, packed):
    restored = state_codec.unpack(dialysis_engine, [None, packed])
    assert restored.stamps == [0, 1234]
    assert restored.states.seq.tolist() == [0, states.seq[0]]
    assert (restored.states.to_bytes()[1] == states.to_bytes()[0]).all()


def test_state_of_a_long_history_is_under_4_kb(states, packed):
    assert states.seq[0] > 10_000
    assert len(packed) < 4000


def test_state_of_another_model_is_not_used(dialysis_engine, packed):
    other = sealed(packed[6:8] + b"8 bytes!" + packed[16:])
    assert is_new(state_codec.unpack(dialysis_engine, [other]))


def test_state_from_a_newer_release_is_refused(dialysis_engine):
    with pytest.raises(InputError, match="format 3, from a newer release"):
        state_codec.unpack(dialysis_engine, [sealed(struct.pack("<H", 3) + b"?")])


@settings(max_examples=300)
@given(data=st.data())
def test_damaged_state_is_not_used(dialysis_engine, packed, data):
    at = data.draw(st.integers(0, len(packed) - 1))
    flipped = packed[:at] + bytes([packed[at] ^ data.draw(st.integers(1, 255))]) + packed[at + 1 :]
    damaged = st.sampled_from([flipped, packed[:at], packed + b"\0", sealed(packed[6:at])])
    assert is_new(state_codec.unpack(dialysis_engine, [data.draw(damaged | st.binary())]))
