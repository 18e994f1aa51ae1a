"""The geometry of the charts, which `templates/charts.html` draws as SVG.

Positions are percentages of a chart's width and height, measured from its top left corner.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from math import ceil, floor, log10
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from sqlalchemy import Row

from clinicwatch.console.queries.patients import VisitView
from clinicwatch.domain.measurements import Side
from clinicwatch.model.profile import Profile

# A chart of an alert or a positive begins this many alert windows earlier, to show the baseline.
LEAD_WINDOWS = 4
RECENT_SESSIONS = 40

Visits = Sequence[VisitView]


class Point(NamedTuple):
    time: datetime
    value: float


class UrgentValue(NamedTuple):
    """A value at or beyond a limit of the model in use."""

    time: datetime
    name: str
    value: float
    side: Side


@dataclass(frozen=True)
class TimeAxis:
    """The horizontal axis, and the visits that lie on it."""

    start: datetime
    end: datetime
    visits: Visits
    profile: Profile

    def x(self, time: datetime) -> float:
        """Return the position of a time, clamped to the axis."""
        fraction = (time - self.start) / (self.end - self.start)
        return round(100 * min(max(fraction, 0), 1), 2)

    def ticks(self, max_ticks: int) -> list[tuple[float, str]]:
        """Return each tick's position and label, at local midnights or, on a short axis, hours."""
        length = self.end - self.start
        first = self.start.astimezone(ZoneInfo(self.profile.zone))
        first = first.replace(minute=0, second=0, microsecond=0)
        if self.profile.time_unit == "days" or length > timedelta(days=max_ticks):
            unit, label_format = timedelta(days=1), "%-d %b"
            first = first.replace(hour=0)
        else:
            unit, label_format = timedelta(hours=1), "%a %H:%M"
        units_per_tick = ceil(length / unit / max_ticks)
        first += unit * ceil(units_per_tick / 2)
        times = [first + number * units_per_tick * unit for number in range(max_ticks + 1)]
        ticks = [(self.x(time), time.strftime(label_format)) for time in times]
        # A label at either end would overhang the chart.
        return [(x, label) for x, label in ticks if 3 < x < 97]

    def risks(self) -> list[Point]:
        """Return the risk at the last visit of each session, and at visits that raised an alert."""
        last_of_session = {visit.session_start: visit for visit in self.visits}
        return [
            Point(visit.time, visit.risk)
            for visit in self.visits
            if visit.risk is not None
            and (visit is last_of_session[visit.session_start] or visit.outcome == "alert")
        ]

    def values(self, measurement: str) -> list[Point]:
        """Return a measurement's values, without the implausible ones that the model ignored."""
        return [
            Point(visit.time, visit.measurements[measurement])
            for visit in self.visits
            if measurement in visit.measurements and measurement not in visit.out_of_range
        ]

    def urgent_values(self, measurement: str | None = None) -> list[UrgentValue]:
        """Return the urgent values of one measurement, or else of all of them."""
        return [
            UrgentValue(point.time, name, point.value, side)
            for name, described in self.profile.measurements.items()
            if measurement in (None, name) and described.urgent != (None, None)
            for point in self.values(name)
            if (side := described.urgent_side(point.value))
        ]


@dataclass(frozen=True)
class ValueAxis:
    """The vertical axis, which runs from its first tick to its last."""

    ticks: list[float]

    def y(self, value: float) -> float:
        low, high = self.ticks[0], self.ticks[-1]
        return round(100 * (high - value) / (high - low), 2)


def alert_axis(alert: Row[Any], visits: Visits, profile: Profile) -> TimeAxis:
    """Return an axis from before an alert's onset to the end of its window."""
    window = alert.window_end - alert.time
    start = min(alert.onset - window, alert.time - LEAD_WINDOWS * window)
    shown = [visit for visit in visits if start <= visit.time <= alert.window_end]
    first = min(shown[0].time, alert.onset) if shown else start
    return TimeAxis(first - window / 10, alert.window_end, shown, profile)


def positive_axis(tested_at: datetime, visits: Visits, profile: Profile) -> TimeAxis:
    """Return an axis from before a positive lab test or diagnosis to one alert window after it."""
    window = profile.alert_window * profile.unit
    start, end = tested_at - LEAD_WINDOWS * window, tested_at + window
    return TimeAxis(start, end, [visit for visit in visits if start <= visit.time <= end], profile)


def recent_axis(visits: Visits, profile: Profile) -> TimeAxis:
    """Return an axis over the latest sessions, with a margin of one time unit at each end."""
    since = distinct_sessions(visits)[-RECENT_SESSIONS:][0]
    shown = [visit for visit in visits if visit.time >= since]
    return TimeAxis(shown[0].time - profile.unit, shown[-1].time + profile.unit, shown, profile)


def distinct_sessions(visits: Visits) -> list[datetime]:
    """Return the start of each session that the visits belong to, in order."""
    return list(dict.fromkeys(visit.session_start for visit in visits))


def risk_ceiling(risks: Iterable[float], floor: float) -> float:
    """Return the top of a scale that these risks can share.

    It is at least `floor`, such as the risk that alerts, so that noise in a low risk looks flat.
    """
    return min(value_axis([0, floor, *risks]).ticks[-1], 1)


def value_axis(values: Sequence[float]) -> ValueAxis:
    """Return an axis whose ticks are a few round numbers that span the values."""
    # A measurement without a plausible range can be any double, so `high - low` could overflow.
    low, high = (min(max(end, -1e300), 1e300) for end in (min(values), max(values)))
    min_step = max(high - low, abs(high) / 50, 1e-3) / 3
    magnitude = 10.0 ** floor(log10(min_step))
    step = next(factor * magnitude for factor in (1, 2, 5, 10) if factor * magnitude >= min_step)
    first = floor(low / step)
    last = max(ceil(high / step), first + 1)
    return ValueAxis([number * step for number in range(first, last + 1)])
