"""Where things go in a chart, in percent of its width and height. Templates draw them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from math import ceil, floor, log10
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from sqlalchemy import Row

from clinicwatch.console.queries.patients import ShownVisit
from clinicwatch.model.profile import Profile

LEAD = 4  # alert windows of history before an alert: enough to see what was usual
RECENT = 40  # sessions

Visits = Sequence[ShownVisit]


class Point(NamedTuple):
    time: datetime
    value: float


@dataclass(frozen=True)
class TimeAxis:
    """The horizontal axis, and the visits that lie on it."""

    start: datetime
    end: datetime
    visits: Visits
    profile: Profile

    def x(self, time: datetime) -> float:
        return round(100 * min(max((time - self.start) / (self.end - self.start), 0), 1), 2)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """Local midnights, or whole hours in a short period."""
        length = self.end - self.start
        daily = self.profile.time_unit == "days" or length > timedelta(days=most)
        unit = timedelta(days=1) if daily else timedelta(hours=1)
        local = self.start.astimezone(ZoneInfo(self.profile.zone))
        first = local.replace(hour=0 if daily else local.hour, minute=0, second=0, microsecond=0)
        step = unit * ceil(length / unit / most)
        times = (first + unit * ceil(step / unit / 2) + n * step for n in range(most + 1))
        layout = "%-d %b" if daily else "%a %H:%M"
        return [(x, time.strftime(layout)) for time in times if 3 < (x := self.x(time)) < 97]

    def risks(self) -> list[Point]:
        """Of whole sessions, and of the readings that raised an alert."""
        last = {visit.session: visit for visit in self.visits}
        shown = (v for v in self.visits if v is last[v.session] or v.outcome == "alert")
        return [Point(visit.time, visit.risk) for visit in shown if visit.risk is not None]

    def values(self, name: str) -> list[Point]:
        """Without the implausible ones, which the model did not use either."""
        return [
            Point(visit.time, visit.measurements[name])
            for visit in self.visits
            if name in visit.measurements and name not in visit.out_of_range
        ]


@dataclass(frozen=True)
class Scale:
    """The vertical axis."""

    ticks: list[float]

    def y(self, value: float) -> float:
        low, high = self.ticks[0], self.ticks[-1]
        return round(100 * (high - value) / (high - low), 2)


def around(alert: Row[Any], visits: Visits, profile: Profile) -> TimeAxis:
    window = alert.window_end - alert.time
    start = min(alert.onset - window, alert.time - LEAD * window)
    shown = [visit for visit in visits if start <= visit.time <= alert.window_end]
    first = min(shown[0].time, alert.onset) if shown else start
    return TimeAxis(first - window / 10, alert.window_end, shown, profile)


def before(tested: datetime, visits: Visits, profile: Profile) -> TimeAxis:
    window = profile.alert_window * profile.unit
    start, end = tested - LEAD * window, tested + window
    return TimeAxis(start, end, [visit for visit in visits if start <= visit.time <= end], profile)


def sessions(visits: Visits) -> list[datetime]:
    return list(dict.fromkeys(visit.session for visit in visits))


def recent(visits: Visits, profile: Profile) -> TimeAxis:
    since, margin = sessions(visits)[-RECENT:][0], profile.unit
    shown = [visit for visit in visits if visit.time >= since]
    return TimeAxis(shown[0].time - margin, shown[-1].time + margin, shown, profile)


def scale(values: Sequence[float]) -> Scale:
    """A few round numbers that span the values."""
    # A measurement without a plausible range can be any double, and their difference overflow.
    low, high = (min(max(end, -1e300), 1e300) for end in (min(values), max(values)))
    rough = max(high - low, abs(high) / 50, 1e-3) / 3
    power = 10.0 ** floor(log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
    first = floor(low / step)
    return Scale([n * step for n in range(first, max(ceil(high / step), first + 1) + 1)])
