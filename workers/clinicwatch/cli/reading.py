"""The options that settle an ambiguous file, and the reader that they configure."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import polars as pl
from typer import Option

from clinicwatch.events import tables
from clinicwatch.events.vocabulary import Vocabulary

Dates = Annotated[
    Literal["dmy", "mdy", "ymd"] | None,
    Option("--dates", help="The order of day, month and year, where a file leaves it open."),
]
Encoding = Annotated[
    str | None,
    Option("--encoding", help="The code page of files that are not Unicode, such as cp1252."),
]
Decimal = Annotated[
    Literal["point", "comma"] | None,
    Option("--decimal", help="The decimal mark, where a file leaves it open."),
]


@dataclass(frozen=True)
class Reader:
    """Reads the user's files, and reports on standard error what it could not use."""

    dates: Dates = None
    encoding: Encoding = None
    decimal: Decimal = None

    def visits(self, path: Path, vocabulary: Vocabulary) -> Iterator[pl.DataFrame]:
        return tables.visits(path, vocabulary)

    def positives(self, path: Path, vocabulary: Vocabulary) -> pl.DataFrame:
        return tables.positives(path, vocabulary)

    def incidence(self, path: Path, populations: Path | None = None) -> pl.DataFrame:
        return tables.incidence(path, populations)
