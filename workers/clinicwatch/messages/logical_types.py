"""Decode the decimals and times that Kafka Connect's JSON holds as bytes and bare numbers."""

from base64 import b64decode
from contextlib import suppress
from datetime import datetime, timedelta
from math import isfinite
from typing import Any

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_CONNECT_TIMESTAMP = "org.apache.kafka.connect.data.Timestamp"
_DAY = 86_400 * 10**9
# These types count from 1970, in units of so many nanoseconds.
_NANOSECONDS = {
    "io.debezium.time.Date": _DAY,
    "io.debezium.time.Timestamp": 10**6,
    "io.debezium.time.MicroTimestamp": 10**3,
    "io.debezium.time.NanoTimestamp": 1,
    "org.apache.kafka.connect.data.Date": _DAY,
    _CONNECT_TIMESTAMP: 10**6,
}
# These are text that ends in "Z", although their columns have no zone.
_ZONELESS_TEXTS = "io.debezium.time.IsoDate", "io.debezium.time.IsoTimestamp"
_EPOCH = datetime.fromisoformat("1970-01-01")


def field_schemas(schema: Any) -> dict[str, dict[str, Any]]:
    """Return the schema of each field of a struct, by the field's name."""
    fields = schema.get("fields") if isinstance(schema, dict) else None
    if not isinstance(fields, list):
        return {}
    return {str(field.get("field")): field for field in fields if isinstance(field, dict)}


def decode_row(row: dict[str, Any], schema: Any, *, is_debezium: bool) -> dict[str, Any]:
    """Return a row with its decimals as numbers and its times as text.

    A value stays as it is if the message does not say how to decode it.
    """
    schemas = field_schemas(schema)
    decoded = dict(row)
    for column, value in row.items():
        if column in schemas or isinstance(value, dict):
            with suppress(ValueError, TypeError, KeyError, OverflowError):
                decoded[column] = _decode(value, schemas.get(column, {}), is_debezium)
    return decoded


def _decode(value: Any, schema: dict[str, Any], is_debezium: bool) -> Any:
    name = schema.get("name")
    if isinstance(value, dict) and value.keys() == {"scale", "value"}:
        return _decimal(value["value"], value["scale"])  # Its column has no fixed scale.
    if name == _DECIMAL and isinstance(value, str):
        return _decimal(value, schema["parameters"]["scale"])
    if name in _NANOSECONDS and type(value) is int:
        time = _EPOCH + timedelta(microseconds=value * _NANOSECONDS[name] // 1000)
        # Connect's timestamp is an instant, but Debezium uses it for a column without a zone.
        return time.isoformat() + ("Z" if name == _CONNECT_TIMESTAMP and not is_debezium else "")
    if name in _ZONELESS_TEXTS and isinstance(value, str):
        return value.removesuffix("Z")
    return value


def _decimal(encoded: str, scale: int | str) -> int | float:
    """Return the number whose digits are a big-endian integer in base64."""
    digits = int.from_bytes(b64decode(encoded, validate=True), signed=True)
    number = float(f"{digits}e{-int(scale)}")
    if not (encoded and isfinite(number)):
        raise ValueError("not a decimal")
    return number if int(scale) else digits  # An id may be a decimal, and must stay exact.
