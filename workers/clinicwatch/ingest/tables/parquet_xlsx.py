"""Tables whose cells have types: Parquet and spreadsheets."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from types import NoneType

import polars as pl
from python_calamine import CalamineError, CalamineWorkbook

from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.files import Source
from clinicwatch.ingest.tables.columns import HEADER_LINES, Form, Layout, Table, WrongKindError

ROWS = 10_000  # of a table made from Python objects
_PARQUET_ROWS = 65_536


def parquet(source: Source, form: Form, report: Diagnostics) -> Iterator[Table]:
    try:
        scan = pl.scan_parquet(source.stream)
        if isinstance(scan.collect_schema().get("measurements"), pl.Struct):
            scan = scan.unnest("measurements")
        header = scan.collect_schema().names()
        form.find(source.name, [header])
        layout, line = form.layout(source.name, header), 1
        numbers = {header[at] for role, at in layout.positions.items() if role in form.numeric}
        used = {header[at] for at in layout.positions.values()}
        # Slices, since `collect_batches` reads ahead without a bound.
        while (cells := scan.slice(line - 1, _PARQUET_ROWS).collect()).height:
            cells = cells.with_columns(_column(cells[name], name in numbers) for name in used)
            lines = range(line, line := line + cells.height)
            yield layout.table(cells, places_of(f"{source.name}, row", source, lines), report)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        # The library's own message may quote cells.
        raise InputError(f"cannot read {source.name} as Parquet: {type(error).__name__}") from None


def spreadsheet(source: Source, form: Form, report: Diagnostics) -> Iterator[Table]:
    try:
        book = CalamineWorkbook.from_filelike(source.stream)
        sheets = {n: book.get_sheet_by_name(n).to_python(False) for n in book.sheet_names}
    except CalamineError:
        raise WrongKindError(f"{source.name}: not a spreadsheet, or a damaged one") from None
    headers, refusals = {}, []
    for name, rows in sheets.items():
        try:
            headers[name] = form.find(source.name, map(_texts, rows[:HEADER_LINES]))
        except WrongKindError as refusal:
            refusals.append(refusal)
    if not headers:
        raise refusals[0] if refusals else WrongKindError(f"{source.name}: it is empty")
    if len(headers) > 1:
        names = ", ".join(map(repr, headers))
        raise InputError(f"{source.name}: sheets {names} could each be the {form.kind}; keep one")
    [(name, above)] = headers.items()
    rows, start = sheets[name], above + 1
    layout = form.layout(source.name, _texts(rows[above]))
    if rows[start:] and (with_units := form.with_units(source.name, layout, _texts(rows[start]))):
        layout, start = with_units, start + 1
    for at in range(start, len(rows), ROWS):
        part = rows[at : at + ROWS]
        places = places_of(f"{source.name}, row", source, range(at + 1, at + 1 + len(part)))
        yield layout.table(cells_of(zip(*part, strict=True), layout, form), places, report)


def text_of(cell: object) -> str:
    """A cell as a person would type it: an identifier stored as 12.0 is "12"."""
    match cell:
        case None:
            return ""
        case str():
            # Half a surrogate pair cannot be stored. As NUL, it makes a bad row where it matters.
            return cell if cell.isascii() else re.sub(r"[\ud800-\udfff]", "\0", cell)
        case float() if cell.is_integer() and abs(cell) < 1e15:
            return str(int(cell))
        case list() | dict():
            return "\0"
    return str(cell)


def _texts(row: Sequence[object]) -> list[str]:
    return list(map(text_of, row))


def cells_of(columns: Iterable[Sequence[object]], layout: Layout, form: Form) -> pl.DataFrame:
    numeric = {at for role, at in layout.positions.items() if role in form.numeric}
    return pl.DataFrame(
        (_numbers if at in numeric else _strings)(cells).alias(str(at))
        for at, cells in enumerate(columns)
    )


def _strings(cells: Sequence[object]) -> pl.Series:
    texts = [cell if type(cell) is str and cell.isascii() else text_of(cell) for cell in cells]
    return pl.Series(texts, dtype=pl.String).replace("", None)


def _numbers(cells: Sequence[object]) -> pl.Series:
    if set(map(type, cells)) <= {float, int, NoneType}:
        with suppress(OverflowError, TypeError):  # an integer of hundreds of digits
            return pl.Series(cells, dtype=pl.Float64)
    # With an exponent, a true number stays exact and cannot be taken for thousands.
    return _strings([f"{c:.16e}" if type(c) is float and math.isfinite(c) else c for c in cells])


def _column(cells: pl.Series, numeric: bool) -> pl.Series:
    if numeric and cells.dtype.is_numeric():
        # Through text, a 32-bit 37.4 stays 37.4.
        return (cells.cast(pl.String) if cells.dtype == pl.Float32 else cells).cast(pl.Float64)
    if cells.dtype.is_float():
        return _strings(cells.to_list()).alias(cells.name)
    if isinstance(cells.dtype, pl.Time):
        return cells.dt.to_string("%T%.f")
    return cells.cast(pl.String)


def places_of(place: str, source: Source, lines: Sequence[int]) -> pl.DataFrame:
    numbers = pl.DataFrame({"line": lines}, {"line": pl.Int64})
    return numbers.with_columns(source=pl.lit(place), stem=pl.lit(source.stem))
