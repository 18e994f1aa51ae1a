"""The alert that subscribers receive."""

import json
from datetime import datetime
from uuid import UUID, uuid5

from msgspec import Struct

_NAMESPACE = UUID("0c1f5a0e-6b57-4d0b-9a53-7f3c2e8d41b6")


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


def alert_id(patient_id: str, visit_id: str) -> str:
    """The same for the same visit, whoever computes it, so that subscribers can drop repeats."""
    return str(uuid5(_NAMESPACE, json.dumps([patient_id, visit_id])))
