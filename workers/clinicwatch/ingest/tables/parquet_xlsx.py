"""Reading Parquet files and spreadsheets."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import polars as pl
from python_calamine import CalamineError, CalamineWorkbook

from clinicwatch.errors import InputError
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.files import Source
from clinicwatch.ingest.tables.columns import MAX_HEADER_LINE, Table, TableSpec, WrongKindError
from clinicwatch.ingest.tables.typed_cells import (
    BATCH_ROWS,
    cell_to_text,
    cells_to_frame,
    row_locations,
    text_column,
)

_PARQUET_BATCH_ROWS = 65_536


def read_parquet(source: Source, spec: TableSpec, diagnostics: Diagnostics) -> Iterator[Table]:
    """Yield a Parquet file's rows in batches. A struct called `measurements` is flattened."""
    try:
        scan = pl.scan_parquet(source.stream)
        if isinstance(scan.collect_schema().get("measurements"), pl.Struct):
            scan = scan.unnest("measurements")
        header = scan.collect_schema().names()
        spec.find_header(source.name, [header])  # This raises if a required column is missing.
        layout = spec.layout(source.name, header)
        names = {role: header[position] for role, position in layout.positions.items()}
        numeric = {name for role, name in names.items() if role in spec.numeric_roles}
        offset = 0
        # Slices are used because `collect_batches` reads ahead without a bound.
        while (cells := scan.slice(offset, _PARQUET_BATCH_ROWS).collect()).height:
            cells = cells.with_columns(
                _to_text_or_floats(cells[name], name in numeric) for name in set(names.values())
            )
            lines = range(offset + 1, offset + 1 + cells.height)
            locations = row_locations(f"{source.name}, row", source.stem, lines)
            yield layout.to_table(cells, locations, diagnostics)
            offset += cells.height
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        # Polars' own message is not shown, because it may quote cells.
        raise InputError(f"cannot read {source.name} as Parquet: {type(error).__name__}") from None


def read_spreadsheet(source: Source, spec: TableSpec, diagnostics: Diagnostics) -> Iterator[Table]:
    """Yield, in batches, the rows of the one sheet that has the columns that `spec` requires.

    A cell with an error, such as #DIV/0!, is read as empty, and so counts as missing.
    """
    try:
        book = CalamineWorkbook.from_filelike(source.stream)
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
        }
    except CalamineError:
        raise WrongKindError(f"{source.name}: not a spreadsheet, or a damaged one") from None
    sheet_name, header_index = _find_sheet(source.name, sheets, spec)
    rows = sheets[sheet_name]
    layout = spec.layout(source.name, _row_to_text(rows[header_index]))
    data_start = header_index + 1
    if data_start < len(rows):
        next_row = _row_to_text(rows[data_start])
        if with_units := spec.layout_with_unit_row(source.name, layout, next_row):
            layout = with_units
            data_start += 1
    for start in range(data_start, len(rows), BATCH_ROWS):
        batch = rows[start : start + BATCH_ROWS]
        lines = range(start + 1, start + 1 + len(batch))
        locations = row_locations(f"{source.name}, row", source.stem, lines)
        cells = cells_to_frame(zip(*batch, strict=True), layout, spec)
        yield layout.to_table(cells, locations, diagnostics)


def _find_sheet(
    file_name: str, sheets: Mapping[str, Sequence[Sequence[object]]], spec: TableSpec
) -> tuple[str, int]:
    """Return the name of the only sheet with a valid header, and the index of its header row."""
    matches = {}
    errors = []
    for name, rows in sheets.items():
        try:
            matches[name] = spec.find_header(file_name, map(_row_to_text, rows[:MAX_HEADER_LINE]))
        except WrongKindError as error:
            errors.append(error)
    if not matches:
        raise errors[0] if errors else WrongKindError(f"{file_name}: it is empty")
    if len(matches) > 1:
        names = ", ".join(map(repr, matches))
        raise InputError(f"{file_name}: sheets {names} could each be the {spec.kind}; keep one")
    return matches.popitem()


def _row_to_text(row: Sequence[object]) -> list[str]:
    return list(map(cell_to_text, row))


def _to_text_or_floats(column: pl.Series, has_numeric_role: bool) -> pl.Series:
    if has_numeric_role and column.dtype.is_numeric():
        if column.dtype == pl.Float32:  # By way of text, a 32-bit 37.4 stays 37.4.
            column = column.cast(pl.String)
        return column.cast(pl.Float64)
    if column.dtype.is_float():
        return text_column(column.to_list()).alias(column.name)
    if isinstance(column.dtype, pl.Time):
        return column.dt.to_string("%T%.f")
    if column.dtype.is_nested() or column.dtype in (pl.Duration, pl.Binary):
        with suppress(pl.exceptions.PolarsError):
            return column.cast(pl.String)
        # As in `cell_to_text`, what has no text becomes NUL, which is reported if it is used.
        return column.is_not_null().replace_strict(
            {True: "\0", False: None}, return_dtype=pl.String
        )
    return column.cast(pl.String)
