"""Batches of visits as Kafka messages, and back."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from itertools import chain
from math import nan
from types import NoneType
from typing import Any, Literal, NamedTuple, Protocol
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import polars as pl

from clinicwatch.domain.diagnosis import DIAGNOSIS_HEADER, Diagnosis
from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.visit import (
    CLOCK_SKEW,
    EARLIEST,
    TIME,
    Visit,
    with_defaults,
)
from clinicwatch.messages.validation import (
    InvalidMessageError,
    read_diagnosis,
    read_message,
    resolve_measurements,
    unreadable_json,
)

REFUSED_HEADER = "clinicwatch.refused"  # on what the gateway could not use, with its reason

Cause = Literal[
    "empty", "oversized", "malformed", "invalid", "future", "conflict", "expired", "rewound"
]
LOSSES = ("expired", "rewound")  # these stand for records that Kafka no longer has
Headers = Sequence[tuple[str, bytes | None]]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PLAIN = frozenset((float, NoneType))


class KafkaRecord(Protocol):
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
    def of(cls, record: KafkaRecord, cause: Cause, detail: str) -> "DeadLetter":
        content = record.key, record.value, record.headers
        return cls(cause, detail, record.partition, record.offset, *content)

    def without_content(self) -> "DeadLetter":
        """For a topic that will not take it whole."""
        detail = f"{self.detail}; only audit.dead_letters has the content"
        return DeadLetter(self.cause, detail, self.partition, self.offset)


class Decoded(NamedTuple):
    visits: pl.DataFrame  # with the columns `kafka_partition` and `kafka_offset`
    dead_letters: Sequence[DeadLetter] = ()
    unknown: Mapping[str, int] = {}  # measurements that the profile lacks
    unkeyed: bool = False  # some visit came without a key
    diagnoses: Sequence[Diagnosis] = ()


def encode(visits: pl.DataFrame) -> Iterator[tuple[bytes, bytes]]:
    """The key and value of each visit."""
    visits = with_defaults(visits)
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


def decode(records: Sequence[KafkaRecord], vocabulary: Vocabulary) -> Decoded:
    """Each record becomes a visit, a diagnosis or a dead letter."""
    zone, latest = ZoneInfo(vocabulary.zone), datetime.now(UTC) + CLOCK_SKEW
    known = vocabulary.measurements.keys()
    visits: list[Visit] = []
    used, diagnoses, dead_letters, unknown = [], [], [], Counter[str]()
    unreadable: dict[int, str] = {}
    for record in records:
        try:
            headers = dict(record.headers)
            if reason := headers.get(REFUSED_HEADER):
                raise InvalidMessageError(
                    "invalid", "the gateway refused it: " + _printable(reason)
                )
            if DIAGNOSIS_HEADER in headers:
                diagnoses.append(read_diagnosis(record.value, latest))
                continue
            found = read_message(record.value, zone, latest)
            for place, visit in enumerate(found, len(visits)):
                given = visit.measurements or {}
                if not given.keys() <= known or not _PLAIN.issuperset(map(type, given.values())):
                    visit.measurements, texts, others = resolve_measurements(given, vocabulary)
                    unknown.update(others)
                    if texts:
                        unreadable[place] = unreadable_json(texts)
        except InvalidMessageError as error:
            dead_letters.append(DeadLetter.of(record, *error.args))
        else:
            visits += found
            used += [record] * len(found)
    columns = [
        pl.Series("kafka_partition", [record.partition for record in used], pl.Int64),
        pl.Series("kafka_offset", [record.offset for record in used], pl.Int64),
    ]
    if unreadable:
        columns.append(pl.Series("unreadable", map(unreadable.get, range(len(used))), pl.String))
    unkeyed = not all(record.key for record in used)
    frame = as_frame(visits, vocabulary).hstack(columns)
    return Decoded(frame, dead_letters, unknown, unkeyed, diagnoses)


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
    return pl.Series(name, [time and to_micros(time) for time in times], pl.Int64).cast(TIME)


def to_micros(time: datetime) -> int:
    """Microseconds since 1970, exactly."""
    return (time - _EPOCH) // datetime.resolution


def from_micros(micros: int) -> datetime:
    return _EPOCH + micros * datetime.resolution


def _printable(text: bytes) -> str:
    return "".join(c if c.isprintable() else "?" for c in text[:1000].decode(errors="replace"))
