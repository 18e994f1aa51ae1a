"""Visits as Kafka's own tools wrap them: schema-registry framing, Kafka Connect and Debezium."""

from typing import Any

import msgspec

from clinicwatch.domain.visit import MAX_REVISION, Visit

_FRAME = 5  # a zero byte, and the schema's id
_RANKS = {"c": 0, "r": 0, "u": 1, "d": 2}  # of Debezium's operations within one millisecond
_IDS = "patient_id", "visit_id", "clinic_id", "region"


def unframed(value: bytes) -> bytes:
    return value[_FRAME:] if value[:1] == b"\0" and value[_FRAME:].lstrip()[:1] == b"{" else value


def unwrap(content: Any) -> list[dict[str, Any]] | None:
    """The visits in an envelope, or None if it is none. Raises `ValueError` if it is unusable."""
    if not isinstance(content, dict):
        return None
    if is_connect := "schema" in content and isinstance(content.get("payload"), dict):
        content = content["payload"]
    if "op" in content and ("after" in content or "before" in content):
        return _changes(content)
    return [_visit(content)] if is_connect else None


def _changes(change: dict[str, Any]) -> list[dict[str, Any]]:
    """A row without a `revision` of its own is numbered by when the database changed it."""
    if (rank := _RANKS.get(str(change["op"]))) is None:
        raise ValueError("its operation is not about one row")
    source = change["source"] if isinstance(change.get("source"), dict) else {}
    times = (each for each in (source.get("ts_ms"), change.get("ts_ms")) if type(each) is int)
    stamp = min(3 * max(next(times, 0), 0) + rank, MAX_REVISION)
    before, after = (_visit(row) if (row := change.get(key)) else {} for key in ("before", "after"))
    visits = []
    is_moved = any(before.get(key) not in (None, after.get(key)) for key in _IDS[:2])
    if change["op"] == "d" or (before and is_moved):
        own = before.get("revision")
        ids = {key: before.get(key) for key in _IDS[:2]}
        visits.append(ids | {"withdrawn": True, "revision": own + 1 if type(own) is int else stamp})
    if change["op"] != "d":
        visits.append(after | {"revision": stamp} if after.get("revision") is None else after)
    return visits


def _visit(row: Any) -> dict[str, Any]:
    """A row has its measurements in one JSON column, or else each in its own."""
    row = msgspec.json.decode(row) if isinstance(row, str) else row
    if not isinstance(row, dict):
        raise ValueError("its row is not an object")
    visit = {key: value for key, value in row.items() if key in Visit.__struct_fields__}
    visit |= {key: str(visit[key]) for key in _IDS if type(visit.get(key)) is int}
    if isinstance(given := visit.get("measurements"), str):
        visit["measurements"] = msgspec.json.decode(given)
    elif "measurements" not in visit:
        visit["measurements"] = {key: value for key, value in row.items() if key not in visit}
    return visit
