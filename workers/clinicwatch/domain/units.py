"""Units of measure, and conversion to the units of a profile.

Units are looked up in a fixed list, not parsed. Feeds write "F" for Fahrenheit and "mm Hg" for
pressure, which a general unit parser would read as farads and as a length times a mass.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from clinicwatch.domain.measurements import Measurement

DECIMALS = 9  # converted values are rounded, so that 98.6 °F is 37 °C and not 36.99999999999999


class Unit(NamedTuple):
    """A value in this unit is `value * factor + offset` in the base unit."""

    base: str
    factor: float = 1.0
    offset: float = 0.0


# Each unit's UCUM code, then its other spellings. The six-digit ones are MDC codes.
_SPELLINGS = {
    "Cel °C ℃ C degC deg.C degreeC degreesC celsius 268192": Unit("Cel"),
    "[degF] °F ℉ F degF deg.F degreeF degreesF fahrenheit 266560": Unit("Cel", 5 / 9, -32 * 5 / 9),
    "K": Unit("Cel", 1, -273.15),
    "kg kgs kilogram kilograms 263875": Unit("kg"),
    "g gram grams 263872": Unit("kg", 1e-3),
    "[lb_av] lb lbs pound pounds 263904": Unit("kg", 0.45359237),
    "[oz_av] oz": Unit("kg", 0.45359237 / 16),
    "cm": Unit("cm"),
    "m": Unit("cm", 100),
    "[in_i] in": Unit("cm", 2.54),
    "mm[Hg] mmHg mm(Hg) torr 266016": Unit("mm[Hg]"),
    "kPa 265987": Unit("mm[Hg]", 1 / 0.133322),
    "/min 1/min min-1 permin bpm beats/min b/min count/min 264864": Unit("/min"),
    "breaths/min br/min brpm rpm resp/min insp/min 264928": Unit("/min"),
    "% percent 262688": Unit("%"),
    "L/L": Unit("%", 100),
    "mL/min": Unit("mL/min"),
    "L/min": Unit("mL/min", 1e3),
    "mL/h": Unit("mL/min", 1 / 60),
    "L/h": Unit("mL/min", 1e3 / 60),
    "g/dL g/100mL": Unit("g/L", 10),
    "g/L mg/mL": Unit("g/L"),
    "mg/dL": Unit("g/L", 1e-2),
    "mg/L ug/mL": Unit("g/L", 1e-3),
    "ug/dL": Unit("g/L", 1e-5),
    "ug/L ng/mL": Unit("g/L", 1e-6),
    "ng/L pg/mL": Unit("g/L", 1e-9),
    "mmol/L": Unit("mmol/L"),
    "umol/L": Unit("mmol/L", 1e-3),
    "10*9/L 10*3/uL 10*3/mm3 K/uL K/mm3 /nL": Unit("10*9/L"),
    "/uL /mm3 cells/uL cells/mm3 #/uL #/mm3": Unit("10*9/L", 1e-3),
    "U/L [IU]/L IU/L": Unit("U/L"),
    "ukat/L": Unit("U/L", 60),
    "s sec seconds": Unit("s"),
    "min minutes": Unit("s", 60),
    "h hr hours": Unit("s", 3600),
    "d days": Unit("s", 86400),
    "a yr years": Unit("s", 365.25 * 86400),
    "1 1{ratio} [pH] pH pHunits units 262656": Unit("1"),
}
# Substitutions, applied in order, that reduce the variants of a spelling to one.
_SYNONYMS = {
    r"\{.*?\}|\s": "",  # a UCUM annotation means nothing
    r"^[x×]?10(?:[\^e]|\*\*?)|^[x×]?10\((?=\d+\))": "10*",
    r"^(10\*\d+)\)": r"\1",
    r"^[x×]?10³|^(?:thou|thous|thousands?|x?1000)(?=/)": "10*3",
    r"^[x×]?10⁹": "10*9",
    r"cumm$|cmm$|mm\^3$|mm³$": "mm3",
    r"^gms?(?=/|$)": "g",
    r"[µμ]|mc(?=[gl])": "u",
    r"[º˚]": "°",
    r"minute$": "min",
}


def _normalize(spelling: str) -> str:
    """Return the key under which a spelling is looked up."""
    # G/L is a count, giga per litre, and the one case in which a capital changes the meaning.
    key = "10*9/l" if spelling.strip() in ("G/L", "G/l") else spelling.lower()
    for pattern, replacement in _SYNONYMS.items():
        key = re.sub(pattern, replacement, key)
    return key or "1"


_UNITS = {
    _normalize(spelling): unit
    for spellings, unit in _SPELLINGS.items()
    for spelling in spellings.split()
}


@lru_cache(256)
def _look_up(spelling: str) -> Unit:
    """Return the unit so spelled. An unlisted one is its own base, so it converts to no other."""
    key = _normalize(spelling)
    return _UNITS.get(key) or Unit(key)


def base(spelling: str) -> str:
    """Return the base unit of the kind of quantity that a unit measures, such as "kg" for "lb"."""
    return _look_up(spelling).base


def is_unit(text: str) -> bool:
    """Return whether a text names a listed unit. MDC codes and dimensionless units do not count."""
    return not text.isdigit() and base(text) != "1" and _normalize(text) in _UNITS


def unit_in_name(name: str, measurement: Measurement) -> str:
    """Return the unit of a measurement with which a code ends, or an empty string.

    Examples are "Temperature (F)", "LAB//223761//°F" and "weight_lbs". A single letter counts only
    if it is set apart, since the F of "TEMP_F" may be the forehead. So do "min" and "in".
    """
    ending = re.search(
        r"(?:\(([^()]+)\)|\[([^][]+)\]|//([^/]+/?[^/]*)|[\s_](?!min$|in$)(\w\w+|°\w))$", name[-100:]
    )
    spelling = ending[ending.lastindex or 0] if ending else ""
    is_same_kind = base(spelling) in map(base, (measurement.unit, *measurement.factors))
    return spelling if is_unit(spelling) and is_same_kind else ""


def conversion(spelling: str, measurement: Measurement) -> Unit:
    """Return the factor and offset that convert from the unit so spelled to the measurement's.

    Raise `ValueError` if neither its unit nor one of its `factors` is of the same kind.
    """
    source = _look_up(spelling[:100])
    for target_spelling, factor in {measurement.unit: 1.0, **measurement.factors}.items():
        target = _look_up(target_spelling)
        if target.base == source.base:
            scale = factor / target.factor
            offset = (source.offset - target.offset) * scale
            return Unit(measurement.unit, source.factor * scale, offset)
    if not spelling.strip():
        raise ValueError(f"no unit is given, and the profile's is {measurement.unit}")
    wanted = measurement.unit or "a plain number"
    raise ValueError(f"the unit {spelling[:32]!r} cannot be converted to {wanted}")
