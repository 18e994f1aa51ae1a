"""Reading JSON and JSON Lines, and turning their objects into the rows of a table."""

import json
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import chain, islice
from typing import Any, NamedTuple, TextIO

import msgspec

from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.files import Source
from clinicwatch.ingest.tables.columns import Table, TableSpec
from clinicwatch.ingest.tables.typed_cells import BATCH_ROWS, cells_to_frame, row_locations

# An object starts the text, or an array, or one of the first three lines: two may be bad rows.
_JSON_START = re.compile(r'\s*(\[\s*|(.*\n){1,2})?\{\s*["}]')


class Document(NamedTuple):
    """One decoded JSON value, with its location."""

    source: str
    line: int  # Its line in JSON Lines, or its number in an array, from 1.
    content: Any


def looks_like_json(text: str) -> bool:
    return bool(_JSON_START.match(text))


def read_documents(source: Source, text: TextIO, diagnostics: Diagnostics) -> Iterator[Document]:
    """Yield each line of JSON Lines, each item of a JSON array, or the file's single value.

    An invalid line is reported and skipped. Any other invalid JSON raises `InputError`.
    """
    first_lines: list[str] = []
    filled_lines: list[str] = []
    while len(filled_lines) < 3 and (line := text.readline()):
        first_lines.append(line)
        if line.strip():
            filled_lines.append(line)
    if _is_json_lines(filled_lines):
        line_source = f"{source.name}, line"
        for number, line in enumerate(chain(first_lines, text), 1):
            if line.strip():
                try:
                    yield Document(line_source, number, _decode(line))
                except (ValueError, RecursionError):
                    diagnostics.bad_row(line_source, number, "is not JSON")
        return
    try:
        content = _decode("".join(first_lines) + text.read())
    except (ValueError, RecursionError) as error:
        cause = error if isinstance(error, json.JSONDecodeError) else "too deep or too long"
        raise InputError(f"{source.name} is not valid JSON: {cause}") from None
    for number, item in enumerate(content if isinstance(content, list) else [content], 1):
        yield Document(f"{source.name}, item", number, item)


def to_tables(
    source: Source, documents: Iterator[Document], spec: TableSpec, diagnostics: Diagnostics
) -> Iterator[Table]:
    """Yield JSON objects as batches of rows, under a header that grows as new keys appear."""
    # Keys that mean the same, such as "temp" and "temperature", share the first one's column.
    column_by_meaning: dict[object, str] = {}

    @lru_cache(2**12)
    def columns_for(keys: tuple[str, ...]) -> list[str]:
        columns = []
        for key in keys:
            meaning = tuple(spec.match_roles(key).items()) or key
            columns.append(column_by_meaning.setdefault(meaning, key))
        return columns

    while batch := list(islice(documents, BATCH_ROWS)):
        rows, lines = [], []
        for document in batch:
            try:
                rows.append(_to_row(document.content, columns_for))
                lines.append(document.line)
            except ValueError as error:
                diagnostics.bad_row(document.source, document.line, str(error))
        header = list(column_by_meaning.values())
        spec.find_header(source.name, [header])  # This raises if a required column is missing.
        layout = spec.layout(source.name, header)
        cells = cells_to_frame(([row.get(name) for row in rows] for name in header), layout, spec)
        locations = row_locations(batch[0].source, source.stem, lines)
        yield layout.to_table(cells, locations, diagnostics)


def _to_row(content: Any, columns_for: Callable[[tuple[str, ...]], list[str]]) -> dict[str, object]:
    """Return an object's values by column. It may be flat, or nest them as a visit message does."""
    if not isinstance(content, dict):
        raise ValueError("is not a JSON object")
    measurements = content.pop("measurements", None) or {}
    if not isinstance(measurements, dict):
        raise ValueError("measurements is not a JSON object")
    columns = columns_for((*content, *measurements))
    values = (*content.values(), *measurements.values())
    row = dict(zip(columns, values, strict=True))
    if len(row) < len(columns) and tuple(map(row.get, columns)) != values:
        raise ValueError("gives two values for one thing")
    return row


def _is_json_lines(lines: list[str]) -> bool:
    """Return whether a file is JSON Lines, given its first lines that are not blank."""
    opens_one_document = re.match(r"\s*(\[|\{\s*$)", lines[0])
    return not opens_one_document and any(map(_is_object, lines))


def _decode(text: str) -> Any:
    try:
        return msgspec.json.decode(text)
    except msgspec.DecodeError:
        return json.loads(text)  # This is slower, but accepts the NaN that Python and R write.


def _is_object(line: str) -> bool:
    try:
        return isinstance(_decode(line), dict)
    except (ValueError, RecursionError):
        return False
