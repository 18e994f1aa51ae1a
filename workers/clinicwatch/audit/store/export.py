"""Export decisions as CSV that is safe to open in a spreadsheet."""

from typing import BinaryIO

import polars as pl

from clinicwatch.audit.store.commit import COLUMNS, as_rows

# The columns after these concern only an audit, and are left out.
_COLUMNS = COLUMNS[: COLUMNS.index("newest_risk") + 1]


def write_decisions(file: BinaryIO, decisions: pl.DataFrame, *, header: bool) -> None:
    """Write decisions with the columns of `audit.decisions`.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, as it does from the
    SQL function `audit.as_text`.
    """
    escape_formulas = pl.col(pl.String).str.replace(r"^(\s*[-=+@]|[\t\r])", "'$1")
    as_rows(decisions).select(_COLUMNS).with_columns(escape_formulas).write_csv(
        file, include_header=header, datetime_format="%Y-%m-%dT%H:%M:%S%.f%:z"
    )
