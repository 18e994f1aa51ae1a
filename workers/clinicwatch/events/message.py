"""Visits as Kafka messages: writing them, and reading bytes that may be anything."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import accumulate
from math import nan
from typing import Literal, NamedTuple, Protocol
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import polars as pl

from clinicwatch.events.foreign import format_of
from clinicwatch.events.values import read_value
from clinicwatch.events.visit import CLOCK_SKEW, EARLIEST, TIME, Visit, visit_schema
from clinicwatch.events.vocabulary import Vocabulary

MAX_MESSAGE_BYTES = 65_536
MAX_NESTING = 16

Cause = Literal[
    "empty", "oversized", "malformed", "invalid", "future", "conflict", "expired", "rewound"
]
LOSSES = ("expired", "rewound")  # these stand for records that Kafka no longer has
Headers = Sequence[tuple[str, bytes | None]]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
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
    values = pl.format(
        '{},"measurements":{}}}',
        pl.struct(
            "visit_id",
            "patient_id",
            pl.col("time").dt.strftime("%Y-%m-%dT%H:%M:%S%.fZ"),
            "clinic_id",
            "region",
        )
        .struct.json_encode()
        .str.strip_suffix("}"),
        measurements_json(),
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
    visits, used, dead_letters, unknown = [], [], [], Counter[str]()
    for record in records:
        try:
            visit = _parse(record.value)
            _check(visit, zone, latest)
            given = visit.measurements
            if not given.keys() <= known or str in map(type, given.values()):
                visit.measurements = _translate(given, vocabulary, unknown)
        except _UnusableError as error:
            cause, detail = error.args
            if foreign := format_of(record.value or b""):
                detail = f"it looks like {foreign}, not a visit ({detail})"
            dead_letters.append(DeadLetter.of(record, cause, detail))
        else:
            visits.append(visit)
            used.append(record)
    position = [
        pl.Series("kafka_partition", [record.partition for record in used], pl.Int64),
        pl.Series("kafka_offset", [record.offset for record in used], pl.Int64),
    ]
    unkeyed = not all(record.key for record in used)
    return Decoded(as_frame(visits, vocabulary).hstack(position), dead_letters, unknown, unkeyed)


def as_frame(visits: Sequence[Visit], vocabulary: Vocabulary) -> pl.DataFrame:
    """Visits with numeric measurements as a batch, without those that the profile lacks."""
    if not visits:
        return visit_schema(vocabulary).to_frame()
    names = list(vocabulary.measurements)
    column = {name: index for index, name in enumerate(names)}
    spare = len(names)
    values = np.full((spare + 1, len(visits)), nan)
    values[
        [column.get(name, spare) for visit in visits for name in visit.measurements],
        np.repeat(np.arange(len(visits)), [len(visit.measurements) for visit in visits]),
    ] = [value for visit in visits for value in visit.measurements.values()]
    values += 0.0  # Postgres stores -0.0 as 0.0, and a rebuilt state must see the same number
    measurements = pl.DataFrame(values[:spare], names, orient="col", nan_to_null=True)
    return pl.DataFrame(
        [
            pl.Series("patient_id", [visit.patient_id for visit in visits], pl.String),
            pl.Series("visit_id", [visit.visit_id for visit in visits], pl.String),
            time_column("time", [visit.time for visit in visits]),
            pl.Series("clinic_id", [visit.clinic_id or None for visit in visits], pl.String),
            pl.Series("region", [visit.region or None for visit in visits], pl.String),
            measurements.to_struct("measurements"),
        ]
    )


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
    if visit.time.tzinfo is None:
        visit.time = visit.time.replace(tzinfo=zone)
    if visit.time > latest:
        raise _UnusableError("future", "dated more than a day ahead of the worker's clock")
    if visit.time < EARLIEST:
        raise _UnusableError("invalid", f"dated before {EARLIEST.year}")


def _translate(
    given: dict[str, float | str | None], vocabulary: Vocabulary, unknown: Counter[str]
) -> dict[str, float | str | None]:
    """Measurements under the profile's own names, as numbers."""
    translated: dict[str, float | str | None] = {}
    for key, value in given.items():
        if (name := vocabulary.resolve(key)) is None:
            unknown[key] += 1
            continue
        try:
            number = read_value(value) if isinstance(value, str) else value
        except ValueError:
            raise _UnusableError("invalid", f"{name} is not a number") from None
        if number is not None and translated.setdefault(name, number) != number:
            raise _UnusableError("invalid", f"{name} is given twice, with different values")
    return translated
