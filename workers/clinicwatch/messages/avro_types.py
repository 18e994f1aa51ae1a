"""Turn the values of Avro's, Kafka Connect's and Debezium's logical types into JSON values."""

from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from functools import partial
from math import isfinite
from typing import Any

import numpy as np

Converter = Callable[[Any], Any]

_MAX_DECIMAL_BYTES = 128
_MAX_SCALE = 300
_LOCAL_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001
_UTC_EPOCH = _LOCAL_EPOCH.replace(tzinfo=UTC)
# These are in nanoseconds.
_MICROSECOND = 1_000
_MILLISECOND = 1_000_000
_DAY = 86_400 * 10**9


def converter_for(schema: Mapping[str, Any]) -> Converter | None:
    """Return the function that makes a JSON value of this type's value, if it needs one.

    An unknown logical type is read as its underlying type, as Avro's specification asks.
    """
    kind, logical_type = schema["type"], schema.get("logicalType")
    connect_name = schema.get("connect.name")
    if kind in ("int", "long"):
        return _TIME_TYPES.get(str(connect_name)) or _TIME_TYPES.get(str(logical_type))
    if kind in ("bytes", "fixed") and logical_type == "decimal":
        return partial(_decimal, scale=int(schema.get("scale", 0)))
    if kind == "fixed" and logical_type == "uuid":
        return _uuid
    if kind == "record" and str(schema["name"]).rpartition(".")[2] == "VariableScaleDecimal":
        return lambda record: _decimal(record["value"], record["scale"])
    return {"float": _float, "double": _double}.get(kind)


def _decimal(content: bytes, scale: int) -> int | float | str:
    """Return a whole number as an integer, since it may be an id."""
    if not 0 < len(content) <= _MAX_DECIMAL_BYTES or abs(scale) > _MAX_SCALE:
        return "a decimal out of range"
    unscaled = int.from_bytes(content, signed=True)
    whole, fraction = divmod(unscaled * 10 ** max(-scale, 0), 10 ** max(scale, 0))
    if not fraction and abs(whole) < 10**38:
        return int(whole)
    return _double(float(f"{unscaled}e{-scale}"))


def _float(value: float) -> float | str:
    """Return the number that the sender meant: 37.8, and not 37.79999923706055."""
    return _double(float(str(np.float32(value))))


def _double(value: float) -> float | str:
    """Return as text what JSON has no number for, so that it is not taken for a missing value."""
    return value if isfinite(value) else str(value)


def _uuid(content: bytes) -> str:
    digits = content.hex()
    return "-".join((digits[:8], digits[8:12], digits[12:16], digits[16:20], digits[20:]))


def _time_type(unit: int, epoch: datetime, as_text: Callable[[datetime], str]) -> Converter:
    """Return the converter for a count of units since an epoch. The unit is in nanoseconds."""

    def convert(count: int) -> str:
        try:
            return as_text(epoch + timedelta(microseconds=count * unit // _MICROSECOND))
        except OverflowError:
            # Postgres has the time `infinity`. In a column that we do not read, it does no harm.
            return "a time out of range"

    return convert


_instant = partial(_time_type, epoch=_UTC_EPOCH, as_text=datetime.isoformat)
_local_time = partial(_time_type, epoch=_LOCAL_EPOCH, as_text=datetime.isoformat)
_time_of_day = partial(_time_type, epoch=_LOCAL_EPOCH, as_text=lambda time: str(time.time()))
_date = _time_type(_DAY, _LOCAL_EPOCH, lambda time: str(time.date()))

_TIME_TYPES = {
    "date": _date,
    "time-millis": _time_of_day(_MILLISECOND),
    "time-micros": _time_of_day(_MICROSECOND),
    "timestamp-millis": _instant(_MILLISECOND),
    "timestamp-micros": _instant(_MICROSECOND),
    "timestamp-nanos": _instant(1),
    "local-timestamp-millis": _local_time(_MILLISECOND),
    "local-timestamp-micros": _local_time(_MICROSECOND),
    "local-timestamp-nanos": _local_time(1),
    # Debezium uses these for columns without a zone. It sends those with a zone as text.
    "io.debezium.time.Date": _date,
    "io.debezium.time.Time": _time_of_day(_MILLISECOND),
    "io.debezium.time.MicroTime": _time_of_day(_MICROSECOND),
    "io.debezium.time.NanoTime": _time_of_day(1),
    "io.debezium.time.Timestamp": _local_time(_MILLISECOND),
    "io.debezium.time.MicroTimestamp": _local_time(_MICROSECOND),
    "io.debezium.time.NanoTimestamp": _local_time(1),
}
