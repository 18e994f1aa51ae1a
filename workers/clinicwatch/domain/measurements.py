"""What a cohort's data means: its columns, measurements and clock."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import cached_property
from math import inf
from typing import Annotated, Literal

from msgspec import Meta, Struct

from clinicwatch.errors import InputError

Name = Annotated[str, Meta(pattern=r"^[A-Za-z][A-Za-z0-9_]*$", max_length=64)]

Aggregation = Literal["first", "last", "min", "max", "mean"]

_SYMBOLS = {"Cel": "°C", "[degF]": "°F", "mm[Hg]": "mmHg", "10*9/L": "×10⁹/L", "a": "years"}


def normalize_name(name: str) -> str:
    """A name without its letter case and word breaks. Signs stay: "cells %" is not "cells"."""
    return re.sub(r"[\s_.-]+", "", name.casefold())


class Measurement(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    label: str = ""  # as staff say it, where that differs from the name
    unit: str = ""  # UCUM
    range: tuple[float, float] | None = None  # a value outside it counts as missing
    aliases: tuple[str, ...] = ()
    codes: tuple[str, ...] = ()  # LOINC or MDC, the most trusted first
    factors: dict[str, Annotated[float, Meta(gt=0)]] = {}  # from other units, such as molar ones
    take: Aggregation = "last"  # which of a session's values counts
    # A plausible value at or beyond either bound alerts. TOML writes no bound as inf, JSON as null.
    urgent: tuple[float | None, float | None] = (None, None)

    def __post_init__(self) -> None:
        low, high = self.urgent_bounds
        if not low < high:
            raise ValueError("`urgent` must be [low, high]; write -inf or inf for no bound")

    @property
    def urgent_bounds(self) -> tuple[float, float]:
        low, high = self.urgent
        return -inf if low is None else low, inf if high is None else high

    @property
    def symbol(self) -> str:
        """The unit as staff write it."""
        return _SYMBOLS.get(self.unit, self.unit)


class Columns(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    patient: str = "patient_id"
    visit: str = "visit_id"
    time: str = "time"
    clinic: str = "clinic_id"
    region: str = "region"
    label: str | None = None
    patient_from_file_name: bool = False
    epoch: Annotated[datetime, Meta(tz=True)] | None = None  # `time` counts time units from here


class Vocabulary(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, dict=True):
    measurements: Annotated[dict[Name, Measurement], Meta(min_length=1)]
    columns: Columns = Columns()
    time_unit: Literal["days", "hours"] = "days"
    zone: str = "UTC"  # of times that name none

    @property
    def unit(self) -> timedelta:
        return timedelta(**{self.time_unit: 1})

    def resolve(self, name: str) -> str | None:
        """The measurement that a header or a message key names, if any."""
        return self.names.get(normalize_name(name))

    @cached_property
    def names(self) -> dict[str, str]:
        """Each folded name and alias, with its measurement."""
        every = self.measurements.items()
        return _index(
            (normalize_name(alias), name) for name, m in every for alias in (name, *m.aliases)
        )

    @cached_property
    def codes(self) -> dict[str, str]:
        """Each code, with its measurement."""
        return _index((code, name) for name, m in self.measurements.items() for code in m.codes)


def _index(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    index: dict[str, str] = {}
    for key, name in pairs:
        if index.setdefault(key, name) != name:
            raise InputError(f"the profile gives {key!r} to both {index[key]} and {name}")
    return index
