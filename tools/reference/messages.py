"""The topics, their headers and their messages, as schemas/asyncapi.json describes them."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from clinicwatch.kafka.client import Kafka
from tools.reference import markdown

Schema = dict[str, Any]

# tests/messages/test_schemas.py keeps these files equal to the code.
SCHEMAS = Path(__file__).parents[2] / "schemas"


def facts() -> Iterator[str]:
    """Yield a line for each topic, header and fixed header value, and for the consumer group."""
    with mock.patch.dict("os.environ", clear=True):
        topics = Kafka.at("127.0.0.1:9092").topics
    for attribute in dir(topics):
        name = getattr(topics, attribute)
        if isinstance(name, str) and name.startswith("clinic."):
            yield name
    for channel, message in _channels():
        for header, schema in message.get("headers", {}).get("properties", {}).items():
            subject = f"{channel['address']} header {header}"
            yield subject
            yield from (f"{subject} may be {value}" for value in _values(schema))


def page() -> str:
    """Return docs/reference/messages.md."""
    blocks = [
        "[`schemas/`](../../schemas) has a JSON Schema for each message and an AsyncAPI 3 "
        "document. Fields may be added, so ignore those that you do not know. "
        "[Sending visits](visits.md) and [Subscribe to alerts](../how-to/subscribe.md) "
        "have examples.",
    ]
    for channel, message in _channels():
        blocks += [f"## `{channel['address']}`", channel["description"]]
        if "bindings" in message:
            blocks.append(f"**Key:** {message['bindings']['kafka']['key']['description']}")
        if "payload" in message:
            blocks += [
                f"**Value:** {message['payload']['description']}",
                markdown.table(["field", "type", "meaning"], _field_rows(message["payload"])),
            ]
        headers = message.get("headers", {}).get("properties", {})
        rows = ([f"`{name}`", _describe_header(schema)] for name, schema in headers.items())
        blocks.append(markdown.table(["header", "value"], rows))
    return markdown.page("Topics and messages", "the schemas", blocks)


def _channels() -> Iterator[tuple[Schema, Schema]]:
    """Yield each topic's channel with its one message."""
    for channel in json.loads((SCHEMAS / "asyncapi.json").read_text("utf-8"))["channels"].values():
        [message] = channel["messages"].values()
        yield channel, message


def _values(schema: Schema) -> list[str]:
    return [schema["const"]] if "const" in schema else schema.get("examples", [])


def _describe_header(schema: Schema) -> str:
    if "description" in schema:
        return str(schema["description"])
    return markdown.code_list(_values(schema)) or f"Matches `{schema['pattern']}`."


def _field_rows(record: Schema, prefix: str = "") -> Iterator[list[str]]:
    """Yield a row for each field, followed by the rows of the records that it holds."""
    for name, field in record.get("properties", {}).items():
        alternatives = field.get("anyOf", [field])
        type_name = " or ".join(map(_type_name, alternatives))
        if name in record.get("else", {}).get("required", []):
            type_name += ", unless withdrawn"
        elif name not in record["required"]:
            type_name += ", optional"
        yield [f"`{prefix}{name}`", type_name, field.get("description", "")]
        for schema in alternatives:
            yield from _field_rows(schema, f"{prefix}{name}.")
            yield from _field_rows(schema.get("items", {}), f"{prefix}{name}[].")
            yield from _field_rows(schema.get("additionalProperties", {}), f"{prefix}{name}.*.")


def _type_name(schema: Schema) -> str:
    if "enum" in schema:
        return markdown.code_list(schema["enum"])
    return str(schema.get("format", schema["type"]))
