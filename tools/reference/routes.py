"""The HTTP routes of the console, the gateway and the probes, read from their source."""

import ast
from collections.abc import Iterator
from itertools import product

from msgspec import inspect

from tools.reference import discovery
from tools.reference.json_keys import type_facts

_METHODS = {"GET", "POST", "PUT", "PATCH", "DELETE"}


def facts() -> Iterator[str]:
    """Yield a line for each route, and for each query or form field of the console."""
    yield from (f"console {route}" for route in _console_routes())
    yield from (f"console {field}" for field in _console_fields())
    yield from (f"gateway {route}" for route in _gateway_routes())
    yield from (f"probes GET /{name}" for name in _probe_names())


def _console_routes() -> Iterator[str]:
    """Yield the routes that are declared as `web.get("/path", ...)` and the like."""
    for node in discovery.syntax_nodes(discovery.PACKAGE / "console"):
        match node:
            case ast.Call(ast.Attribute(ast.Name("web"), method), [ast.Constant(str(path)), *_]):
                if method.upper() in _METHODS:
                    yield f"{method.upper()} {path}"


def _console_fields() -> Iterator[str]:
    for value in discovery.module_globals():
        is_record = isinstance(value, type) and hasattr(value, "__struct_fields__")
        if is_record and value.__module__ == "clinicwatch.console.forms":
            yield from type_facts("field $", inspect.type_info(value))


def _gateway_routes() -> Iterator[str]:
    """Yield the routes that are matched as `case "POST", "path", ...`. `*` is any segment."""
    for node in discovery.syntax_nodes(discovery.PACKAGE / "gateway"):
        if isinstance(node, ast.MatchSequence):
            for method, *segments in product(*map(_alternatives, node.patterns)):
                if method in _METHODS:
                    yield f"{method} /{'/'.join(segments)}"


def _alternatives(pattern: ast.pattern) -> list[str]:
    match pattern:
        case ast.MatchValue(ast.Constant(str(text))):
            return [text]
        case ast.MatchOr(patterns):
            return [text for option in patterns for text in _alternatives(option)]
        case ast.MatchAs(ast.pattern() as named):
            return _alternatives(named)
    return ["*"]


def _probe_names() -> Iterator[str]:
    for node in discovery.syntax_nodes(discovery.PACKAGE, "probes.py"):
        if isinstance(node, ast.MatchValue):
            yield from _alternatives(node)
