"""Problems of a feed that arrives, and yet gives nothing to check."""

from types import SimpleNamespace

import pytest

from clinicwatch.audit.health.clinics import read_clinic_activity
from clinicwatch.audit.health.problems import clinic_problems, read_problems
from clinicwatch.audit.store.offsets import OffsetRange
from clinicwatch.domain.source import SOURCE_HEADER
from tests.log import visit


def problems(log):
    log.sql("UPDATE audit.offsets SET seen_at = now()")
    with log.pipeline.database.transaction() as connection:
        found = read_problems(connection)
    return {problem.kind: problem.text for problem in found if problem.kind != "unkeyed"}


def visits(day, count, more=None, **measurements):
    more = {"clinic_id": "north"} | (more or {})
    return [visit(day, patient=f"p{n}", more=more, **measurements) for n in range(count)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("value", "names_the_setting"),
    [("AY8=", True), ({"scale": 1, "value": "AY8="}, True), ("HIGH", False), ("see note", False)],
)
def test_unreadable_values_name_the_measurement_and_the_cure(log, value, names_the_setting):
    log.send(visits(1, 5, temperature=value, pulse=80))
    assert problems(log) == {}
    log.send(visits(2, 1, temperature=value, pulse=80))
    [(kind, text)] = problems(log).items()
    assert kind == "unreadable_values"
    assert "are temperature from clinic 'north'." in text
    assert ("decimal.handling.mode" in text) == names_the_setting
    assert str(value) not in text
    log.send(visits(1, 5, {"revision": 1}, temperature=36.6, pulse=80))
    assert problems(log) == {}


def test_empty_visits_are_a_problem_of_their_clinic_until_it_sends_measurements(log):
    log.send(visits(1, 9, code="8310-5", value=39.9))
    log.send(visits(2, 20, {"withdrawn": True, "revision": 1, "measurements": {}}))
    assert problems(log) == {}
    log.send(visits(3, 1, code="8310-5", value=39.9))
    assert list(problems(log)) == ["empty_visits"]
    assert "clinic 'north'" in problems(log)["empty_visits"]

    [(clock,)] = log.sql("SELECT max(time) FROM audit.record")
    with log.pipeline.database.transaction() as connection:
        unit = log.pipeline.engine.model.profile.unit
        elsewhere = read_clinic_activity(connection, ["south"], unit, clock)
    assert list(clinic_problems(elsewhere)) == []

    log.send(visits(4, 11))
    assert problems(log) == {}


def send(log, *, matched=(), ignored=(), reason=b"no results"):
    """Send a visit from each matched source, and 20 ignored records from each of the others."""
    messages = [(visit(1, patient=name), SOURCE_HEADER, name.encode()) for name in matched]
    messages += [(name.encode(), "clinicwatch.ignored", reason) for name in ignored] * 20
    records = [
        SimpleNamespace(partition=0, offset=offset, key=value, value=value, headers=[tuple(header)])
        for offset, (value, *header) in enumerate(messages, log.offset)
    ]
    span = OffsetRange(log.topic_id, 0, log.offset, log.offset + len(records))
    log.pipeline.consume([span], records, log.store)
    log.offset = span.stop


def let_pass(log, time):
    for table, columns in {
        "sources": ("matched_at", "ignored_since", "seen_at"),
        "offsets": ("advanced_at", "ignored_since"),
    }.items():
        changes = ", ".join(f"{column} = {column} - interval '{time}'" for column in columns)
        log.sql(f"UPDATE audit.{table} SET {changes}")


def test_source_that_has_stopped_matching_is_a_problem_and_one_of_admissions_is_not(log):
    send(log, matched=["lab", "ward"], ignored=["ward", "admissions", "odd\0name"])
    for _ in range(2):
        send(log, matched=["ward"], ignored=["lab", "ward", "admissions"])
        assert problems(log) == {}
        let_pass(log, "2 days")
    send(log, matched=["ward"], ignored=["lab", "ward", "admissions"])
    assert list(problems(log)) == ["unmatched_source"]
    assert "come from 'lab', but" in problems(log)["unmatched_source"]
    send(log, matched=["lab"])
    assert problems(log) == {}


def test_new_laboratory_whose_codes_never_match_is_a_problem_beside_a_healthy_source(log):
    send(log, matched=["ward"], ignored=["lab"], reason=b"unknown codes")
    assert problems(log) == {}
    let_pass(log, "4 days")
    send(log, matched=["ward"], ignored=["lab"])
    assert "come from 'lab', but" in problems(log)["unmatched_source"]


def test_source_that_resumes_after_a_holiday_with_admissions_is_no_problem(log):
    send(log, matched=["lab", "ward"])
    let_pass(log, "5 days")
    send(log, matched=["ward"], ignored=["lab"])
    assert problems(log) == {}


def test_deployment_that_gets_nothing_of_ours_is_noticed_despite_heartbeats(log):
    send(log, ignored=["lab"])
    assert problems(log) == {}
    let_pass(log, "2 hours")
    assert list(problems(log)) == ["unmatched_source"]
    let_pass(log, "4 days")
    send(log, ignored=["lab"])
    assert list(problems(log)) == ["feed_silent", "unmatched_source"]
    send(log, matched=["ward"])
    assert problems(log) == {}
