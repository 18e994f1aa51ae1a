"""Turning the typed cells of spreadsheets, JSON and Parquet into columns of text or floats."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from types import NoneType

import polars as pl

from clinicwatch.ingest.tables.columns import ColumnLayout, TableSpec

BATCH_ROWS = 10_000  # The number of rows in one table that is built from Python objects.


def cell_to_text(cell: object) -> str:
    """Return a cell as a person would type it: an identifier stored as 12.0 becomes "12".

    What cannot be stored as text becomes NUL, which is reported if the cell is used.
    """
    match cell:
        case None:
            return ""
        case str():
            # Half of a surrogate pair cannot be encoded.
            return cell if cell.isascii() else re.sub(r"[\ud800-\udfff]", "\0", cell)
        case float() if cell.is_integer() and abs(cell) < 1e15:
            return str(int(cell))
        case list() | dict():
            return "\0"
    return str(cell)


def cells_to_frame(
    columns: Iterable[Sequence[object]], layout: ColumnLayout, spec: TableSpec
) -> pl.DataFrame:
    """Return columns of Python objects as the `cells` that `ColumnLayout.to_table` takes."""
    numeric = {layout.positions[role] for role in spec.numeric_roles if role in layout.positions}
    return pl.DataFrame(
        (_numeric_column(cells) if position in numeric else text_column(cells)).alias(str(position))
        for position, cells in enumerate(columns)
    )


def text_column(cells: Sequence[object]) -> pl.Series:
    """Return cells as text, with null for an empty cell."""
    # Most cells are ASCII text, for which the call is skipped for speed.
    texts = [cell if type(cell) is str and cell.isascii() else cell_to_text(cell) for cell in cells]
    return pl.Series(texts, dtype=pl.String).replace("", None)


def row_locations(source: str, stem: str, lines: Sequence[int]) -> pl.DataFrame:
    """Return the `locations` that `ColumnLayout.to_table` takes, for rows of one file."""
    locations = pl.DataFrame({"line": lines}, {"line": pl.Int64})
    return locations.with_columns(source=pl.lit(source), stem=pl.lit(stem))


def _numeric_column(cells: Sequence[object]) -> pl.Series:
    """Return cells as floats if they all are numbers, and otherwise as text to be parsed."""
    if set(map(type, cells)) <= {float, int, NoneType}:
        with suppress(OverflowError, TypeError):  # An integer may have hundreds of digits.
            return pl.Series(cells, dtype=pl.Float64)
    # With an exponent, a float stays exact and its point cannot be read as a thousands separator.
    return text_column(
        [f"{cell:.16e}" if type(cell) is float and math.isfinite(cell) else cell for cell in cells]
    )
