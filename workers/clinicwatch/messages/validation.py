"""Parse and validate one message, whose bytes may be anything at all."""

import re
from collections.abc import Mapping
from datetime import datetime
from itertools import accumulate
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

import msgspec
from msgspec import UNSET
from msgspec.structs import astuple

from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.numbers import interpretations, read_value
from clinicwatch.domain.roster import Merge, RosterUpdate
from clinicwatch.domain.visit import (
    EARLIEST,
    MAX_UNREADABLE_LENGTH,
    RawValue,
    SourceObservation,
    Visit,
)
from clinicwatch.messages import envelopes, foreign_fields
from clinicwatch.messages.format_detection import detect_format
from clinicwatch.messages.rows import RowFormat

MAX_MESSAGE_BYTES = 65_536
MAX_NESTING = 16
_JSON_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)

Dated = TypeVar("Dated", Diagnosis, RosterUpdate, Merge)


class _VisitOrRow(Visit):
    """A visit, with the columns by which Debezium marks an unwrapped change."""

    deleted: Any = msgspec.field(default=None, name="__deleted")
    operation: Any = msgspec.field(default=None, name="__op")


_decode_visit = msgspec.json.Decoder(_VisitOrRow).decode


class InvalidMessageError(Exception):
    """A message must become a dead letter. The arguments are the cause and the detail.

    No other exception makes a dead letter: any other stops the worker.
    """


def read_message(
    value: bytes | None, zone: ZoneInfo, latest: datetime, row_format: RowFormat
) -> list[Visit]:
    """Return the visit in a message, or the visits in an envelope, or raise `InvalidMessageError`.

    A time without an offset is read in `zone`. A time after `latest` is refused. Raise
    `NothingOfOurs` for a sound message that holds no visit.
    """
    try:
        visits = _parse(value, row_format)
        for visit in visits:
            _validate(visit, zone, latest)
    except InvalidMessageError as error:
        if other_format := detect_format(value or b""):
            cause, detail = error.args
            raise InvalidMessageError(
                cause, f"it looks like {other_format}, not a visit ({detail})"
            ) from None
        raise
    return visits


def read_diagnosis(value: bytes | None, latest: datetime) -> Diagnosis:
    """Return the lab test or diagnosis in a message, or raise `InvalidMessageError`."""
    return _read_dated(value, latest, Diagnosis, "a test or a diagnosis")


def read_roster_update(value: bytes | None, latest: datetime) -> RosterUpdate:
    """Return the roster update in a message, or raise `InvalidMessageError`."""
    update = _read_dated(value, latest, RosterUpdate, "a roster update")
    if update.alive and update.status == "deceased":
        raise InvalidMessageError("invalid", "the patient is both alive and deceased")
    return update


def read_merge(value: bytes | None, latest: datetime) -> Merge:
    """Return the merge in a message, or raise `InvalidMessageError`."""
    merge = _read_dated(value, latest, Merge, "a merge")
    if merge.merged_into == merge.patient_id:
        raise InvalidMessageError("invalid", "a patient cannot be merged into the same id")
    return merge


def _read_dated(value: bytes | None, latest: datetime, kind: type[Dated], words: str) -> Dated:
    try:
        message = msgspec.json.decode(value or b"", type=kind)
    except (ValueError, RecursionError) as error:
        detail = str(error) if isinstance(error, msgspec.DecodeError) else "it cannot be decoded"
        raise InvalidMessageError("invalid", f"not {words}: {detail}") from None
    if any("\0" in field for field in astuple(message) if isinstance(field, str)):
        raise InvalidMessageError("invalid", "an identifier contains NUL")
    if not EARLIEST <= message.time <= latest:
        raise InvalidMessageError("invalid", f"dated before {EARLIEST.year}, or over a day ahead")
    return message


def unreadable_json(texts: Mapping[str, str]) -> str:
    """Return the values that are not numbers, by measurement, as the audit's JSON object."""
    cleaned = {name: unreadable_text(text) for name, text in texts.items()}
    return msgspec.json.encode(cleaned).decode()


def unreadable_text(text: str) -> str:
    """Return a value that is not a number, cut short and without NUL, which Postgres refuses.

    Text that would pass for a number in a message gets a question mark. That happens when only the
    decimal mark of its table made it unreadable.
    """
    short = text[:MAX_UNREADABLE_LENGTH].replace("\0", "�")
    is_number = "point" in interpretations(short) and "," not in short
    return short[: MAX_UNREADABLE_LENGTH - 1] + "?" if is_number else short


