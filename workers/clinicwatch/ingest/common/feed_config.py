"""The feed file: one source's own codes, units, column names, time zone and patient identifiers.

A feed file extends a profile for reading only, so a new source needs no retraining. The fields of
the structs here are the file's TOML keys. Their comments are published in
docs/reference/profile-keys.md.
"""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from itertools import chain
from pathlib import Path
from typing import Annotated, Literal, TypeVar
from zoneinfo import available_timezones

from msgspec import Meta, Struct
from msgspec.structs import asdict, replace

from clinicwatch.domain import units
from clinicwatch.domain.measurements import Columns, Measurement, Vocabulary, normalize_name
from clinicwatch.domain.roster import Status
from clinicwatch.domain.toml_file import read_toml, toml_text
from clinicwatch.errors import InputError

T = TypeVar("T")
NonBlank = Annotated[str, Meta(pattern=r"\S")]
TimeUnit = Literal["milliseconds", "seconds", "minutes", "hours", "days"]

# The headers of time offsets that show their unit. eICU's offsets are in minutes.
_TIME_UNIT_BY_HEADER = {
    r"(?:.*[\W_])?(?:ms|millis|milliseconds?)(?:[\W_].*)?": "milliseconds",
    r"(?:.*[\W_])?(?:secs?|seconds?)(?:[\W_].*)?": "seconds",
    r"(?:.*[\W_])?(?:mins?|minutes?)(?:[\W_].*)?": "minutes",
    r"(?:nursingchart|labresult|observation|respchart|culturetaken|diagnosis)offset": "minutes",
    r"(?:.*[\W_])?(?:hrs?|hours?)(?:[\W_].*)?": "hours",
    r"(?:.*[\W_])?days?(?:[\W_].*)?": "days",
}


