"""Text with commas, semicolons, tabs or pipes between its cells."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from typing import NamedTuple, TextIO

import numpy as np
import polars as pl

from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.files import BLOCK, Source
from clinicwatch.ingest.tables.columns import HEADER_LINES, Form, Layout, Table

SEPARATORS = ",;\t|"
CELL_LINES = 100  # how many lines one quoted cell may span


class Dialect(NamedTuple):
    layout: Layout
    separator: str
    width: int


class Block(NamedTuple):
    """Whole lines of one file. Blocks of one dialect are parsed together: files may be tiny."""

    dialect: Dialect
    source: str
    stem: str
    lines: range
    text: str


def blocks(source: Source, text: TextIO, form: Form) -> Iterator[Block]:
    top = list(islice(text, HEADER_LINES + 10))
    dialect, start = _dialect(source.name, top, form)
    block, line = "".join(top[start:]), start + 1
    while block := block + text.read(BLOCK) + text.readline():
        open_quote, spare = '"' in block and block.count('"') % 2, CELL_LINES
        while open_quote and spare:
            block += (more := text.readline())
            open_quote, spare = open_quote != more.count('"') % 2, spare - 1
        lines = block.count("\n")
        if not block.endswith("\n"):
            block, lines = block + "\n", lines + 1
        yield Block(dialect, f"{source.name}, line", source.stem, range(line, line + lines), block)
        block, line = "", line + lines


def parse(blocks: Sequence[Block], report: Diagnostics) -> Table:
    layout, separator, width = blocks[0].dialect
    schema = {str(position): pl.String for position in range(width)}
    cells = _parse_regular("".join(block.text for block in blocks).encode(), separator, schema)
    if cells is None or any(column.count() for column in cells[:, len(layout.header) :]):
        records = [list(_records(block, report)) for block in blocks]
        counts = list(map(len, records))
        lines = np.array([line for block in records for line, _ in block], np.int64)
        rows = [row for block in records for _, row in block]
        cells = pl.DataFrame(rows, schema, orient="row").select(pl.all().replace("", None))
    else:
        counts = [len(block.lines) for block in blocks]
        lines = np.concatenate([np.arange(b.lines.start, b.lines.stop) for b in blocks])
    if width > len(layout.header):
        report.warn("rows have more cells than the header, and the extra are empty", cells.height)
    files = pl.DataFrame({"source": [b.source for b in blocks], "stem": [b.stem for b in blocks]})
    places = files[np.repeat(np.arange(len(blocks)), counts)].with_columns(line=lines)
    return layout.table(cells, places, report)._replace(maybe_comma=separator in ";\t")


def _dialect(name: str, top: list[str], form: Form) -> tuple[Dialect, int]:
    """How the file is laid out, and how many lines come before its data."""
    tried = (_split(line, mark) for line in top[:HEADER_LINES] for mark in SEPARATORS)
    above, choice = divmod(form.find(name, tried), len(SEPARATORS))
    start, separator = above + 1, SEPARATORS[choice]
    layout = form.layout(name, _split(top[above], separator))
    if top[start:] and (units := form.with_units(name, layout, _split(top[start], separator))):
        layout, start = units, start + 1
    below = (_split(line, separator) for line in top[start:] if line.strip())
    return Dialect(layout, separator, _width(layout.header, below)), start


def _width(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> int:
    """Some programs end the header with a separator and not the rows, or the other way round."""
    widths = set()
    for row in rows:
        if len(row) == len(header) or any(row[len(header) :]) or any(header[len(row) :]):
            return len(header)
        widths.add(len(row))
    return widths.pop() if len(widths) == 1 else len(header)


@lru_cache(maxsize=256)
def _split(line: str, separator: str) -> tuple[str, ...]:
    try:
        return tuple(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))
    except csv.Error:
        return ()


def _parse_regular(
    data: bytes, separator: str, schema: dict[str, type[pl.String]]
) -> pl.DataFrame | None:
    """The quick way, for when every line is one row of the right width.

    Polars would pad a short row in silence, and cannot say on which line a row began.
    """
    other = bytes(set(range(256)) - set(f'{separator}"\n'.encode()))
    skeleton = data.translate(None, other)
    if b'"' in skeleton:
        if f'{separator} "'.encode() in data or data.startswith(b' "') or b'\n "' in data:
            return None
        skeleton = re.sub(rb'"[^"\n]*"', b"", skeleton)
    lines = skeleton.count(b"\n")
    if skeleton == f"{separator * (len(schema) - 1)}\n".encode() * lines:
        with suppress(pl.exceptions.PolarsError):
            cells = pl.read_csv(
                data, has_header=False, separator=separator, schema=schema, null_values=["", "NaN"]
            )
            return cells if cells.height == lines else None
    return None


def _records(block: Block, report: Diagnostics) -> Iterator[tuple[int, list[str]]]:
    """Each good row with its line. After a bad one, reading resumes on the very next line."""
    layout, separator, width = block.dialect
    lines = [f"{line}\n" for line in block.text.split("\n")[:-1]]
    at = 0
    while at < len(lines):
        first, rest = at, map(lines.__getitem__, range(at, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
        cause = None
        try:
            for row in reader:
                if any(map(str.strip, row)):
                    if len(row) != width or any(row[len(layout.header) :]):
                        cause = f"has {len(row)} cells, and the header has {len(layout.header)}"
                        break
                    yield block.lines[at], row
                at = first + reader.line_num
        except csv.Error:
            cause = "has a stray quotation mark or an enormous cell"
        if cause:
            report.bad(block.source, block.lines[at], cause)
            at += 1
