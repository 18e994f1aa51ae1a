"""The names that skf exports, with their parameters, public attributes and docstrings."""

import ast
import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from types import ModuleType
from typing import Any

import skf
from tools.reference import markdown

_DESCRIPTORS = (property, cached_property, classmethod)


def facts() -> Iterator[str]:
    """Yield a line for each export, parameter, default and public attribute."""
    return _facts("skf", skf)


def page() -> str:
    """Return the page that has the parameters and the docstring of every export."""
    introduction = (
        "[The guide to skf](skf.md) says which call to use. The numbers of equations are those of "
        "arXiv:2310.18611."
    )
    blocks = [introduction, *_module_blocks("skf", skf)]
    return markdown.page("The API of skf", "its docstrings", blocks)


def _module_blocks(name: str, module: ModuleType) -> Iterator[str]:
    for export in sorted(_exports(module), key=str.casefold):
        value, full_name = getattr(module, export), f"{name}.{export}"
        yield from _describe(f"## {full_name}", export, value)
        if isinstance(value, ModuleType):
            yield from _module_blocks(full_name, value)
        elif isinstance(value, type):
            for attribute, member in vars(value).items():
                is_code = inspect.isfunction(member) or isinstance(member, _DESCRIPTORS)
                if is_code and not attribute.startswith("_"):
                    heading = f"### {export}.{attribute}"
                    yield from _describe(heading, attribute, getattr(value, attribute))


def _describe(heading: str, name: str, value: Any) -> Iterator[str]:
    """Yield a heading, the call's parameters if it is callable, and the docstring's paragraphs."""
    yield heading
    if callable(value):
        parameters = [each.replace(annotation=each.empty) for each in _parameters(value)]
        yield f"`{name}{inspect.Signature(parameters)}`"
    for paragraph in re.split(r"\n{2,}", inspect.getdoc(value) or ""):
        yield f"```pycon\n{paragraph}\n```" if paragraph.startswith(">>>") else paragraph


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


def _parameters(function: Any) -> list[inspect.Parameter]:
    return [
        parameter
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]


def _parameter_facts(name: str, function: Any) -> Iterator[str]:
    for position, parameter in enumerate(_parameters(function), 1):
        subject = f"{name}({parameter.name})"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{subject} is parameter {position}"
        else:
            yield f"{subject} is {parameter.kind.description}"
        if parameter.default is not parameter.empty:
            yield f"{subject} defaults to {parameter.default!r}"
