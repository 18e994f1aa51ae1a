"""Read TOML files that people write by hand, in editors that may add a BOM or save UTF-16."""

import codecs
from typing import TypeVar

import msgspec

T = TypeVar("T")


def read_toml(content: bytes, struct_type: type[T]) -> T:
    """Return the content decoded as `struct_type`. Raise `ValueError` with the cause if not."""
    try:
        return msgspec.toml.decode(toml_text(content), type=struct_type)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None


def toml_text(content: bytes) -> str:
    """Return a file's content as text. Raise `ValueError` if it is not Unicode."""
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeError:
        raise ValueError("it is not UTF-8; save it as that") from None
