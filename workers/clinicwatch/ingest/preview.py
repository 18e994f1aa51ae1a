"""A dry run of reading an input, for `inspect`: what would be used, what left out, and why."""

import re
from collections.abc import Collection, Iterable
from datetime import datetime
from pathlib import Path

import polars as pl
from msgspec import Struct
from msgspec.structs import replace

from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.session import is_after_session
from clinicwatch.domain.visit import current_versions
from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import Feed
from clinicwatch.ingest.common.inventory import Inventory, InventoryItem
from clinicwatch.ingest.feed_template import feed_template
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import Hints
from clinicwatch.ingest.table_reader import TableReader
from clinicwatch.ingest.tables.columns import TableSpec, WrongKindError
from clinicwatch.ingest.visits import read_visits, visits_table_spec

_LIKELY_CODE_HEADER = re.compile("code|type|test|item|name|param|analyte", re.IGNORECASE)


class Preview(Struct, kw_only=True):
    """The findings of a dry run. The fields are the keys of `inspect --json`."""

    refusal: str | None = None  # The error with which the other commands would stop.
    guessed_code_column: str | None = None  # If set, the rest assumes this column holds the codes.
    patients: int = 0
    visits: int = 0
    sessions: int = 0
    first: datetime | None = None  # The times of the first and the last visit.
    last: datetime | None = None
    results_used: int = 0
    left_out: dict[str, int] = {}  # The number of observations, by cause.
    messages: list[str] = []
    authorities: list[str] = []
    items: list[InventoryItem] = []
    feed_file: str = ""


def preview_source(
    path: Path,
    profile: Vocabulary,
    session_span: int | None,
    feed: Feed,
    feed_text: str,
    hints: Hints,
) -> Preview:
    """Read an input as visits, and describe the result even if the input would be refused.

    `session_span` is a session's length in microseconds, or None if each visit is a session.
    `feed_text` is the file that `feed` was read from. Raise `InputError` only if not even a code or
    a column could be read.
    """
    preview = Preview()
    messages: list[str] = []
    inventory = Inventory()
    diagnostics = Diagnostics(messages.append, inventory)
    mapper = CodeMapper(profile, feed, hints, diagnostics)
    try:
        _count_visits(read_visits(path, mapper), session_span, preview)
    except InputError as error:
        preview.refusal = str(error)
        if not inventory.items:
            _list_columns(path, mapper, inventory)
            code_column = (
                None if feed.columns.code else _guess_code_column(inventory.items.values())
            )
            if code_column:
                guessed_feed = replace(feed, columns=replace(feed.columns, code=code_column))
                retried = preview_source(
                    path, profile, session_span, guessed_feed, feed_text, hints
                )
                return replace(retried, refusal=preview.refusal, guessed_code_column=code_column)
        if not inventory.items:
            raise
    preview.results_used = diagnostics.used
    preview.left_out = {cause: n for cause, n in diagnostics.left_out.most_common() if n > 0}
    # The items already list the unknown codes and columns, so their warnings are dropped.
    preview.messages = [
        line for line in messages if "is ignored (" not in line and "more code" not in line
    ]
    preview.authorities = sorted(filter(None, inventory.authorities))
    preview.items = sorted(inventory.items.values(), key=_display_order)
    preview.feed_file = feed_template(feed_text, mapper, preview.items, preview.authorities)
    return preview


def _display_order(item: InventoryItem) -> tuple[str, bool, int]:
    """Put mapped items first. Codes then go by frequency, and columns keep the file's order."""
    return item.kind, not item.maps_to, -item.count if item.kind == "code" else 0


def _count_visits(
    batches: Iterable[pl.DataFrame], session_span: int | None, preview: Preview
) -> None:
    """Set the preview's counts of patients, visits and sessions, and its range of times."""
    session_starts: dict[str, int] = {}  # Of each patient's latest session, in epoch microseconds.
    for batch in batches:
        visits = current_versions(batch)
        if visits.is_empty():
            continue
        preview.first = preview.first or visits["time"][0]
        preview.last = visits["time"][-1]
        preview.visits += len(visits)
        for patient_id, time in zip(
            visits["patient_id"], visits["time"].to_physical(), strict=True
        ):
            start = session_starts.get(patient_id)
            if start is None or session_span is None or is_after_session(time, start, session_span):
                session_starts[patient_id] = time
                preview.sessions += 1
    preview.patients = len(session_starts)


def _list_columns(path: Path, mapper: CodeMapper, inventory: Inventory) -> None:
    """Add to the inventory the columns of a table that lacks a required one.

    The header is the first row that names any known column, or failing that the very first row.
    """
    visits_spec = visits_table_spec(mapper)
    headers = {**visits_spec.headers, **visits_spec.long_headers}
    any_known_column = {"any column": [*headers, *visits_spec.numeric_roles]}
    for required in (any_known_column, {}):
        spec = TableSpec("visits", headers, required, (), mapper.vocabulary, mapper.default_units)
        reader = TableReader(path, spec, "UTC", mapper.hints, Diagnostics.silent(inventory))
        try:
            table_count = sum(1 for _ in reader.tables())  # Reading fills the inventory.
        except WrongKindError:
            continue
        if len(inventory.items) < 2:  # Any text parses as a single column, and is no table.
            inventory.items.clear()
        if table_count:
            return


def _guess_code_column(columns: Collection[InventoryItem]) -> str | None:
    """Return the likeliest header for codes in a table that has values and no known code column."""
    roles = {column.maps_to for column in columns}
    if "value" not in roles or "code" in roles:
        return None
    text_headers = [
        column.name
        for column in columns
        if column.name and not column.maps_to and column.low is None
    ]
    return min(text_headers, key=lambda name: not _LIKELY_CODE_HEADER.search(name), default=None)