def _parse(value: bytes | None, row_format: RowFormat) -> list[Visit]:
    if not value:
        raise InvalidMessageError("empty", "the message has no value")
    if len(value) > MAX_MESSAGE_BYTES:
        raise InvalidMessageError(
            "oversized", f"{len(value)} bytes; the limit is {MAX_MESSAGE_BYTES}"
        )
    value = envelopes.strip_framing(value)
    # Counting brackets is quick, and spares most messages the exact check.
    if value.count(b"{") + value.count(b"[") > MAX_NESTING and _nesting_depth(value) > MAX_NESTING:
        raise InvalidMessageError("oversized", f"nested more than {MAX_NESTING} deep")
    try:
        return _decode_visit_or_envelope(value, row_format)
    except UnicodeError:
        raise InvalidMessageError("malformed", "the text is not UTF-8") from None
    except RecursionError:
        raise InvalidMessageError("oversized", f"nested more than {MAX_NESTING} deep") from None
    except ValueError as error:
        # msgspec's other errors mean broken JSON. A bare `ValueError` means an unusable envelope.
        is_json = isinstance(error, msgspec.ValidationError) or type(error) is ValueError
        raise InvalidMessageError("invalid" if is_json else "malformed", str(error)) from None


def _decode_visit_or_envelope(value: bytes, row_format: RowFormat) -> list[Visit]:
    try:
        visit = _decode_visit(value)
    except msgspec.ValidationError:
        content = msgspec.json.decode(value)
        if not isinstance(content, dict):
            raise
    else:
        # A database's row may pass for a visit, with its values or its deletion overlooked.
        is_whole = visit.measurements is not UNSET or visit.withdrawn
        if is_whole and visit.deleted is None and visit.operation is None:
            return [visit]
        content = msgspec.json.decode(value)
    rows = envelopes.unwrap(content, row_format) or [foreign_fields.set_aside(content)]
    return [_decode_visit(msgspec.json.encode(row)) for row in rows]


def _nesting_depth(value: bytes) -> int:
    """Return how deeply JSON is nested, without parsing it. Brackets in strings do not count."""
    brackets = re.findall(rb"[][{}]", _JSON_STRING.sub(b"", value))
    return max(accumulate(1 if bracket in b"[{" else -1 for bracket in brackets), default=0)


def _validate(visit: Visit, zone: ZoneInfo, latest: datetime) -> None:
    """Check what the type `Visit` cannot express, and put a time without an offset in `zone`."""
    if "\0" in f"{visit.patient_id}{visit.visit_id}{visit.clinic_id}{visit.region}":
        raise InvalidMessageError("invalid", "an identifier contains NUL")
    if visit.results:
        _validate_observations(visit, visit.results)
    if visit.time is UNSET or visit.measurements is UNSET:
        if not visit.withdrawn:
            missing = "time" if visit.time is UNSET else "measurements"
            raise InvalidMessageError("invalid", f"Object missing required field `{missing}`")
        if visit.time is UNSET:
            return
    if visit.time.tzinfo is None:
        visit.time = visit.time.replace(tzinfo=zone)
    if visit.time > latest:
        raise InvalidMessageError("future", "dated more than a day ahead of the worker's clock")
    if visit.time < EARLIEST:
        raise InvalidMessageError("invalid", f"dated before {EARLIEST.year}")


def _validate_observations(visit: Visit, observations: dict[str, SourceObservation]) -> None:
    claimed = {name for source in observations.values() for name in source.measurements}
    sent = {name for name, value in (visit.measurements or {}).items() if value is not None}
    if "\0" in "".join(observations):
        raise InvalidMessageError("invalid", "a result's id contains NUL")
    if visit.revision or visit.time is UNSET:
        raise InvalidMessageError(
            "invalid", "a message with `results` needs a time, and no `revision`"
        )
    if sent - claimed - foreign_fields.WARNINGS.keys():
        raise InvalidMessageError("invalid", "a measurement belongs to none of the `results`")


def resolve_measurements(
    sent: dict[str, RawValue], vocabulary: Vocabulary
) -> tuple[dict[str, RawValue], dict[str, str], list[str]]:
    """Return a message's numbers, its unreadable texts, and its keys that the profile lacks.

    The numbers and texts are under the profile's names. Raise `InvalidMessageError` if two keys
    give one measurement different numbers.
    """
    numbers: dict[str, RawValue] = {}
    texts: dict[str, str] = {}
    unknown: list[str] = []
    for key, value in sent.items():
        name = vocabulary.resolve(key)
        if name is None:
            unknown.append(key)
            continue
        if isinstance(value, bool | list | dict):
            value = msgspec.json.encode(value).decode()
        try:
            number = read_value(value) if isinstance(value, str) else value
        except ValueError:
            texts[name] = str(value)
            continue
        if number is not None and numbers.setdefault(name, number) != number:
            raise InvalidMessageError("invalid", f"{name} is given twice, with different values")
    unreadable = {name: text for name, text in texts.items() if name not in numbers}
    return numbers, unreadable, unknown
