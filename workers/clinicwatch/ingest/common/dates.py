"""Parsing of dates and times that are written as text."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone
from functools import lru_cache
from typing import Literal
from zoneinfo import ZoneInfo

import polars as pl

from clinicwatch.domain.visit import TIME

DATE_ORDERS = ("dmy", "mdy", "ymd")
ISO_PATTERN = (
    r"^[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}:[0-9]{2}(\.[0-9]{1,9})?(Z|[+-][0-9:]{5})?$"
)

# These are spelled out because `calendar.month_name` depends on the machine's locale.
_MONTHS = "january february march april may june july august september october november december"
# A month may be written with three letters, with four ("sept"), or in full.
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)
}
# HL7's form, such as 20210104083000-0500.
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[t ]?(\d\d)(\d\d)?(\d\d(?:\.\d+)?)?(z|[+-]\d{4})?)?")
# SAS's form, such as 04JAN2021:08:30:00.
_SAS = re.compile(r"(\d\d?)([a-z]{3})(\d{4}|\d\d)(?:[: ](.*))?")
_GENERAL = re.compile(
    r"""
    # An optional weekday.
    (?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?
    # Groups 1 to 3: the day, month and year, in any order.
    (\d+|[a-z]+)(?:st|nd|rd|th)? [-/.\ 年]+ (\d+|[a-z]+)(?:st|nd|rd|th)? [-/.,\ 月]+ (\d+) [.日]?
    # Groups 4 to 8: the hour, minute, second and fraction, and the "a" or "p" of a 12-hour clock.
    (?: (?:t|,?\ (?:at\ )?) (\d\d?) (?:[:.](\d\d) (?:[:.](\d\d)(?:[.,](\d+))?)? | (?=\ ?[ap]\.?m))
        \ ?(?:([ap])\.?m\.?)?
        # Groups 9 to 12: the sign, hours and minutes of a UTC offset, or a zone's abbreviation.
        \ ?(?:(?:utc|gmt)?([+-])(\d\d?)(?::?(\d\d))? | ([a-z]{1,5}))? )?""",
    re.VERBOSE,
)


def iso_candidates(text: str, zone: ZoneInfo) -> dict[str, str]:
    """Return the text in ISO 8601 under each of `DATE_ORDERS` that makes it a valid date.

    The result is empty if the text is not a date. `zone` only resolves abbreviations such as EST:
    a text without a zone stays without one.
    """
    text = " ".join(text.lower().split())
    if sas := _SAS.fullmatch(text):
        text = " ".join(sas.groups("")).strip()
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, offset = compact.groups("")
        text = f"{year}-{month}-{day} {hour or 0}:{minute or '00'}:{second or '00'}{offset}"
    if not (match := _GENERAL.fullmatch(text)):
        return {}
    fields = match.groups("")
    date_fields, clock_fields, zone_fields = fields[:3], fields[3:8], fields[8:]
    candidates = {}
    try:
        time_of_day = _parse_time_of_day(*clock_fields)
        for order, calendar_day in _dates_by_order(date_fields).items():
            parsed = datetime.combine(calendar_day, time_of_day)
            if any(zone_fields):
                parsed = parsed.replace(tzinfo=_parse_offset(parsed, zone, *zone_fields))
            candidates[order] = parsed.isoformat()
    except (ValueError, KeyError, OverflowError):
        return {}
    return candidates


@lru_cache(256)
def parse_datetime(text: str, zone: ZoneInfo, order: str | None) -> datetime | None:
    """Parse one text by itself, without a file whose other dates could settle the date order.

    Return None if the text is invalid or ambiguous. The result is naive if the text has no zone.
    """
    candidates = iso_candidates(text, zone) if len(text) < 100 else {}
    possible = {candidates.get(order)} if order else set(candidates.values())
    iso = possible.pop() if len(possible) == 1 else None
    return datetime.fromisoformat(iso) if iso else None


def clock_change_warning(zone: str) -> str:
    return f"a time that clocks in {zone} repeat or skip is read as they stood before the change"


def to_utc(iso: pl.Series, zone: str) -> tuple[pl.Series, int]:
    """Convert ISO 8601 texts to UTC times, which are null where a text is invalid.

    A text without an offset is local to `zone`. A local time that a clock change repeats or skips
    takes the offset from before the change. The second value returned counts those times.
    """
    iso = iso.str.replace(" ", "T", literal=True)
    aware = iso.str.to_datetime("%FT%T%.f%#z", time_unit="us", strict=False, cache=False).cast(TIME)
    if aware.null_count() == iso.null_count():
        return aware, 0
    naive = iso.str.to_datetime("%FT%T%.f", time_unit="us", strict=False, cache=False)

    def localize(times: pl.Series, ambiguous: Literal["earliest", "null"]) -> pl.Series:
        local = times.dt.replace_time_zone(zone, ambiguous=ambiguous, non_existent="null")
        return local.dt.convert_time_zone("UTC")

    localized = localize(naive, "null")
    in_clock_change = localized.null_count() - naive.null_count()
    if in_clock_change:
        # A skipped time does not exist, so it borrows the offset of the same time a day earlier.
        day = timedelta(days=1)
        localized = localize(naive, "earliest").fill_null(localize(naive - day, "earliest") + day)
    return aware.fill_null(localized), in_clock_change


@lru_cache(2**13)
def _dates_by_order(fields: tuple[str, ...]) -> dict[str, date]:
    dates = {}
    for order in DATE_ORDERS:
        with suppress(ValueError, KeyError):
            dates[order] = _parse_date(fields, order)
    return dates


def _parse_date(fields: tuple[str, ...], order: str) -> date:
    # A month's name or a leading four-digit year shows the order, whatever the file uses elsewhere.
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    elif fields[0].isalpha():
        order = "mdy"
    elif fields[1].isalpha():
        order = "dmy"
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        raise ValueError("not a date")
    full_year = int(year)
    if len(year) == 2:
        full_year += 1900 if full_year >= 69 else 2000  # This is the POSIX rule.
    return date(full_year, _MONTH_NUMBERS[month] if month.isalpha() else int(month), int(day))


def _parse_time_of_day(hour: str, minute: str, second: str, fraction: str, am_pm: str) -> time:
    hours = int(hour or 0)
    if am_pm:
        if not 1 <= hours <= 12:
            raise ValueError("not an hour of a 12-hour clock")
        hours = hours % 12 + (12 if am_pm == "p" else 0)
    return time(hours, int(minute or 0), int(second or 0), int(fraction[:6].ljust(6, "0")))


def _parse_offset(
    local: datetime, zone: ZoneInfo, sign: str, hours: str, minutes: str, abbreviation: str
) -> timezone:
    """Return a written offset or abbreviation as a fixed zone. Raise `KeyError` if unknown."""
    if sign:
        offset = timedelta(hours=int(hours), minutes=int(minutes or 0))
        return timezone(-offset if sign == "-" else offset)
    if abbreviation in ("z", "utc", "gmt"):
        return UTC
    # An abbreviation such as CST names several zones, so only those of `zone` are accepted.
    folds = [local.replace(tzinfo=zone, fold=fold) for fold in (0, 1)]
    offsets = {str(aware.tzname()).lower(): aware.utcoffset() for aware in folds}
    return timezone(offsets[abbreviation] or timedelta())
