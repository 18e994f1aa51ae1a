"""Encode batches of visits as Kafka messages, and decode Kafka records into batches."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from itertools import chain
from math import nan
from operator import attrgetter
from types import NoneType
from typing import Any, Literal, NamedTuple, Protocol
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import polars as pl

from clinicwatch.domain.diagnosis import DIAGNOSIS_HEADER, Diagnosis
from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.roster import MERGE_HEADER, ROSTER_HEADER, Merge, RosterUpdate
from clinicwatch.domain.visit import CLOCK_SKEW, EARLIEST, TIME, Visit, with_defaults
from clinicwatch.messages.envelopes import CONNECTOR as CONNECTOR
from clinicwatch.messages.envelopes import NothingOfOurs
from clinicwatch.messages.foreign_fields import FOREIGN_REVISION
from clinicwatch.messages.redaction import without_names
from clinicwatch.messages.rows import RowFormat
from clinicwatch.messages.validation import (
    InvalidMessageError,
    read_diagnosis,
    read_merge,
    read_message,
    read_roster_update,
    resolve_measurements,
    unreadable_json,
)

# The gateway puts this header on a message that it could not use. Its value is the reason.
REFUSED_HEADER = "clinicwatch.refused"
# This header marks the record that stands for a message with nothing of ours. Its value is the
# reason. The record's key and value are both the name of the source.
IGNORED_HEADER = "clinicwatch.ignored"
MAX_SOURCE_LENGTH = 100

Cause = Literal[
    "empty", "oversized", "malformed", "invalid", "future", "conflict", "expired", "rewound"
]
LOSSES = ("expired", "rewound")  # the causes that stand for records that Kafka no longer has
Headers = Sequence[tuple[str, bytes | None]]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NUMBER_OR_NULL = frozenset((float, NoneType))


class KafkaRecord(Protocol):
    """The attributes of a Kafka record that decoding needs."""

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
    """A Kafka record that cannot be used, with the reason."""

    cause: Cause
    detail: str
    partition: int
    offset: int
    key: bytes | None = None
    value: bytes | None = None
    headers: Headers = ()

    @classmethod
    def of(cls, record: KafkaRecord, cause: Cause, detail: str) -> "DeadLetter":
        """Return a record whole, but for names and birth dates."""
        value = record.value
        if value:
            value, detail = without_names(value, detail)
        return cls(
            cause, detail, record.partition, record.offset, record.key, value, record.headers
        )

    def without_content(self) -> "DeadLetter":
        """Return a copy without key, value and headers, for a topic that refuses the whole."""
        detail = f"{self.detail}; only audit.dead_letters has the content"
        return DeadLetter(self.cause, detail, self.partition, self.offset)


class ReceivedMerge(NamedTuple):
    """A merge, with the record that held it."""

    merge: Merge
    record: KafkaRecord


class Decoded(NamedTuple):
    """What a batch of Kafka records held."""

    # It has the extra columns `kafka_partition` and `kafka_offset`. If a visit's own `revision` was
    # ignored, the column `unnumbered` marks it: its revision of 0 does not show that it is older.
    # If a visit is a database's change, the column `source_position` places it.
    visits: pl.DataFrame
    dead_letters: Sequence[DeadLetter] = ()
    # How often each name or code that the profile lacks, or each foreign field's marker, was sent.
    unknown: Mapping[str, int] = {}
    unkeyed: bool = False  # whether any visit came without a key
    diagnoses: Sequence[Diagnosis] = ()
    # How many records were no error and yet held nothing of ours, by the name of their source.
    ignored: Mapping[str, int] = {}
    roster_updates: Sequence[RosterUpdate] = ()
    merges: Sequence[ReceivedMerge] = ()


def encode(visits: pl.DataFrame) -> Iterator[tuple[bytes, bytes]]:
    """Return the Kafka key and JSON value of each visit.

    Polars joins the JSON from pieces of text. A piece that is null is left out.
    """
    time = pl.col("time").dt.strftime("%Y-%m-%dT%H:%M:%S%.fZ")
    header = pl.struct("visit_id", "patient_id", time, "clinic_id", "region").struct.json_encode()
    revision = pl.col("revision")
    numbers = _without_braces(measurements_json()).replace("", None)
    texts = _without_braces(pl.col("unreadable"))
    value = pl.concat_str(
        header.str.strip_suffix("}"),
        pl.when(revision > 0).then(pl.format(',"revision":{}', revision)),
        pl.when("withdrawn").then(pl.lit(',"withdrawn":true')),
        ',"results":' + pl.col("results"),
        pl.lit(',"measurements":{'),
        pl.concat_str(numbers, texts, separator=",", ignore_nulls=True),
        pl.lit("}}"),
        ignore_nulls=True,
    )
    return with_defaults(visits).select(key="patient_id", value=value).cast(pl.Binary).iter_rows()


def encode_roster(message: RosterUpdate | Merge) -> tuple[bytes, bytes, Headers]:
    """Return the Kafka key, value and headers of a roster update or a merge.

    A merge is keyed by the id that survives, so that no correction under that id overtakes it.
    """
    key, header = message.patient_id, ROSTER_HEADER
    if isinstance(message, Merge):
        key, header = message.merged_into or message.patient_id, MERGE_HEADER
    return key.encode(), msgspec.json.encode(message), [(header, b"1")]


def _without_braces(json_object: pl.Expr) -> pl.Expr:
    return json_object.str.strip_prefix("{").str.strip_suffix("}")


def measurements_json() -> pl.Expr:
    """Return an expression for a visit's measurements as a JSON object, without missing ones."""
    with_nulls = pl.col("measurements").struct.json_encode()
    without_nulls = with_nulls.str.replace_all(r'(?:"\w+":null,?)+', "")
    return without_nulls.str.replace(",}", "}", literal=True)


