"""Telling a file's format from its content, and reading a whole input as tables."""

import re
from collections.abc import Iterator
from itertools import chain, groupby
from pathlib import Path

import polars as pl

from clinicwatch.feeds import delimited, fhir, hl7v2, objects, results, typed
from clinicwatch.feeds.delimited import Block
from clinicwatch.feeds.layout import Form, Table, WrongKindError
from clinicwatch.feeds.report import Report
from clinicwatch.feeds.results import Result
from clinicwatch.feeds.sources import BLOCK, Source, readable, sources

_SPREADSHEETS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")
_JSON = re.compile(r'\s*(\[\s*|(.*\n){1,2})?\{\s*["}]')  # its first two lines may be bad rows
_ROW = 200  # about the characters in a row, to weigh rows against blocks

Piece = Block | Table | Result


def tables(path: Path, form: Form, encoding: str | None, report: Report) -> Iterator[Table]:
    """Tables of a useful size: large files are cut up, and small ones are joined."""
    for _, alike in groupby(_pieces(path, form, encoding, report), _shape):
        waiting, size = [], 0
        for piece in alike:
            waiting.append(piece)
            size += _size(piece)
            if size >= BLOCK:
                yield _join(waiting, report)
                waiting, size = [], 0
        if waiting:
            yield _join(waiting, report)


def _pieces(path: Path, form: Form, encoding: str | None, report: Report) -> Iterator[Piece]:
    for source in sources(path):
        try:
            with readable(source.name):
                yield from _read(source, form, encoding, report)
        except WrongKindError as error:
            if source.alone:
                raise
            report.skip(str(error))


def _read(source: Source, form: Form, encoding: str | None, report: Report) -> Iterator[Piece]:
    if source.head.startswith(b"PAR1"):
        yield from typed.parquet(source, form, report)
        return
    if source.head.startswith(_SPREADSHEETS):
        yield from typed.spreadsheet(source, form, report)
        return
    with source.text(encoding) as text:
        start = text.read(4096)
        text.seek(0)
        if form.vocabulary and hl7v2.is_message(start):
            yield from hl7v2.results(source.name, text, form.vocabulary, report)
        elif _JSON.match(start):
            documents = objects.documents(source, text, report)
            first = next(documents)
            documents = chain([first], documents)
            if form.vocabulary and fhir.is_resource(first[2]):
                for document in documents:
                    yield from fhir.results(document, form.vocabulary, report, {})
            else:
                yield from objects.tables(source, documents, form, report)
        else:
            yield from delimited.blocks(source, text, form)


def _shape(piece: Piece) -> object:
    if isinstance(piece, Table):
        return piece.rows.schema, piece.units
    return piece.dialect if isinstance(piece, Block) else Result


def _size(piece: Piece) -> int:
    if isinstance(piece, Table):
        return _ROW * piece.rows.height
    return len(piece.text) if isinstance(piece, Block) else _ROW


def _join(pieces: list[Piece], report: Report) -> Table:
    if blocks := [piece for piece in pieces if isinstance(piece, Block)]:
        return delimited.parse(blocks, report)
    if parts := [piece for piece in pieces if isinstance(piece, Table)]:
        return parts[0]._replace(rows=pl.concat(part.rows for part in parts))
    return Table(results.as_rows([piece for piece in pieces if isinstance(piece, Result)]))
