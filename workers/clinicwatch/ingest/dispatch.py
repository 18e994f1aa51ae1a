"""Detecting each file's format from its content, and reading an input with the right parsers."""

from collections.abc import Iterator
from functools import cache
from itertools import chain, groupby
from pathlib import Path
from typing import TextIO

import polars as pl

from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.files import (
    BLOCK_SIZE,
    SNIFF_BYTES,
    Source,
    explain_read_errors,
    open_sources,
)
from clinicwatch.ingest.fhir import reader as fhir_reader
from clinicwatch.ingest.fhir.references import ReferenceScope, index_resources
from clinicwatch.ingest.hl7 import reader as hl7_reader
from clinicwatch.ingest.hl7.parser import looks_like_hl7
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import ParsedObservation
from clinicwatch.ingest.tables import delimited, json_rows, parquet_xlsx
from clinicwatch.ingest.tables.columns import Table, TableSpec, WrongKindError
from clinicwatch.ingest.tables.delimited import TextBlock

_PARQUET_MAGIC = b"PAR1"
_SPREADSHEET_MAGIC = (b"PK\3\4", b"\xd0\xcf\x11\xe0")  # A ZIP file, and the older binary format.
_CHARACTERS_PER_ROW = 200  # A rough figure, to compare a number of rows with `BLOCK_SIZE`.

Batch = Table | list[ParsedObservation]
_Piece = TextBlock | Table | ParsedObservation  # What a parser yields.


def read_batches(
    path: Path,
    spec: TableSpec,
    encoding: str | None,
    diagnostics: Diagnostics,
    mapper: CodeMapper | None,
) -> Iterator[Batch]:
    """Yield an input in batches of about `BLOCK_SIZE`: large files are split, small ones combined.

    Without a mapper, only tables are read, and HL7 and FHIR count as files of the wrong kind.
    """
    pieces = _parse_files(path, spec, encoding, diagnostics, mapper)
    for _, compatible in groupby(pieces, _compatibility_key):
        pending: list[_Piece] = []
        size = 0
        for piece in compatible:
            pending.append(piece)
            size += _approximate_size(piece)
            if size >= BLOCK_SIZE:
                yield _combine(pending, diagnostics)
                pending = []
                size = 0
        if pending:
            yield _combine(pending, diagnostics)


def _parse_files(
    path: Path,
    spec: TableSpec,
    encoding: str | None,
    diagnostics: Diagnostics,
    mapper: CodeMapper | None,
) -> Iterator[_Piece]:
    # A FHIR bulk export has each type of resource in its own file, so a reference may lead to any
    # file. The input is read a second time, once, if a reference needs that.
    scope = ReferenceScope(cache(lambda: index_resources(_all_json(path, encoding))))
    for source in open_sources(path):
        try:
            with explain_read_errors(source.name):
                if source.head.startswith(_PARQUET_MAGIC):
                    yield from parquet_xlsx.read_parquet(source, spec, diagnostics)
                elif source.head.startswith(_SPREADSHEET_MAGIC):
                    yield from parquet_xlsx.read_spreadsheet(source, spec, diagnostics)
                else:
                    with source.text(encoding) as text:
                        yield from _parse_text(source, text, spec, diagnostics, mapper, scope)
        except WrongKindError as error:
            if source.named_by_user:
                raise
            diagnostics.skip_file(str(error))


def _parse_text(
    source: Source,
    text: TextIO,
    spec: TableSpec,
    diagnostics: Diagnostics,
    mapper: CodeMapper | None,
    scope: ReferenceScope,
) -> Iterator[_Piece]:
    start = _peek(text)
    if mapper and looks_like_hl7(start):
        yield from hl7_reader.read_observations(source.name, text, mapper)
    elif json_rows.looks_like_json(start):
        documents = json_rows.read_documents(source, text, diagnostics)
        first = next(documents)
        documents = chain([first], documents)
        if mapper and fhir_reader.is_resource(first.content):
            for location, line, content in documents:
                yield from fhir_reader.read_observations(location, line, content, mapper, scope)
        else:
            yield from json_rows.to_tables(source, documents, spec, diagnostics)
    else:
        yield from delimited.read_blocks(source, text, spec)


def _all_json(path: Path, encoding: str | None) -> Iterator[object]:
    """Yield every JSON value in an input, without reporting its bad lines a second time."""
    for source in open_sources(path):
        with explain_read_errors(source.name), source.text(encoding) as text:
            if json_rows.looks_like_json(_peek(text)):
                for document in json_rows.read_documents(source, text, Diagnostics.silent()):
                    yield document.content


def _peek(text: TextIO) -> str:
    start = text.read(SNIFF_BYTES)
    text.seek(0)
    return start


def _compatibility_key(piece: _Piece) -> object:
    """Return a value that is equal for pieces that can be combined into one batch."""
    if isinstance(piece, Table):
        return piece.rows.schema, piece.conversions
    return piece.dialect if isinstance(piece, TextBlock) else ParsedObservation


def _approximate_size(piece: _Piece) -> int:
    if isinstance(piece, Table):
        return _CHARACTERS_PER_ROW * piece.rows.height
    return len(piece.text) if isinstance(piece, TextBlock) else _CHARACTERS_PER_ROW


def _combine(pieces: list[_Piece], diagnostics: Diagnostics) -> Batch:
    """Combine pieces, which are all of one type, into a batch."""
    if blocks := [piece for piece in pieces if isinstance(piece, TextBlock)]:
        return delimited.parse_blocks(blocks, diagnostics)
    if tables := [piece for piece in pieces if isinstance(piece, Table)]:
        return tables[0]._replace(rows=pl.concat(table.rows for table in tables))
    return [piece for piece in pieces if isinstance(piece, ParsedObservation)]
