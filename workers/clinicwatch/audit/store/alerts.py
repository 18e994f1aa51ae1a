"""Reading patients' alerts back from the audit, in the form that the engine takes."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from math import nan
from typing import NamedTuple

from sqlalchemy import Connection, text

from clinicwatch.audit.db.json_arrays import array, as_json
from clinicwatch.engine.alerting.record import AlertRecord
from clinicwatch.engine.versions.arrivals import Dismissal
from clinicwatch.messages.codec import to_micros

# An alert with an urgent value has the rule `limit`. If the model's rule fired too, that rule's
# name is with the arrival that raised the alert.
_QUERY = f"""
    SELECT alert_id, patient_id, visit_id, alerts.seq, status.time, status.window_end, status.risk,
           status.model_version, status.limits, status.published, status.status, status.usual,
           CASE WHEN status.limits <> '{{}}' THEN status.reasons END AS reasons,
           CASE WHEN NOT mutes THEN NULL WHEN status.limits = '{{}}' THEN status.rule ELSE (
               SELECT rule FROM (
                   SELECT patient_id, seq, model_version, rule FROM audit.versions UNION ALL
                   SELECT patient_id, seq, model_version, rule FROM audit.live_copies
               ) AS arrivals
               WHERE (patient_id, seq, model_version)
                   = (alerts.patient_id, alerts.seq, alerts.model_version)
               LIMIT 1
           ) END AS rule
    FROM audit.alerts JOIN audit.alert_status AS status USING (alert_id, patient_id, visit_id)
    WHERE patient_id IN (SELECT unnest({array("patients", "text")}))
    ORDER BY alerts.seq, alerts.raised_at, status.time, visit_id
"""


class PatientAlerts(NamedTuple):
    """Alerts by patient."""

    alerts: Mapping[str, Sequence[AlertRecord]]
    dismissals: Mapping[str, Sequence[Dismissal]]


def read_alerts(connection: Connection, patients: Iterable[str]) -> PatientAlerts:
    """Return these patients' alerts, in the order in which they were raised."""
    alerts, dismissals = defaultdict(list), defaultdict(list)
    for row in connection.execute(text(_QUERY), {"patients": as_json(patients)}):
        reported = {reason["measurement"]: reason["value"] for reason in row.reasons or ()}
        alert = AlertRecord(
            alert_id=row.alert_id,
            patient_id=row.patient_id,
            visit_id=row.visit_id,
            seq=row.seq,
            time=to_micros(row.time),
            window_end=to_micros(row.window_end),
            risk=row.risk,
            model_version=row.model_version,
            rule=row.rule,
            urgent={name: float(reported.get(name, nan)) for name in row.limits},
            published=row.published,
            retracted=row.status == "retracted",
        )
        alerts[alert.patient_id].append(alert)
        if row.status == "dismissed":
            dismissal = Dismissal(alert.alert_id, alert.time, alert.window_end, row.usual)
            dismissals[alert.patient_id].append(dismissal)
    return PatientAlerts(dict(alerts), dict(dismissals))
