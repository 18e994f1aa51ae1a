"""The commands, with their arguments, flags, defaults and environment variables."""

import ast
import re
from collections.abc import Iterator
from enum import Enum
from typing import Any, Literal, get_args, get_origin
from unittest import mock

import typer

from clinicwatch import cli
from tools.reference import discovery, markdown


def load() -> Any:
    """Return the group of commands that `clinicwatch` builds, without running any."""
    with (
        mock.patch("sys.argv", ["clinicwatch"]),
        mock.patch.object(typer.Typer, "__call__", autospec=True) as run,
    ):
        cli.main()
    return typer.main.get_command(run.call_args.args[0])


def facts(group: Any) -> Iterator[str]:
    """Yield a line for each command, parameter, property of a parameter and variable."""
    for name, command in {"clinicwatch": group, **group.commands}.items():
        yield name
        for position, argument in enumerate(_arguments(command), 1):
            yield from _parameter_facts(f"{name} argument {position}", argument)
        for option in _options(command):
            for flag in option.opts + option.secondary_opts:
                yield from _parameter_facts(f"{name} {flag}", option)
    for variable in _flag_variables(group) | _other_variables(group):
        yield f"variable {variable}"


def _parameter_facts(subject: str, parameter: Any) -> Iterator[str]:
    yield subject
    for choice in _choices(parameter):
        yield f"{subject} accepts {choice}"
    if not _choices(parameter):
        yield f"{subject} takes {_value_type(parameter) or 'no value'}"
    if not parameter.required:  # Stated this way round, a new requirement removes a line.
        yield f"{subject} is optional"
    if parameter.multiple:
        yield f"{subject} may be repeated"
    if _default(parameter):
        yield f"{subject} defaults to {_default(parameter)}"
    if parameter.envvar:
        yield f"{subject} reads {parameter.envvar}"


def page(group: Any) -> str:
    """Return docs/reference/commands.md."""
    blocks = [
        "`clinicwatch --version` prints the release. A flag overrides its variable. "
        "These variables have no flag ([Kafka](kafka.md), [configuration](configuration.md)): "
        f"{markdown.code_list(sorted(_other_variables(group)))}.",
        markdown.table(
            ["command", "purpose"],
            (
                [f"[`{name}`](#{name})", command.help.partition("\n\n")[0]]
                for name, command in group.commands.items()
            ),
        ),
    ]
    for name, command in group.commands.items():
        parameters = _arguments(command) + _options(command)
        blocks += [
            f"## {name}",
            command.help,
            f"```sh\n{_usage(name, command)}\n```",
            markdown.table(["parameter", "meaning", "default", "variable"], map(_row, parameters)),
        ]
    return markdown.page("Commands", "the commands' help texts", blocks)


def _usage(name: str, command: Any) -> str:
    words = ["clinicwatch", name]
    for argument in _arguments(command):
        words.append(_spelling(argument) if argument.required else f"[{_spelling(argument)}]")
    words += [_spelling(option) for option in _options(command) if option.required]
    if not all(option.required for option in _options(command)):
        words.append("[OPTIONS]")
    return " ".join(words)


def _row(parameter: Any) -> list[str]:
    default = f"`{_default(parameter)}`" if _default(parameter) else ""
    return [
        f"`{_spelling(parameter)}`",
        parameter.help or "",
        "required" if parameter.required else default,
        f"`{parameter.envvar}`" if parameter.envvar else "",
    ]


def _spelling(parameter: Any) -> str:
    """Return a parameter as it is typed, such as `--seed INT`."""
    if parameter.param_type_name == "argument":
        return str(parameter.metavar or parameter.name.upper()).strip("[]")
    value = parameter.metavar or "|".join(_choices(parameter)) or _value_type(parameter).upper()
    return f"{' / '.join(parameter.opts + parameter.secondary_opts)} {value}".strip()


def _value_type(parameter: Any) -> str:
    if getattr(parameter, "is_flag", False):
        return ""
    annotation = parameter.type_descriptor.annotation
    members = get_args(annotation) or [annotation]  # A list or a tuple names its members' types.
    return " ".join(member.__name__.lower() for member in members).replace("str", "text")


def _choices(parameter: Any) -> list[str]:
    annotation = parameter.type_descriptor.annotation
    if isinstance(annotation, type) and issubclass(annotation, Enum):
        return [str(member.value) for member in annotation]
    return list(map(str, get_args(annotation))) if get_origin(annotation) is Literal else []


def _default(parameter: Any) -> str:
    return "" if parameter.default is None or parameter.default is False else str(parameter.default)


def _arguments(command: Any) -> list[Any]:
    return [parameter for parameter in command.params if parameter.param_type_name == "argument"]


def _options(command: Any) -> list[Any]:
    return [parameter for parameter in command.params if parameter.param_type_name == "option"]


def _flag_variables(group: Any) -> set[str]:
    return {
        parameter.envvar
        for command in group.commands.values()
        for parameter in command.params
        if parameter.envvar
    }


def _other_variables(group: Any) -> set[str]:
    """Return the CLINICWATCH_* variables that the source reads and no flag stands for."""
    literals = {
        node.value
        for node in discovery.syntax_nodes(discovery.PACKAGE)
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    }
    variables = {name for name in literals if re.fullmatch(r"CLINICWATCH_[A-Z_]*[A-Z]", name)}
    return variables - _flag_variables(group)
