"""Writing the feed file that `inspect` offers as a starting point for a new source.

Lines are only ever added to the text of the feed file that was given, so none of its keys or
comments can be lost. The suggestions are comments, because only a person can decide on them.
"""

import re
import tomllib
from collections.abc import Iterator, Sequence

from clinicwatch.ingest.common.inventory import InventoryItem
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.tables.columns import TIME_ROLES

_MAX_SUGGESTED_AUTHORITIES = 10


def feed_template(
    given: str, mapper: CodeMapper, items: Sequence[InventoryItem], authorities: Sequence[str]
) -> str:
    """Return the `given` feed file, with suggestions for an input's `items` and `authorities`."""
    content = tomllib.loads(given)
    lines = given.replace("\r\n", "\n").removesuffix("\n").split("\n") if given else []
    has_code_column = "code" in content.get("columns", {})
    suggestions = {
        "columns": _column_lines(mapper, items, has_code_column),
        "codes": _code_lines(mapper, items),
        "units": _unit_lines(mapper, items),
        "code_units": _code_unit_lines(mapper, items),
    }
    for section, suggested in suggestions.items():
        added = [line for line in suggested if line not in lines]
        header = re.compile(rf"""\s*\[\s*["']?{section}["']?\s*\]\s*(#.*)?""")
        start = next((index for index, line in enumerate(lines) if header.fullmatch(line)), None)
        if start is not None:
            lines[start + 1 : start + 1] = added
        elif added and section in content:  # It is inline or dotted, so it can have no header.
            comments = (line if line.startswith("#") else f"# {line}" for line in added)
            lines += ["", f"# For `{section}`:", *comments]
        elif added:
            lines += ["", f"[{section}]", *added]
    top = [line for line in _top_level_lines(mapper, authorities) if line not in lines]
    return "\n".join([*top, *lines]) + "\n"


def _top_level_lines(mapper: CodeMapper, authorities: Sequence[str]) -> Iterator[str]:
    feed = mapper.feed
    if not feed.zone:
        yield f"# zone = {_toml_string(mapper.vocabulary.zone)}  # of times that name none"
    if authorities and not (feed.authority or feed.qualify):
        for name in authorities[:_MAX_SUGGESTED_AUTHORITIES]:
            yield f"# authority = {_toml_string(name)}"
        yield "# qualify = true  # or else keep all authorities apart"


def _column_lines(
    mapper: CodeMapper, items: Sequence[InventoryItem], has_code_column: bool
) -> Iterator[str]:
    columns = mapper.feed.columns
    if columns.code and not has_code_column:  # The preview has guessed it.
        yield f"code = {_toml_string(columns.code)}"
    # The roles are empty unless the input is a table.
    roles = {item.maps_to for item in items if item.kind == "column"}
    if roles and "patient_id" not in roles and columns.patient is None:
        yield '# patient = "?"'
    if roles and roles.isdisjoint(TIME_ROLES) and columns.time is None:
        yield '# time = "?"'
    if columns.epoch and not columns.time_unit:
        yield '# time_unit = "?"  # of the offsets from the epoch: seconds, minutes, hours or days'


def _code_lines(mapper: CodeMapper, items: Sequence[InventoryItem]) -> Iterator[str]:
    yield f"# To the left goes one of: {', '.join(mapper.vocabulary.measurements)}"
    for item in items:
        if item.name and not item.maps_to and item.low is not None:
            measurement = mapper.vocabulary.resolve(item.label) or "?"
            summary = f"{item.label} {item.low:g} to {item.high:g} {item.unit}".strip()
            yield f"# {measurement} = [{_toml_string(item.name)}]  # {_escape(summary)}"


def _unit_lines(mapper: CodeMapper, items: Sequence[InventoryItem]) -> Iterator[str]:
    without_unit = {item.maps_to for item in items if item.kind == "code" and not item.unit}
    for name, measurement in mapper.vocabulary.measurements.items():
        if name in without_unit and measurement.unit and not mapper.default_units.get(name):
            yield f"# {name} = {_toml_string(measurement.unit)}  # of results that name none"


def _code_unit_lines(mapper: CodeMapper, items: Sequence[InventoryItem]) -> Iterator[str]:
    """Suggest a unit for each code that has an implausible value in the one that is assumed."""
    for item in items:
        name = item.maps_to or ""
        measurement = mapper.vocabulary.measurements.get(name)
        if item.kind != "code" or not measurement or item.low is None or item.high is None:
            continue
        low, high = measurement.range or (item.low, item.high)
        is_assumed = item.unit in ("", measurement.unit)
        is_plausible = low <= item.low and item.high <= high
        if is_assumed and not is_plausible and not mapper.default_units.get(name, [item.name]):
            yield f'# {_toml_string(item.name)} = "?"  # {item.low:g} to {item.high:g}'


def _toml_string(text: str) -> str:
    return f'"{_escape(text)}"'


def _escape(text: str) -> str:
    """Escape a source's text so that it can end neither a TOML string nor a line."""
    text = text.encode(errors="replace").decode()  # TOML cannot hold half of a surrogate pair.
    return "".join(
        char if char.isprintable() and char not in '"\\' else f"\\U{ord(char):08X}" for char in text
    )
