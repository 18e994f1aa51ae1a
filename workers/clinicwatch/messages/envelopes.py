"""Unwrap visits from schema-registry framing, Kafka Connect envelopes and Debezium changes."""

from typing import Any

import msgspec

from clinicwatch.domain.visit import MAX_REVISION, VISIT_KEY, Visit
from clinicwatch.messages import foreign_fields

_FRAME_BYTES = 5  # a zero byte, and then the schema's id
# The order of Debezium's operations within one millisecond: create or read, update, delete.
_OPERATION_RANKS = {"c": 0, "r": 0, "u": 1, "d": 2}
_ID_FIELDS = *VISIT_KEY, "clinic_id", "region"


def strip_framing(value: bytes) -> bytes:
    """Return the JSON object inside schema-registry framing, or else the value as it is."""
    if value[:1] == b"\0" and value[_FRAME_BYTES:].lstrip()[:1] == b"{":
        return value[_FRAME_BYTES:]
    return value


def unwrap(content: Any) -> list[dict[str, Any]] | None:
    """Return the visits in decoded JSON that is an envelope, or None if it is not one.

    Raise `ValueError` if it is an envelope that cannot be used.
    """
    if not isinstance(content, dict):
        return None
    is_connect = "schema" in content and isinstance(content.get("payload"), dict)
    if is_connect:
        content = content["payload"]
    if _is_bookkeeping(content):
        return []
    if "op" in content and ("after" in content or "before" in content):
        return _visits_of_change(content)
    return [_visit_of_row(content)] if is_connect else None


def _is_bookkeeping(content: dict[str, Any]) -> bool:
    """Return whether a message is Debezium's heartbeat, or marks a transaction's start or end."""
    is_marker = content.get("status") in ("BEGIN", "END") and "event_count" in content
    return is_marker or content.keys() == {"ts_ms"}


def _visits_of_change(change: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the versions that a Debezium change makes: a withdrawal, the new row, or both.

    An update that changes the row's ids withdraws the old visit and adds the new one.
    """
    default_revision = _revision_of_change(change)
    before = _visit_of_row(change["before"]) if change.get("before") else {}
    after = _visit_of_row(change["after"]) if change.get("after") else {}
    is_delete = change["op"] == "d"
    has_new_ids = any(before.get(key) not in (None, after.get(key)) for key in VISIT_KEY)
    visits = []
    if is_delete or has_new_ids:
        old_revision = before.get("revision")
        revision = old_revision + 1 if type(old_revision) is int else default_revision
        old_ids = {key: before.get(key) for key in VISIT_KEY}
        visits.append(old_ids | {"withdrawn": True, "revision": revision})
    if not is_delete:
        if after.get("revision") is None:
            after["revision"] = default_revision
        visits.append(after)
    return visits


def _revision_of_change(change: dict[str, Any]) -> int:
    """Return a revision for a row that has none, from the time when the database changed it."""
    rank = _OPERATION_RANKS.get(str(change["op"]))
    if rank is None:
        raise ValueError("its operation is not about one row")
    source = change["source"] if isinstance(change.get("source"), dict) else {}
    stamps = source.get("ts_ms"), change.get("ts_ms")
    milliseconds = next((stamp for stamp in stamps if type(stamp) is int), 0)
    return min(3 * max(milliseconds, 0) + rank, MAX_REVISION)


def _visit_of_row(row: Any) -> dict[str, Any]:
    """Return a database row, which is an object or its JSON text, in the shape of a visit.

    Its ids may be integers. Its measurements are in one JSON column, or each in its own column.
    """
    if isinstance(row, str):
        row = msgspec.json.decode(row)
    if not isinstance(row, dict):
        raise ValueError("its row is not an object")
    visit = {key: value for key, value in row.items() if key in Visit.__struct_fields__}
    visit |= {key: str(visit[key]) for key in _ID_FIELDS if type(visit.get(key)) is int}
    if "measurements" not in visit:
        visit["measurements"] = {key: value for key, value in row.items() if key not in visit}
    elif isinstance(visit["measurements"], str):
        visit["measurements"] = msgspec.json.decode(visit["measurements"])
    return foreign_fields.set_aside(visit)
