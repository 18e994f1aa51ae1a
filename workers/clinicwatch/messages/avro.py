"""Read Avro in a schema registry's framing as JSON, so that it takes the same path as JSON does.

fastavro believes what a body says: five bytes can ask it for a billion nulls. So each schema is
rewritten first, with a limit on its depth, and with a charge for each item of an array or a map.
"""

from collections.abc import Sequence
from contextvars import ContextVar
from io import BytesIO
from typing import Any, NamedTuple
from uuid import UUID

import fastavro
import msgspec
from fastavro.read import LOGICAL_READERS

from clinicwatch.messages.avro_types import Converter, converter_for
from clinicwatch.messages.codec import KafkaRecord
from clinicwatch.messages.validation import MAX_MESSAGE_BYTES, MAX_NESTING, InvalidMessageError

SchemaId = int | UUID

_ID_HEADER = "__value_schema_id"
_PREFIX_BYTES = 5  # a zero byte, and then the id
_PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "bytes", "string")
_MAX_DEPTH = 2 * MAX_NESTING  # An optional field's union is a level too.
# A value's weight is about its size as JSON, apart from the texts that the body itself holds.
_MAX_WEIGHT = 4 * MAX_MESSAGE_BYTES
_VALUE_WEIGHT = 8
_weight_left: ContextVar[int] = ContextVar("weight_left")


def _convert(value: Any, schema: Any, _reader_schema: Any) -> Any:
    return schema["convert"](value)


# fastavro calls `_convert` for each value whose schema has our logical type.
LOGICAL_READERS.update(
    (f"{kind}-clinicwatch", _convert) for kind in (*_PRIMITIVES, "fixed", "record")
)


class Frame(NamedTuple):
    """A record's value, apart from the id of its schema."""

    schema_id: SchemaId
    body: bytes


def read_frame(record: KafkaRecord) -> Frame | None:
    """Return the record's frame, or None if it can be read or refused without a schema.

    That includes framed JSON, which therefore does not depend on the registry.
    """
    value = record.value
    if not value or len(value) > MAX_MESSAGE_BYTES or not (record.headers or value[0] == 0):
        return None
    if schema_id := _parse_id(dict(record.headers).get(_ID_HEADER) or b""):
        frame = Frame(schema_id, value)
    elif schema_id := _parse_id(value[:_PREFIX_BYTES]):
        frame = Frame(schema_id, value[_PREFIX_BYTES:])
    else:
        return None
    return None if _is_json_object(frame.body) else frame


def _parse_id(content: bytes) -> SchemaId | None:
    if len(content) == _PREFIX_BYTES and content[0] == 0:
        number = int.from_bytes(content[1:], signed=True)
        return number if number > 0 else None
    return UUID(bytes=content[1:]) if len(content) == 17 and content[0] == 1 else None


def _is_json_object(body: bytes) -> bool:
    if not body.lstrip().startswith(b"{"):
        return False
    try:
        msgspec.json.decode(body, type=msgspec.Raw)
    except (ValueError, RecursionError):
        return False
    return True


class Schema(NamedTuple):
    """What the registry has under an id. With neither field set, it is a schema for JSON."""

    avro: Any = None  # as fastavro reads it
    refusal: str | None = None  # why no message with this id can be read


Schemas = dict[SchemaId, Schema]


def parse_schema(texts: Sequence[str]) -> Schema:
    """Return the Avro schema in the last text. Each text may use the types of those before it."""
    rewriter = _Rewriter()
    try:
        *_, top = (rewriter.rewrite(msgspec.json.decode(text), "") for text in texts)
        return Schema(rewriter.wrap(top, _without_null_keys))
    except _UnusableSchemaError as error:
        return Schema(refusal=f"its schema {error}")
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        return Schema(refusal="its schema is not valid Avro")


def as_json(schemas: Schemas, record: KafkaRecord) -> bytes | None:
    """Return a record's value with any Avro turned into JSON, or raise `InvalidMessageError`.

    `schemas` has the schema of every frame, unless the worker has no registry.
    """
    frame = read_frame(record)
    if not frame:
        return record.value
    schema = schemas.get(frame.schema_id)
    if schema and schema.refusal:
        raise InvalidMessageError("malformed", f"schema id {frame.schema_id}: {schema.refusal}")
    if schema and schema.avro:
        return _read_body(frame, schema.avro)
    if schema or frame.body.startswith(b"{"):
        return record.value  # It is broken JSON, which gets the usual error.
    raise InvalidMessageError(
        "malformed",
        "it looks like Avro in schema-registry framing; give the worker --schema-registry",
    )


def _read_body(frame: Frame, schema: Any) -> bytes:
    stream = BytesIO(frame.body)
    _weight_left.set(_MAX_WEIGHT)
    misfit = f"the Avro body does not fit schema id {frame.schema_id}"
    try:
        content = fastavro.schemaless_reader(stream, schema, None)
    except (EOFError, ValueError, LookupError, TypeError, OverflowError):
        # fastavro's own words can quote the body, which is patient data.
        raise InvalidMessageError("malformed", misfit) from None
    if stream.read(1):
        raise InvalidMessageError("malformed", f"{misfit}: bytes are left over")
    return msgspec.json.encode(content)


