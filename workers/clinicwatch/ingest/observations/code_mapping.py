"""What results mean in a profile and a feed."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from datetime import UTC, datetime
from functools import partial
from hashlib import sha256
from itertools import chain
from math import isfinite
from typing import Self
from zoneinfo import ZoneInfo

from clinicwatch.domain import units
from clinicwatch.domain.measurements import Measurement, Vocabulary
from clinicwatch.domain.numbers import is_missing, read_value
from clinicwatch.domain.visit import CLOCK_SKEW, EARLIEST, MAX_IDENTIFIER_LENGTH
from clinicwatch.errors import InputError
from clinicwatch.ingest.common import dates
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import Feed
from clinicwatch.ingest.observations.patient_ids import (
    Identifier,
    PatientIdResolver,
    UndecodableError,
    identifier,
)
from clinicwatch.ingest.observations.types import (
    CORRECTED,
    LAB_TEST,
    MERGED,
    NO_VALUE,
    UNOBTAINABLE,
    Deletion,
    Hints,
    ParsedObservation,
    Part,
    Subject,
    Value,
    Version,
)
from clinicwatch.messages.codec import to_micros

_PRESSURE_PANELS = frozenset(("85354-9", "55284-4", "35094-2", "150020", "150300"))
_PRESSURES = "8480-6", "8462-4"  # systolic and diastolic
_AFTER_DIALYSIS = "8344-4"  # a weight, which sources send with the general code too


class CodeMapper:
    """Turns what one input says into results, and accounts for all that does not become one."""

    reads_diagnoses = False

    def __init__(self, profile: Vocabulary, feed: Feed, hints: Hints, report: Diagnostics) -> None:
        self.vocabulary, self.default_units = feed.extend(profile), feed.default_units(profile)
        self.feed, self.hints, self.zone = feed, hints, ZoneInfo(self.vocabulary.zone)
        self.report, self.register = report, PatientIdResolver(feed)
        self.deletions: dict[str, list[Deletion]] = {}
        self.position = 0

    def for_next(self, report: Diagnostics) -> Self:
        """For another input from the same source. Only the patients' authorities carry over."""
        other = copy(self)
        other.report, other.deletions = report, {}
        other.register = PatientIdResolver(self.feed, self.register.authorities)
        return other

    def measurement(self, code: str) -> str | None:
        return self.vocabulary.codes.get(code) or self.vocabulary.resolve(code)

    def code(self, codes: Sequence[str]) -> str | None:
        """Of a result's codes, the one that the profile trusts most."""
        known, measurements = self.vocabulary.codes, self.vocabulary.measurements
        if _AFTER_DIALYSIS in codes and _AFTER_DIALYSIS not in known:
            return None
        if first := next((code for code in codes if code in known), None):
            return next(code for code in measurements[known[first]].codes if code in codes)
        panel = next((code for code in codes if code in _PRESSURE_PANELS), None)
        return panel if _PRESSURES[0] in known else None

    def read(
        self,
        source: str,
        line: int,
        parts: Sequence[Part],
        version: Version,
        subject: Callable[[], Subject],
    ) -> list[ParsedObservation]:
        """One result or none. `subject` is asked only if it matters, and may raise `ValueError`."""
        codes = [self.code(part.codes) for part in parts]
        values = list(chain.from_iterable(map(partial(self.usable, source, line), parts, codes)))
        # A newer version with nothing to use still takes the place of the one before.
        is_correction = version.rank == CORRECTED
        replaces = (
            version.is_named or is_correction if any(codes) else version.is_global and is_correction
        )
        if not (values or (replaces and (version.corrects or version.rank == UNOBTAINABLE))):
            return []
        try:
            identifiers, time, *place = subject()
            patient = self.patient(identifiers, source, line)
            clinic, region = (
                self._cleaned(name, partial(identifier, text), source, line)
                for name, text in zip(("clinic_id", "region"), place, strict=True)
            )
            needs_time = time or values or not version.is_named
            instant = self._instant(time) if needs_time else to_micros(EARLIEST)
        except ValueError as error:
            self.report.bad(source, line, str(error), len(values))
            return []
        return [self.result(patient, instant, clinic, region, version, values)]

    def result(
        self,
        patient: str,
        time: int,
        clinic: str | None,
        region: str | None,
        version: Version,
        values: list[Value],
    ) -> ParsedObservation:
        self.position += 1
        name = _storable(version.name) + ("" if version.is_named else f"@{time}")
        kind = version.revision, version.corrects, _storable(version.order), version.is_global
        return ParsedObservation(self.position, patient, time, clinic, region, name, *kind, values)

    def patient(self, identifiers: Sequence[Identifier], source: str, line: int) -> str:
        if self.report.census:
            self.report.census.authorities |= {i.authority or i.oid: None for i in identifiers}
        choose = partial(self.register.patient, identifiers, f"{source} {line}")
        return str(self._cleaned("patient_id", choose, source, line))

    def merge(
        self, old: Sequence[Identifier], new: Sequence[Identifier], source: str, line: int
    ) -> None:
        try:
            self.register.merge(self.patient(old, source, line), self.patient(new, source, line))
        except ValueError as error:
            self.report.bad(source, line, f"a merge of patients cannot be read: {error}", 0)
        else:
            self.report.warn(MERGED, noun="merge")

    def delete(self, order: str, deletion: Deletion) -> None:
        self.deletions.setdefault(_storable(order), []).append(deletion)

    def usable(self, source: str, line: int, part: Part, code: str | None) -> list[Value]:
        report = self.report
        if report.census:
            self._count(part, code)
        if part.value is None or (isinstance(part.value, str) and is_missing(part.value)):
            report.leave_out(part.excluded or NO_VALUE)
        elif part.excluded:
            report.leave_out(part.excluded)
        elif not code:
            self.unknown(part)
        else:
            try:
                return self.values(source, line, code, part)
            except ValueError as error:
                report.bad(source, line, str(error))
        return []

    def unknown(self, part: Part) -> None:
        if self.feed.positives.codes and any(map(self.feed.positives.has_code, part.codes)):
            self.report.leave_out(LAB_TEST)
        else:
            self.report.unknown(_first([*{_AFTER_DIALYSIS} & {*part.codes}, *part.codes]))

    def values(self, source: str, line: int, code: str, part: Part) -> list[Value]:
        """In the profile's units. Raises `ValueError` for a unit that cannot be converted."""
        if not (name := self.measurement(code)):
            if not (both := re.fullmatch(r"\s*([\d.]+)\s*/\s*([\d.]+)\s*", str(part.value))):
                raise ValueError("a blood pressure is not of the form 120/80")
            pairs = zip(_PRESSURES, both.groups(), strict=True)
            known = [(c, text) for c, text in pairs if c in self.vocabulary.codes]
            return [
                v
                for c, text in known
                for v in self.values(source, line, c, part._replace(value=text))
            ]
        measurement = self.vocabulary.measurements[name]
        trust = (*measurement.codes, code).index(code)
        if (number := _number(part.value)) is not None:
            spellings = [unit for unit in part.units if unit.strip()] or [
                self.default_units.get(name, "")
            ]
            _, factor, offset = _conversion(spellings, name, measurement)
            if (factor, offset) != (1, 0):
                number = round(number * factor + offset, units.DECIMALS)
            if isfinite(number):
                return [Value(name, trust, number + 0.0)]
        self.report.unreadable(source, line, f"{name} is not a number")
        return [Value(name, trust, str(part.value).encode(errors="replace").decode()[:200])]

    def _count(self, part: Part, code: str | None) -> None:
        assert self.report.census
        name = code and (self.measurement(code) or "both pressures")
        about = code or _first(part.codes), part.label, _first(part.units), name
        self.report.census.item("code", *about).add(1, _number(part.value))

    def _cleaned(
        self, name: str, read: Callable[[], str | None], source: str, line: int
    ) -> str | None:
        try:
            return read()
        except ValueError as error:
            if isinstance(error, UndecodableError) and not self.hints.encoding:
                cure = "name the file's code page, as in --encoding cp1252"
                raise InputError(f"{source} {line}: {name} is not UTF-8; {cure}") from None
            raise ValueError(f"{name} {error}") from None

    def _instant(self, text: str) -> int:
        if is_missing(text):
            raise ValueError("time is missing")
        if not (time := dates.moment(text, self.zone, self.hints.dates)):
            raise ValueError("time is not a date or a time")
        if not time.tzinfo:
            time = time.replace(tzinfo=self.zone)
            if time.utcoffset() != time.replace(fold=1).utcoffset():
                self.report.warn(dates.unsure(self.zone.key))
        if time < EARLIEST:
            raise ValueError(f"time is before {EARLIEST.year}")
        if time > datetime.now(UTC) + CLOCK_SKEW:
            raise ValueError("time is more than a day ahead of the clock")
        return to_micros(time)


def _number(value: float | str | None) -> float | None:
    if value is not None:
        with suppress(ValueError, OverflowError):
            return read_value(value) if isinstance(value, str) else float(value)
    return None


def _conversion(spellings: Sequence[str], name: str, measurement: Measurement) -> units.Unit:
    refusals = []
    for spelling in spellings:
        try:
            return units.conversion(spelling, measurement)
        except ValueError as error:
            refusals.append(error)
    raise ValueError(f"{name}: {refusals[0]}")


def _first(texts: Sequence[str]) -> str:
    return next(filter(None, texts), "").encode(errors="replace").decode()


def _storable(name: str) -> str:
    fits = len(name) <= MAX_IDENTIFIER_LENGTH and name.isprintable()
    return name if fits else sha256(name.encode(errors="backslashreplace")).hexdigest()
