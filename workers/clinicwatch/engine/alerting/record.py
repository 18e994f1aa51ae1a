"""What later decisions need to know of an alert."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class AlertRecord:
    """An alert as the engine reads it back. Times are in epoch microseconds."""

    alert_id: str
    patient_id: str
    visit_id: str  # empty if a merge brought the alert without its visit
    seq: int  # of the arrival that raised it, which may be another visit's
    time: int
    window_end: int
    risk: float
    model_version: str
    rule: str | None  # the model's rule, if that fired
    urgent: Mapping[str, float]  # the values that it reported as at or beyond a limit
    published: bool  # it went to the alerts topic
    retracted: bool = False

    @property
    def window(self) -> int:
        """The alert window of the model that raised it, in microseconds."""
        return self.window_end - self.time

    @property
    def mutes(self) -> bool:
        """Whether the model's rule fired, so that the alert suppresses that rule."""
        return self.rule is not None

    @property
    def limits(self) -> list[str]:
        return list(self.urgent)


def muted_until(alerts: Iterable[AlertRecord]) -> int | None:
    """Return the latest end of the window of an active alert of the model's rule."""
    return max((a.window_end for a in alerts if a.mutes and not a.retracted), default=None)
