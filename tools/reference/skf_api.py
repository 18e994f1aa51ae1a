"""The names that skf exports, with their parameters and public attributes."""

import ast
import inspect
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import skf


def facts() -> Iterator[str]:
    """Yield a line for each export, parameter, default and public attribute."""
    return _facts("skf", skf)


def _facts(name: str, value: Any) -> Iterator[str]:
    yield name
    if isinstance(value, ModuleType):
        for export in _exports(value):
            yield from _facts(f"{name}.{export}", getattr(value, export))
    elif isinstance(value, type):
        yield from _parameter_facts(name, value)
        for attribute in _attributes(value):
            yield from _facts(f"{name}.{attribute}", getattr(value, attribute, None))
    elif inspect.isfunction(value) or inspect.ismethod(value):
        yield from _parameter_facts(name, value)


def _exports(module: ModuleType) -> list[str]:
    defined_here = [
        name
        for name, value in vars(module).items()
        if not name.startswith("_") and getattr(value, "__module__", None) == module.__name__
    ]
    return list(getattr(module, "__all__", defined_here))


def _attributes(cls: type) -> set[str]:
    """Return a class's public methods and fields, and what its methods assign to `self`."""
    names = set()
    for base in cls.__mro__:
        if base.__module__.partition(".")[0] == "skf":
            names |= {*vars(base), *inspect.get_annotations(base)}
            for node in ast.walk(ast.parse(inspect.getsource(base))):
                match node:
                    case ast.Attribute(ast.Name("self"), attribute, ast.Store()):
                        names.add(attribute)
    return {name for name in names if not name.startswith("_")}


def _parameter_facts(name: str, function: Any) -> Iterator[str]:
    parameters = [
        parameter
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]
    for position, parameter in enumerate(parameters, 1):
        subject = f"{name}({parameter.name})"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{subject} is parameter {position}"
        else:
            yield f"{subject} is {parameter.kind.description}"
        if parameter.default is not parameter.empty:
            yield f"{subject} defaults to {parameter.default!r}"
