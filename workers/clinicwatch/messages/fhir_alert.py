"""Write an alert as a FHIR R4 RiskAssessment."""

import re
from datetime import UTC, datetime
from typing import Any

from clinicwatch.domain.alert import Alert

_FHIR_ID = re.compile(r"[A-Za-z0-9.-]{1,64}")

# `notify --test` puts this. It names no patient, and its status hides it from charts.
TEST_ASSESSMENT: dict[str, Any] = {
    "resourceType": "RiskAssessment",
    "id": "clinicwatch-test",
    "status": "entered-in-error",
    "subject": {"display": "A test from clinicwatch, about no patient"},
}


def risk_assessment(alert: Alert, *, retracted: bool = False) -> dict[str, Any]:
    """Return the resource as JSON-ready data. It refers to the patient if the id is valid FHIR."""
    subject: dict[str, Any] = {"type": "Patient", "identifier": {"value": alert.patient_id}}
    if _FHIR_ID.fullmatch(alert.patient_id):
        subject["reference"] = f"Patient/{alert.patient_id}"
    prediction = {
        "outcome": {"text": "The patient has begun to fall ill"},
        "probabilityDecimal": round(100 * alert.risk, 6),  # FHIR wants a percentage
        "whenPeriod": {"start": _instant(alert.onset), "end": _instant(alert.window_end)},
    }
    rationale = "; ".join(reason.text for reason in alert.reasons)
    if rationale:  # FHIR forbids empty strings
        prediction["rationale"] = rationale
    return {
        "resourceType": "RiskAssessment",
        "id": alert.alert_id,
        "identifier": [{"system": "urn:ietf:rfc:3986", "value": f"urn:uuid:{alert.alert_id}"}],
        "status": "entered-in-error" if retracted else "final",
        "method": {"text": f"clinicwatch model {alert.model_version}, rule {alert.rule}"},
        "subject": subject,
        "occurrenceDateTime": _instant(alert.time),
        "basis": [{"identifier": {"value": alert.visit_id}, "display": "The visit assessed"}],
        "prediction": [prediction],
    }


def _instant(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")
