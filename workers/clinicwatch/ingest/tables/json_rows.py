"""JSON: one value a line, or one document."""

import json
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import chain, islice
from typing import Any, TextIO

import msgspec

from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.files import Source
from clinicwatch.ingest.tables.columns import HEADER_LINES, Form, Table
from clinicwatch.ingest.tables.parquet_xlsx import ROWS, cells_of, places_of

Document = tuple[str, int, Any]  # source, line and content


def documents(source: Source, text: TextIO, report: Diagnostics) -> Iterator[Document]:
    """The values in JSON Lines, or in one JSON document, whose items count if it is an array."""
    top = list(islice(text, HEADER_LINES))
    filled = [line for line in top if line.strip()]
    if not re.match(r"\s*(\[|\{\s*$)", filled[0]) and any(map(_is_object, filled[:3])):
        for number, line in enumerate(chain(top, text), 1):
            if line.strip():
                try:
                    yield f"{source.name}, line", number, _load(line)
                except (ValueError, RecursionError):
                    report.bad(f"{source.name}, line", number, "is not JSON")
        return
    try:
        whole = _load("".join(top) + text.read())
    except (ValueError, RecursionError) as error:
        cause = error if isinstance(error, json.JSONDecodeError) else "too deep or too long"
        raise InputError(f"{source.name} is not valid JSON: {cause}") from None
    for number, item in enumerate(whole if isinstance(whole, list) else [whole], 1):
        yield f"{source.name}, item", number, item


def tables(
    source: Source, documents: Iterator[Document], form: Form, report: Diagnostics
) -> Iterator[Table]:
    """JSON objects as rows, under a header that grows with the keys met."""
    header: dict[object, str] = {}  # the first key with each meaning

    @lru_cache(2**12)
    def columns(keys: tuple[str, ...]) -> list[str]:
        return [header.setdefault(tuple(form.roles(key).items()) or key, key) for key in keys]

    while chunk := list(islice(documents, ROWS)):
        rows, lines = [], []
        for place, line, content in chunk:
            try:
                rows.append(_row(content, columns))
                lines.append(line)
            except ValueError as error:
                report.bad(place, line, str(error))
        names = list(header.values())
        form.find(source.name, [names])
        layout = form.layout(source.name, names)
        cells = cells_of(([row.get(name) for row in rows] for name in names), layout, form)
        yield layout.table(cells, places_of(chunk[0][0], source, lines), report)


def _row(content: Any, columns: Callable[[tuple[str, ...]], list[str]]) -> dict[str, object]:
    """An object, flat or in the form of a message, by column."""
    if not isinstance(content, dict):
        raise ValueError("is not a JSON object")
    if not isinstance(nested := content.pop("measurements", None) or {}, dict):
        raise ValueError("measurements is not a JSON object")
    names, values = columns((*content, *nested)), (*content.values(), *nested.values())
    row = dict(zip(names, values, strict=True))
    if len(row) < len(names) and tuple(map(row.get, names)) != values:
        raise ValueError("gives two values for one thing")
    return row


def _load(text: str) -> Any:
    try:
        return msgspec.json.decode(text)
    except msgspec.DecodeError:
        return json.loads(text)  # slower, but it takes the NaN that Python and R write


def _is_object(line: str) -> bool:
    try:
        return isinstance(_load(line), dict)
    except (ValueError, RecursionError):
        return False
