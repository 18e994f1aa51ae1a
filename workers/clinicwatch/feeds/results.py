"""Coded results, as FHIR and HL7 send them one by one, joined into visits."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from hashlib import sha256
from itertools import groupby
from typing import NamedTuple

import msgspec
import polars as pl

from clinicwatch.events import units
from clinicwatch.events.message import unreadable_json
from clinicwatch.events.results import standing_results
from clinicwatch.events.visit import MAX_IDENTIFIER_LENGTH, SourceResult
from clinicwatch.events.vocabulary import Vocabulary
from clinicwatch.feeds.report import MEASUREMENT, Report
from clinicwatch.feeds.sorter import sorted_by
from clinicwatch.feeds.typed import text_of


class Value(NamedTuple):
    measurement: str
    trust: int  # the place of its code in the profile's list
    number: float | str  # text, if it is no number


class Result(NamedTuple):
    """One version of one result. A withdrawal is a correction without values."""

    source: str
    line: int
    patient_id: str
    time: str
    clinic_id: str
    region: str
    result_id: str  # shared by the versions of a result
    is_named: bool  # by its source; if not, the id holds only at its instant
    revision: int
    values: list[Value]


class _Version(NamedTuple):
    result_id: str
    revision: int
    time: int
    number: int  # of its row
    in_series: bool = False


@dataclass
class _Visit:
    numbers: dict[str, float] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    results: dict[str, SourceResult] = field(default_factory=dict)


def milliseconds(time: object) -> int:
    """Of an ISO 8601 time that stamps a version, or else 0. Only their order matters."""
    with suppress(ValueError, OverflowError):
        parsed = datetime.fromisoformat(str(time))
        return int(1000 * parsed.replace(tzinfo=parsed.tzinfo or UTC).timestamp())
    return 0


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


def unreadable(code: str, text: str, vocabulary: Vocabulary) -> Value:
    return Value(vocabulary.codes[code], 0, text_of(text))


def as_rows(results: Sequence[Result]) -> pl.DataFrame:
    """The patient and the time are left as text, to be read as any table's are."""
    kinds = {"line": pl.Int64, "is_named": pl.Boolean, "revision": pl.Int64, "values": pl.Binary}
    rows = [
        (
            *(r.source, r.line, *map(text_of, (r.patient_id, r.time, r.clinic_id, r.region))),
            *(_fit(text_of(r.result_id)), r.is_named, r.revision, msgspec.msgpack.encode(r.values)),
        )
        for r in results
    ]
    return pl.DataFrame(rows, dict.fromkeys(Result._fields, pl.String) | kinds, orient="row")


def _fit(name: str) -> str:
    fits = len(name) <= MAX_IDENTIFIER_LENGTH and "\0" not in name
    return name if fits else sha256(name.encode()).hexdigest()


def identified(rows: pl.DataFrame) -> pl.DataFrame:
    """With a `hash` that a result's versions share. The times must have been read."""
    at_instant = pl.format("{}@{}", "result_id", pl.col("time").dt.to_string("%Y%m%dT%H%M%S%.fZ"))
    rows = rows.with_columns(result_id=pl.when("is_named").then("result_id").otherwise(at_instant))
    return rows.with_columns(hash=pl.struct("patient_id", "result_id").hash())


def as_visits(batches: Iterable[pl.DataFrame], vocabulary: Vocabulary) -> Iterator[pl.DataFrame]:
    """A patient's standing results at one instant are a visit. No `hash` may span two batches."""
    decode = msgspec.msgpack.Decoder(list[Value]).decode
    names = list(vocabulary.measurements)
    schema = {MEASUREMENT + name: pl.Float64 for name in names}
    schema |= {"withdrawn": pl.Boolean, "results": pl.String, "unreadable": pl.String}  # type: ignore[dict-item]
    for batch in sorted_by("time", map(_standing, batches)):
        batch = batch.sort("time", "patient_id", "clinic_id", "region", "position", nulls_last=True)
        moment = pl.struct("patient_id", "time").rle_id()
        moments = batch.select(
            moment, "values", "result_id", "revision", "in_series"
        ).with_row_index()
        firsts, visits = [], []
        for _, group in groupby(moments.iter_rows(), lambda row: row[1]):
            rows = list(group)
            for visit in _gather([(decode(row[2]), row[3], row[4], row[5]) for row in rows]):
                firsts.append(rows[0][0])
                visits.append(
                    [
                        *map(visit.numbers.get, names),
                        not (visit.numbers or visit.texts),  # it only withdraws results
                        msgspec.json.encode(visit.results).decode(),
                        unreadable_json(visit.texts) if visit.texts else None,
                    ]
                )
        rest = batch.drop("result_id", "is_named", "revision", "values", "hash", "in_series")
        yield rest[firsts].hstack(pl.DataFrame(visits, schema, orient="row"))


def _standing(batch: pl.DataFrame) -> pl.DataFrame:
    is_alone = batch["hash"].is_unique()
    others = batch.filter(~is_alone).sort("patient_id", "position")
    versions = others.select(
        "patient_id",
        "result_id",
        "revision",
        pl.col("time").to_physical(),
        number=pl.int_range(pl.len()),
    )
    kept = [
        version.number
        for _, rows in groupby(versions.iter_rows(), lambda row: row[0])
        for version in standing_results(_Version(*row[1:]) for row in rows)
    ]
    # The worker will not see the versions that are dropped here, and must not guess without them.
    in_series = pl.col("time").n_unique().over("patient_id", "result_id") > 1
    alone = batch.filter(is_alone).with_columns(in_series=False)
    return pl.concat([alone, others[kept].with_columns(in_series=in_series)])


def _gather(results: list[tuple[list[Value], str, int, bool]]) -> list[_Visit]:
    """One visit, or more where equally trusted results disagree: then all are used."""

    def numeric(values: list[Value]) -> list[tuple[str, int, float]]:
        return [(name, trust, x) for name, trust, x in values if not isinstance(x, str)]

    best: dict[str, int] = {}
    for name, trust, _ in (value for values, *_ in results for value in numeric(values)):
        best[name] = min(trust, best.get(name, trust))
    visits = [_Visit()]
    for values, result_id, revision, in_series in sorted(
        results, key=lambda result: numeric(result[0])
    ):
        given = {name: x for name, trust, x in numeric(values) if trust == best[name]}
        texts = {name: x for name, _, x in values if isinstance(x, str) and name not in best}
        agreeing = (v for v in visits if all(v.numbers.get(k, x) == x for k, x in given.items()))
        if (visit := next(agreeing, None)) is None:
            visits.append(visit := _Visit())
        visit.numbers |= given
        visit.texts |= texts
        known = visit.results[result_id].measurements if result_id in visit.results else []
        visit.results[result_id] = SourceResult(
            revision, sorted({*known, *given, *texts}), in_series
        )
    return visits
