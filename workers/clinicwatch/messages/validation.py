"""One message, from bytes that may be anything to its visit."""

import re
from collections.abc import Mapping
from datetime import datetime
from itertools import accumulate
from zoneinfo import ZoneInfo

import msgspec
from msgspec import UNSET

from clinicwatch.domain.diagnosis import Diagnosis
from clinicwatch.domain.measurements import Vocabulary
from clinicwatch.domain.numbers import interpretations, read_value
from clinicwatch.domain.visit import (
    EARLIEST,
    MAX_UNREADABLE_LENGTH,
    Cell,
    SourceObservation,
    Visit,
)
from clinicwatch.messages import envelopes
from clinicwatch.messages.format_detection import format_of

MAX_MESSAGE_BYTES = 65_536
MAX_NESTING = 16
_decode = msgspec.json.Decoder(Visit).decode
_STRING = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)


class InvalidMessageError(Exception):
    """The one error that makes a dead letter, with its cause and detail. Any other stops us."""


def read_message(value: bytes | None, zone: ZoneInfo, latest: datetime) -> list[Visit]:
    """The visit in a message, or those in an envelope. Raises `InvalidMessageError`."""
    try:
        visits = _parse(value)
        for visit in visits:
            _check(visit, zone, latest)
    except InvalidMessageError as error:
        if foreign := format_of(value or b""):
            cause, detail = error.args
            raise InvalidMessageError(
                cause, f"it looks like {foreign}, not a visit ({detail})"
            ) from None
        raise
    return visits


def read_diagnosis(value: bytes | None, latest: datetime) -> Diagnosis:
    try:
        found = msgspec.json.decode(value or b"", type=Diagnosis)
    except (ValueError, RecursionError) as error:
        cause = str(error) if isinstance(error, msgspec.DecodeError) else "it cannot be decoded"
        raise InvalidMessageError("invalid", f"not a test or a diagnosis: {cause}") from None
    if "\0" in f"{found.patient_id}{found.code}{found.result_id}":
        raise InvalidMessageError("invalid", "an identifier contains NUL")
    if not EARLIEST <= found.time <= latest:
        raise InvalidMessageError("invalid", f"dated before {EARLIEST.year}, or over a day ahead")
    return found


def unreadable_json(texts: Mapping[str, str]) -> str:
    return msgspec.json.encode({name: unreadable_text(t) for name, t in texts.items()}).decode()


def unreadable_text(text: str) -> str:
    """A value that is no number, cut short and without NUL, which Postgres refuses.

    One that only its table's decimal mark made unreadable must not pass for a number in a message.
    """
    short = text[:MAX_UNREADABLE_LENGTH].replace("\0", "�")
    is_number = "point" in interpretations(short) and "," not in short
    return short[: MAX_UNREADABLE_LENGTH - 1] + "?" if is_number else short


def _parse(value: bytes | None) -> list[Visit]:
    if not value:
        raise InvalidMessageError("empty", "the message has no value")
    if len(value) > MAX_MESSAGE_BYTES:
        raise InvalidMessageError(
            "oversized", f"{len(value)} bytes; the limit is {MAX_MESSAGE_BYTES}"
        )
    value = envelopes.unframed(value)
    if value.count(b"{") + value.count(b"[") > MAX_NESTING and _nesting(value) > MAX_NESTING:
        raise InvalidMessageError("oversized", f"nested more than {MAX_NESTING} deep")
    try:
        try:
            return [_decode(value)]
        except msgspec.ValidationError:
            if (inner := envelopes.unwrap(msgspec.json.decode(value))) is None:
                raise
            return [_decode(msgspec.json.encode(each)) for each in inner]
    except UnicodeError:
        raise InvalidMessageError("malformed", "the text is not UTF-8") from None
    except RecursionError:
        raise InvalidMessageError("oversized", f"nested more than {MAX_NESTING} deep") from None
    except ValueError as error:
        is_json = isinstance(error, msgspec.ValidationError) or type(error) is ValueError
        raise InvalidMessageError("invalid" if is_json else "malformed", str(error)) from None


def _nesting(value: bytes) -> int:
    brackets = re.findall(rb"[][{}]", _STRING.sub(b"", value))
    return max(accumulate(1 if bracket in b"[{" else -1 for bracket in brackets), default=0)


def _check(visit: Visit, zone: ZoneInfo, latest: datetime) -> None:
    if "\0" in f"{visit.patient_id}{visit.visit_id}{visit.clinic_id}{visit.region}":
        raise InvalidMessageError("invalid", "an identifier contains NUL")
    if visit.results:
        _check_results(visit, visit.results)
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


def _check_results(visit: Visit, results: dict[str, SourceObservation]) -> None:
    claimed = {name for result in results.values() for name in result.measurements}
    given = {name for name, value in (visit.measurements or {}).items() if value is not None}
    if "\0" in "".join(results):
        raise InvalidMessageError("invalid", "a result's id contains NUL")
    if visit.revision or visit.time is UNSET:
        raise InvalidMessageError(
            "invalid", "a message with `results` needs a time, and no `revision`"
        )
    if given - claimed:
        raise InvalidMessageError("invalid", "a measurement belongs to none of the `results`")


def resolve_measurements(
    given: dict[str, Cell], vocabulary: Vocabulary
) -> tuple[dict[str, Cell], dict[str, str], list[str]]:
    """Under the profile's own names, the numbers and the texts that are none; and the unknown."""
    numbers: dict[str, Cell] = {}
    texts, unknown = {}, []
    for key, value in given.items():
        if (name := vocabulary.resolve(key)) is None:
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
    return numbers, {name: text for name, text in texts.items() if name not in numbers}, unknown
