"""What the product makes of a source, and a feed file to start from."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import polars as pl
from msgspec import Struct
from msgspec.structs import asdict, replace

from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.visit import current_versions
from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import Feed
from clinicwatch.ingest.common.inventory import Inventory, InventoryItem
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import Hints
from clinicwatch.ingest.table_reader import Input
from clinicwatch.ingest.tables.columns import Form, WrongKindError
from clinicwatch.ingest.visits import read_visits, visits_form

_LIKE_A_CODE = re.compile("code|type|test|item|name|param|analyte", re.IGNORECASE)


class Preview(Struct, kw_only=True):
    """What `inspect --json` prints."""

    refusal: str | None = None  # why the other commands would stop
    guessed_code_column: str | None = None
    patients: int = 0
    visits: int = 0
    sessions: int = 0
    first: datetime | None = None
    last: datetime | None = None
    results_used: int = 0
    left_out: dict[str, int] = {}
    messages: list[str] = []
    authorities: list[str] = []
    items: list[InventoryItem] = []
    feed_file: str = ""


def preview_source(
    path: Path, profile: Vocabulary, session_span: int | None, feed: Feed, hints: Hints
) -> Preview:
    """`session_span` is in microseconds. Raises `InputError` only if nothing could be read."""
    found, said = Preview(), list[str]()
    interpreter = CodeMapper(
        profile, feed, hints, report := Diagnostics(said.append, census := Inventory())
    )
    try:
        _count(read_visits(path, interpreter), session_span, found)
    except InputError as error:
        found.refusal = str(error)
        if not census.items:
            _count_columns(path, interpreter)
            if not feed.columns.code and (code := _code_column(census.items.values())):
                guess = replace(feed, columns=replace(feed.columns, code=code))
                again = preview_source(path, profile, session_span, guess, hints)
                return replace(again, refusal=found.refusal, guessed_code_column=code)
        if not census.items:
            raise
    found.results_used, found.left_out = report.used, dict((+report.left_out).most_common())
    found.messages = [
        line for line in said if "is ignored (" not in line and "more code" not in line
    ]
    found.authorities = sorted(filter(None, census.authorities))
    found.items = sorted(
        census.items.values(), key=lambda i: (i.kind, not i.maps_to, -i.count * (i.kind == "code"))
    )
    found.feed_file = _feed_file(found, interpreter)
    return found


def _count(batches: Iterable[pl.DataFrame], session_span: int | None, found: Preview) -> None:
    began: dict[str, int] = {}  # each patient's latest session
    for batch in filter(len, map(current_versions, batches)):
        found.first, found.last = found.first or batch["time"][0], batch["time"][-1]
        found.visits += len(batch)
        for patient, time in zip(batch["patient_id"], batch["time"].to_physical(), strict=True):
            if patient not in began or session_span is None or time - began[patient] > session_span:
                began[patient] = time
                found.sessions += 1
    found.patients = len(began)


def _count_columns(path: Path, interpreter: CodeMapper) -> None:
    """Of a table that lacks a column that we need: any row that has one will do as its header."""
    usual = visits_form(interpreter)
    names = {**usual.names, **usual.long}
    roles = [*names, *usual.numeric]
    silent = Diagnostics(lambda _: None, interpreter.report.census)
    for needs in ({"any column": roles}, {}):
        form = Form("visits", names, needs, vocabulary=usual.vocabulary)
        with suppress(WrongKindError):
            widths = [
                len(t.rows) for t in Input(path, form, "UTC", interpreter.hints, silent).tables()
            ]
            if silent.census and len(silent.census.items) < 2:  # that is no table
                silent.census.items.clear()
            if widths:
                return


def _code_column(columns: Iterable[InventoryItem]) -> str | None:
    """Beside a column of values, the likeliest of those that hold text."""
    roles = {item.maps_to for item in columns}
    texts = [item.name for item in columns if not item.maps_to and item.low is None and item.name]
    likely = sorted(texts, key=lambda name: not _LIKE_A_CODE.search(name))
    return likely[0] if likely and "value" in roles and "code" not in roles else None


def _feed_file(found: Preview, interpreter: CodeMapper) -> str:
    """The feed as it is. What only a person can settle stands in comments."""
    feed, vocabulary = interpreter.feed, interpreter.vocabulary
    lines = [
        f"{'' if feed.zone else '# '}zone = {_quoted(vocabulary.zone)}  # of times that name none"
    ]
    if feed.authority:
        lines.append(f"authority = {_listed(sorted(feed.authorities))}")
    elif feed.qualify:
        lines.append("qualify = true")
    elif found.authorities:
        lines += [f"# authority = {_quoted(name)}" for name in found.authorities[:10]]
        lines.append("# qualify = true  # or else keep all authorities apart")

    lines += ["", "[columns]"]
    for key, value in asdict(feed.columns).items():
        if value is not None:
            lines.append(
                f"{key} = {_quoted(value) if isinstance(value, str) else str(value).lower()}"
            )
    columns = [item for item in found.items if item.kind == "column"]
    has = {item.maps_to for item in columns}
    for key, roles in {"patient": {"patient_id"}, "time": {"time", "date", "elapsed"}}.items():
        if columns and not has & roles and getattr(feed.columns, key) is None:
            lines.append(f'# {key} = "?"')

    lines += ["", "[codes]", f"# To the left goes one of: {', '.join(vocabulary.measurements)}"]
    lines += [f"{_quoted(name)} = {_listed(codes)}" for name, codes in feed.codes.items()]
    for item in found.items:
        if not item.maps_to and item.name and item.low is not None:
            name = vocabulary.resolve(item.label) or "?"
            about = f"{item.label} {item.low:g} to {item.high:g} {item.unit}".strip()
            lines.append(f"# {name} = [{_quoted(item.name)}]  # {_quoted(about)[1:-1]}")

    lines += ["", "[units]  # of results that name none"]
    lines += [f"{name} = {_quoted(unit)}" for name, unit in interpreter.default_units.items()]
    bare = {item.maps_to for item in found.items if item.kind == "code" and not item.unit}
    for name, measurement in vocabulary.measurements.items():
        if name in bare and measurement.unit and name not in interpreter.default_units:
            lines.append(f"# {name} = {_quoted(measurement.unit)}")
    return "\n".join(lines) + "\n"


def _listed(given: object) -> str:
    items = given if isinstance(given, list) else [given]
    return f"[{', '.join(_quoted(str(each)) for each in items)}]"


def _quoted(text: str) -> str:
    """As a TOML string on one line, whatever the source put in it."""
    escaped = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08X}" for c in text)
    return f'"{"".join(escaped)}"'
