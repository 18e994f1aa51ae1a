"""The alert that subscribers receive, and the updates that say what became of it."""

import json
from datetime import datetime
from typing import ClassVar, Literal
from uuid import UUID, uuid5

from msgspec import Struct

LIMIT = "limit"  # the `rule` of an alert that was raised by a value beyond an urgent limit

# Subscribers drop repeats by id, so the namespace of the ids must never change.
_NAMESPACE = UUID("0c1f5a0e-6b57-4d0b-9a53-7f3c2e8d41b6")


# The docstrings of these four structs are published as descriptions in schemas/.
class Screening(Struct, frozen=True):
    """The one-sided test that risk rose at the onset. Null where there is nothing to compare."""

    statistic: float | None
    p_value: float | None


class Reason(Struct, frozen=True):
    """A measurement that pushed the risk up, beside what is usual for the patient."""

    measurement: str
    value: float | None
    baseline: float | None
    contribution: float
    text: str


class Alert(Struct, frozen=True):
    """A patient appears to have begun to fall ill."""

    alert_id: str
    patient_id: str
    clinic_id: str | None
    visit_id: str
    time: datetime
    onset: datetime
    window_end: datetime
    risk: float
    baseline_risk: float | None
    change_probability: float
    screening: Screening
    reasons: list[Reason]
    rule: str
    model_version: str
    limits: list[str] = []

    EVENT_TYPE: ClassVar[str] = "clinicwatch.alert.v1"

    @property
    def event_id(self) -> str:
        """The CloudEvents id."""
        return self.alert_id


class Update(Struct, frozen=True, omit_defaults=True):
    """What has become of an alert."""

    alert_id: str
    patient_id: str
    time: datetime
    status: Literal["retracted", "acknowledged", "confirmed", "dismissed"]
    usual: bool = False  # left out of the JSON unless it is true

    EVENT_TYPE: ClassVar[str] = "clinicwatch.alert.update.v1"

    @property
    def event_id(self) -> str:
        """The CloudEvents id, which is the same at every delivery of this update."""
        status = "usual" if self.usual else self.status
        return str(uuid5(_NAMESPACE, f"{self.alert_id} {status} {self.time.timestamp()}"))


def alert_id(patient_id: str, visit_id: str, earlier: int = 0, erasures: int = 0) -> str:
    """Return an alert's id. It is the same whoever computes it, so subscribers can drop repeats.

    A new alert must not pass for a repeat. So `earlier` counts the alerts that the visit has raised
    before, and `erasures` counts the erasures that came before the patient's first audited version:
    any of them may have removed this patient, and with that the count of earlier alerts.
    """
    counts = [earlier, erasures] if erasures else [earlier] if earlier else []
    return str(uuid5(_NAMESPACE, json.dumps([patient_id, visit_id, *counts])))
