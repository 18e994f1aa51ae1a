"""Find things in clinicwatch by their public content, so that internal names are free to change."""

import ast
import pkgutil
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import clinicwatch

PACKAGE = Path(clinicwatch.__file__).parent


@cache
def module_globals() -> list[Any]:
    """Import every module of clinicwatch, and return each top-level object once."""
    objects: dict[int, Any] = {}
    for module in pkgutil.walk_packages(clinicwatch.__path__, "clinicwatch."):
        if not module.name.endswith("__main__"):
            objects |= {id(value): value for value in vars(import_module(module.name)).values()}
    return list(objects.values())


def record_with(*keys: str) -> type:
    """Return the one Struct or NamedTuple of clinicwatch that has all of these keys.

    A subclass of such a type does not count.
    """
    matches = [
        value
        for value in module_globals()
        if isinstance(value, type) and set(keys) <= set(_keys_of(value))
    ]
    matches = [value for value in matches if value.__base__ not in matches]
    if len(matches) != 1:
        raise LookupError(f"expected one record type with the keys {keys}, and found {matches}")
    return matches[0]


def _keys_of(record: type) -> tuple[str, ...]:
    keys = getattr(record, "__struct_encode_fields__", None) or getattr(record, "_fields", ())
    return keys if isinstance(keys, tuple) else ()


def syntax_nodes(folder: Path, pattern: str = "*.py") -> Iterator[ast.AST]:
    """Yield every syntax node of the files under `folder` whose names match `pattern`."""
    for path in sorted(folder.rglob(pattern)):
        yield from ast.walk(ast.parse(path.read_text("utf-8")))
