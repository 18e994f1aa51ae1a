"""Parsing text whose cells are separated by commas, semicolons, tabs or pipes."""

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
from clinicwatch.ingest.common.files import BLOCK_SIZE, Source
from clinicwatch.ingest.tables.columns import MAX_HEADER_LINE, ColumnLayout, Table, TableSpec

SEPARATORS = ",;\t|"
MAX_CELL_LINES = 100  # How many lines are added to a block in search of a closing quote.


class Dialect(NamedTuple):
    """How one file's lines are split into columns."""

    layout: ColumnLayout
    separator: str
    width: int  # The cells in a row. With a trailing separator, the header has another number.


class TextBlock(NamedTuple):
    """Whole lines of one file, not yet parsed.

    Blocks with the same dialect are parsed together, since a folder may hold many tiny files.
    """

    dialect: Dialect
    source: str
    stem: str
    lines: range  # Their numbers in the file, from 1.
    text: str


def read_blocks(source: Source, text: TextIO, spec: TableSpec) -> Iterator[TextBlock]:
    """Detect a file's dialect, and yield its data in blocks of about `BLOCK_SIZE` characters."""
    first_lines = list(islice(text, MAX_HEADER_LINE + 10))
    dialect, data_start = _detect_dialect(source.name, first_lines, spec)
    next_line = data_start + 1
    block = "".join(first_lines[data_start:]) + _read_whole_lines(text)
    while block:
        block = _complete_quoted_cell(block, text)
        if not block.endswith("\n"):
            block += "\n"
        lines = range(next_line, next_line + block.count("\n"))
        yield TextBlock(dialect, f"{source.name}, line", source.stem, lines, block)
        next_line = lines.stop
        block = _read_whole_lines(text)


def parse_blocks(blocks: Sequence[TextBlock], diagnostics: Diagnostics) -> Table:
    """Parse blocks with the same dialect into one table, and report malformed rows."""
    layout, separator, width = blocks[0].dialect
    schema = {str(position): pl.String for position in range(width)}
    cells = _parse_fast("".join(block.text for block in blocks).encode(), separator, schema)
    if cells is None or any(column.count() for column in cells[:, len(layout.header) :]):
        parsed = [list(_parse_line_by_line(block, diagnostics)) for block in blocks]
        row_counts = list(map(len, parsed))
        lines = np.array([line for block_rows in parsed for line, _ in block_rows], np.int64)
        rows = [row for block_rows in parsed for _, row in block_rows]
        cells = pl.DataFrame(rows, schema, orient="row").select(pl.all().replace("", None))
    else:
        row_counts = [len(block.lines) for block in blocks]
        lines = np.concatenate([np.arange(block.lines.start, block.lines.stop) for block in blocks])
    if width > len(layout.header):
        warning = "rows have more cells than the header, and the extra are empty"
        diagnostics.warn(warning, cells.height)
    files = pl.DataFrame(
        {"source": [block.source for block in blocks], "stem": [block.stem for block in blocks]}
    )
    locations = files[np.repeat(np.arange(len(blocks)), row_counts)].with_columns(line=lines)
    table = layout.to_table(cells, locations, diagnostics)
    return table._replace(may_use_decimal_comma=separator in ";\t")


def _read_whole_lines(text: TextIO) -> str:
    return text.read(BLOCK_SIZE) + text.readline()


def _complete_quoted_cell(block: str, text: TextIO) -> str:
    """Extend a block that ends inside a quoted cell with the lines up to the closing quote."""
    if '"' in block and block.count('"') % 2:
        for _ in range(MAX_CELL_LINES):
            line = text.readline()
            block += line
            if line.count('"') % 2:
                break
    return block


def _detect_dialect(file_name: str, lines: list[str], spec: TableSpec) -> tuple[Dialect, int]:
    """Return a file's dialect, and the number of lines before its data, from its first lines."""
    # Each line is tried with each separator, and the first to give a valid header decides both.
    candidates = (
        _split_line(line, separator) for line in lines[:MAX_HEADER_LINE] for separator in SEPARATORS
    )
    header_index, separator_index = divmod(spec.find_header(file_name, candidates), len(SEPARATORS))
    separator = SEPARATORS[separator_index]
    layout = spec.layout(file_name, _split_line(lines[header_index], separator))
    data_start = header_index + 1
    if data_start < len(lines):
        next_row = _split_line(lines[data_start], separator)
        if with_units := spec.layout_with_unit_row(file_name, layout, next_row):
            layout = with_units
            data_start += 1
    rows = (_split_line(line, separator) for line in lines[data_start:] if line.strip())
    return Dialect(layout, separator, _row_width(layout.header, rows)), data_start


def _row_width(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> int:
    """Return the number of cells to expect in a row.

    Some programs end the header with a separator but not the rows, or the other way round. The
    rows' width is therefore used if they all agree and only empty cells make the difference.
    """
    widths = set()
    for row in rows:
        if len(row) == len(header) or any(row[len(header) :]) or any(header[len(row) :]):
            return len(header)
        widths.add(len(row))
    return widths.pop() if len(widths) == 1 else len(header)


@lru_cache(maxsize=256)
def _split_line(line: str, separator: str) -> tuple[str, ...]:
    try:
        return tuple(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))
    except csv.Error:
        return ()


def _parse_fast(
    data: bytes, separator: str, schema: dict[str, type[pl.String]]
) -> pl.DataFrame | None:
    """Parse with Polars if every line is one row of the right width. Otherwise return None.

    Polars would silently pad a short row, and cannot say on which line a row began. The shape is
    therefore checked first, on a copy of the data with only its separators, quotes and line ends.
    """
    content_bytes = bytes(set(range(256)) - set(f'{separator}"\n'.encode()))
    structure = data.translate(None, content_bytes)
    if b'"' in structure:
        # Polars does not treat a cell as quoted if a space comes before the quote.
        if f'{separator} "'.encode() in data or data.startswith(b' "') or b'\n "' in data:
            return None
        structure = re.sub(rb'"[^"\n]*"', b"", structure)
    line_count = structure.count(b"\n")
    if structure == f"{separator * (len(schema) - 1)}\n".encode() * line_count:
        with suppress(pl.exceptions.PolarsError):
            cells = pl.read_csv(
                data, has_header=False, separator=separator, schema=schema, null_values=["", "NaN"]
            )
            return cells if cells.height == line_count else None
    return None


def _parse_line_by_line(
    block: TextBlock, diagnostics: Diagnostics
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and cells of each well-formed row, and report the other rows.

    After a bad row, parsing restarts on the very next line, so a stray quote loses only one row.
    """
    layout, separator, width = block.dialect
    lines = [f"{line}\n" for line in block.text.split("\n")[:-1]]
    row_start = 0  # The index in `lines` where the row being parsed begins.
    while row_start < len(lines):
        reader_start = row_start
        remaining = (lines[index] for index in range(reader_start, len(lines)))
        reader = csv.reader(remaining, delimiter=separator, skipinitialspace=True, strict=True)
        cause = None
        try:
            for row in reader:
                if any(map(str.strip, row)):
                    if len(row) != width or any(row[len(layout.header) :]):
                        cause = f"has {len(row)} cells, and the header has {len(layout.header)}"
                        break
                    yield block.lines[row_start], row
                row_start = reader_start + reader.line_num
        except csv.Error:
            cause = "has a stray quotation mark or an enormous cell"
        if cause:
            diagnostics.bad_row(block.source, block.lines[row_start], cause)
            row_start += 1