def decode(
    records: Sequence[KafkaRecord],
    vocabulary: Vocabulary,
    json_of: Callable[[KafkaRecord], bytes | None] = attrgetter("value"),
    row_format: RowFormat | None = None,
) -> Decoded:
    """Decode each record into what it holds or a dead letter, or count it as ignored.

    A record holds one visit, except that a Debezium change of a row's ids holds two. `json_of`
    gives a record's value as JSON, and may raise `InvalidMessageError`. `row_format` brings a
    feed file's names, units and zone.
    """
    row_format = row_format or RowFormat(vocabulary)
    vocabulary = row_format.vocabulary
    zone = ZoneInfo(vocabulary.zone)
    latest = datetime.now(UTC) + CLOCK_SKEW
    profile_names = vocabulary.measurements.keys()
    visits: list[Visit] = []
    sources: list[KafkaRecord] = []  # the record of each visit
    unreadable: dict[int, str] = {}  # JSON objects, by index in `visits`
    unnumbered: set[int] = set()  # indices in `visits`
    unknown: Counter[str] = Counter()
    diagnoses: list[Diagnosis] = []
    roster_updates: list[RosterUpdate] = []
    merges: list[ReceivedMerge] = []
    ignored: Counter[str] = Counter()
    dead_letters: list[DeadLetter] = []
    for record in records:
        try:
            headers = dict(record.headers)
            if reason := headers.get(REFUSED_HEADER):
                detail = "the gateway refused it: " + _printable(reason)
                raise InvalidMessageError("invalid", detail)
            if DIAGNOSIS_HEADER in headers:
                diagnoses.append(read_diagnosis(record.value, latest))
                continue
            if ROSTER_HEADER in headers:
                roster_updates.append(read_roster_update(record.value, latest))
                continue
            if MERGE_HEADER in headers:
                merges.append(ReceivedMerge(read_merge(record.value, latest), record))
                continue
            if IGNORED_HEADER in headers:
                raise NothingOfOurs((record.value or b"").decode(errors="replace"))
            if record.value is None and record.key:  # It is a tombstone, which follows a delete.
                raise NothingOfOurs(CONNECTOR)
            record_visits = read_message(json_of(record), zone, latest, row_format)
            for index, visit in enumerate(record_visits, len(visits)):
                sent = visit.measurements or {}
                # Most visits have only numbers under the profile's names, and need no more work.
                is_numeric = _NUMBER_OR_NULL.issuperset(map(type, sent.values()))
                if is_numeric and sent.keys() <= profile_names:
                    continue
                visit.measurements, texts, unknown_names = resolve_measurements(sent, vocabulary)
                unknown.update(unknown_names)
                if FOREIGN_REVISION in sent and not visit.revision:
                    unnumbered.add(index)
                if texts:
                    unreadable[index] = unreadable_json(texts)
        except InvalidMessageError as error:
            cause, detail = error.args
            dead_letters.append(DeadLetter.of(record, cause, detail.replace("\0", "?")))
        except NothingOfOurs as nothing:
            ignored[_printable(nothing.source.encode())[:MAX_SOURCE_LENGTH]] += 1
            if nothing.code:
                unknown[nothing.code] += 1
        else:
            visits += record_visits
            sources += [record] * len(record_visits)

    columns = [
        pl.Series("kafka_partition", [record.partition for record in sources], pl.Int64),
        pl.Series("kafka_offset", [record.offset for record in sources], pl.Int64),
    ]
    if unreadable:
        texts_by_visit = [unreadable.get(index) for index in range(len(visits))]
        columns.append(pl.Series("unreadable", texts_by_visit, pl.String))
    if unnumbered:
        flags = [index in unnumbered for index in range(len(visits))]
        columns.append(pl.Series("unnumbered", flags))
    if any(visit.source_position is not None for visit in visits):
        positions = [visit.source_position for visit in visits]
        columns.append(pl.Series("source_position", positions, pl.String))
    unkeyed = not all(record.key for record in sources)
    frame = as_frame(visits, vocabulary).hstack(columns)
    return Decoded(
        frame, dead_letters, unknown, unkeyed, diagnoses, ignored, roster_updates, merges
    )


