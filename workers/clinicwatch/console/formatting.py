"""The templates' filters, which format times, numbers and names for staff."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

from jinja2 import pass_context
from jinja2.runtime import Context

from clinicwatch.domain.measurements import Measurement, Side
from clinicwatch.model.profile import Profile

_UNIT_SECONDS = {"year": 365 * 86400, "day": 86400, "hour": 3600, "minute": 60}


def link(path: str, **query: str | int | Sequence[str] | None) -> str:
    """Return a URL with the parameters that are not None.

    Ids go in the query string because, in a path, a browser would resolve an id such as "..".
    """
    encoded = urlencode(
        {name: value for name, value in query.items() if value is not None}, doseq=True
    )
    return f"{path}?{encoded}" if encoded else path


@pass_context
def local_time(context: Context, time: datetime, time_format: str = "%a %-d %b %H:%M") -> str:
    """Format a time in the profile's zone, or in UTC if there is no model yet."""
    profile = context["profile"]
    return time.astimezone(ZoneInfo(profile.zone if profile else "UTC")).strftime(time_format)


def duration(span: timedelta) -> str:
    """Format a duration in the largest unit of which it has at least two."""
    for name, seconds in _UNIT_SECONDS.items():
        if (amount := int(span.total_seconds() // seconds)) >= 2:
            return f"{amount} {name}s"
    return "a minute"


def percent(probability: float) -> str:
    """Format a probability, but never as 0% or 100%, because the model is never certain."""
    if probability < 0.001:
        return "<0.1%"
    if probability > 0.99:
        return ">99%"
    return f"{probability:.1%}" if probability < 0.0995 else f"{probability:.0%}"


def number(value: float, digits: int = 4) -> str:
    """Format to `digits` significant digits, or from 999 to a billion as a whole number."""
    return f"{value:,.0f}" if 999 <= abs(value) < 1e9 else f"{value:.{digits}g}"


def count_of(amount: float, noun: str) -> str:
    """Return a phrase such as "1 visit" or "1,200 visits"."""
    return f"{amount:,.10g} {noun}{'' if amount == 1 else 's'}"


def sentence_case(text: str) -> str:
    """Capitalise the first letter, unless the first word already has a capital, as pH has."""
    return text[:1].upper() + text[1:] if text.partition(" ")[0].islower() else text


@pass_context
def label(context: Context, name: str) -> str:
    """Return a measurement's name as staff read it."""
    return sentence_case(_measurement(context, name).label or name)


@pass_context
def unit(context: Context, name: str) -> str:
    """Return the symbol of a measurement's unit."""
    return _measurement(context, name).symbol


@pass_context
def urgent_side(context: Context, name: str, value: float) -> Side | None:
    """Return the limit of the model in use that a value is at or beyond, if any."""
    return _measurement(context, name).urgent_side(value)


@pass_context
def urgent_limit(context: Context, name: str, side: Side) -> str:
    """Return a phrase such as "85 or less"."""
    low, high = _measurement(context, name).urgent_bounds
    return f"{low:g} or less" if side == "low" else f"{high:g} or more"


def has_overdue_list(profile: Profile) -> bool:
    """Return whether patients can be overdue. Earlier releases' dialysis models do not say."""
    return bool(profile.overdue) or profile.name == "dialysis"


def _measurement(context: Context, name: str) -> Measurement:
    """Return the profile's measurement, or a blank one if only an earlier profile had it."""
    measurement: Measurement = context["profile"].measurements.get(name, Measurement())
    return measurement


FILTERS: dict[str, Callable[..., object]] = {
    "local_time": local_time,
    "duration": duration,
    "seconds": lambda seconds: timedelta(seconds=seconds),
    "percent": percent,
    "number": number,
    "count_of": count_of,
    "sentence_case": sentence_case,
    "has_overdue_list": has_overdue_list,
    "label": label,
    "unit": unit,
    "urgent_side": urgent_side,
    "urgent_limit": urgent_limit,
}
