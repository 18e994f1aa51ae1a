"""The part of a profile that describes the data: its measurements, columns and time unit.

The fields of the structs here are keys of the TOML file. Their comments are published in
docs/reference/profile-keys.md.
"""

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
    """One measurement that a profile describes."""

    # What staff call it in an alert, where that differs from its name.
    label: str = ""
    # Its unit, as a UCUM code.
    unit: str = ""
    # The plausible range. A value outside it counts as missing, and is noted on the decision.
    range: tuple[float, float] | None = None
    # Other headers and message keys for it. When you rename a measurement, put its old name here
    # to keep patients' histories.
    aliases: tuple[str, ...] = ()
    # LOINC, MDC or local codes, the most trusted first.
    codes: tuple[str, ...] = ()
    # Multipliers that convert from other units, such as mmol/L to mg/dL.
    factors: dict[str, Annotated[float, Meta(gt=0)]] = {}
    # Which of a session's values counts.
    take: Aggregation = "last"
    # The limits `[low, high]`. A plausible value at or beyond either is urgent. Write `-inf` or
    # `inf` for no limit; a model's JSON has null there.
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

    # The header of the patient's id.
    patient: str = "patient_id"
    # The header of the visit's id.
    visit: str = "visit_id"
    # The header of the visit's time.
    time: str = "time"
    # The header of the clinic's id.
    clinic: str = "clinic_id"
    # The header of the region, by which local incidence is looked up.
    region: str = "region"
    # The header of a column of 0 and 1, or true and false, that serves in place of `--positives`.
    label: str | None = None
    # Whether a file with no patient column is one patient, whose id is the file's stem.
    patient_from_file_name: bool = False
    # If this is given, the time column counts time units from this instant.
    epoch: Annotated[datetime, Meta(tz=True)] | None = None


class Vocabulary(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, dict=True):
    """The names, codes and units in which visits are read. A `Profile` extends it."""

    measurements: Annotated[dict[Name, Measurement], Meta(min_length=1)]
    columns: Columns = Columns()
    # The unit of the profile's spans, such as `alert_window`.
    time_unit: Literal["days", "hours"] = "days"
    # The zone of times that name none.
    zone: str = "UTC"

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
