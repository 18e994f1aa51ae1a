"""Coded results, as FHIR and HL7 send them one by one, joined into visits."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Literal, NamedTuple

import msgspec
import polars as pl

from clinicwatch.events import units
from clinicwatch.events.files.report import MEASUREMENT, Report
from clinicwatch.events.files.typed import text_of
from clinicwatch.events.vocabulary import Vocabulary

Standing = Literal["preliminary", "final", "revised"]
_PRECEDENCE: tuple[Standing, ...] = ("preliminary", "final", "revised")


class Value(NamedTuple):
    measurement: str
    trust: int  # the place of its code in the profile's list
    number: float


class Result(NamedTuple):
    """One version of one result. A withdrawal is a revision without values."""

    source: str
    line: int
    patient_id: str
    time: str
    clinic_id: str
    region: str
    name: str  # shared by the versions of a result
    standing: Standing
    values: list[Value]


def known_code(codes: Sequence[str], vocabulary: Vocabulary, report: Report) -> str | None:
    """The first of a result's codes that the profile lists. If none is, that is counted."""
    code = next((code for code in codes if code in vocabulary.codes), None)
    if code is None:
        given = next(filter(None, codes), "")[:32]
        cause = f"code {given!r} is not in the profile" if given else "a result has no code"
        report.warn(f"{cause}, and is ignored", noun="result")
    return code


def value(code: str, number: float, unit: str, vocabulary: Vocabulary) -> Value:
    """A number in the profile's unit. Raises ValueError if its own cannot be converted."""
    name = vocabulary.codes[code]
    measurement = vocabulary.measurements[name]
    try:
        _, factor, offset = units.conversion(unit, measurement)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    if (factor, offset) != (1, 0):
        number = round(number * factor + offset, units.DECIMALS)
    if abs(number) == float("inf"):
        raise ValueError(f"{name} is not a number")
    return Value(name, measurement.codes.index(code), number)


def as_rows(results: Sequence[Result]) -> pl.DataFrame:
    """The patient and the time are left as text, to be read as any table's are."""
    schema = dict.fromkeys(Result._fields, pl.String()) | {"line": pl.Int64, "values": pl.Binary}
    rows = [
        (r.source, r.line, *map(text_of, r[2:-1]), msgspec.msgpack.encode(r.values))
        for r in results
    ]
    return pl.DataFrame(rows, schema, orient="row")


def as_visits(batches: Iterable[pl.DataFrame], vocabulary: Vocabulary) -> Iterator[pl.DataFrame]:
    """A patient's results at one instant are a visit. No instant may span two batches."""
    decode = msgspec.msgpack.Decoder(list[Value]).decode
    names = list(vocabulary.measurements)
    for batch in batches:
        # A result's values are those of its last revision, or else of its firmest versions.
        result = "patient_id", "time", "name"
        standing = pl.col("standing").cast(pl.Enum(_PRECEDENCE)).to_physical()
        firmness = standing + (pl.col("standing") == "revised") * pl.col("position")
        batch = batch.filter(firmness == firmness.max().over(result))
        batch = batch.sort("time", "patient_id", "clinic_id", "region", "position", nulls_last=True)
        moments = batch.select(pl.struct("patient_id", "time").rle_id(), "values").with_row_index()
        firsts, visits = [], []
        for _, group in groupby(moments.iter_rows(), lambda row: row[1]):
            rows = list(group)
            for visit in _gather([decode(values) for _, _, values in rows]):
                firsts.append(rows[0][0])
                visits.append([visit.get(name) for name in names])
        if visits:
            schema = {MEASUREMENT + name: pl.Float64 for name in names}
            numbers = pl.DataFrame(visits, schema, orient="row")
            yield batch.drop("name", "standing", "values")[firsts].hstack(numbers)


def _gather(results: list[list[Value]]) -> list[dict[str, float]]:
    """One visit, or more where equally trusted results disagree: then all are used."""
    best: dict[str, int] = {}
    for measurement, trust, _ in (value for values in results for value in values):
        best[measurement] = min(trust, best.get(measurement, trust))
    visits: list[dict[str, float]] = []
    for values in sorted(results):
        given = {name: number for name, trust, number in values if trust == best[name]}
        agreeing = (v for v in visits if all(v.get(k, x) == x for k, x in given.items()))
        if (visit := next(agreeing, None)) is not None:
            visit.update(given)
        elif given:
            visits.append(given)
    return visits
