"""Unwrap visits from schema-registry framing, Kafka Connect envelopes and Debezium changes."""

from typing import Any

import msgspec

from clinicwatch.domain.visit import MAX_REVISION, VISIT_KEY
from clinicwatch.messages import change_order, logical_types
from clinicwatch.messages.rows import LOG_WHOLE_ROWS, Row, RowFormat

# The source of tombstones, heartbeats and transaction markers, which a sound feed sends too.
CONNECTOR = "Kafka Connect"
# Debezium's `ExtractNewRecordState` sends a change as its row, and adds columns with this prefix.
_ADDED_PREFIX = "__"
_CHANGE_COLUMNS = frozenset(("__deleted", "__op", "__source_ts_ms", "__lsn", "__source_lsn"))
_FRAME_BYTES = 5  # a zero byte, and then the schema's id


class NothingOfOurs(Exception):
    """A message is no error, and holds no visit. `code` is that of a long table's row."""

    def __init__(self, source: str, code: str | None = None) -> None:
        self.source = source
        self.code = code


def strip_framing(value: bytes) -> bytes:
    """Return the JSON object inside schema-registry framing, or else the value as it is."""
    if value[:1] == b"\0" and value[_FRAME_BYTES:].lstrip()[:1] == b"{":
        return value[_FRAME_BYTES:]
    return value


def unwrap(content: dict[str, Any], row_format: RowFormat) -> list[Row] | None:
    """Return the visits in an envelope or a database's row, or None if the object is neither.

    Raise `ValueError` if it cannot be used, and `NothingOfOurs` if it need not be.
    """
    is_visit = content.keys() >= {*VISIT_KEY, "time", "measurements"}
    is_connect = not is_visit and "schema" in content and isinstance(content.get("payload"), dict)
    schema = content["schema"] if is_connect else None
    if is_connect:
        content = content["payload"]
    if not is_visit and _is_bookkeeping(content):
        raise NothingOfOurs(CONNECTOR)
    if not is_visit and "op" in content and ("after" in content or "before" in content):
        return _visits_of_change(content, logical_types.field_schemas(schema), row_format)
    # Debezium names the schema of a table's rows "TOPIC.Value".
    is_debezium = isinstance(schema, dict) and str(schema.get("name")).endswith(".Value")
    if is_debezium or not _CHANGE_COLUMNS.isdisjoint(content):
        schemas = {"before": schema, "after": schema}
        return _visits_of_change(_change_of_flat_row(content), schemas, row_format)
    if is_connect or row_format.has_values(content):
        row = logical_types.decode_row(content, schema, is_debezium=False)
        if code := row_format.foreign_code(row):
            raise NothingOfOurs(_source_name(row_format.clinic_id(row), None), code)
        return [row_format.visit(row)]
    return None


def _is_bookkeeping(content: dict[str, Any]) -> bool:
    """Return whether a message is one that Debezium sends about something other than rows."""
    return (
        content.keys() == {"ts_ms"}  # a heartbeat
        or (content.get("status") in ("BEGIN", "END") and "event_count" in content)  # a transaction
        or content.keys() >= {"source", "ddl"}  # a change of schema
        or (content.get("op") == "m" and "message" in content)  # a note in Postgres's log
        or content == {"schema": None, "payload": None}  # a tombstone from an old converter
    )


def _change_of_flat_row(flat: Row) -> dict[str, Any]:
    """Return the change from which Debezium made a row, as far as the added columns show it."""
    row = {column: value for column, value in flat.items() if not column.startswith(_ADDED_PREFIX)}
    added = {
        column.removeprefix(_ADDED_PREFIX): flat[column] for column in flat.keys() - row.keys()
    }
    read_at = added.pop("ts_ms", None)
    source = {name.removeprefix("source_"): added[name] for name in sorted(added)}
    is_delete = str(added.get("deleted")).lower() == "true" or added.get("op") == "d"
    operation = "d" if is_delete else added.get("op") or "c"
    side = "before" if is_delete else "after"
    return {"op": operation, side: row, "source": source, "ts_ms": read_at}


def _visits_of_change(
    change: dict[str, Any], schemas: dict[str, Any], row_format: RowFormat
) -> list[Row]:
    """Return the versions that a Debezium change makes: a withdrawal, the new row, or both.

    An update that changes the row's ids withdraws the old visit and adds the new one.
    """
    order = change_order.order_of(change)
    is_delete = change["op"] == "d"
    before, after = (_row(change.get(side), schemas.get(side)) for side in ("before", "after"))
    row = before if is_delete else after
    foreign_code = row_format.foreign_code(row)
    old = None if row_format.foreign_code(before) else row_format.old_visit(before)
    if foreign_code and not old:
        raise NothingOfOurs(_source_name(row_format.clinic_id(row), change), foreign_code)
    if is_delete and not old:
        raise ValueError(f"a delete does not say whose visit it removes; {LOG_WHOLE_ROWS}")

    new = None if is_delete or foreign_code else row_format.visit(after)
    visits = []
    if old and (new is None or any(old[key] != new.get(key) for key in VISIT_KEY)):
        is_numbered = type(old["revision"]) is int and 0 <= old["revision"] < MAX_REVISION
        own_order = {"revision": old["revision"] + 1} if is_numbered else order
        visits.append(old | {"withdrawn": True} | own_order)
    if new is not None:
        visits.append(new | order if new.get("revision") is None else new)
    return visits


def _row(content: Any, schema: Any) -> Row:
    """Return one side of a change, which is an object, its JSON text or null, as a row."""
    row = msgspec.json.decode(content) if content and isinstance(content, str) else content or {}
    if not isinstance(row, dict):
        raise ValueError("its row is not an object")
    return logical_types.decode_row(row, schema, is_debezium=True)


def _source_name(clinic_id: Any, change: dict[str, Any] | None) -> str:
    """Return the name under which to count a long table's row that is not ours."""
    if clinic_id and isinstance(clinic_id, str):
        return clinic_id
    source = change and change.get("source")
    table = source.get("table") if isinstance(source, dict) else None
    return f"table {table}" if table else "a long table"