class FeedColumns(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The headers that a source's tables use."""

    # The header of the patient's id.
    patient: NonBlank | None = None
    # The header of the visit's id.
    visit: NonBlank | None = None
    # The header of the time. Giving it sets the profile's `epoch` aside.
    time: NonBlank | None = None
    # The header of the clinic's id.
    clinic: NonBlank | None = None
    # The header of the region.
    region: NonBlank | None = None
    # The header of a column of labels.
    label: NonBlank | None = None
    # Whether a file with no patient column is one patient, whose id is the file's stem.
    patient_from_file_name: bool | None = None
    # If this is given, the time column counts from this instant.
    epoch: Annotated[datetime, Meta(tz=True)] | None = None
    # What the time column counts from `epoch`. Without it the profile's unit is assumed, with a
    # warning, and a header that shows another unit is refused.
    time_unit: TimeUnit | None = None
    # Headers that only look like a test, a result, a status, a unit or a column of the roster.
    ignore: list[NonBlank] = []
    # The header of the code, in a long table or a table of tests.
    code: NonBlank | None = None
    # The header of the value in a long table, or of the result in a table of tests.
    value: NonBlank | None = None
    # The header of the unit, in a long table.
    unit: NonBlank | None = None
    # The header of the observation's id, in a long table.
    result_id: NonBlank | None = None
    # The header of the result's status. If your `status` column means something else, give a header
    # that the table lacks.
    status: NonBlank | None = None

    def ignores(self, header: str) -> bool:
        return normalize_name(header) in map(normalize_name, self.ignore)


class Positives(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Which lab tests and diagnoses mean that a patient fell ill.

    An empty list of codes or types matches everything, and an entry that ends in `*` matches by
    prefix.
    """

    # The codes of the tests and diagnoses that count.
    codes: list[NonBlank | int] = []
    # The types of diagnosis that count, as in DG1-6 or a table's `type` column.
    types: list[NonBlank] = []
    # The source's own texts and codes for a positive result. They come before the usual ones.
    positive: list[NonBlank | int] = []
    # The same for a negative result.
    negative: list[NonBlank | int] = []
    # The same for an inconclusive result.
    inconclusive: list[NonBlank | int] = []

    def __post_init__(self) -> None:
        lists = self.positive, self.negative, self.inconclusive
        wordings = [{str(wording).strip().casefold() for wording in each} for each in lists]
        if sum(map(len, wordings)) > len(set().union(*wordings)):
            raise ValueError("a wording is in two of `positive`, `negative` and `inconclusive`")

    def matches_code(self, code: str) -> bool:
        return not self.codes or matches_any(self.codes, code)

    def matches_type(self, diagnosis_type: str) -> bool:
        return not self.types or matches_any(self.types, diagnosis_type)


class FeedVocabulary(Vocabulary, frozen=True, kw_only=True):
    """A profile's vocabulary with a feed's added."""

    feed_columns: FeedColumns = FeedColumns()

    @property
    def unit(self) -> timedelta:
        """The unit in which a table's time column counts from the epoch."""
        return timedelta(**{self.feed_columns.time_unit or self.time_unit: 1})

    def check_time_unit(self) -> str | None:
        """Return a warning if the feed gives an epoch, and nothing says what is counted from it.

        The profile's time unit is then assumed. Raise `InputError` if the header shows another.
        """
        if self.feed_columns.time_unit or not self.feed_columns.epoch:
            return None
        header = self.columns.time
        advice = "give `time_unit` in the feed's [columns]"
        for pattern, unit in _TIME_UNIT_BY_HEADER.items():
            if re.fullmatch(pattern, header, re.IGNORECASE):
                if unit == self.time_unit:
                    return None
                raise InputError(
                    f"{header} seems to count {unit}, and would be read as {self.time_unit}; "
                    f'{advice}, as in time_unit = "{unit}"'
                )
        return f"{header} has no stated unit, and is read as {self.time_unit}; {advice}"


class DefaultUnits(Struct, frozen=True):
    """The units of the values that state none."""

    measurements: Mapping[str, Measurement] = {}
    by_measurement: dict[str, str] = {}
    by_code: dict[str, str] = {}  # The codes are normalised.

    def get(self, name: str, codes: Sequence[str] = ()) -> str:
        """Return the unit of a measurement under some codes or a header, or an empty string.

        The feed's unit for a code comes first, then one in a code's own name, and then the feed's
        unit for the measurement.
        """
        spellings = chain(
            (self.by_code.get(normalize_name(code)) for code in codes),
            (units.unit_in_name(code, self.measurements[name]) for code in codes),
        )
        return next(filter(None, spellings), self.by_measurement.get(name, ""))


class Feed(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The content of a feed file. The defaults add nothing to a profile."""

    # The zone of times that name none. It comes before MSH-7's offset and the profile's zone.
    zone: str | None = None
    # Whose identifiers are patient ids: an HL7 assigning authority, or a FHIR system or server. A
    # list gives its several names. An observation without such an identifier is a bad row.
    authority: NonBlank | Annotated[list[NonBlank], Meta(min_length=1)] | None = None
    # Whether to keep all authorities apart instead, with ids such as `NORTH/4410`.
    qualify: bool = False
    # The mode of the HL7 acknowledgements that `listen` sends.
    acknowledgements: Literal["original", "enhanced"] = "original"
    columns: FeedColumns = FeedColumns()
    # A table that gives each measurement the source's codes, texts or headers. They come before the
    # profile's.
    codes: dict[str, NonBlank | int | list[NonBlank | int]] = {}
    # A table that gives each measurement the unit of values that state none.
    units: dict[str, NonBlank] = {}
    # The same by code or header, where a measurement's codes differ in unit. It comes first.
    code_units: dict[str, NonBlank] = {}
    positives: Positives = Positives()
    # Whether patients' names and birth dates are kept in the roster.
    names: bool = False
    # A table of ADT events, or of a file's own words, with the status that each gives a patient.
    statuses: dict[str, Status] = {}

    def __post_init__(self) -> None:
        if self.zone is not None and self.zone not in available_timezones():
            raise ValueError(f"{self.zone!r} is not a time zone such as 'America/New_York'")
        if self.authority and self.qualify:
            raise ValueError("give `authority` or `qualify`, not both")
        if len(set(map(normalize_name, self.statuses))) < len(self.statuses):
            raise ValueError("[statuses] has a key twice")

    def status_of(self, event_or_word: str) -> Status | None:
        """Return the status that the feed gives to an ADT event or to a word, if any."""
        key = normalize_name(event_or_word)
        matches = (status for name, status in self.statuses.items() if normalize_name(name) == key)
        return next(matches, None) if key else None

    @property
    def authorities(self) -> set[str]:
        return {name.strip() for name in as_list(self.authority or [])}

    def extend(self, profile: Vocabulary) -> FeedVocabulary:
        """Return the profile's vocabulary with the feed's added. The feed wins any conflict."""
        feed_codes = {
            name: [str(code).strip() for code in as_list(codes)]
            for name, codes in _key_by_measurement(self.codes, "codes", profile).items()
        }
        _check_codes(feed_codes, profile)
        claimed = {normalize_name(code) for codes in feed_codes.values() for code in codes}

        def unclaimed(terms: Sequence[str]) -> list[str]:
            return [term for term in terms if normalize_name(term) not in claimed]

        # The feed's codes come first, as the most trusted. They also serve as column headers.
        measurements = {
            name: replace(
                measurement,
                codes=(*feed_codes.get(name, ()), *unclaimed(measurement.codes)),
                aliases=(*feed_codes.get(name, ()), *unclaimed(measurement.aliases)),
            )
            for name, measurement in profile.measurements.items()
        }
        return FeedVocabulary(
            measurements=measurements,
            columns=self._override_columns(profile.columns),
            time_unit=profile.time_unit,
            zone=self.zone or profile.zone,
            feed_columns=self.columns,
        )

    def default_units(self, profile: Vocabulary) -> DefaultUnits:
        """Return the units to assume for the values that state none."""
        vocabulary = self.extend(profile)
        by_measurement = _key_by_measurement(self.units, "units", profile)
        for name, unit in by_measurement.items():
            _check_unit(unit, vocabulary.measurements[name], f"[units]: {name}")
        for code, unit in self.code_units.items():
            owner = vocabulary.codes.get(code) or vocabulary.resolve(code)
            if not owner:
                raise InputError(f"the feed's [code_units] has {code!r}; add it to [codes] too")
            _check_unit(unit, vocabulary.measurements[owner], f"[code_units]: {code}")
        by_code = {normalize_name(code): unit for code, unit in self.code_units.items()}
        return DefaultUnits(vocabulary.measurements, by_measurement, by_code)

    def _override_columns(self, columns: Columns) -> Columns:
        if self.columns.time:  # The profile's epoch belongs to the profile's own time column.
            columns = replace(columns, epoch=None)
        overrides = {
            key: value
            for key, value in asdict(self.columns).items()
            if value is not None and hasattr(columns, key)
        }
        return replace(columns, **overrides)


def load_feed(path: Path | None) -> Feed:
    """Read a feed file, or return the default feed if there is no path."""
    return load_feed_with_text(path)[0]


def load_feed_with_text(path: Path | None) -> tuple[Feed, str]:
    """Return what `load_feed` does, and the text of the file."""
    try:
        content = path.read_bytes() if path else b""
        return read_toml(content, Feed), toml_text(content)
    except OSError as error:
        raise InputError(f"feed {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"feed {path}: {error}") from None


def as_list(value: T | list[T]) -> list[T]:
    """Return a setting that may be one value or a list of them as a list."""
    return value if isinstance(value, list) else [value]


def _check_codes(feed_codes: dict[str, list[str]], profile: Vocabulary) -> None:
    """Raise `InputError` if a code is given to two measurements, or is another one's name."""
    owners = {normalize_name(code): name for name, codes in feed_codes.items() for code in codes}
    for name, codes in feed_codes.items():
        for code in codes:
            owner = owners[normalize_name(code)]
            if owner != name:
                raise InputError(f"the feed gives {code!r} to both {name} and {owner}")
            resolved = profile.resolve(code) or name
            if resolved != name and normalize_name(resolved) == normalize_name(code):
                raise InputError(f"the feed gives {name} the name of another measurement")


def _check_unit(unit: str, measurement: Measurement, location: str) -> None:
    try:
        units.conversion(unit, measurement)
    except ValueError as error:
        raise InputError(f"the feed's {location}: {error}") from None


def matches_any(patterns: Sequence[str | int], text: str) -> bool:
    """Return whether a text is one of the patterns, in any letter case. `*` is any ending."""
    text = text.strip().casefold()
    folded = (str(pattern).strip().casefold() for pattern in patterns)
    return any(
        text.startswith(pattern[:-1]) if pattern.endswith("*") else text == pattern
        for pattern in folded
    )


def _key_by_measurement(section: dict[str, T], title: str, profile: Vocabulary) -> dict[str, T]:
    """Return a section with its keys, which may be aliases, replaced by measurement names."""
    by_measurement: dict[str, T] = {}
    for key, value in section.items():
        name = profile.resolve(key)
        if name is None:
            known = ", ".join(profile.measurements)
            advice = "; a code's own unit goes in [code_units]" if title == "units" else ""
            raise InputError(
                f"the feed's [{title}] has {key!r}, and the profile only {known}{advice}"
            )
        if name in by_measurement:
            raise InputError(f"the feed's [{title}] has {name} twice")
        by_measurement[name] = value
    return by_measurement
