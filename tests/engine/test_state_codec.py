import struct
from zlib import crc32

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from clinicwatch.engine import state_codec
from clinicwatch.errors import InputError
from tests.engine.examples import Clinic


@pytest.fixture(scope="module")
def states(dialysis_engine, feed):
    """One patient who has had every visit of the feed."""
    clinic = Clinic(dialysis_engine)
    clinic.send(feed.visits.with_columns(patient_id=pl.lit("p")).sort("time", "visit_id"))
    return clinic.states


@pytest.fixture(scope="module")
def encoded(dialysis_engine, states):
    return state_codec.encode(dialysis_engine, states, ["p"], stamp=1234)[0]


def with_checksum(body):
    return b"cw" + struct.pack("<I", crc32(body)) + body


def is_new(restored):
    return restored.stamps == [0] and not restored.states.to_bytes(["p"]).any()


def test_state_survives_bit_for_bit(dialysis_engine, states, encoded):
    restored = state_codec.decode(dialysis_engine, ["q", "p"], [None, encoded])
    assert restored.stamps == [0, 1234]
    assert restored.states.seqs(["q", "p"]) == [0, *states.seqs(["p"])]
    assert (restored.states.to_bytes(["p"]) == states.to_bytes(["p"])).all()


def test_state_of_a_long_history_is_under_4_kb(states, encoded):
    assert states.seqs(["p"])[0] > 10_000
    assert len(encoded) < 4000


def test_state_of_another_model_is_not_used(dialysis_engine, encoded):
    other = with_checksum(encoded[6:8] + b"8 bytes!" + encoded[16:])
    assert is_new(state_codec.decode(dialysis_engine, ["p"], [other]))


def test_state_from_a_newer_release_is_refused(dialysis_engine):
    with pytest.raises(InputError, match="format 3, from a newer release"):
        state_codec.decode(dialysis_engine, ["p"], [with_checksum(struct.pack("<H", 3) + b"?")])


@settings(max_examples=300)
@given(data=st.data())
def test_damaged_state_is_not_used(dialysis_engine, encoded, data):
    at = data.draw(st.integers(0, len(encoded) - 1))
    flipped = (
        encoded[:at] + bytes([encoded[at] ^ data.draw(st.integers(1, 255))]) + encoded[at + 1 :]
    )
    damaged = st.sampled_from(
        [flipped, encoded[:at], encoded + b"\0", with_checksum(encoded[6:at])]
    )
    assert is_new(state_codec.decode(dialysis_engine, ["p"], [data.draw(damaged | st.binary())]))
