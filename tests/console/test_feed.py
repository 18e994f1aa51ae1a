"""The feed health page."""

from datetime import UTC, datetime

import pytest

from clinicwatch.console.queries.drift import MIN_VALUES, Drift
from clinicwatch.model.settings import Reference
from tests.console.audit_builder import day
from tests.console.client import NO_CACHING


def test_rate_lag_and_late_visits_go_by_the_feeds_own_clock(audit, console):
    audit.visit("p-1", day(-20), outcome="late", risk=None)
    audit.visit("p-1", day(-3), outcome="late", risk=None)
    for patient in ("p-1", "p-2", "p-3"):
        audit.visit(patient)
    audit.worker(lag=30)
    audit.worker(partition=1, lag=12)
    words = console.get("/feed").words
    assert "Visits 3 in the feed's last day" in words
    assert "Waiting 42 messages" in words
    assert "Late visits 1 of 4 in 7 days" in words


def test_dead_letters_are_counted_by_cause_even_before_the_first_visit(audit, console):
    columns = {"detail": "", "headers": b"", "kafka_partition": 0, "kafka_offset": 0}
    for cause in ("malformed", "future", "malformed"):
        audit.insert("dead_letters", cause=cause, received_at=day(0), **columns)
    audit.insert("dead_letters", cause="conflict", redriven_at=datetime.now(UTC), **columns)
    words = console.get("/feed").words
    assert "Dead letters 3" in words
    assert "Malformed 2 1 Mar 2021 10:00 Future 1" in words


@pytest.mark.parametrize("cache_settings", [NO_CACHING], ids=["uncached"])
def test_quiet_clinic_shows_beside_the_alerts_until_it_sends_again(audit, console):
    audit.visit("p-1", day(0), clinic="silent")
    audit.visit("p-2", day(2.5), clinic="weekend")
    audit.visit("p-3", day(5), clinic="busy")
    words = console.get("/feed").words
    assert "Quiet clinics 1 of 3" in words
    assert "silent Mon 1 Mar 10:00 Quiet for 5 days" in words
    assert "1 clinic gone quiet" in console.get().words
    assert "No visits for 5 days" in console.get(clinic="silent").words
    audit.visit("p-1", day(5), clinic="silent")
    assert "gone quiet" not in console.get().words


def test_drift_finds_a_shifted_mean_and_a_changed_unit(audit, console):
    training_means = {name: reference.mean for name, reference in audit.model.reference.items()}
    sent = training_means | {"pulse": 120, "temperature": 98.6}
    for number in range(2 * MIN_VALUES):
        audit.visit(f"p-{number}", measurements=sent, out_of_range=["temperature"])
    reply = console.get("/feed")
    assert "Drifting 2 of" in reply.words
    rows = reply.html.split("<tr>")
    for name, verdict in {"Pulse": "Higher", "Temperature": "missing", "Sodium": "Steady"}.items():
        assert verdict in next(row for row in rows if f"<td>{name} " in row)


@pytest.mark.parametrize(
    ("reference", "sessions", "values", "mean", "verdict"),
    [
        (Reference(80, 10, 1), 100, 100, 84, "steady"),
        (Reference(80, 10, 1), 100, 100, 74, "lower"),
        (Reference(80, 10, 1), 10, 10, 150, "unjudged"),
        (Reference(80, 10, 0.05), 100, 0, None, "unjudged"),
        (Reference(None, None, 0), 100, 100, 80, "unjudged"),
        (Reference(80, 10, 1), 100, 40, 80, "missing"),
    ],
)
def test_drift_is_judged_only_on_enough_values(reference, sessions, values, mean, verdict):
    assert Drift("pulse", reference, sessions, values, mean).verdict == verdict
