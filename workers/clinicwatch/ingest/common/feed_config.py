"""A feed file: what one source calls things. It adds to a profile, and needs no retraining."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Annotated, TypeVar
from zoneinfo import available_timezones

from msgspec import Meta, Struct
from msgspec.structs import asdict, replace

from clinicwatch.domain import units
from clinicwatch.domain.measurements import Vocabulary, normalize_name
from clinicwatch.domain.toml_file import read_toml
from clinicwatch.errors import InputError

T = TypeVar("T")
Text = Annotated[str, Meta(pattern=r"\S")]


class FeedColumns(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    patient: Text | None = None
    visit: Text | None = None
    time: Text | None = None
    clinic: Text | None = None
    region: Text | None = None
    label: Text | None = None
    patient_from_file_name: bool | None = None
    epoch: Annotated[datetime, Meta(tz=True)] | None = None
    code: Text | None = None  # these three make a table long
    value: Text | None = None
    unit: Text | None = None
    result_id: Text | None = None
    status: Text | None = None


class Positives(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Which tests and diagnoses mean that a patient fell ill. An empty list admits all."""

    codes: list[Text | int] = []  # one that ends in * stands for all that begin so
    types: list[Text] = []

    def has_code(self, code: str) -> bool:
        return _admits(self.codes, code)

    def has_type(self, kind: str) -> bool:
        return _admits(self.types, kind)


class Feed(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    zone: str | None = None
    authority: Text | Annotated[list[Text], Meta(min_length=1)] | None = None  # or its names
    qualify: bool = False
    columns: FeedColumns = FeedColumns()
    codes: dict[str, Text | int | list[Text | int]] = {}
    units: dict[str, Text] = {}
    positives: Positives = Positives()

    def __post_init__(self) -> None:
        if self.zone is not None and self.zone not in available_timezones():
            raise ValueError(f"{self.zone!r} is not a time zone such as 'America/New_York'")
        if self.authority and self.qualify:
            raise ValueError("give `authority` or `qualify`, not both")

    @property
    def authorities(self) -> set[str]:
        return {name.strip() for name in _listed(self.authority or [])}

    def extend(self, profile: Vocabulary) -> Vocabulary:
        """The profile's terms and the feed's. Where they differ, the feed's stand."""
        own = {
            name: [str(c).strip() for c in _listed(each)]
            for name, each in _by_measurement(self.codes, "codes", profile).items()
        }
        taken = {normalize_name(code): name for name, codes in own.items() for code in codes}
        for name, codes in own.items():
            for code in codes:
                if (other := taken[normalize_name(code)]) != name:
                    raise InputError(f"the feed gives {code!r} to both {name} and {other}")
                if (other := profile.resolve(code) or name) != name and normalize_name(
                    other
                ) == normalize_name(code):
                    raise InputError(f"the feed gives {name} the name of another measurement")
        measurements = {
            name: replace(
                each,
                codes=(
                    *own.get(name, ()),
                    *(c for c in each.codes if normalize_name(c) not in taken),
                ),
                aliases=(
                    *own.get(name, ()),
                    *(a for a in each.aliases if normalize_name(a) not in taken),
                ),
            )
            for name, each in profile.measurements.items()
        }
        given = {key: value for key, value in asdict(self.columns).items() if value is not None}
        columns = replace(profile.columns, **{"epoch": None} if self.columns.time else {})
        columns = replace(columns, **{k: v for k, v in given.items() if hasattr(columns, k)})
        zone = self.zone or profile.zone
        return Vocabulary(
            measurements=measurements, columns=columns, time_unit=profile.time_unit, zone=zone
        )

    def default_units(self, profile: Vocabulary) -> dict[str, str]:
        """By measurement, the unit of its results that name none."""
        found = _by_measurement(self.units, "units", profile)
        for name, unit in found.items():
            try:
                units.conversion(unit, profile.measurements[name])
            except ValueError as error:
                raise InputError(f"the feed's [units]: {name}: {error}") from None
        return found


def load_feed(path: Path | None) -> Feed:
    try:
        return read_toml(path.read_bytes(), Feed) if path else Feed()
    except OSError as error:
        raise InputError(f"feed {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"feed {path}: {error}") from None


def _admits(wanted: Sequence[str | int], given: str) -> bool:
    given, names = given.strip().casefold(), (str(each).strip().casefold() for each in wanted)
    return not wanted or any(
        given.startswith(name[:-1]) if name.endswith("*") else given == name for name in names
    )


def _listed(given: T | list[T]) -> list[T]:
    return given if isinstance(given, list) else [given]


def _by_measurement(section: dict[str, T], title: str, profile: Vocabulary) -> dict[str, T]:
    found: dict[str, T] = {}
    for key, value in section.items():
        if (name := profile.resolve(key)) is None:
            known = ", ".join(profile.measurements)
            raise InputError(f"the feed's [{title}] has {key!r}, and the profile only {known}")
        if name in found:
            raise InputError(f"the feed's [{title}] has {name} twice")
        found[name] = value
    return found
