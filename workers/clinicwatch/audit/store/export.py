"""Decisions as CSV that a spreadsheet will not run."""

from typing import BinaryIO

import polars as pl

from clinicwatch.audit.store.commit import as_rows


def write_decisions(file: BinaryIO, decisions: pl.DataFrame, *, header: bool) -> None:
    """Text that could pass for a formula gets a leading apostrophe, as in `audit.as_text`."""
    as_text = pl.col(pl.String).str.replace(r"^(\s*[-=+@]|[\t\r])", "'$1")
    as_rows(decisions).with_columns(as_text).write_csv(
        file, include_header=header, datetime_format="%Y-%m-%dT%H:%M:%S%.f%:z"
    )
