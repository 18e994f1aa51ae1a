"""Read from a Debezium change when its database made it, and where it is in the database's log."""

import re
from collections.abc import Mapping
from typing import Any

from clinicwatch.domain.visit import MAX_REVISION, REVISIONS_PER_MILLISECOND

# Release 0.2 numbered changes with these ranks, and what it audited must stay comparable.
_OPERATION_RANKS = {"c": 0, "r": 0, "u": 1, "d": 2}
_SQL_SERVER_LSN = re.compile(r"[0-9a-fA-F]{1,8}(?::[0-9a-fA-F]{1,8}){2}")
_DIGITS_AT_END = re.compile(r"[0-9]{1,20}\Z")
# The keys of `source` that give a position, the most significant first.
_POSITION_KEYS = (
    ("file", "pos", "row"),  # MySQL and MariaDB
    ("commit_lsn", "change_lsn", "event_serial_no"),  # SQL Server and Db2
    ("lsn",),  # Postgres
    ("scn",),  # Oracle
)


def order_of(change: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `revision` and `source_position` that place a change among its row's others."""
    rank = _OPERATION_RANKS.get(str(change["op"]))
    if rank is None:
        raise ValueError("its operation is not about one row")
    source = change["source"] if isinstance(change.get("source"), dict) else {}
    position = _position(source)
    # The change's own `ts_ms` is when Debezium read it. That differs in a resend, so it serves only
    # if nothing else does.
    stamps = source.get("ts_ms"), None if position else change.get("ts_ms")
    milliseconds = next((stamp for stamp in stamps if type(stamp) is int and stamp > 0), 0)
    revision = min(REVISIONS_PER_MILLISECOND * milliseconds + rank, MAX_REVISION)
    return {"revision": revision, "source_position": position}


def _position(source: Mapping[str, Any]) -> str:
    """Return a position as numbers joined by dots, or an empty string if there is none."""
    for keys in _POSITION_KEYS:
        if _number(source.get(keys[0])) is not None:
            return ".".join(str(_number(source.get(key)) or 0) for key in keys)
    return ""


def _number(part: Any) -> int | None:
    """Return the number in a part of a position, such as 420, "binlog.000002" or "27:758:3"."""
    text = str(part)[-100:] if isinstance(part, int | str) else ""
    if _SQL_SERVER_LSN.fullmatch(text):
        return int("".join(group.zfill(8) for group in text.split(":")), 16)
    digits = _DIGITS_AT_END.search(text)
    return int(digits[0]) if digits else None
