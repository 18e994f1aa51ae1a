"""Where each problem begins and ends. tests/worker/test_problems.py provokes them for real."""

import re
import subprocess
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest
from sqlalchemy import text

from clinicwatch.audit.health.problems import read_problems
from clinicwatch.domain.problem import CRITICAL_KINDS, KINDS
from clinicwatch.offline.simulation.cohort import simulate
from clinicwatch.pipeline import MemoryStore, Pipeline
from tests.console.audit_builder import AuditBuilder, day
from tests.rig import ROOT
from tests.servers import need


@pytest.fixture
def ward(database, dialysis_model):
    ward = AuditBuilder(database, dialysis_model)
    ward.worker()
    return ward


def problem_kinds(ward, change=None):
    """Return the kinds of problem, after this SQL assignment to the worker's heartbeat."""
    with ward.database.transaction() as connection:
        connection.execute(text(f"UPDATE audit.offsets SET {change or 'seen_at = now()'}"))
        return [problem.kind for problem in read_problems(connection)]


@pytest.mark.slow
def test_healthy_feed_shows_no_problem_at_any_hour_of_ten_weeks(ward, dialysis_engine):
    """One clinic opens every day but Sunday, and another on three days a week."""
    visits = simulate(patients=240, days=70, seed=5).visits
    weekday = pl.col("time").dt.convert_time_zone("America/New_York").dt.weekday()
    visits = visits.filter((pl.col("clinic_id") != "c-001") | weekday.is_in([1, 3, 5]))
    pipeline = Pipeline(dialysis_engine, ward.database)
    store = MemoryStore()
    for (hour,), part in visits.group_by(pl.col("time").dt.truncate("1h"), maintain_order=True):
        pipeline.backfill(part, store)
        assert problem_kinds(ward) == [], hour


def test_clinic_is_quiet_only_beyond_its_own_usual_pause(ward):
    for week in range(4):
        ward.visit("p-1", day(7 * week), clinic="mondays")
    ward.visit("p-2", day(28.3), clinic="other")
    assert problem_kinds(ward) == []
    ward.visit("p-2", day(29), clinic="other")
    assert problem_kinds(ward) == ["quiet_clinic"]


def test_one_earlier_outage_does_not_become_a_clinics_habit(ward):
    for number in (*range(8), *range(12, 15)):
        ward.visit("p-1", day(number))
    ward.visit("p-2", day(18), clinic="other")
    assert problem_kinds(ward) == ["quiet_clinic"]


def test_implausible_values_take_several_patients_and_end_when_they_are_mended(ward):
    wrong = {"measurements": {"albumin": 38}, "out_of_range": ["albumin"]}
    for number in range(10):
        ward.visit("p-1", day(number / 100), **wrong)
    assert problem_kinds(ward) == []
    for patient in ("p-2", "p-3"):
        ward.visit(patient, day(0.2), **wrong)
    for _ in range(30):
        ward.visit("p-4", day(0.3))  # These have no albumin, so they do not count.
    assert problem_kinds(ward) == ["implausible_values"]
    for _ in range(15):
        ward.visit("p-5", day(0.4), measurements={"albumin": 3.8})
    assert problem_kinds(ward) == []


@pytest.mark.parametrize(
    ("every", "accepted_since", "minutes_ago", "expected"),
    [
        (1, 0, 600, ["refused"]),
        (4, 0, 600, ["refused"]),
        (1, 500, 0, ["refused"]),
        (1, 500, 2, []),
        (50, 0, 0, []),
    ],
)
def test_rejected_messages_are_a_problem_by_their_share_of_the_feed(
    ward, every, accepted_since, minutes_ago, expected
):
    letter = {"cause": "invalid", "detail": "", "headers": b"", "kafka_partition": 0}
    letter["received_at"] = datetime.now(UTC) - timedelta(minutes=minutes_ago)
    for number in range(1, 16):
        ward.insert("dead_letters", kafka_offset=every * number, **letter)
    assert problem_kinds(ward, f"next_offset = {15 * every + 1 + accepted_since}") == expected


def test_silence_is_a_problem_when_these_hours_were_busy_or_it_outlasts_a_weekend(ward):
    now = datetime.now(UTC)
    assert problem_kinds(ward, "advanced_at = now() - interval '74 hours'") == ["feed_silent"]
    assert problem_kinds(ward, "advanced_at = now() - interval '40 hours'") == []
    for weeks in (2, 1):
        ward.visit("p-1", now - timedelta(weeks=weeks, hours=6))
    assert problem_kinds(ward) == ["feed_silent"]
    assert problem_kinds(ward, "advanced_at = now() - interval '11 hours'") == []


def test_partition_that_stands_still_under_a_live_worker_is_stalled(ward):
    waiting = "end_offset = 20, stable_offset = 20, waiting_since = now() - interval"
    assert problem_kinds(ward, f"{waiting} '20 s'") == []
    assert problem_kinds(ward, f"{waiting} '40 s'") == ["stalled"]
    assert problem_kinds(ward, "seen_at = now() - interval '40 s'") == ["unattended"]


def test_manual_and_alert_rules_cover_every_kind():
    manual = re.findall(
        r"^\| `(\w+)` \| (red|amber) \|", (ROOT / "docs/reference/problems.md").read_text(), re.M
    )
    assert dict(manual) == {kind: "red" if kind in CRITICAL_KINDS else "amber" for kind in KINDS}
    rules = (ROOT / "monitoring/alerts.yml").read_text()
    assert {
        frozenset(pattern.split("|")) for pattern in re.findall(r'kind[=!]~"(.*?)"', rules)
    } == {frozenset(CRITICAL_KINDS)}


@pytest.mark.parametrize("arguments", ["check rules alerts.yml", "test rules alerts.test.yml"])
def test_promtool_passes_the_alert_rules(arguments):
    command = [need("promtool"), *arguments.split()]
    promtool = subprocess.run(command, cwd=ROOT / "monitoring", capture_output=True, text=True)
    assert promtool.returncode == 0, promtool.stdout + promtool.stderr
