"""The urgent values that staff have dismissed as usual for a patient, and what alerts again."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import Row

from clinicwatch.domain.measurements import USUAL_SPAN, Side
from clinicwatch.model.profile import Profile


class UsualValue(NamedTuple):
    """One measurement of an alert that was dismissed as usual."""

    measurement: str
    side: Side
    value: float
    alerts_at: float  # A value this far out alerts again, unless it equals `value`.


def usual_values(
    alerts: Sequence[Row[Any]], profile: Profile, clock: datetime
) -> dict[str, list[UsualValue]]:
    """Return what is held as usual at the feed's `clock`, by the id of the alert.

    `alerts` are one patient's rows of `audit.alert_status`. Where several cover one measurement and
    side, a value must pass them all to alert, so each is given the furthest `alerts_at`.
    """
    held = [
        (alert.alert_id, usual)
        for alert in alerts
        if alert.usual and clock <= alert.time + USUAL_SPAN
        for usual in _urgent_values(alert, profile)
    ]
    by_alert = defaultdict(list)
    for alert_id, usual in held:
        bounds = [
            other.alerts_at
            for _, other in held
            if (other.measurement, other.side) == (usual.measurement, usual.side)
        ]
        furthest = min(bounds) if usual.side == "low" else max(bounds)
        by_alert[alert_id].append(usual._replace(alerts_at=furthest))
    return dict(by_alert)


def _urgent_values(alert: Row[Any], profile: Profile) -> Iterator[UsualValue]:
    """Yield those of an alert's values that are still urgent under the profile in use."""
    for reason in alert.reasons[: len(alert.limits)]:
        name = profile.resolve(reason["measurement"])
        value = reason["value"]
        if name and (side := profile.measurements[name].urgent_side(value)):
            step = profile.measurements[name].urgent_step
            yield UsualValue(name, side, value, value - step if side == "low" else value + step)
