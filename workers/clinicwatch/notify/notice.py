"""A notice: one event, of which one route is to be told."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from clinicwatch.domain.alert import Alert


@dataclass(frozen=True)
class Notice:
    """A message is made of one notice or, in a flood, of many with the same event and clinic."""

    route_id: str
    subject: str  # identifies what is told
    event: str  # an event of the routes file, "retraction" or "test"
    happened_at: datetime
    age: timedelta = timedelta(0)
    clinic_id: str | None = None
    patient_id: str | None = None
    alert: Alert | None = None  # for the events urgent, alert and retraction
    status: str | None = None  # the alert's, when this attempt began
    another_stands: bool = False  # For a retraction: the patient still has an alert.
    problem: str | None = None  # the kind, for the event problem
    window_end: datetime | None = None  # for the event watch
    data: dict[str, Any] = field(default_factory=dict)  # for the events without an alert
    escalated: bool = False
    attempts: int = 1  # including this one
