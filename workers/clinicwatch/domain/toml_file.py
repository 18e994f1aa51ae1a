"""Read TOML files that people write by hand, in editors that may add a BOM or save UTF-16."""

import codecs
from typing import TypeVar

import msgspec

T = TypeVar("T")


def read_toml(content: bytes, struct_type: type[T]) -> T:
    """Return the content decoded as `struct_type`. Raise `ValueError` with the cause if not."""
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
        return msgspec.toml.decode(text, type=struct_type)
    except UnicodeError:
        raise ValueError("it is not UTF-8; save it as that") from None
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None
