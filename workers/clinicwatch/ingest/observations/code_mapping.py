"""Mapping a source's codes, units, identifiers and times to those of the profile."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from datetime import UTC, datetime
from hashlib import sha256
from math import isfinite
from typing import Self
from zoneinfo import ZoneInfo

from clinicwatch.domain import units
from clinicwatch.domain.measurements import Measurement, Vocabulary
from clinicwatch.domain.numbers import is_missing, read_value
from clinicwatch.domain.visit import CLOCK_SKEW, EARLIEST, MAX_IDENTIFIER_LENGTH
from clinicwatch.ingest.common import dates
from clinicwatch.ingest.common.diagnostics import Diagnostics
from clinicwatch.ingest.common.feed_config import Feed
from clinicwatch.ingest.common.files import not_utf8_error
from clinicwatch.ingest.common.inventory import Inventory
from clinicwatch.ingest.common.roster import Roster
from clinicwatch.ingest.observations.patient_ids import (
    Identifier,
    PatientIdResolver,
    UndecodableError,
    clean_identifier,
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
    RawValue,
    SourceVersion,
    Subject,
    Value,
)
from clinicwatch.messages.codec import to_micros

# These LOINC and MDC codes may carry both blood pressures in one value, such as "120/80".
_BLOOD_PRESSURE_PANELS = frozenset(("85354-9", "55284-4", "35094-2", "150020", "150300"))
_SYSTOLIC = "8480-6"
_DIASTOLIC = "8462-4"
# Sources send this code together with the general one for weight. Unless the profile lists it, such
# a value is ignored, so that it is not taken for the weight before dialysis.
_WEIGHT_AFTER_DIALYSIS = "8344-4"


class CodeMapper:
    """Turns the raw values of one input into observations, and reports those that it cannot use.

    The HL7, FHIR and long-table parsers share this class. It also holds what they collect for
    `VisitGrouper`: the patient ids with their merges, and the deletions. Wherever a method takes
    `source` and `line`, they are the location to give in messages.
    """

    reads_diagnoses = False  # Whether parsers should pass on DG1 segments and FHIR Conditions.

    def __init__(
        self, profile: Vocabulary, feed: Feed, hints: Hints, diagnostics: Diagnostics
    ) -> None:
        self.vocabulary = feed.extend(profile)
        self.default_units = feed.default_units(profile)
        self.feed = feed
        self.hints = hints
        self.zone = ZoneInfo(self.vocabulary.zone)
        self.diagnostics = diagnostics
        self.patient_ids = PatientIdResolver(feed)
        self.deletions: dict[str, list[Deletion]] = {}  # By `ParsedObservation.order`.
        self.position = 0  # The number of observations and wide rows read so far.
        # If this is set, the parsers add to it what the input says about its patients.
        self.roster: Roster | None = None

    def for_next_input(self, diagnostics: Diagnostics) -> Self:
        """Return a mapper for the next input from the same source.

        Of what this mapper has collected, only each patient id's authority carries over. What
        the new mapper collects stays with it.
        """
        mapper = copy(self)
        mapper.diagnostics = diagnostics
        mapper.deletions = {}
        mapper.roster = None
        mapper.patient_ids = PatientIdResolver(self.feed, self.patient_ids.authority_by_patient)
        return mapper

    def measurement_for(self, code: str) -> str | None:
        """Return the measurement that a code, name or alias stands for, if any."""
        return self.vocabulary.codes.get(code) or self.vocabulary.resolve(code)

    def choose_code(self, codes: Sequence[str]) -> str | None:
        """Return the one of a value's codes that the profile trusts most, or None if it has none.

        The first code that the profile knows decides the measurement.
        """
        measurement_by_code = self.vocabulary.codes
        if _WEIGHT_AFTER_DIALYSIS in codes and _WEIGHT_AFTER_DIALYSIS not in measurement_by_code:
            return None
        if first_known := next((code for code in codes if code in measurement_by_code), None):
            measurement = self.vocabulary.measurements[measurement_by_code[first_known]]
            return next(code for code in measurement.codes if code in codes)
        if _SYSTOLIC in measurement_by_code:
            return next((code for code in codes if code in _BLOOD_PRESSURE_PANELS), None)
        return None

    def map_observation(
        self,
        source: str,
        line: int,
        raw_values: Sequence[RawValue],
        version: SourceVersion,
        get_subject: Callable[[], Subject],
    ) -> list[ParsedObservation]:
        """Return a list of one observation, or an empty list if there is nothing to pass on.

        `get_subject` is called only if the observation is passed on, so a fault in the patient or
        time of an unused one is not reported. It may raise `ValueError`, which makes a bad row.
        """
        codes = [self.choose_code(raw.codes) for raw in raw_values]
        values = []
        for raw, code in zip(raw_values, codes, strict=True):
            values += self.usable_values(source, line, raw, code)
        if not values and not _withdraws_earlier_version(version, has_known_code=any(codes)):
            return []
        try:
            subject = get_subject()
            patient_id = self.resolve_patient(subject.identifiers, source, line)
            clinic_id = self._clean_identifier("clinic_id", subject.clinic_id, source, line)
            region = self._clean_identifier("region", subject.region, source, line)
            # A withdrawal that names its observation by id can do without a time.
            needs_time = subject.time or values or not version.has_id
            time = self.parse_time(subject.time) if needs_time else to_micros(EARLIEST)
        except ValueError as error:
            self.diagnostics.bad_row(source, line, str(error), len(values))
            return []
        return [self.new_observation(patient_id, time, clinic_id, region, version, values)]

    def new_observation(
        self,
        patient_id: str,
        time: int,
        clinic_id: str | None,
        region: str | None,
        version: SourceVersion,
        values: list[Value],
    ) -> ParsedObservation:
        """Build the input's next observation from valid fields. `time` is in epoch microseconds."""
        self.position += 1
        return ParsedObservation(
            position=self.position,
            patient_id=patient_id,
            time=time,
            clinic_id=clinic_id,
            region=region,
            result_id=_storable_id(version.name) + ("" if version.has_id else f"@{time}"),
            revision=version.revision,
            corrects=version.corrects,
            order=_storable_id(version.order),
            is_global=version.is_global,
            values=values,
        )

    def resolve_patient(self, identifiers: Sequence[Identifier], source: str, line: int) -> str:
        """Return the patient id for some identifiers. Raise `ValueError` if none is usable."""
        if inventory := self.diagnostics.inventory:
            inventory.authorities.update(id_.authority or id_.oid for id_ in identifiers)
        try:
            return self.patient_ids.resolve(identifiers, f"{source} {line}")
        except ValueError as error:
            raise self._identifier_error("patient_id", error, source, line) from None

    def merge_patients(
        self,
        old: Sequence[Identifier],
        new: Sequence[Identifier],
        source: str,
        line: int,
        time: datetime | None,
    ) -> None:
        """Note that the patient with the `old` identifiers is merged into the `new` one."""
        if self.patient_ids.changes_other_identifier(old, new):
            warning = "a change of another identifier than the patient id is ignored"
            self.diagnostics.warn(warning, noun="merge")
            return
        try:
            old_id = self.resolve_patient(old, source, line)
            new_id = self.resolve_patient(new, source, line)
        except ValueError as error:
            self.diagnostics.bad_row(
                source, line, f"a merge of patients cannot be read: {error}", 0
            )
            return
        self.patient_ids.merge(old_id, new_id)
        if self.roster:
            self.roster.add_merge(old_id, new_id, time)
        else:
            self.diagnostics.warn(MERGED, noun="merge")

    def after_merges(self, patient_id: str) -> str:
        """Return the id under which a patient's observations are passed on.

        The merges of a roster are left to the worker, which can undo them.
        """
        return patient_id if self.roster else self.patient_ids.after_merges(patient_id)

    def add_deletion(self, order: str, deletion: Deletion) -> None:
        """Note a deletion, which is applied once the whole input has been read."""
        self.deletions.setdefault(_storable_id(order), []).append(deletion)

    def usable_values(self, source: str, line: int, raw: RawValue, code: str | None) -> list[Value]:
        """Return what `convert` makes of a raw value, or report why it is left out.

        `code` is what `choose_code` returned for it.
        """
        diagnostics = self.diagnostics
        if diagnostics.inventory:
            self._add_to_inventory(diagnostics.inventory, raw, code)
        if raw.value is None or (isinstance(raw.value, str) and is_missing(raw.value)):
            diagnostics.leave_out(raw.exclusion or NO_VALUE)
        elif raw.exclusion:
            diagnostics.leave_out(raw.exclusion)
        elif not code:
            self.report_unmapped(raw)
        else:
            try:
                return self.convert(source, line, code, raw)
            except ValueError as error:
                diagnostics.bad_row(source, line, str(error))
        return []

    def report_unmapped(self, raw: RawValue) -> None:
        """Count a value for which `choose_code` found no code."""
        positives = self.feed.positives
        if positives.codes and any(map(positives.matches_code, raw.codes)):
            self.diagnostics.leave_out(LAB_TEST)
        elif _WEIGHT_AFTER_DIALYSIS in raw.codes:
            self.diagnostics.unknown_code(_WEIGHT_AFTER_DIALYSIS)
        else:
            self.diagnostics.unknown_code(_first_nonempty(raw.codes))

    def convert(self, source: str, line: int, code: str, raw: RawValue) -> list[Value]:
        """Return a raw value in the profile's unit, or both values of a blood pressure panel.

        Text that is not a number is reported and kept as text. Raise `ValueError` if the unit
        cannot be converted, or if a panel is malformed.
        """
        name = self.measurement_for(code)
        if not name:  # `choose_code` accepts no other code without a measurement.
            return self._convert_blood_pressure(source, line, raw)
        measurement = self.vocabulary.measurements[name]
        # A name or an alias that serves as a code is trusted least.
        trust = (*measurement.codes, code).index(code)
        number = _as_number(raw.value)
        if number is not None:
            stated_units = [unit for unit in raw.units if unit.strip()]
            spellings = stated_units or [self.default_units.get(name, [code, *raw.codes])]
            _, factor, offset = _first_conversion(spellings, name, measurement)
            if (factor, offset) != (1, 0):
                number = round(number * factor + offset, units.DECIMALS)
            if isfinite(number):
                return [Value(name, trust, number + 0.0)]  # Adding zero turns -0.0 into 0.0.
        self.diagnostics.bad_value(source, line, f"{name} is not a number")
        return [Value(name, trust, _replace_surrogates(str(raw.value))[:200])]

    def _convert_blood_pressure(self, source: str, line: int, raw: RawValue) -> list[Value]:
        pressures = re.fullmatch(r"\s*([\d.]+)\s*/\s*([\d.]+)\s*", str(raw.value))
        if not pressures:
            raise ValueError("a blood pressure is not of the form 120/80")
        values = []
        for code, text in ((_SYSTOLIC, pressures[1]), (_DIASTOLIC, pressures[2])):
            if code in self.vocabulary.codes:
                values += self.convert(source, line, code, raw._replace(value=text))
        return values

    def _add_to_inventory(self, inventory: Inventory, raw: RawValue, code: str | None) -> None:
        item = inventory.get_or_create(
            "code",
            name=code or _first_nonempty(raw.codes),
            label=raw.label,
            unit=_first_nonempty(raw.units),
            maps_to=code and (self.measurement_for(code) or "both pressures"),
        )
        item.add(1, _as_number(raw.value))

    def _clean_identifier(self, field: str, text: str, source: str, line: int) -> str | None:
        try:
            return clean_identifier(text)
        except ValueError as error:
            raise self._identifier_error(field, error, source, line) from None

    def _identifier_error(self, field: str, error: ValueError, source: str, line: int) -> Exception:
        """Return a `ValueError` for a bad row, or an `InputError` if `--encoding` is needed."""
        if isinstance(error, UndecodableError) and not self.hints.encoding:
            return not_utf8_error(source, line, field)
        return ValueError(f"{field} {error}")

    def parse_time(self, text: str) -> int:
        """Return a time in epoch microseconds. Raise `ValueError` if it is invalid or absurd."""
        if is_missing(text):
            raise ValueError("time is missing")
        time = dates.parse_datetime(text, self.zone, self.hints.dates)
        if not time:
            raise ValueError("time is not a date or a time")
        if not time.tzinfo:
            time = time.replace(tzinfo=self.zone)
            if time.utcoffset() != time.replace(fold=1).utcoffset():
                self.diagnostics.warn(dates.clock_change_warning(self.zone.key))
        if time < EARLIEST:
            raise ValueError(f"time is before {EARLIEST.year}")
        if time > datetime.now(UTC) + CLOCK_SKEW:
            raise ValueError("time is more than a day ahead of the clock")
        return to_micros(time)


