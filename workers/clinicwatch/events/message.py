"""Visits as Kafka messages: writing them, and reading bytes that may be anything."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from itertools import accumulate, chain
from math import nan
from types import NoneType
from typing import Any, Literal, NamedTuple, Protocol
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import polars as pl
from msgspec import UNSET

from clinicwatch.events.foreign import format_of
from clinicwatch.events.values import read_value, readings
from clinicwatch.events.visit import (
    CLOCK_SKEW,
    EARLIEST,
    MAX_UNREADABLE_LENGTH,
    TIME,
    Cell,
    SourceResult,
    Visit,
    completed,
)
from clinicwatch.events.vocabulary import Vocabulary

MAX_MESSAGE_BYTES = 65_536
MAX_NESTING = 16

Cause = Literal[
    "empty", "oversized", "malformed", "invalid", "future", "conflict", "expired", "rewound"
]
LOSSES = ("expired", "rewound")  # these stand for records that Kafka no longer has
Headers = Sequence[tuple[str, bytes | None]]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PLAIN = frozenset((float, NoneType))
_decode = msgspec.json.Decoder(Visit).decode
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)


class Record(Protocol):
    """What is needed of a Kafka record."""

    @property
    def partition(self) -> int: ...
    @property
    def offset(self) -> int: ...
    @property
    def key(self) -> bytes | None: ...
    @property
    def value(self) -> bytes | None: ...
    @property
    def headers(self) -> Headers: ...


class DeadLetter(NamedTuple):
    """A record that cannot be used, kept whole."""

    cause: Cause
    detail: str
    partition: int
    offset: int
    key: bytes | None = None
    value: bytes | None = None
    headers: Headers = ()

    @classmethod
    def of(cls, record: Record, cause: Cause, detail: str) -> "DeadLetter":
        content = record.key, record.value, record.headers
        return cls(cause, detail, record.partition, record.offset, *content)

    def without_content(self) -> "DeadLetter":
        """For a topic that will not take it whole."""
        detail = f"{self.detail}; only audit.dead_letters has the content"
        return DeadLetter(self.cause, detail, self.partition, self.offset)


class Decoded(NamedTuple):
    visits: pl.DataFrame  # with the columns `kafka_partition` and `kafka_offset`
    dead_letters: list[DeadLetter]
    unknown: Counter[str]  # measurements that the profile lacks
    unkeyed: bool  # some visit came without a key


class _UnusableError(Exception):
    """The one error that makes a dead letter, with its cause and detail. Any other stops us."""


def encode(visits: pl.DataFrame) -> Iterator[tuple[bytes, bytes]]:
    """The key and value of each visit."""
    visits = completed(visits)
    revision, time = pl.col("revision"), pl.col("time").dt.strftime("%Y-%m-%dT%H:%M:%S%.fZ")
    numbers = measurements_json().str.strip_prefix("{").str.strip_suffix("}").replace("", None)
    texts = pl.col("unreadable").str.strip_prefix("{").str.strip_suffix("}")
    values = pl.concat_str(
        pl.struct("visit_id", "patient_id", time, "clinic_id", "region")
        .struct.json_encode()
        .str.strip_suffix("}"),
        pl.when(revision > 0).then(pl.format(',"revision":{}', revision)),
        pl.when("withdrawn").then(pl.lit(',"withdrawn":true')),
        ',"results":' + pl.col("results"),
        pl.lit(',"measurements":{'),
        pl.concat_str(numbers, texts, separator=",", ignore_nulls=True),
        pl.lit("}}"),
        ignore_nulls=True,
    )
    return visits.select(key="patient_id", value=values).cast(pl.Binary).iter_rows()


def measurements_json() -> pl.Expr:
    """The measurements that a visit has, as a JSON object."""
    every = pl.col("measurements").struct.json_encode()
    return every.str.replace_all(r'(?:"\w+":null,?)+', "").str.replace(",}", "}", literal=True)


def decode(records: Sequence[Record], vocabulary: Vocabulary) -> Decoded:
    """Each record becomes a visit or a dead letter."""
    zone, latest = ZoneInfo(vocabulary.zone), datetime.now(UTC) + CLOCK_SKEW
    known = vocabulary.measurements.keys()
    visits: list[Visit] = []
    used, dead_letters, unknown = [], [], Counter[str]()
    unreadable: dict[int, str] = {}
    for record in records:
        try:
            visit = _parse(record.value)
            _check(visit, zone, latest)
            given = visit.measurements or {}
            if not given.keys() <= known or not _PLAIN.issuperset(map(type, given.values())):
                visit.measurements, texts = _translate(given, vocabulary, unknown)
                if texts:
                    unreadable[len(visits)] = unreadable_json(texts)
        except _UnusableError as error:
            cause, detail = error.args
            if foreign := format_of(record.value or b""):
                detail = f"it looks like {foreign}, not a visit ({detail})"
            dead_letters.append(DeadLetter.of(record, cause, detail))
        else:
            visits.append(visit)
            used.append(record)
    columns = [
        pl.Series("kafka_partition", [record.partition for record in used], pl.Int64),
        pl.Series("kafka_offset", [record.offset for record in used], pl.Int64),
    ]
    if unreadable:
        columns.append(pl.Series("unreadable", map(unreadable.get, range(len(used))), pl.String))
    unkeyed = not all(record.key for record in used)
    return Decoded(as_frame(visits, vocabulary).hstack(columns), dead_letters, unknown, unkeyed)


def unreadable_json(texts: Mapping[str, str]) -> str:
    """The values that are no numbers, cut short and without NUL, which Postgres refuses.

    One that only its table's decimal mark made unreadable must not pass for a number in a message.
    """
    kept = {}
    for name, text in texts.items():
        short = text[:MAX_UNREADABLE_LENGTH].replace("\0", "�")
        is_number = "point" in readings(short) and "," not in short
        kept[name] = short[: MAX_UNREADABLE_LENGTH - 1] + "?" if is_number else short
    return msgspec.json.encode(kept).decode()


def as_frame(visits: Sequence[Visit], vocabulary: Vocabulary) -> pl.DataFrame:
    """Visits with numeric measurements as a batch."""
    columns = [
        pl.Series("patient_id", [visit.patient_id for visit in visits], pl.String),
        pl.Series("visit_id", [visit.visit_id for visit in visits], pl.String),
        time_column("time", [visit.time or EARLIEST for visit in visits]),
        pl.Series("clinic_id", [visit.clinic_id or None for visit in visits], pl.String),
        pl.Series("region", [visit.region or None for visit in visits], pl.String),
        measurements_column([visit.measurements or {} for visit in visits], vocabulary),
    ]
    if any(visit.revision or visit.withdrawn or visit.results for visit in visits):
        results = [v.results and msgspec.json.encode(v.results).decode() for v in visits]
        columns += [
            pl.Series("revision", [visit.revision or 0 for visit in visits], pl.Int64),
            pl.Series("withdrawn", [bool(visit.withdrawn) for visit in visits], pl.Boolean),
            pl.Series("results", [each or None for each in results], pl.String),
        ]
    return pl.DataFrame(columns)


def measurements_column(
    each: Sequence[Mapping[str, Any]], vocabulary: Vocabulary, *, aliases: bool = True
) -> pl.Series:
    """Numbers by name or alias as a column, without those that the profile lacks."""
    names, keys = list(vocabulary.measurements), list(chain.from_iterable(each))
    place: dict[str | None, int] = {name: index for index, name in enumerate(names)}
    spare = len(names)
    column = {k: place.get(vocabulary.resolve(k) if aliases else k, spare) for k in set(keys)}
    values = np.full((spare + 1, len(each)), nan)
    values[
        np.fromiter(map(column.__getitem__, keys), np.intp, len(keys)),
        np.repeat(np.arange(len(each)), list(map(len, each))),
    ] = np.array(list(chain.from_iterable(numbers.values() for numbers in each)), np.float64)
    values += 0.0  # Postgres stores -0.0 as 0.0, and a rebuilt state must see the same number
    measurements = pl.DataFrame(dict(zip(names, values[:spare], strict=True)), nan_to_null=True)
    return measurements.to_struct("measurements")


def time_column(name: str, times: Sequence[datetime | None]) -> pl.Series:
    """Times in any mix of zones as a column, several times quicker than polars converts them."""
    return pl.Series(name, [time and ticks(time) for time in times], pl.Int64).cast(TIME)


def ticks(time: datetime) -> int:
    """Microseconds since 1970, exactly."""
    return (time - _EPOCH) // datetime.resolution


def _parse(value: bytes | None) -> Visit:
    if not value:
        raise _UnusableError("empty", "the message has no value")
    if len(value) > MAX_MESSAGE_BYTES:
        raise _UnusableError("oversized", f"{len(value)} bytes; the limit is {MAX_MESSAGE_BYTES}")
    if value.count(b"{") + value.count(b"[") > MAX_NESTING and _nesting(value) > MAX_NESTING:
        raise _UnusableError("oversized", f"nested more than {MAX_NESTING} deep")
    try:
        return _decode(value)
    except msgspec.ValidationError as error:
        raise _UnusableError("invalid", str(error)) from None
    except msgspec.DecodeError as error:
        raise _UnusableError("malformed", str(error)) from None
    except UnicodeError:
        raise _UnusableError("malformed", "the text is not UTF-8") from None


def _nesting(value: bytes) -> int:
    brackets = re.findall(rb"[][{}]", _STRING.sub(b"", value))
    return max(accumulate(1 if bracket in b"[{" else -1 for bracket in brackets), default=0)


def _check(visit: Visit, zone: ZoneInfo, latest: datetime) -> None:
    if "\0" in f"{visit.patient_id}{visit.visit_id}{visit.clinic_id}{visit.region}":
        raise _UnusableError("invalid", "an identifier contains NUL")
    if visit.results:
        _check_results(visit, visit.results)
    if visit.time is UNSET or visit.measurements is UNSET:
        if not visit.withdrawn:
            missing = "time" if visit.time is UNSET else "measurements"
            raise _UnusableError("invalid", f"Object missing required field `{missing}`")
        if visit.time is UNSET:
            return
    if visit.time.tzinfo is None:
        visit.time = visit.time.replace(tzinfo=zone)
    if visit.time > latest:
        raise _UnusableError("future", "dated more than a day ahead of the worker's clock")
    if visit.time < EARLIEST:
        raise _UnusableError("invalid", f"dated before {EARLIEST.year}")


def _check_results(visit: Visit, results: dict[str, SourceResult]) -> None:
    claimed = {name for result in results.values() for name in result.measurements}
    given = {name for name, value in (visit.measurements or {}).items() if value is not None}
    if "\0" in "".join(results):
        raise _UnusableError("invalid", "a result's id contains NUL")
    if visit.revision or visit.time is UNSET:
        raise _UnusableError("invalid", "a message with `results` needs a time, and no `revision`")
    if given - claimed:
        raise _UnusableError("invalid", "a measurement belongs to none of the `results`")


def _translate(
    given: dict[str, Cell], vocabulary: Vocabulary, unknown: Counter[str]
) -> tuple[dict[str, Cell], dict[str, str]]:
    """Measurements under the profile's own names: the numbers, and the texts that are none."""
    numbers: dict[str, Cell] = {}
    texts = {}
    for key, value in given.items():
        if (name := vocabulary.resolve(key)) is None:
            unknown[key] += 1
            continue
        if isinstance(value, bool | list | dict):
            value = msgspec.json.encode(value).decode()
        try:
            number = read_value(value) if isinstance(value, str) else value
        except ValueError:
            texts[name] = str(value)
            continue
        if number is not None and numbers.setdefault(name, number) != number:
            raise _UnusableError("invalid", f"{name} is given twice, with different values")
    return numbers, {name: text for name, text in texts.items() if name not in numbers}
