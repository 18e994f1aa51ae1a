"""Visits of simulated patients that raise each event, under the fixture `ward_engine`."""

from datetime import UTC, datetime

from clinicwatch.audit.store.roster import store_roster_updates
from clinicwatch.domain.roster import RosterUpdate
from tests.log import visit


def seen(patient, clinic="north", day=10, revision=0, **values):
    more = {"clinic_id": clinic, "revision": revision}
    return visit(day, patient=patient, more=more, **{"temperature": 36.5} | values)


def urgent(patient, clinic="north", day=10):
    return seen(patient, clinic, day, pulse=200)


def corrected(patient, clinic="north", day=10):
    """Return the revision that retracts the alert of `urgent`."""
    return seen(patient, clinic, day, revision=1, pulse=70)


def falling_ill(patient, clinic="north", **values):
    """Return visits of which the last raises an alert by the model."""
    well = [seen(patient, clinic, day, temperature=36.4 + day % 3 / 10) for day in range(1, 10)]
    return [*well, seen(patient, clinic, temperature=39.5, **values)]


def update_roster(log, patient, day, **fields):
    update = RosterUpdate(patient, datetime(2021, 1, day, tzinfo=UTC), **fields)
    with log.pipeline.database.transaction() as connection:
        store_roster_updates(connection, [update])


def alert_id(log, patient):
    [(found,)] = log.sql("SELECT alert_id FROM audit.alerts WHERE patient_id = %s", patient)
    return found


def answer(log, patient, action="acknowledged"):
    insert = "INSERT INTO audit.alert_actions (alert_id, action, actor) VALUES (%s, %s, 'nurse')"
    log.sql(insert, alert_id(log, patient), action)


def let_time_pass(log, minutes):
    """Move every time that `notify` goes by into the past."""
    times = {
        "alerts": ["raised_at"],
        "retractions": ["retracted_at"],
        "publications": ["published_at"],
        "deliveries": ["delivered_at"],
        "routes": ["added_at", "seen_at"],
        "pending_deliveries": ["happened_at", "due_at", "first_tried_at"],
        "ongoing_problems": ["seen_at"],
    }
    statements = ["SET session_replication_role = replica"]  # This switches the triggers off.
    for table, columns in times.items():
        changes = ", ".join(f"{name} = {name} - interval '{minutes} min'" for name in columns)
        statements.append(f"UPDATE audit.{table} SET {changes}")
    log.sql(";".join(statements))
