"""The keys of profiles and feed files, and what the built-in profiles hold."""

import json
from inspect import cleandoc
from math import isfinite

from msgspec import inspect

from clinicwatch.domain.measurements import Measurement
from clinicwatch.ingest.common.feed_config import Feed
from clinicwatch.model.profile import BUILT_IN, Profile, load_profile
from tools.reference import markdown
from tools.reference.fields import comments


def keys_page() -> str:
    """Return docs/reference/profile-keys.md."""
    blocks = ["[Profiles and feed files](profiles.md) has examples."]
    for title, record in ("Profile", Profile), ("Feed file", Feed):
        node = inspect.type_info(record)
        assert isinstance(node, inspect.StructType)
        blocks += [f"## {title}", _keys_table(node)]
        for field in node.fields:
            if section := _section(field):
                suffix = ".NAME" if isinstance(field.type, inspect.DictType) else ""
                blocks += [
                    f"### `[{field.name}{suffix}]` in a {title.lower()}",
                    cleandoc(section.cls.__doc__ or ""),
                    _keys_table(section),
                ]
    return markdown.page("Keys of profiles and feed files", "the fields' comments", blocks)


def built_in_page() -> str:
    """Return docs/reference/built-in-profiles.md."""
    profiles = [load_profile(name) for name in BUILT_IN]
    node = inspect.type_info(Profile)
    assert isinstance(node, inspect.StructType)
    settings = (
        [f"`{field.name}`", *(_as_toml(getattr(profile, field.name)) for profile in profiles)]
        for field in node.fields
        if not _section(field) and field.name != "name"
    )
    blocks = [
        "[Keys of profiles and feed files](profile-keys.md) says what these mean. "
        "[Check them](profiles.md#profiles) before you use them.",
        markdown.table(["key", *(f"`{name}`" for name in BUILT_IN)], settings),
    ]
    header = ["measurement", "label", "unit", "range", "urgent", "take", "aliases", "codes"]
    for profile in profiles:
        rows = (_measurement_row(*item) for item in profile.measurements.items())
        blocks += [f"## `{profile.name}`", markdown.table([*header, "factors"], rows)]
    return markdown.page("Built-in profiles", "the profiles' files", blocks)


def _section(field: inspect.Field) -> inspect.StructType | None:
    """Return the record that a field holds, or holds one of for each name."""
    node = field.type.value_type if isinstance(field.type, inspect.DictType) else field.type
    return node if isinstance(node, inspect.StructType) else None


def _keys_table(node: inspect.StructType) -> str:
    """Return a table of a record's keys. Raise `KeyError` for a field that has no comment."""
    meanings = dict(comments(node.cls))
    fields = sorted(node.fields, key=lambda field: not field.required)
    rows = (
        [
            f"`{field.name}`",
            "required" if field.required else _as_toml(field.default),
            meanings[field.name] + _choices(field.type),
        ]
        for field in fields
        if not _section(field)
    )
    return markdown.table(["key", "default", "meaning"], rows)


def _choices(node: inspect.Type) -> str:
    match node:
        case inspect.LiteralType():
            return f" One of {markdown.code_list(sorted(map(str, node.values)))}."
        case inspect.UnionType():
            return "".join(map(_choices, node.types))
        case inspect.DictType():
            return _choices(node.value_type)
    return ""


def _as_toml(value: object) -> str:
    """Return a setting as a file gives it, or an empty string if it is empty or not set."""
    if isinstance(value, float):
        return f"`{value:g}`"
    if isinstance(value, tuple) and any(value):
        return f"`[{', '.join(f'{number:g}' for number in value)}]`"
    return f"`{json.dumps(value)}`" if isinstance(value, str | int) and value != "" else ""


def _measurement_row(name: str, measurement: Measurement) -> list[str]:
    limits = zip("≤≥", measurement.urgent_bounds, strict=True)
    return [
        f"`{name}`",
        measurement.label,
        measurement.unit and f"`{measurement.unit}`",
        "{:g} to {:g}".format(*measurement.range) if measurement.range else "",
        " or ".join(f"{sign} {limit:g}" for sign, limit in limits if isfinite(limit)),
        measurement.take,
        markdown.code_list(measurement.aliases),
        ", ".join(measurement.codes),
        ", ".join(f"`{unit}` × {factor:g}" for unit, factor in measurement.factors.items()),
    ]
