"""A patient's state as the bytes that RocksDB holds.

    2 bytes   "cw"
    4         CRC-32 of everything after it
    2         format
    8         hash of the model's version
    8         stamp: `decided_at` of the last arrival included, in epoch microseconds
    the rest  the patient's row of `StateArrays`

The first three fields are the same in every format, so that any release can tell a newer one.
The stamp ties a state to one row of one audit: a state that outlived an erasure, a restore from
backup or a change of database cannot pass for the current one, even if its `seq` matches.
"""

import struct
from collections.abc import Iterable, Sequence
from hashlib import blake2b
from typing import NamedTuple
from zlib import crc32

import numpy as np

from clinicwatch.engine.engine import Engine
from clinicwatch.engine.scoring.state import PatientStates
from clinicwatch.errors import InputError

FORMAT = 2  # a state in format 1 has no session, and is rebuilt from the audit

_MAGIC = b"cw"
_CHECKSUM = struct.Struct("<2sI")
_HEADER = struct.Struct("<H8sq")
_BODY_START = _CHECKSUM.size + _HEADER.size


class Decoded(NamedTuple):
    states: PatientStates
    stamps: list[int]  # one for each patient; 0 for a blank state


def encode(
    engine: Engine, states: PatientStates, patient_ids: Iterable[str], stamp: int
) -> list[bytes]:
    """Return each patient's state as bytes."""
    header = _HEADER.pack(FORMAT, _model_hash(engine), stamp)
    header_crc = crc32(header)
    return [
        b"".join((_CHECKSUM.pack(_MAGIC, crc32(body, header_crc)), header, body))
        for body in states.to_bytes(patient_ids)
    ]


def decode(engine: Engine, patient_ids: Iterable[str], values: Sequence[bytes | None]) -> Decoded:
    """Return the patients' states. One that is absent, damaged or another model's is blank."""
    layout, model_hash = engine.new_states().layout, _model_hash(engine)
    size = _BODY_START + layout.itemsize
    blank = bytes(size)
    usable, stamps = [], []
    for value in values:
        stamp = _read_stamp(value, model_hash, size) if value else None
        usable.append(value if value and stamp is not None else blank)
        stamps.append(stamp or 0)
    rows = np.frombuffer(b"".join(usable), np.uint8).reshape(-1, size)
    return Decoded(PatientStates.from_bytes(patient_ids, rows[:, _BODY_START:], layout), stamps)


def _read_stamp(value: bytes, model_hash: bytes, size: int) -> int | None:
    """Return the stamp of a state that this model can use, or else None."""
    if not value.startswith(_CHECKSUM.pack(_MAGIC, crc32(memoryview(value)[_CHECKSUM.size :]))):
        return None
    version, owner, stamp = _HEADER.unpack_from(value.ljust(_BODY_START, b"\0"), _CHECKSUM.size)
    if version > FORMAT:
        raise InputError(
            f"patient state is in format {version}, from a newer release; this one reads format "
            f"{FORMAT}. Upgrade, or discard the state as docs/how-to/upgrade.md describes."
        )
    return int(stamp) if (version, owner, len(value)) == (FORMAT, model_hash, size) else None


def _model_hash(engine: Engine) -> bytes:
    return blake2b(engine.model.version.encode(), digest_size=8).digest()
