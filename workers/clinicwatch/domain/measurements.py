"""The part of a profile that describes the data: its measurements, columns and time unit."""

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
Side = Literal["low", "high"]

# An urgent value that staff dismiss as usual for the patient stays covered for this long.
USUAL_SPAN = timedelta(days=90)

# How staff write those UCUM codes that they would not recognise.
_SYMBOLS = {"Cel": "°C", "[degF]": "°F", "mm[Hg]": "mmHg", "10*9/L": "×10⁹/L", "a": "years"}


def normalize_name(name: str) -> str:
    """Return a name in lower case without word breaks. Signs stay: "cells %" is not "cells"."""
    return re.sub(r"[\s_.-]+", "", name.casefold())


class Measurement(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A profile's description of one measurement. The fields are keys of the profile."""

    label: str = ""  # what staff call it, where that differs from its name
    unit: str = ""  # a UCUM code
    range: tuple[float, float] | None = None  # a value outside this range counts as missing
    aliases: tuple[str, ...] = ()
    codes: tuple[str, ...] = ()  # LOINC or MDC, the most trusted first
    # Multipliers that convert from other units, such as molar ones.
    factors: dict[str, Annotated[float, Meta(gt=0)]] = {}
    take: Aggregation = "last"  # which of a session's values counts
    # A plausible value at or beyond either bound alerts. No bound is inf in TOML, and null in JSON.
    urgent: tuple[float | None, float | None] = (None, None)

    def __post_init__(self) -> None:
        low, high = self.urgent_bounds
        if not low < high:
            raise ValueError("`urgent` must be [low, high]; write -inf or inf for no bound")

    @property
    def urgent_bounds(self) -> tuple[float, float]:
        """The low and high urgent limits, infinite where there is none."""
        low, high = self.urgent
        return -inf if low is None else low, inf if high is None else high

    @property
    def urgent_step(self) -> float:
        """How much worse than an alert's value a value must be to alert again.

        That is a twentieth of the plausible range. Without a finite range, any worse value alerts.
        """
        low, high = self.range or (-inf, inf)
        return (high - low) / 20 if high - low < inf else 0.0

    def urgent_side(self, value: float) -> Side | None:
        """Return the urgent limit that a plausible value is at or beyond, if any."""
        lowest, highest = self.range or (-inf, inf)
        low, high = self.urgent_bounds
        if lowest <= value <= low:
            return "low"
        return "high" if high <= value <= highest else None

    @property
    def symbol(self) -> str:
        """The unit as staff write it."""
        return _SYMBOLS.get(self.unit, self.unit)


class Columns(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The headers of a table's columns other than its measurements."""

    patient: str = "patient_id"
    visit: str = "visit_id"
    time: str = "time"
    clinic: str = "clinic_id"
    region: str = "region"
    label: str | None = None
    patient_from_file_name: bool = False
    epoch: Annotated[datetime, Meta(tz=True)] | None = None  # `time` counts time units from here


class Vocabulary(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, dict=True):
    """The names, codes and units in which visits are read. A `Profile` extends it."""

    measurements: Annotated[dict[Name, Measurement], Meta(min_length=1)]
    columns: Columns = Columns()
    time_unit: Literal["days", "hours"] = "days"
    zone: str = "UTC"  # assumed for a time that has no zone

    @property
    def unit(self) -> timedelta:
        """The length of one time unit."""
        return timedelta(**{self.time_unit: 1})

    def resolve(self, name: str) -> str | None:
        """Return the measurement that a header or a message key names, if any."""
        return self.names.get(normalize_name(name))

    @cached_property
    def names(self) -> dict[str, str]:
        """The measurement that each normalised name or alias stands for."""
        return _unique_index(
            (normalize_name(alias), name)
            for name, measurement in self.measurements.items()
            for alias in (name, *measurement.aliases)
        )

    @cached_property
    def codes(self) -> dict[str, str]:
        """The measurement that each code stands for."""
        return _unique_index(
            (code, name)
            for name, measurement in self.measurements.items()
            for code in measurement.codes
        )


def _unique_index(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Return (key, measurement) pairs as a dict. Raise `InputError` if two share a key."""
    index: dict[str, str] = {}
    for key, name in pairs:
        if index.setdefault(key, name) != name:
            raise InputError(f"the profile gives {key!r} to both {index[key]} and {name}")
    return index
