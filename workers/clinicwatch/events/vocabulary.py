"""What a cohort's data means: its columns, measurements and clock."""

import re
from datetime import datetime, timedelta
from typing import Annotated, Literal

from msgspec import Meta, Struct

Name = Annotated[str, Meta(pattern=r"^[A-Za-z][A-Za-z0-9_]*$", max_length=64)]


def fold(name: str) -> str:
    """A name without its letter case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


class Measurement(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    label: str = ""  # as staff say it, where that differs from the name
    unit: str = ""  # UCUM
    range: tuple[float, float] | None = None  # a value outside it counts as missing
    aliases: tuple[str, ...] = ()
    codes: tuple[str, ...] = ()  # LOINC or MDC


class Columns(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    patient: str = "patient_id"
    visit: str = "visit_id"
    time: str = "time"
    clinic: str = "clinic_id"
    region: str = "region"
    label: str | None = None
    patient_from_file_name: bool = False
    epoch: Annotated[datetime, Meta(tz=True)] | None = None  # `time` counts time units from here


class Vocabulary(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    measurements: Annotated[dict[Name, Measurement], Meta(min_length=1)]
    columns: Columns = Columns()
    time_unit: Literal["days", "hours"] = "days"
    zone: str = "UTC"  # of times that name none

    @property
    def unit(self) -> timedelta:
        return timedelta(**{self.time_unit: 1})

    def resolve(self, name: str) -> str | None:
        """The measurement that a header or a message key names, if any."""
        if name in self.measurements:
            return name
        for known, measurement in self.measurements.items():
            if fold(name) in map(fold, (known, *measurement.aliases)):
                return known
        return None
