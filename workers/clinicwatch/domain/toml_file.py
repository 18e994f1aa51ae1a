"""TOML that people write by hand, in whatever editor."""

import codecs
from typing import TypeVar

import msgspec

T = TypeVar("T")


def read_toml(content: bytes, kind: type[T]) -> T:
    """Raises `ValueError` with the cause."""
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return msgspec.toml.decode(content.decode("utf-16" if is_wide else "utf-8-sig"), type=kind)
    except UnicodeError:
        raise ValueError("it is not UTF-8; save it as that") from None
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None
