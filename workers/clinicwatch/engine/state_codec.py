"""A patient's state as bytes.

    2 bytes   "cw"
    4         CRC-32 of everything after it
    2         format
    8         hash of the model's version
    8         stamp: `decided_at` of the last arrival included, in microseconds
    the rest  the patient's row of `States`

The first three fields are the same in every format, so that any release can tell a newer one.
The stamp ties a state to one row of one audit: a state that outlived an erasure, a restore from
backup or a change of database cannot pass for the current one, even if its `seq` matches.
"""

import struct
from collections.abc import Sequence
from hashlib import blake2b
from typing import NamedTuple
from zlib import crc32

import numpy as np

from clinicwatch.engine.engine import Engine
from clinicwatch.engine.scoring.state import States
from clinicwatch.errors import InputError

FORMAT = 2  # a state in format 1 has no session, and is rebuilt from the audit

_MAGIC = b"cw"
_SEAL = struct.Struct("<2sI")
_LABEL = struct.Struct("<H8sq")
_HEADER_SIZE = _SEAL.size + _LABEL.size


class Restored(NamedTuple):
    states: States
    stamps: list[int]


def pack(engine: Engine, states: States, stamp: int) -> list[bytes]:
    label = _LABEL.pack(FORMAT, _model_hash(engine), stamp)
    start = crc32(label)
    return [
        b"".join((_SEAL.pack(_MAGIC, crc32(row, start)), label, row)) for row in states.to_bytes()
    ]


def unpack(engine: Engine, snapshots: Sequence[bytes | None]) -> Restored:
    """A snapshot that is absent, damaged or another model's comes back as a new patient."""
    model, size = _model_hash(engine), _HEADER_SIZE + engine.state_size
    blank = bytes(size)
    usable, stamps = [], []
    for snapshot in snapshots:
        stamp = _stamp(snapshot, model, size) if snapshot else None
        usable.append(snapshot if snapshot and stamp is not None else blank)
        stamps.append(stamp or 0)
    rows = np.frombuffer(b"".join(usable), np.uint8).reshape(-1, size)
    return Restored(engine.states_from_bytes(rows[:, _HEADER_SIZE:]), stamps)


def _stamp(snapshot: bytes, model: bytes, size: int) -> int | None:
    if not snapshot.startswith(_SEAL.pack(_MAGIC, crc32(memoryview(snapshot)[_SEAL.size :]))):
        return None
    version, owner, stamp = _LABEL.unpack_from(snapshot.ljust(_HEADER_SIZE, b"\0"), _SEAL.size)
    if version > FORMAT:
        raise InputError(
            f"patient state is in format {version}, from a newer release; this one reads format "
            f"{FORMAT}. Upgrade, or discard the state as docs/operations.md describes."
        )
    return int(stamp) if (version, owner, len(snapshot)) == (FORMAT, model, size) else None


def _model_hash(engine: Engine) -> bytes:
    return blake2b(engine.model.version.encode(), digest_size=8).digest()
