"""The feed file: one source's own codes, units, column names, time zone and patient identifiers.

A feed file extends a profile for reading only, so a new source needs no retraining. The fields of
the structs here are the file's TOML keys.
"""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal, TypeVar
from zoneinfo import available_timezones

from msgspec import Meta, Struct
from msgspec.structs import asdict, replace

from clinicwatch.domain import units
from clinicwatch.domain.measurements import Columns, Vocabulary, normalize_name
from clinicwatch.domain.toml_file import read_toml
from clinicwatch.errors import InputError

T = TypeVar("T")
NonBlank = Annotated[str, Meta(pattern=r"\S")]


class FeedColumns(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[columns]` section: the headers that a source's tables use."""

    patient: NonBlank | None = None
    visit: NonBlank | None = None
    time: NonBlank | None = None
    clinic: NonBlank | None = None
    region: NonBlank | None = None
    label: NonBlank | None = None
    patient_from_file_name: bool | None = None
    epoch: Annotated[datetime, Meta(tz=True)] | None = None
    # Only a long table, with one observation in each row, has the rest.
    code: NonBlank | None = None
    value: NonBlank | None = None
    unit: NonBlank | None = None
    result_id: NonBlank | None = None
    status: NonBlank | None = None


class Positives(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[positives]` section: which lab tests and diagnoses mean that a patient fell ill.

    An empty list matches everything, and an entry that ends in `*` matches by prefix.
    """

    codes: list[NonBlank | int] = []
    types: list[NonBlank] = []

    def matches_code(self, code: str) -> bool:
        return _matches_any(self.codes, code)

    def matches_type(self, diagnosis_type: str) -> bool:
        return _matches_any(self.types, diagnosis_type)


class Feed(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The content of a feed file. The defaults add nothing to a profile."""

    zone: str | None = None
    # The assigning authority whose patient ids are used. A list gives its several names.
    authority: NonBlank | Annotated[list[NonBlank], Meta(min_length=1)] | None = None
    qualify: bool = False  # Whether to prefix each patient id with its assigning authority.
    acknowledgements: Literal["original", "enhanced"] = "original"  # HL7's mode, for `listen`.
    columns: FeedColumns = FeedColumns()
    codes: dict[str, NonBlank | int | list[NonBlank | int]] = {}  # By measurement.
    units: dict[str, NonBlank] = {}  # By measurement.
    positives: Positives = Positives()

    def __post_init__(self) -> None:
        if self.zone is not None and self.zone not in available_timezones():
            raise ValueError(f"{self.zone!r} is not a time zone such as 'America/New_York'")
        if self.authority and self.qualify:
            raise ValueError("give `authority` or `qualify`, not both")

    @property
    def authorities(self) -> set[str]:
        return {name.strip() for name in as_list(self.authority or [])}

    def extend(self, profile: Vocabulary) -> Vocabulary:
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
        return Vocabulary(
            measurements=measurements,
            columns=self._override_columns(profile.columns),
            time_unit=profile.time_unit,
            zone=self.zone or profile.zone,
        )

    def default_units(self, profile: Vocabulary) -> dict[str, str]:
        """Return, by measurement, the unit to assume for an observation that states none."""
        default_units = _key_by_measurement(self.units, "units", profile)
        for name, unit in default_units.items():
            try:
                units.conversion(unit, profile.measurements[name])
            except ValueError as error:
                raise InputError(f"the feed's [units]: {name}: {error}") from None
        return default_units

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
    try:
        return read_toml(path.read_bytes(), Feed) if path else Feed()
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


def _matches_any(patterns: Sequence[str | int], text: str) -> bool:
    text = text.strip().casefold()
    folded = (str(pattern).strip().casefold() for pattern in patterns)
    return not patterns or any(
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
            raise InputError(f"the feed's [{title}] has {key!r}, and the profile only {known}")
        if name in by_measurement:
            raise InputError(f"the feed's [{title}] has {name} twice")
        by_measurement[name] = value
    return by_measurement
