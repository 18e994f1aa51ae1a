"""Writing the feed file that `inspect` offers as a starting point for a new source."""

from collections.abc import Iterator, Sequence

from msgspec.structs import asdict

from clinicwatch.ingest.common.feed_config import FeedColumns, as_list
from clinicwatch.ingest.common.inventory import InventoryItem
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.tables.columns import TIME_ROLES

_MAX_SUGGESTED_AUTHORITIES = 10


def feed_template(
    mapper: CodeMapper, items: Sequence[InventoryItem], authorities: Sequence[str]
) -> str:
    """Return the mapper's feed as TOML, with suggestions for an input's `items` and `authorities`.

    The suggestions are comments, because only a person can decide on them.
    """
    sections = (
        _top_level_lines(mapper, authorities),
        _columns_section(mapper.feed.columns, items),
        _codes_section(mapper, items),
        _units_section(mapper, items),
    )
    return "\n\n".join("\n".join(lines) for lines in sections) + "\n"


def _top_level_lines(mapper: CodeMapper, authorities: Sequence[str]) -> Iterator[str]:
    feed = mapper.feed
    zone = f"zone = {_toml_string(mapper.vocabulary.zone)}  # of times that name none"
    yield zone if feed.zone else f"# {zone}"
    if feed.authority:
        yield f"authority = {_toml_array(sorted(feed.authorities))}"
    elif feed.qualify:
        yield "qualify = true"
    elif authorities:
        for name in authorities[:_MAX_SUGGESTED_AUTHORITIES]:
            yield f"# authority = {_toml_string(name)}"
        yield "# qualify = true  # or else keep all authorities apart"


def _columns_section(feed_columns: FeedColumns, items: Sequence[InventoryItem]) -> Iterator[str]:
    yield "[columns]"
    for key, value in asdict(feed_columns).items():
        if value is not None:
            yield f"{key} = {_toml_string(value) if isinstance(value, str) else str(value).lower()}"
    # The roles are empty unless the input is a table.
    roles = {item.maps_to for item in items if item.kind == "column"}
    if roles and "patient_id" not in roles and feed_columns.patient is None:
        yield '# patient = "?"'
    if roles and roles.isdisjoint(TIME_ROLES) and feed_columns.time is None:
        yield '# time = "?"'


def _codes_section(mapper: CodeMapper, items: Sequence[InventoryItem]) -> Iterator[str]:
    yield "[codes]"
    yield f"# To the left goes one of: {', '.join(mapper.vocabulary.measurements)}"
    for name, codes in mapper.feed.codes.items():
        yield f"{_toml_string(name)} = {_toml_array(as_list(codes))}"
    for item in items:
        if item.name and not item.maps_to and item.low is not None:
            measurement = mapper.vocabulary.resolve(item.label) or "?"
            summary = f"{item.label} {item.low:g} to {item.high:g} {item.unit}".strip()
            yield f"# {measurement} = [{_toml_string(item.name)}]  # {_escape(summary)}"


def _units_section(mapper: CodeMapper, items: Sequence[InventoryItem]) -> Iterator[str]:
    yield "[units]  # of results that name none"
    for name, unit in mapper.default_units.items():
        yield f"{name} = {_toml_string(unit)}"
    without_unit = {item.maps_to for item in items if item.kind == "code" and not item.unit}
    for name, measurement in mapper.vocabulary.measurements.items():
        if name in without_unit and measurement.unit and name not in mapper.default_units:
            yield f"# {name} = {_toml_string(measurement.unit)}"


def _toml_array(values: Sequence[object]) -> str:
    return f"[{', '.join(_toml_string(str(value)) for value in values)}]"


def _toml_string(text: str) -> str:
    return f'"{_escape(text)}"'


def _escape(text: str) -> str:
    """Escape a source's text so that it can end neither a TOML string nor a line."""
    return "".join(
        char if char.isprintable() and char not in '"\\' else f"\\U{ord(char):08X}" for char in text
    )
