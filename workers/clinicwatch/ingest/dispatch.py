"""Telling a file's format from its content, and reading a whole input as tables and results."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import chain, groupby
from pathlib import Path
from typing import TextIO

import polars as pl

from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.files import BLOCK, SNIFF_BYTES, Source, readable, sources
from clinicwatch.ingest.fhir import reader as fhir
from clinicwatch.ingest.fhir import references
from clinicwatch.ingest.hl7 import parser
from clinicwatch.ingest.hl7 import reader as hl7v2
from clinicwatch.ingest.observations.code_mapping import CodeMapper
from clinicwatch.ingest.observations.types import ParsedObservation
from clinicwatch.ingest.tables import delimited, json_rows, parquet_xlsx
from clinicwatch.ingest.tables.columns import Form, Table, WrongKindError
from clinicwatch.ingest.tables.delimited import Block

_SPREADSHEETS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")
_JSON = re.compile(r'\s*(\[\s*|(.*\n){1,2})?\{\s*["}]')  # its first two lines may be bad rows
_ROW = 200  # about the characters in a row, to weigh rows against blocks

Piece = Block | Table | ParsedObservation


def read(
    path: Path,
    form: Form,
    encoding: str | None,
    report: Diagnostics,
    interpreter: CodeMapper | None,
) -> Iterator[Table | list[ParsedObservation]]:
    """Parts of a useful size: large files are cut up, and small ones are joined.

    Without an interpreter, HL7 and FHIR are files of the wrong kind.
    """
    for _, alike in groupby(_pieces(path, form, encoding, report, interpreter), _shape):
        waiting, size = [], 0
        for piece in alike:
            waiting.append(piece)
            size += _size(piece)
            if size >= BLOCK:
                yield _join(waiting, report)
                waiting, size = [], 0
        if waiting:
            yield _join(waiting, report)


def _pieces(
    path: Path,
    form: Form,
    encoding: str | None,
    report: Diagnostics,
    interpreter: CodeMapper | None,
) -> Iterator[Piece]:
    scope = references.ReferenceScope(
        cache(lambda: references.directory(_resources(path, encoding)))
    )

    def of_text(source: Source, text: TextIO) -> Iterator[Piece]:
        start = text.read(SNIFF_BYTES)
        text.seek(0)
        if interpreter and parser.is_message(start):
            yield from hl7v2.read_observations(source.name, text, interpreter)
        elif _JSON.match(start):
            documents = json_rows.documents(source, text, report)
            first = next(documents)
            documents = chain([first], documents)
            if interpreter and fhir.is_resource(first[2]):
                for document in documents:
                    yield from fhir.read_observations(*document, interpreter, scope)
            else:
                yield from json_rows.tables(source, documents, form, report)
        else:
            yield from delimited.blocks(source, text, form)

    for source in sources(path):
        try:
            with readable(source.name):
                if source.head.startswith(b"PAR1"):
                    yield from parquet_xlsx.parquet(source, form, report)
                elif source.head.startswith(_SPREADSHEETS):
                    yield from parquet_xlsx.spreadsheet(source, form, report)
                else:
                    with source.text(encoding) as text:
                        yield from of_text(source, text)
        except WrongKindError as error:
            if source.alone:
                raise
            report.skip(str(error))


def _resources(path: Path, encoding: str | None) -> Iterator[object]:
    """All the input's JSON, read once more: a bulk export has each kind in a file of its own."""
    for source in sources(path):
        with readable(source.name), source.text(encoding) as text:
            if _JSON.match(text.read(SNIFF_BYTES)):
                text.seek(0)
                documents = json_rows.documents(source, text, Diagnostics(lambda _: None))
                yield from (content for _, _, content in documents)


def _shape(piece: Piece) -> object:
    if isinstance(piece, Table):
        return piece.rows.schema, piece.units
    return piece.dialect if isinstance(piece, Block) else ParsedObservation


def _size(piece: Piece) -> int:
    if isinstance(piece, Table):
        return _ROW * piece.rows.height
    return len(piece.text) if isinstance(piece, Block) else _ROW


def _join(pieces: list[Piece], report: Diagnostics) -> Table | list[ParsedObservation]:
    if blocks := [piece for piece in pieces if isinstance(piece, Block)]:
        return delimited.parse(blocks, report)
    if parts := [piece for piece in pieces if isinstance(piece, Table)]:
        return parts[0]._replace(rows=pl.concat(part.rows for part in parts))
    return [piece for piece in pieces if isinstance(piece, ParsedObservation)]