def _withdraws_earlier_version(version: SourceVersion, *, has_known_code: bool) -> bool:
    """Return whether a version with no usable value must still replace an earlier version."""
    if version.rank == CORRECTED:
        # Without a known code, only a global id can lead to the earlier version.
        return has_known_code or version.is_global
    return has_known_code and version.has_id and (version.corrects or version.rank == UNOBTAINABLE)


def _as_number(value: float | str | None) -> float | None:
    if value is not None:
        with suppress(ValueError, OverflowError):
            return read_value(value) if isinstance(value, str) else float(value)
    return None


def _first_conversion(spellings: Sequence[str], name: str, measurement: Measurement) -> units.Unit:
    """Return the conversion for the first spelling that has one, or raise the first one's error."""
    errors = []
    for spelling in spellings:
        try:
            return units.conversion(spelling, measurement)
        except ValueError as error:
            errors.append(error)
    raise ValueError(f"{name}: {errors[0]}")


def _first_nonempty(texts: Sequence[str]) -> str:
    return _replace_surrogates(next(filter(None, texts), ""))


def _replace_surrogates(text: str) -> str:
    """Return text that can be encoded. JSON can hold half of a surrogate pair, and UTF-8 cannot."""
    return text.encode(errors="replace").decode()


def _storable_id(name: str) -> str:
    """Return a name as it is, or its hash if it is too long or has unprintable characters."""
    fits = len(name) <= MAX_IDENTIFIER_LENGTH and name.isprintable()
    return name if fits else sha256(name.encode(errors="backslashreplace")).hexdigest()
