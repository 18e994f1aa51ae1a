"""Times, numbers and names as staff say them: the templates' filters."""

from collections.abc import Callable
from datetime import datetime, timedelta
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

from jinja2 import pass_context
from jinja2.runtime import Context

from clinicwatch.domain.measurements import Measurement

_SPANS = {"year": 365 * 86400, "day": 86400, "hour": 3600, "minute": 60}


def link(path: str, **query: str | int | None) -> str:
    """Identifiers go in the query: in a path, a browser would resolve one such as ".."."""
    given = urlencode({name: value for name, value in query.items() if value is not None})
    return f"{path}?{given}" if given else path


@pass_context
def when(context: Context, time: datetime, layout: str = "%a %-d %b %H:%M") -> str:
    profile = context["profile"]
    return time.astimezone(ZoneInfo(profile.zone if profile else "UTC")).strftime(layout)


def duration(span: timedelta) -> str:
    """In the largest unit of which there are at least two."""
    for name, seconds in _SPANS.items():
        if (amount := int(span.total_seconds() // seconds)) >= 2:
            return f"{amount} {name}s"
    return "a minute"


def percent(share: float) -> str:
    """Never 0% or 100%: the model is not certain."""
    if share < 0.001:
        return "<0.1%"
    return ">99%" if share > 0.99 else f"{share:.1%}" if share < 0.0995 else f"{share:.0%}"


def number(value: float, digits: int = 4) -> str:
    return f"{value:,.0f}" if 999 <= abs(value) < 1e9 else f"{value:.{digits}g}"


def counted(amount: float, noun: str) -> str:
    return f"{amount:,.10g} {noun}{'' if amount == 1 else 's'}"


def sentence(text: str) -> str:
    """With a capital, unless the first word has its own spelling, as pH has."""
    return text[:1].upper() + text[1:] if text.partition(" ")[0].islower() else text


@pass_context
def label(context: Context, name: str) -> str:
    return sentence(_measurement(context, name).label or name)


@pass_context
def unit(context: Context, name: str) -> str:
    return _measurement(context, name).symbol


def _measurement(context: Context, name: str) -> Measurement:
    """An earlier model's profile may have had measurements that this one lacks."""
    found: Measurement = context["profile"].measurements.get(name, Measurement())
    return found


FILTERS: dict[str, Callable[..., object]] = {
    "when": when,
    "duration": duration,
    "seconds": lambda seconds: timedelta(seconds=seconds),
    "percent": percent,
    "number": number,
    "counted": counted,
    "sentence": sentence,
    "label": label,
    "unit": unit,
}
