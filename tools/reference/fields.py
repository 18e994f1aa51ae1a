"""The fields of a Struct, each described by the comment above it."""

import re
from collections.abc import Iterator
from inspect import getsource

import msgspec
from msgspec import Struct, inspect

from tools.reference import markdown

_COMMENTED_FIELD = re.compile(r"^(?P<comment>(?: {4}# .*\n)+) {4}(?P<name>\w+):", re.MULTILINE)


def comments(record: type) -> Iterator[tuple[str, str]]:
    """Yield the name and comment of each field, inherited ones included."""
    for owner in reversed(record.__mro__[: record.__mro__.index(Struct)]):
        for match in _COMMENTED_FIELD.finditer(getsource(owner)):
            yield match["name"], match["comment"].replace("    # ", "").strip()


def rows(record: type) -> Iterator[list[str]]:
    """Yield each field's name, meaning and default. Raise `KeyError` if one has no comment."""
    node, meanings = inspect.type_info(record), dict(comments(record))
    assert isinstance(node, inspect.StructType)
    for field in node.fields:
        meaning = meanings[field.name]
        if isinstance(field.type, inspect.LiteralType):
            meaning += f" One of {markdown.code_list(field.type.values)}."
        yield [f"`{field.encode_name}`", meaning, _default(field)]


def _default(field: inspect.Field) -> str:
    if field.required:
        return "required"
    if field.default in (None, "", msgspec.NODEFAULT):
        return ""
    return f"`{msgspec.json.encode(field.default).decode()}`"