def _without_null_keys(content: Any) -> Any:
    """Leave out what a withdrawal leaves out in JSON. Avro can only send a null there."""
    if isinstance(content, dict) and content.get("withdrawn"):
        return {key: value for key, value in content.items() if value is not None}
    return content


class _UnusableSchemaError(Exception):
    """The argument completes a sentence that begins "its schema"."""


class _Type(NamedTuple):
    """A rewritten type, with the most that one of its values can cost."""

    schema: Any
    weight: int = _VALUE_WEIGHT  # The items of arrays and maps are charged as they are read.
    depth: int = 0


class _Rewriter:
    """Rewrites schemas with only what reading needs. A type is defined before it is used."""

    def __init__(self) -> None:
        self._types = {name: _Type(_converted({"type": name})) for name in _PRIMITIVES}
        self._parsed: dict[str, Any] = {}  # fastavro's named types, under names of our own

    def rewrite(self, schema: Any, namespace: str) -> _Type:
        if isinstance(schema, str):
            known = self._types.get(f"{namespace}.{schema}") or self._types.get(schema)
            if not known:
                raise _UnusableSchemaError("has a type that is undefined or contains itself")
            return known
        if isinstance(schema, list):
            branches = [self.rewrite(branch, namespace) for branch in schema]
            weight = max(branch.weight for branch in branches)
            return _nested([branch.schema for branch in branches], weight, branches)
        kind = schema["type"]
        if kind in _PRIMITIVES:
            return _Type(_converted({"type": kind}, schema))
        if kind in ("array", "map"):
            key = "items" if kind == "array" else "values"
            item = self.rewrite(schema[key], namespace)
            charged = self.wrap(item, lambda value: _charge(item.weight, value))["name"]
            return _nested({"type": kind, key: charged}, _VALUE_WEIGHT, [item])
        if kind in ("record", "enum", "fixed"):
            return self._rewrite_named(schema, namespace)
        return self.rewrite(kind, namespace)

    def wrap(self, inner: _Type, convert: Converter) -> Any:
        """Return a record type that is encoded just as `inner` is, and read through `convert`."""
        wrapper = {"type": "record", "fields": [{"name": "value", "type": inner.schema}]}
        return self._define(_with_converter(wrapper, lambda record: convert(record["value"])))

    def _rewrite_named(self, schema: Any, namespace: str) -> _Type:
        kind = schema["type"]
        prefix, _, name = str(schema["name"]).rpartition(".")
        namespace = prefix or schema.get("namespace", namespace) or ""
        parts: list[_Type] = []
        weight = _VALUE_WEIGHT
        content: dict[str, Any]
        if kind == "record":
            fields = [
                (str(field["name"]), self.rewrite(field["type"], namespace))
                for field in schema["fields"]
            ]
            content = {"fields": [{"name": key, "type": part.schema} for key, part in fields]}
            parts = [part for _, part in fields]
            weight += sum(len(key) + part.weight for key, part in fields)
        elif kind == "enum":
            content = {"symbols": list(schema["symbols"])}
            weight += max(map(len, schema["symbols"]))
        else:
            content = {"size": int(schema["size"])}
        defined = self._define(_converted({"type": kind, **content}, schema))
        rewritten = _nested(defined["name"], weight, parts)
        self._types[f"{namespace}.{name}".lstrip(".")] = rewritten
        return rewritten

    def _define(self, schema: dict[str, Any]) -> Any:
        try:
            return fastavro.parse_schema(schema | {"name": f"t{len(self._parsed)}"}, self._parsed)
        except fastavro.schema.SchemaParseException:
            raise _UnusableSchemaError("is not valid Avro") from None


def _nested(schema: Any, weight: int, parts: Sequence[_Type]) -> _Type:
    depth = 1 + max((part.depth for part in parts), default=0)
    if depth > _MAX_DEPTH or weight > _MAX_WEIGHT:
        raise _UnusableSchemaError("is too large or too deeply nested")
    return _Type(schema, weight, depth)


def _converted(rewritten: dict[str, Any], original: Any = None) -> Any:
    convert = converter_for(original or rewritten)
    if convert:
        return _with_converter(rewritten, convert)
    return rewritten["type"] if rewritten["type"] in _PRIMITIVES else rewritten


def _with_converter(schema: dict[str, Any], convert: Converter) -> dict[str, Any]:
    return schema | {"logicalType": "clinicwatch", "convert": convert}


def _charge(weight: int, item: Any) -> Any:
    left = _weight_left.get() - weight
    if left < 0:
        raise InvalidMessageError("oversized", "its Avro arrays and maps hold too much")
    _weight_left.set(left)
    return item