def as_frame(visits: Sequence[Visit], vocabulary: Vocabulary) -> pl.DataFrame:
    """Return visits whose measurements are all numbers or None as a batch.

    It has the columns `revision`, `withdrawn` and `results` only if some visit needs one of them.
    """
    columns = [
        pl.Series("patient_id", [visit.patient_id for visit in visits], pl.String),
        pl.Series("visit_id", [visit.visit_id for visit in visits], pl.String),
        time_column("time", [visit.time or EARLIEST for visit in visits]),
        pl.Series("clinic_id", [visit.clinic_id or None for visit in visits], pl.String),
        pl.Series("region", [visit.region or None for visit in visits], pl.String),
        measurements_column([visit.measurements or {} for visit in visits], vocabulary),
    ]
    if any(visit.revision or visit.withdrawn or visit.results for visit in visits):
        observations = [
            msgspec.json.encode(visit.results).decode() if visit.results else None
            for visit in visits
        ]
        columns += [
            pl.Series("revision", [visit.revision or 0 for visit in visits], pl.Int64),
            pl.Series("withdrawn", [bool(visit.withdrawn) for visit in visits], pl.Boolean),
            pl.Series("results", observations, pl.String),
        ]
    return pl.DataFrame(columns)


def measurements_column(
    visits: Sequence[Mapping[str, Any]], vocabulary: Vocabulary, *, aliases: bool = True
) -> pl.Series:
    """Return each visit's numbers as a struct column, with a field for each profile measurement.

    Keys that the profile lacks are dropped. Without `aliases`, a key must be the exact name.
    """
    names = list(vocabulary.measurements)
    keys = list(chain.from_iterable(visits))
    values = list(chain.from_iterable(numbers.values() for numbers in visits))

    # All values are scattered at once into an array of shape (measurements + 1, visits). Its last
    # row takes the keys that the profile lacks.
    row_of_name: dict[str | None, int] = {name: row for row, name in enumerate(names)}
    row_of_key = {
        key: row_of_name.get(vocabulary.resolve(key) if aliases else key, len(names))
        for key in set(keys)
    }
    rows = np.fromiter(map(row_of_key.__getitem__, keys), np.intp, len(keys))
    columns = np.repeat(np.arange(len(visits)), list(map(len, visits)))
    table = np.full((len(names) + 1, len(visits)), nan)
    table[rows, columns] = np.array(values, np.float64)
    table += 0.0  # Postgres stores -0.0 as 0.0, and a rebuilt state must see the same number
    measurements = pl.DataFrame(dict(zip(names, table[:-1], strict=True)), nan_to_null=True)
    return measurements.to_struct("measurements")


def time_column(name: str, times: Sequence[datetime | None]) -> pl.Series:
    """Return times in any mix of zones as a UTC column, several times quicker than polars can."""
    return pl.Series(name, [time and to_micros(time) for time in times], pl.Int64).cast(TIME)


def to_micros(time: datetime) -> int:
    """Return a time as epoch microseconds, without the rounding of `timestamp()`."""
    return (time - _EPOCH) // datetime.resolution


def from_micros(micros: int) -> datetime:
    """Return epoch microseconds as a time in UTC."""
    return _EPOCH + micros * datetime.resolution


def _printable(header: bytes) -> str:
    """Return the start of a header's value as text that is safe to log and to store."""
    text = header[:1000].decode(errors="replace")
    return "".join(character if character.isprintable() else "?" for character in text)
