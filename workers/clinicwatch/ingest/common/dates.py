"""How a date or a time written as text is read."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from functools import lru_cache
from typing import Literal
from zoneinfo import ZoneInfo

import polars as pl

from clinicwatch.domain.visit import TIME

ORDERS = ("dmy", "mdy", "ymd")
ISO = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}:[0-9]{2}(\.[0-9]{1,9})?(Z|[+-][0-9:]{5})?$"

# Not `calendar.month_name`, which depends on the machine's locale.
_MONTHS = "january february march april may june july august september october november december"
_MONTH = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)
}
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[t ]?(\d\d)(\d\d)?(\d\d(?:\.\d+)?)?(z|[+-]\d{4})?)?")
_SAS = re.compile(r"(\d\d?)([a-z]{3})(\d{4}|\d\d)(?:[: ](.*))?")  # 04JAN2021:08:30:00
_SPELLED = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?
    (\d+|[a-z]+)(?:st|nd|rd|th)? [-/.\ 年]+ (\d+|[a-z]+)(?:st|nd|rd|th)? [-/.,\ 月]+ (\d+) [.日]?
    (?: (?:t|,?\ (?:at\ )?) (\d\d?) (?:[:.](\d\d) (?:[:.](\d\d)(?:[.,](\d+))?)? | (?=\ ?[ap]\.?m))
        \ ?(?:([ap])\.?m\.?)?
        \ ?(?:(?:utc|gmt)?([+-])(\d\d?)(?::?(\d\d))? | ([a-z]{1,5}))? )?""",
    re.VERBOSE,
)


def readings(text: str, zone: ZoneInfo) -> dict[str, str]:
    """A text in ISO 8601, under each order of day, month and year that can explain it."""
    text = " ".join(text.lower().split())
    if sas := _SAS.fullmatch(text):
        text = " ".join(sas.groups("")).strip()
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, suffix = compact.groups("")
        text = f"{year}-{month}-{day} {hour or 0}:{minute or '00'}:{second or '00'}{suffix}"
    if not (match := _SPELLED.fullmatch(text)):
        return {}
    parts, found = match.groups(""), {}
    try:
        clock = _clock(*parts[3:8])
        for order, calendar_day in _dates(parts[:3]).items():
            moment = datetime.combine(calendar_day, clock)
            if any(parts[8:]):
                moment = moment.replace(tzinfo=_zone(moment, zone, *parts[8:]))
            found[order] = moment.isoformat()
    except (ValueError, KeyError, OverflowError):
        return {}
    return found


@lru_cache(256)
def moment(text: str, zone: ZoneInfo, order: str | None) -> datetime | None:
    """One text alone, with no file to settle the order of its parts. It may lack a zone."""
    found = readings(text, zone) if len(text) < 100 else {}
    values = {found.get(order)} if order else set(found.values())
    iso = values.pop() if len(values) == 1 else None
    return datetime.fromisoformat(iso) if iso else None


def unsure(zone: str) -> str:
    return f"a time that clocks in {zone} repeat or skip is read as they stood before the change"


def instants(iso: pl.Series, zone: str) -> tuple[pl.Series, int]:
    """ISO 8601 texts as instants, and how many of them a clock change left open.

    A time that the zone's clocks repeat or skip is read as they stood before the change.
    """
    iso = iso.str.replace(" ", "T", literal=True)
    aware = iso.str.to_datetime("%FT%T%.f%#z", time_unit="us", strict=False, cache=False).cast(TIME)
    if aware.null_count() == iso.null_count():
        return aware, 0
    naive = iso.str.to_datetime("%FT%T%.f", time_unit="us", strict=False, cache=False)

    def placed(times: pl.Series, ambiguous: Literal["earliest", "null"]) -> pl.Series:
        local = times.dt.replace_time_zone(zone, ambiguous=ambiguous, non_existent="null")
        return local.dt.convert_time_zone("UTC")

    local = placed(naive, "null")
    if unsure := local.null_count() - naive.null_count():
        day = timedelta(days=1)
        local = placed(naive, "earliest").fill_null(placed(naive - day, "earliest") + day)
    return aware.fill_null(local), unsure


@lru_cache(2**13)
def _dates(fields: tuple[str, ...]) -> dict[str, date]:
    found = {}
    for order in ORDERS:
        with suppress(ValueError, KeyError):
            found[order] = _date(fields, order)
    return found


def _date(fields: tuple[str, ...], order: str) -> date:
    # A month's name or a leading four-digit year shows the order, whatever the file's habit.
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    elif fields[0].isalpha():
        order = "mdy"
    elif fields[1].isalpha():
        order = "dmy"
    year, month, day = (fields[order.index(part)] for part in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        raise ValueError("not a date")
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as POSIX has it
    return date(century + int(year), _MONTH[month] if month.isalpha() else int(month), int(day))


def _clock(hour: str, minute: str, second: str, fraction: str, half: str) -> time:
    hours = int(hour or 0)
    if half:
        if not 1 <= hours <= 12:
            raise ValueError("not an hour of a 12-hour clock")
        hours = hours % 12 + 12 * (half == "p")
    return time(hours, int(minute or 0), int(second or 0), int(fraction[:6].ljust(6, "0")))


def _zone(
    moment: datetime, zone: ZoneInfo, sign: str, hours: str, minutes: str, name: str
) -> timezone:
    if sign:
        return timezone(int(f"{sign}1") * timedelta(hours=int(hours), minutes=int(minutes or 0)))
    if name in ("z", "utc", "gmt"):
        return UTC
    # An abbreviation such as CST means several things, so only the profile's own are read.
    options = [moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1)]
    offsets = {str(option.tzname()).lower(): option.utcoffset() for option in options}
    return timezone(offsets[name] or timedelta())
